# Sparse block matrices over the graph, laid out by a `Pattern`.

cdef struct Blocks:  # the values of a block lower triangle, stored by scalar columns
    const int *place
    const int *starts
    const int *slot
    double *values


cdef zero_blocks(Blocks *h, Pattern pattern, int dof):
    """Returns the array that holds the values."""
    array = np.zeros(<Py_ssize_t> pattern.starts_[pattern.size] * dof * dof)
    h.place, h.starts, h.slot = pattern.place_, pattern.starts_, pattern.slot_
    h.values = <double *> address(array)
    return array


cdef inline void add_product(Blocks h, int dof, int column, int slot, const double *by_row,
                             const double *by_column) nogil:
    """Add by_row' by_column to the block in `slot`."""
    cdef double block[36]
    cdef Py_ssize_t first = h.starts[column], height = (h.starts[column + 1] - first) * dof
    cdef double *corner = h.values + first * dof * dof + (slot - first) * dof
    cdef int a, b
    for a in range(dof * dof):
        block[a] = 0
    subtract_product(dof, by_row, by_column, block)
    for b in range(dof):
        for a in range(dof):
            corner[b * height + a] -= block[b * dof + a]


cdef inline void add_weighted(Blocks h, int dof, Py_ssize_t k, int source, int target,
                              const double *by_source, const double *by_target,
                              const double *on_source, const double *on_target) nogil:
    """Add J' W J for the k-th edge, given J = (by_source, by_target) and W J."""
    cdef int i = h.place[source], j = h.place[target]
    if i >= 0:
        add_product(h, dof, i, h.starts[i], by_source, on_source)
    if j >= 0:
        add_product(h, dof, j, h.starts[j], by_target, on_target)
    if h.slot[k] >= 0:
        add_product(h, dof, min(i, j), h.slot[k], by_target if i < j else by_source,
                    on_source if i < j else on_target)


cdef inline void add_edge(Blocks h, int dof, Py_ssize_t k, int source, int target,
                          const double *by_source, const double *by_target) nogil:
    add_weighted(h, dof, k, source, target, by_source, by_target, by_source, by_target)


def laplacian(Pattern pattern not None, matrix):
    return laplacian_of(pattern, Entries(matrix))


cdef laplacian_of(Pattern pattern, Entries c):
    cdef Blocks h
    values = zero_blocks(&h, pattern, 1)
    cdef Py_ssize_t k
    cdef double plus = 1, minus = -1, push, pull
    with nogil:
        for k in range(c.size):
            push, pull = c.weight[k], -c.weight[k]
            add_weighted(h, 1, k, c.source[k], c.target[k], &plus, &minus, &push, &pull)
    return values


def connection_laplacian(Pattern pattern not None, matrix, const double[:, ::1] poses, int dof,
                         double fallback):
    cdef Blocks h
    values = zero_blocks(&h, pattern, dof)
    cdef Entries c = Entries(matrix)
    cdef Py_ssize_t k
    cdef int a, b
    cdef double by_source[9]
    cdef double by_target[9]
    cdef double root
    cdef Vec image
    cdef Py_ssize_t n = poses.shape[0]
    right = np.zeros((3 if dof == 3 else 1, n, dof))
    cdef double *pull = <double *> address(right)
    with nogil:
        for k in range(c.size):  # each world axis u, seen from the frames, has u_j = R_ij' u_i
            root = sqrt(c.weight[k])
            for a in range(dof):
                image = rotate(c.entry[k].real, axis(a))
                for b in range(dof):
                    by_source[a * dof + b] = root * (<double *> &image)[b]
                    by_target[a * dof + b] = -root if a == b else 0
            if dof == 3:  # literal sizes let the compiler unroll each case
                add_edge(h, 3, k, c.source[k], c.target[k], by_source, by_target)
            else:
                add_edge(h, 2, k, c.source[k], c.target[k], by_source, by_target)
            if h.place[c.source[k]] < 0:
                add_rows(pull + c.target[k] * dof, n, dof, c.weight[k], c.entry[k].real)
            if h.place[c.target[k]] < 0:
                add_rows(pull + c.source[k] * dof, n, dof, c.weight[k], conj(c.entry[k].real))
        for k in range(n):
            if h.place[k] >= 0:
                root = fallback * h.values[<Py_ssize_t> h.starts[h.place[k]] * dof * dof]
                add_rows(pull + k * dof, n, dof, root, as_poses(poses)[k].q)
    return values, right


cdef inline void add_rows(double *pull, Py_ssize_t n, int dof, double weight, Quat q) nogil:
    cdef int a, b
    cdef Vec row
    for a in range(3 if dof == 3 else 1):
        row = rotate(conj(q), axis(a))
        for b in range(dof):
            pull[a * n * dof + b] += weight * (<double *> &row)[b]


def normal_matrix(Pattern pattern not None, const int[::1] source, const int[::1] target,
                  const double[:, :, ::1] by_source, const double[:, :, ::1] by_target):
    cdef int dof = by_source.shape[1]
    cdef Blocks h
    values = zero_blocks(&h, pattern, dof)
    cdef Py_ssize_t k
    with nogil:
        for k in range(source.shape[0]):
            add_edge(h, dof, k, source[k], target[k], &by_source[k, 0, 0], &by_target[k, 0, 0])
    return values


def expand(const int[::1] starts, const int[::1] indices, int dof):
    wide_starts = np.empty((starts.shape[0] - 1) * dof + 1, np.intc)
    wide_indices = np.empty(indices.shape[0] * dof * dof, np.intc)
    cdef int[::1] start = wide_starts, index = wide_indices
    cdef int column, slot, a, b, count = 0
    with nogil:
        for column in range(starts.shape[0] - 1):
            for b in range(dof):
                start[column * dof + b] = count
                for slot in range(starts[column], starts[column + 1]):
                    for a in range(dof):
                        index[count] = indices[slot] * dof + a
                        count += 1
        start[start.shape[0] - 1] = count
    return wide_starts, wide_indices


def nearest_rotations(const double[:, :, ::1] axes, double[:, ::1] poses):
    cdef Pose *x = as_poses(poses)
    cdef Py_ssize_t k
    cdef int a, best
    cdef Vec u, v, w
    cdef double gain[16]
    cdef double square[16]
    with nogil:
        for k in range(poses.shape[0]):
            u = direction(<const Vec *> &axes[0, k, 0])
            v = direction(<const Vec *> &axes[1, k, 0])
            w = direction(<const Vec *> &axes[2, k, 0])
            # Davenport's matrix, shifted to be positive: its top eigenvector is the quaternion.
            gain[0], gain[5] = 1.5 + u.x - v.y - w.z, 1.5 - u.x + v.y - w.z
            gain[10], gain[15] = 1.5 - u.x - v.y + w.z, 1.5 + u.x + v.y + w.z
            gain[1] = gain[4] = u.y + v.x
            gain[2] = gain[8] = u.z + w.x
            gain[6] = gain[9] = v.z + w.y
            gain[3] = gain[12] = w.y - v.z
            gain[7] = gain[13] = u.z - w.x
            gain[11] = gain[14] = v.x - u.y
            for a in range(3):  # its 64th power
                product(4, gain, gain, square)
                product(4, square, square, gain)
            best = 0
            for a in range(1, 4):
                if gain[5 * a] > gain[5 * best]:
                    best = a
            x[k].q = unit((<Quat *> gain)[best])


cdef inline Vec direction(const Vec *a) nogil:
    return scale(1 / sqrt(dot(a[0], a[0]) + 1e-300), a[0])
