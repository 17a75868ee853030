# The blocks of a factorised matrix's inverse that its edges need, and tests on them.

cdef inline void takahashi(Triangle *f, int d, double *inverse, double *scaled) nogil:
    """The blocks of Z = (L L')^-1 where L has one. With U = L_kj L_jj^-1, Z_ij = -sum Z_ik U_kj."""
    cdef Py_ssize_t p, q, z, first, last, area = d * d
    cdef int j, k
    cdef double turned[36]
    cdef double *diagonal
    for j in range(f.size - 1, -1, -1):
        first, last = f.starts[j], f.starts[j + 1]
        diagonal = inverse + first * area
        memset(diagonal, 0, (last - first) * area * sizeof(double))
        transpose(d, f.blocks + first * area, turned)
        product(d, turned, turned, diagonal)
        for p in range(first + 1, last):  # U', at its offset in the column
            product(d, f.blocks + p * area, turned, scaled + (p - first) * area)
        for p in range(first + 1, last):
            k, q = f.indices[p], p
            for z in range(f.starts[k], f.starts[k + 1]):  # column k has all the rows from k on
                if f.indices[z] != f.indices[q]:
                    continue
                subtract_product(d, inverse + z * area, scaled + (p - first) * area, inverse + q * area)
                if q != p:
                    transpose(d, inverse + z * area, turned)
                    subtract_product(d, turned, scaled + (q - first) * area, inverse + p * area)
                q += 1
                if q == last:
                    break
        for p in range(first + 1, last):
            transpose(d, inverse + p * area, turned)
            subtract_product(d, turned, scaled + (p - first) * area, diagonal)


cdef void invert_blocks "invert_blocks"(Triangle *f, double *inverse, double *scaled) nogil:
    if f.dof == 6:
        takahashi(f, 6, inverse, scaled)
    else:
        takahashi(f, 3, inverse, scaled)


cdef inline void carry(const Triangle *f, int d, const double *inverse, int i, int j,
                       const double *by_i, const double *by_j, double *out) nogil:
    """out += J Z J', for the Jacobians by the frames in the places i and j, stored by rows."""
    cdef Py_ssize_t p
    cdef double first[36]
    cdef double second[36]
    if i < j:
        i, j, by_i, by_j = j, i, by_j, by_i
    transpose(d, by_i, first)
    transpose(d, by_j, second)
    if i >= 0:
        add_sandwich(d, first, inverse + f.starts[i] * d * d, first, 0.5, out)
    if j >= 0:
        add_sandwich(d, second, inverse + f.starts[j] * d * d, second, 0.5, out)
        for p in range(f.starts[j], f.starts[j + 1]):
            if f.indices[p] == i:
                add_sandwich(d, first, inverse + p * d * d, second, 1, out)


cdef inline void add_sandwich(int d, const double *a, const double *z, const double *b,
                              double share, double *out) nogil:
    """out += share (M + M'), for M = a z b'."""
    cdef int r, c
    cdef double half[36]
    cdef double whole[36]
    for r in range(d * d):
        half[r] = whole[r] = 0
    subtract_product(d, b, z, half)
    subtract_product(d, a, half, whole)
    for c in range(d):
        for r in range(d):
            out[c * d + r] += share * (whole[c * d + r] + whole[r * d + c])


cdef void surprise_of(int d, const double *error, const double *covariance, double *cost,
                      double *widening) nogil:
    cdef int r, c
    cdef double block[36]
    cdef double whitened
    for r in range(d):
        for c in range(d):
            block[r * d + c] = (covariance[r * d + c] + covariance[c * d + r]) / 2
        block[r * d + r] += 1 + 1e-13 * covariance[r * d + r]
    cost[0] = widening[0] = 0 if inverse_root(d, block) else INFINITY
    for r in range(d if cost[0] == 0 else 0):
        whitened = 0
        for c in range(r + 1):
            whitened += block[c * d + r] * error[c]
        cost[0] += whitened * whitened
        widening[0] -= 2 * log(block[r * d + r])


def surprise(const double[:, ::1] errors, const double[:, :, ::1] covariances):
    cdef Py_ssize_t k, count = errors.shape[0]
    both = np.empty((2, count))
    cdef double *out = <double *> address(both)
    for k in range(count):
        surprise_of(errors.shape[1], &errors[k, 0], &covariances[k, 0, 0], out + k, out + count + k)
    return both[0], both[1]
