# Small vectors, quaternions and poses, by value so that they stay in registers.

cdef struct Vec:
    double x, y, z

cdef struct Quat:
    Vec v
    double w

cdef struct Pose:
    Vec t
    Quat q


cdef inline Vec vec(double x, double y, double z) nogil:
    cdef Vec a
    a.x, a.y, a.z = x, y, z
    return a

cdef inline Vec add(Vec a, Vec b) nogil:
    return vec(a.x + b.x, a.y + b.y, a.z + b.z)

cdef inline Vec sub(Vec a, Vec b) nogil:
    return vec(a.x - b.x, a.y - b.y, a.z - b.z)

cdef inline Vec scale(double s, Vec a) nogil:
    return vec(s * a.x, s * a.y, s * a.z)

cdef inline double dot(Vec a, Vec b) nogil:
    return a.x * b.x + a.y * b.y + a.z * b.z

cdef inline Vec cross(Vec a, Vec b) nogil:
    return vec(a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x)

cdef inline Vec axis(int k) nogil:
    return vec(k == 0, k == 1, k == 2)


cdef inline Quat quat(Vec v, double w) nogil:
    cdef Quat q
    q.v, q.w = v, w
    return q

cdef inline Quat conj(Quat q) nogil:
    return quat(scale(-1, q.v), q.w)

cdef inline Quat qscale(double s, Quat q) nogil:
    return quat(scale(s, q.v), s * q.w)

cdef inline Quat qmul(Quat a, Quat b) nogil:
    return quat(add(add(scale(a.w, b.v), scale(b.w, a.v)), cross(a.v, b.v)),
                a.w * b.w - dot(a.v, b.v))

cdef inline Quat unit(Quat q) nogil:
    return qscale(1 / sqrt(dot(q.v, q.v) + q.w * q.w), q)

cdef inline Vec rotate(Quat q, Vec a) nogil:
    cdef Vec u = scale(2, cross(q.v, a))
    return add(add(a, scale(q.w, u)), cross(q.v, u))

cdef inline Quat qexp(Vec half) nogil:
    """The rotation by twice the vector `half`."""
    cdef double h2 = dot(half, half), h
    if h2 < 1e-4:
        return quat(scale(1 - h2 / 6 * (1 - h2 / 20), half), 1 - h2 / 2 * (1 - h2 / 12))
    h = sqrt(h2)
    return quat(scale(sin(h) / h, half), cos(h))


cdef inline Pose pose(Vec t, Quat q) nogil:
    cdef Pose p
    p.t, p.q = t, q
    return p

cdef inline Pose compose(Pose a, Pose b) nogil:
    return pose(add(a.t, rotate(a.q, b.t)), unit(qmul(a.q, b.q)))

cdef inline Pose invert(Pose a) nogil:
    return pose(rotate(conj(a.q), scale(-1, a.t)), conj(a.q))

cdef inline Pose between(Pose a, Pose b) nogil:
    """a^-1 b. It subtracts first, so far from the origin it loses no digits."""
    return pose(rotate(conj(a.q), sub(b.t, a.t)), qmul(conj(a.q), b.q))

cdef inline Pose pose_exp(Vec shift, Vec turn) nogil:
    cdef double a2 = dot(turn, turn), a, first, second
    if a2 < 1e-4:
        first, second = 0.5 - a2 / 24, 1.0 / 6 - a2 / 120
    else:
        a = sqrt(a2)
        first, second = (1 - cos(a)) / a2, (a - sin(a)) / (a2 * a)
    cdef Vec swept = cross(turn, shift)
    return pose(add(shift, add(scale(first, swept), scale(second, cross(turn, swept)))),
                qexp(scale(0.5, turn)))


cdef inline Pose *as_poses(const double[:, ::1] poses) nogil:
    return <Pose *> &poses[0, 0]


cdef inline void product(int d, const double *a, const double *b, double *out) nogil:
    """out = a' b, for d-by-d matrices stored by rows."""
    cdef int r, c, k
    cdef double row[6]
    for r in range(d):
        for c in range(d):
            row[c] = 0
        for k in range(d):
            for c in range(d):
                row[c] += a[k * d + r] * b[k * d + c]
        for c in range(d):
            out[r * d + c] = row[c]


cdef inline bint cholesky(int d, const double *a, double *upper, double least) nogil:
    """a = upper' upper. False if a pivot is not above `least` times its diagonal entry."""
    cdef int r, c, k
    cdef double rest, inverse = 0
    for r in range(d):
        for c in range(r):
            upper[r * d + c] = 0
        for c in range(r, d):
            rest = a[r * d + c]
            for k in range(r):
                rest -= upper[k * d + r] * upper[k * d + c]
            if c == r:
                if not (rest > 0 and rest > least * a[r * d + r]):
                    return False
                inverse = 1 / sqrt(rest)
            upper[r * d + c] = rest * inverse
    return True
