# The first look at new measurements.

cpdef enum Flaw:
    NOT_FINITE = 1
    TOO_FAR = 2
    NOT_A_ROTATION = 4
    NEARLY_UNIT = 8
    TOO_LARGE = 16
    UNSYMMETRIC = 32
    NOT_DEFINITE = 64


def inspect_poses(double[:, ::1] poses, double farthest):
    flaws = np.zeros(poses.shape[0], np.uint8)
    cdef uint8_t[::1] flaw = flaws
    cdef Pose *p = as_poses(poses)
    cdef Py_ssize_t e
    cdef int k, seen = 0
    cdef double norm
    with nogil:
        for e in range(poses.shape[0]):
            for k in range(7):
                if not isfinite(poses[e, k]):
                    flaw[e] |= NOT_FINITE
                elif k < 3 and fabs(poses[e, k]) > farthest:
                    flaw[e] |= TOO_FAR
            norm = sqrt(dot(p[e].q.v, p[e].q.v) + p[e].q.w * p[e].q.w)
            if not 0.5 <= norm <= 2:
                flaw[e] |= NOT_A_ROTATION
            elif fabs(norm - 1) > 1e-5:
                flaw[e] |= NEARLY_UNIT
            k = 6
            while k > 3 and poses[e, k] == 0:
                k -= 1
            p[e].q = qscale((1 if poses[e, k] > 0 else -1) / norm, p[e].q)
            seen |= flaw[e]
    return seen, flaws


def inspect_matrices(double[:, :, ::1] matrices, double largest):
    flaws = np.zeros(matrices.shape[0], np.uint8)
    cdef uint8_t[::1] flaw = flaws
    cdef Py_ssize_t e
    cdef int r, c, seen = 0, d = matrices.shape[1]
    cdef double upper[36]
    cdef double *m
    cdef double gap
    with nogil:
        for e in range(matrices.shape[0]):
            m = &matrices[e, 0, 0]
            for r in range(d * d):
                if not fabs(m[r]) <= largest:
                    flaw[e] |= TOO_LARGE if isfinite(m[r]) else NOT_FINITE
            for r in range(d):
                for c in range(r):
                    gap = m[r * d + c] - m[c * d + r]
                    if gap * gap > 1e-12 * fabs(m[r * d + r] * m[c * d + c]):
                        flaw[e] |= UNSYMMETRIC
                    m[r * d + c] = m[c * d + r] = m[c * d + r] + gap / 2
            if not cholesky(d, m, upper, 1e-12):
                flaw[e] |= NOT_DEFINITE
            seen |= flaw[e]
    return seen, flaws


cdef inline uint64_t mix(uint64_t state, uint64_t bits) nogil:
    state = (state ^ bits ^ (bits >> 32)) * 0x9E3779B97F4A7C15ULL
    return state ^ (state >> 29)


cdef inline uint64_t stir(uint64_t state, double value) nogil:
    cdef uint64_t bits
    value += 0.0  # -0 becomes 0
    memcpy(&bits, &value, 8)
    return mix(state, bits)


cdef inline bint couples_to_plane(const double *information) nogil:
    cdef int k
    for k in range(2, 5):
        if information[k] != 0 or information[6 + k] != 0 or information[30 + k] != 0:
            return True
    return False


cdef inline double scalar_weight(const double *information, bint planar, bint position_only) nogil:
    """The geometric mean of the precisions in translation and in rotation."""
    cdef double shift, turn
    if planar:
        shift, turn = 2 / (1 / information[0] + 1 / information[7]), information[35]
    else:
        shift = 3 / (1 / information[0] + 1 / information[7] + 1 / information[14])
        turn = 3 / (1 / information[21] + 1 / information[28] + 1 / information[35])
    # The bounds keep the Laplacian's factor accurate, whatever the mix of edges.
    return min(max(shift if position_only else sqrt(shift * turn), 1e-4), 1e9)


def describe(table, frames, Py_ssize_t first, Py_ssize_t last, bint noise_given):
    cdef Edges edges = Edges(table)
    cdef uint64_t *digest = <uint64_t *> address(table.digest)
    cdef double *weight = <double *> address(table.weight)
    cdef uint8_t *planar = <uint8_t *> address(table.planar)
    cdef uint8_t *odometry = <uint8_t *> address(table.odometry)
    cdef const int64_t *robot = <int64_t *> address(frames.robot)
    cdef const int64_t *number = <int64_t *> address(frames.number)
    cdef int64_t apart
    cdef bint all_planar = True
    cdef Py_ssize_t e
    cdef int r, c
    cdef uint64_t state
    cdef const double *information
    cdef const double *z
    with nogil:
        for e in range(first, last):
            z, information = <const double *> &edges.pose[e], &edges.information[36 * e]
            planar[e] = (z[2] == 0 and z[3] == 0 and z[4] == 0 and edges.offset[e].z == 0
                         and not couples_to_plane(information))
            all_planar &= planar[e]
            apart = number[edges.source[e]] - number[edges.target[e]]
            odometry[e] = ((apart == 1 or apart == -1) and not edges.position_only[e]
                           and robot[edges.source[e]] == robot[edges.target[e]])
            weight[e] = scalar_weight(
                information, z[2] == 0 and z[3] == 0 and z[4] == 0, edges.position_only[e])
            state = 1 + edges.position_only[e] + 2 * edges.gravity[e]
            state = stir(stir(state, edges.source[e]), edges.target[e])
            state = stir(stir(stir(state, edges.offset[e].x), edges.offset[e].y), edges.offset[e].z)
            for r in range(7):
                state = stir(state, z[r])
            for r in range(6 if noise_given else 0):
                for c in range(r, 6):
                    state = stir(state, information[6 * r + c])
            digest[e] = state
    return all_planar
