# One ordinary edge, from the arguments of `add_edge` to a row, with no array made on the way.
#
# Whatever needs mending, refusing or a second look is left to the general path, untouched.

cdef bint read_numbers(values, int rows, int columns, double *out):
    """Copy a vector, for one row, or a matrix. False unless it plainly is one of that shape."""
    cdef Py_buffer view
    cdef int r, c
    cdef bint fits
    if type(values) is list or type(values) is tuple:
        if rows > 1 or len(values) != columns:
            return False
        for c in range(columns):
            value = values[c]
            if not (isinstance(value, float) or (type(value) is int and -(1 << 30) < value < 1 << 30)):
                return False
            out[c] = value
        return True
    if type(values) is not ndarray or values.dtype != float64:
        return False
    PyObject_GetBuffer(values, &view, PyBUF_STRIDES)
    fits = view.ndim == 1 + (rows > 1) and view.shape[view.ndim - 1] == columns
    fits = fits and view.len == 8 * rows * columns
    for r in range(rows if fits else 0):
        for c in range(columns):
            memcpy(&out[r * columns + c],
                   <char *> view.buf + r * view.strides[0] + c * view.strides[view.ndim - 1], 8)
    PyBuffer_Release(&view)
    return fits


cdef object ndarray = np.ndarray, float64 = np.dtype(np.float64)


cdef int plain_frame(name, dict known, dict fresh, int longest) except -1:
    """A frame's index, or zero if its name needs tidying."""
    if type(name) is int and -(1 << 62) < name < 1 << 62:
        name = str(name)
    if not plain_name(name, longest):
        return 0
    return known.get(name) or fresh.setdefault(name, 1 + len(known) + len(fresh))


@cython.final
cdef class PlainEdge:
    cdef int longest, source, target, trust
    cdef double farthest, largest, unmeasured
    cdef object latest, stamp
    cdef Pose pose
    cdef double information[36]
    cdef bint noise_given

    def __init__(self, longest, farthest, largest, unmeasured, latest):
        self.longest, self.farthest, self.largest = longest, farthest, largest
        self.unmeasured, self.latest = unmeasured, latest

    def read(self, dict known, settings, source, target, xyz, xyzw, information, covariance, stamp,
             trusted):
        cdef dict fresh = {}
        self.source = plain_frame(source, known, fresh, self.longest)
        self.target = plain_frame(target, known, fresh, self.longest)
        self.stamp, self.trust = stamp, (trusted is True) - (trusted is False)
        if (
            self.source == 0 or self.target == 0 or self.source == self.target or settings.planar
            or not (self.trust or trusted is None)
            or not (stamp is None or (
                (type(stamp) is int or type(stamp) is float) and abs(stamp) < self.latest))
            or not read_numbers(xyz, 1, 3, <double *> &self.pose.t)
            or not read_numbers(xyzw, 1, 4, <double *> &self.pose.q)
            or inspect_pose(&self.pose, self.farthest)
            or not self.read_noise(information, covariance, settings)
        ):
            return None
        return fresh

    cdef bint read_noise(self, information, covariance, settings) except -1:
        cdef int k
        self.noise_given = information is not None or covariance is not None
        if not self.noise_given:
            memset(self.information, 0, sizeof(self.information))
            for k in range(6):
                self.information[7 * k] = 1 / (
                    settings.translation_sigma if k < 3 else settings.rotation_sigma)**2
            return True
        if information is not None and covariance is not None:
            return False
        if not read_numbers(covariance if information is None else information, 6, 6, self.information):
            return False
        if inspect_matrix(6, self.information, self.largest):
            return False
        if information is not None:
            return self.information[35] * self.unmeasured >= 1
        if self.information[35] > self.unmeasured:
            return False
        invert_matrix(6, self.information, 1 / self.largest)
        return True

    def write(self, table, frames, int[::1] slots):
        cdef Rows rows = Rows(table, frames)
        cdef Edges edges = rows.edges
        cdef Py_ssize_t e = table.size
        edges.source[e], edges.target[e] = self.source, self.target
        edges.pose[e], edges.offset[e] = self.pose, vec(0, 0, 0)
        memcpy(edges.information + 36 * e, self.information, sizeof(self.information))
        edges.position_only[e] = edges.gravity[e] = False
        edges.gain[e], rows.count[e], rows.ruling[e] = 1, 1, 0
        (<signed char *> address(table.trust))[e], table.stamp[e] = self.trust, self.stamp
        rows.describe(e, self.noise_given)
        rows.identify(e, self.stamp)
        if table._fused and table._fused.get(rows.identity[e]) == rows.digest[e]:
            return REPEAT
        if not rows.planar[e]:
            table.dof = 6
        return rows.enrol(e, &slots[0], slots.shape[0])
