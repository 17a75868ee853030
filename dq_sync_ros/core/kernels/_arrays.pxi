# Memory, and NumPy's arrays seen from C.

@cython.final
cdef class Memory:
    """Uninitialised work space, which lasts as long as this object."""
    cdef void *last  # each piece starts with the address of the one before

    cdef void *take(self, size_t count, size_t size) except NULL:
        cdef void **piece = <void **> malloc(count * size + 16)
        if piece == NULL:
            raise MemoryError(f"no room for {count * size} bytes")
        piece[0], self.last = self.last, piece
        return <char *> piece + 16

    cdef int *ints(self, size_t count) except NULL:
        return <int *> self.take(count, sizeof(int))

    cdef double *doubles(self, size_t count) except NULL:
        return <double *> self.take(count, sizeof(double))

    def __dealloc__(self):
        cdef void *piece
        while self.last != NULL:
            piece, self.last = self.last, (<void **> self.last)[0]
            free(piece)


cdef inline void set_all(int *values, Py_ssize_t count, int value) nogil:
    cdef Py_ssize_t k
    for k in range(count):
        values[k] = value


cdef void *address(array) except NULL:
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS)
    cdef void *start = view.buf
    PyBuffer_Release(&view)
    return start


cdef copied(const void *values, shape, dtype):
    array = np.empty(shape, dtype)
    memcpy(address(array), values, array.nbytes)
    return array


cdef int_array(const int *values, Py_ssize_t count):
    return copied(values, count, np.intc)


def inner(a, b):
    a, b = np.ascontiguousarray(a, np.float64), np.ascontiguousarray(b, np.float64)
    cdef Py_ssize_t size = a.size
    if b.size != size:
        raise ValueError("the arrays differ in size")
    cdef const double *left = <double *> address(a)
    cdef const double *right = <double *> address(b)
    return sum_of_products(size, left, right)


cdef inline double sum_of_products(Py_ssize_t size, const double *a, const double *b) nogil:
    cdef Py_ssize_t k, lane
    cdef double total[8]
    memset(total, 0, sizeof(total))
    for k in range(size // 8):  # in lanes, as one running sum would wait for each addition
        for lane in range(8):
            total[lane] += a[8 * k + lane] * b[8 * k + lane]
    for k in range(size - size % 8, size):
        total[0] += a[k] * b[k]
    for lane in range(1, 8):
        total[0] += total[lane]
    return total[0]
