# The first look at new measurements.

cpdef enum Flaw:
    NOT_FINITE = 1
    TOO_FAR = 2
    NOT_A_ROTATION = 4
    NEARLY_UNIT = 8
    TOO_LARGE = 16
    UNSYMMETRIC = 32
    NOT_DEFINITE = 64


cdef int inspect_pose(Pose *p, double farthest) nogil:
    cdef const double *number = <const double *> p
    cdef int k, flaws = 0
    cdef double norm = sqrt(dot(p.q.v, p.q.v) + p.q.w * p.q.w)
    for k in range(7):
        if not isfinite(number[k]):
            flaws |= NOT_FINITE
        elif k < 3 and fabs(number[k]) > farthest:
            flaws |= TOO_FAR
    if not 0.5 <= norm <= 2:
        flaws |= NOT_A_ROTATION
    elif fabs(norm - 1) > 1e-5:
        flaws |= NEARLY_UNIT
    k = 6
    while k > 3 and number[k] == 0:
        k -= 1
    p.q = qscale((1 if number[k] > 0 else -1) / norm, p.q)
    return flaws


def inspect_poses(double[:, ::1] poses, double farthest):
    flaws = np.zeros(poses.shape[0], np.uint8)
    cdef uint8_t *flaw = <uint8_t *> address(flaws)
    cdef Py_ssize_t e
    cdef int seen = 0
    with nogil:
        for e in range(poses.shape[0]):
            flaw[e] = inspect_pose(<Pose *> &poses[e, 0], farthest)
            seen |= flaw[e]
    return seen, flaws


cdef inline int inspect_matrix(int d, double *m, double largest) nogil:
    cdef int r, c, flaws = 0
    cdef double upper[36]
    cdef double gap
    for r in range(d * d):
        if not fabs(m[r]) <= largest:
            flaws |= TOO_LARGE if isfinite(m[r]) else NOT_FINITE
    for r in range(d):
        for c in range(r):
            gap = m[r * d + c] - m[c * d + r]
            if gap * gap > 1e-12 * fabs(m[r * d + r] * m[c * d + c]):
                flaws |= UNSYMMETRIC
            m[r * d + c] = m[c * d + r] = m[c * d + r] + gap / 2
    return flaws if cholesky(d, m, upper, 1e-12) else flaws | NOT_DEFINITE


def inspect_matrices(double[:, :, ::1] matrices, double largest):
    flaws = np.zeros(matrices.shape[0], np.uint8)
    cdef uint8_t *flaw = <uint8_t *> address(flaws)
    cdef Py_ssize_t e
    cdef int seen = 0, d = matrices.shape[1]
    with nogil:
        for e in range(matrices.shape[0]):
            if d == 6:  # a literal size lets the compiler unroll
                flaw[e] = inspect_matrix(6, &matrices[e, 0, 0], largest)
            else:
                flaw[e] = inspect_matrix(d, &matrices[e, 0, 0], largest)
            seen |= flaw[e]
    return seen, flaws


cdef void invert_matrix(int d, double *m, double ridge) nogil:
    cdef double root[36]
    cdef int r
    for r in range(d):
        m[r * d + r] += ridge
    inverse_root(d, m)
    transpose(d, m, root)
    product(d, root, root, m)


def invert_matrices(double[:, :, ::1] matrices, double ridge):
    cdef Py_ssize_t e
    with nogil:
        for e in range(matrices.shape[0]):
            invert_matrix(matrices.shape[1], &matrices[e, 0, 0], ridge)
