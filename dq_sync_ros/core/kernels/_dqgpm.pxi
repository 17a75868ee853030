# The measurement matrix's entries, and the sums that a DQGPM step needs.
#
# With e = T_i C_ij T_j^*, the poses are a fixed point of x <- Pi(C x) where the sum of w vec(e)
# is zero at each frame. The "pulls" are the real and the dual half of that sum, negated.

cdef struct DualQuat:
    Quat real, dual


cdef inline DualQuat dual_quat(Pose p) nogil:
    cdef DualQuat d
    d.real, d.dual = p.q, qmul(quat(scale(0.5, p.t), 0), p.q)
    return d


cdef inline void accumulate(double *total, Py_ssize_t n, int frame, Vec a) nogil:
    total[frame] += a.x
    total[n + frame] += a.y
    total[2 * n + frame] += a.z


cdef inline Vec column(const double *values, Py_ssize_t n, int frame) nogil:
    return vec(values[frame], values[n + frame], values[2 * n + frame])


@cython.final
cdef class Entries:
    """Pointers into the columns of a `MeasurementMatrix`, good for the length of one call."""
    cdef int *row
    cdef int *source
    cdef int *target
    cdef double *weight
    cdef DualQuat *entry
    cdef int *entry_of
    cdef Py_ssize_t size

    def __init__(self, matrix):
        self.source, self.target = <int *> address(matrix.source), <int *> address(matrix.target)
        self.entry, self.weight = <DualQuat *> address(matrix.entry), <double *> address(matrix.weight)
        self.row, self.entry_of = <int *> address(matrix.row), <int *> address(matrix.entry_of)
        self.size = matrix.size

    cdef inline void store(self, int at, int row, int source, int target, double weight, Pose z) nogil:
        """What weighs nothing, as gravity does, becomes a loop at the world."""
        self.source[at], self.target[at] = source, target if weight else source
        self.entry[at] = dual_quat(z if weight else pose(vec(0, 0, 0), quat(vec(0, 0, 0), 1)))
        self.weight[at], self.row[at], self.entry_of[row] = weight, row, at


cdef inline double entry_weight(Edges edges, int e) nogil:
    return 0 if edges.gravity[e] else edges.weight[e] * edges.gain[e]


def store_entries(matrix, Py_ssize_t first, table, const int[::1] rows, const double[:, ::1] poses):
    cdef Entries c = Entries(matrix)
    cdef Edges edges = edges_of(table)
    cdef const Pose *x = as_poses(poses)
    cdef Py_ssize_t k
    cdef int e
    with nogil:
        for k in range(rows.shape[0]):
            e = rows[k]
            c.store(first + k, e, edges.source[e], edges.target[e], entry_weight(edges, e),
                    measured(edges, e, x))


def remove_entries(matrix, const int[::1] rows):
    cdef Entries c = Entries(matrix)
    cdef Py_ssize_t k, at, last = c.size
    for k in range(rows.shape[0]):
        at, last = c.entry_of[rows[k]], last - 1
        c.source[at], c.target[at], c.entry[at] = c.source[last], c.target[last], c.entry[last]
        c.weight[at], c.row[at] = c.weight[last], c.row[last]
        c.entry_of[c.row[at]] = at
        c.entry_of[rows[k]] = -1
    return last


def recentre(matrix, const double[:, ::1] poses):
    cdef Entries c = Entries(matrix)
    cdef const Pose *x = as_poses(poses)
    cdef Py_ssize_t k
    with nogil:
        for k in range(c.size):
            c.entry[k] = dual_quat(between(x[c.source[k]], x[c.target[k]]))


cdef double pull_rotations(Entries c, const Pose *x, Py_ssize_t n, const uint8_t *moving,
                           double *total, double *worst) nogil:
    """Add to the pull. Returns the cost, and gives the sine of half the largest error."""
    cdef Py_ssize_t k
    cdef double cost = 0, largest = 0, size
    cdef Quat e
    for k in range(c.size):
        if moving != NULL and not moving[c.target[k]]:
            continue
        e = qmul(qmul(x[c.source[k]].q, c.entry[k].real), conj(x[c.target[k]].q))
        if e.w < 0:  # keep each entry at the sign that agrees with the estimate
            e = qscale(-1, e)
            c.entry[k].real = qscale(-1, c.entry[k].real)
            c.entry[k].dual = qscale(-1, c.entry[k].dual)
        size = dot(e.v, e.v)
        cost += c.weight[k] * size / (1 + e.w)  # w (1 - e.w), without the cancellation
        largest = max(largest, size)
        accumulate(total, n, c.source[k], scale(-c.weight[k], e.v))
        accumulate(total, n, c.target[k], scale(c.weight[k], e.v))
    worst[0] = sqrt(largest)
    return cost


def rotation_pull(matrix, const double[:, ::1] poses, moving):
    cdef Entries c = Entries(matrix)
    cdef const uint8_t *flags = NULL if moving is None else <uint8_t *> address(moving)
    pull = np.zeros((3, poses.shape[0]))
    cdef double *total = <double *> address(pull)
    cdef double cost, worst
    with nogil:
        cost = pull_rotations(c, as_poses(poses), poses.shape[0], flags, total, &worst)
    return pull, cost, worst


def translation_pull(matrix, const double[:, ::1] poses, const uint8_t[::1] moving):
    cdef Entries c = Entries(matrix)
    cdef const Pose *x = as_poses(poses)
    cdef Py_ssize_t k, n = poses.shape[0]
    pull, errors = np.zeros((3, n)), np.zeros((c.size, 4))
    cdef double *total = <double *> address(pull)
    cdef Quat *error = <Quat *> address(errors)
    cdef int i, j
    cdef Quat reached, e
    cdef Vec arm, gap, straight
    with nogil:
        for k in range(c.size):
            i, j = c.source[k], c.target[k]
            if moving is not None and not moving[j]:
                continue
            reached = qmul(x[i].q, c.entry[k].real)
            e = qmul(reached, conj(x[j].q))
            e = qscale(c.weight[k] if e.w >= 0 else -c.weight[k], e)
            arm = scale(2, qmul(qmul(x[i].q, c.entry[k].dual), conj(reached)).v)
            gap = add(sub(x[i].t, x[j].t), arm)
            # The dual half is taken about each frame's own position, so the origin plays no part.
            error[k], straight = e, scale(e.w, gap)
            accumulate(total, n, i, sub(cross(sub(gap, scale(2, arm)), e.v), straight))
            accumulate(total, n, j, add(cross(gap, e.v), straight))
    return pull, errors


def pull_change(matrix, errors, const double[:, ::1] heading):
    cdef Entries c = Entries(matrix)
    cdef const Quat *error = <Quat *> address(errors)
    cdef const double *along = &heading[0, 0]
    cdef Py_ssize_t k, n = heading.shape[1]
    change = np.zeros((3, n))
    cdef double *total = <double *> address(change)
    cdef Vec gap, straight, bent
    with nogil:
        for k in range(c.size):
            gap = sub(column(along, n, c.source[k]), column(along, n, c.target[k]))
            straight, bent = scale(error[k].w, gap), cross(gap, error[k].v)
            accumulate(total, n, c.source[k], sub(bent, straight))
            accumulate(total, n, c.target[k], add(bent, straight))
    return change


cdef void pull_gaps(Entries c, const Pose *x, Py_ssize_t n, const uint8_t *moving, double *total) nogil:
    cdef Py_ssize_t k
    cdef int i, j
    cdef Vec gap
    for k in range(c.size):
        i, j = c.source[k], c.target[k]
        if moving == NULL or moving[j]:
            gap = rotate(x[i].q, scale(2, qmul(c.entry[k].dual, conj(c.entry[k].real)).v))
            gap = scale(c.weight[k], add(sub(x[i].t, x[j].t), gap))
            accumulate(total, n, i, scale(-1, gap))
            accumulate(total, n, j, gap)


def gap_pull(matrix, const double[:, ::1] poses, moving):
    cdef Entries c = Entries(matrix)
    cdef const uint8_t *flags = NULL if moving is None else <uint8_t *> address(moving)
    pull = np.zeros((3, poses.shape[0]))
    cdef double *total = <double *> address(pull)
    with nogil:
        pull_gaps(c, as_poses(poses), poses.shape[0], flags, total)
    return pull


cdef void turn_all(Pose *x, Py_ssize_t n, const double *step, double length) nogil:
    cdef Py_ssize_t k
    cdef Vec half
    for k in range(n):
        half = scale(length, column(step, n, k))
        if dot(half, half) != 0:
            x[k].q = unit(qmul(qexp(half), x[k].q))


def turn(const double[:, ::1] poses, const double[:, ::1] step, double length):
    turned = copied(&poses[0, 0], (poses.shape[0], 7), np.float64)
    cdef Pose *x = <Pose *> address(turned)
    with nogil:
        turn_all(x, poses.shape[0], &step[0, 0], length)
    return turned


cdef void shift_all(Pose *x, Py_ssize_t n, const double *step, double length) nogil:
    cdef Py_ssize_t k
    for k in range(n):
        x[k].t = add(x[k].t, scale(length, column(step, n, k)))


def shift(double[:, ::1] poses, const double[:, ::1] step, double length):
    with nogil:
        shift_all(as_poses(poses), poses.shape[0], &step[0, 0], length)
