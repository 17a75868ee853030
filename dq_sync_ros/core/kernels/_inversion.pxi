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
        # Long levers would amplify the skew part of the rounding errors, level by level.
        transpose(d, diagonal, turned)
        for k in range(area):
            diagonal[k] = (diagonal[k] + turned[k]) / 2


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


cdef inline void climb(const Triangle *f, int d, int i, int j, const double *by_i,
                       const double *by_j, double *work, double *out) nogil:
    """`carry` for any two places: Y' Y, where L Y = J'. Y is zero off their paths to the root.

    `work` has a block for each place, and is zero before and after.
    """
    cdef Py_ssize_t p, area = d * d
    cdef int k, r
    cdef double minus[36]
    cdef double plus[36]
    if i >= 0:
        transpose(d, by_i, work + i * area)
    if j >= 0:
        transpose(d, by_j, work + j * area)
    while i >= 0 or j >= 0:
        k = max(i, j) if min(i, j) < 0 else min(i, j)
        memset(minus, 0, area * sizeof(double))
        subtract_product(d, work + k * area, f.blocks + f.starts[k] * area, minus)
        for r in range(area):
            plus[r], work[k * area + r] = -minus[r], 0
        subtract_product(d, minus, plus, out)
        for p in range(f.starts[k] + 1, f.starts[k + 1]):
            subtract_product(d, plus, f.blocks + p * area, work + f.indices[p] * area)
        r = f.indices[f.starts[k] + 1] if f.starts[k] + 1 < f.starts[k + 1] else -1
        i, j = (r if i == k else i), (r if j == k else j)


cdef inline void carry_or_climb(const Triangle *f, int d, const double *inverse, int i, int j,
                                const double *by_i, const double *by_j, const double *error,
                                double *work, double *out) nogil:
    """An edge outside the pattern has an `error`. Twice the sum of its ends' own marginals is no
    less than its A, and will do if it misses by far more than that.
    """
    cdef double statistic, widening
    cdef int r
    carry(f, d, inverse, i, j, by_i, by_j, out)
    if error != NULL:
        for r in range(d * d):
            out[r] *= 2
        innovation(d, error, out, False, 1, &statistic, &widening)
        if statistic < FAR:
            memset(out, 0, d * d * sizeof(double))
            climb(f, d, i, j, by_i, by_j, work, out)


cdef void carry_blocks "carry_blocks"(Triangle *f, const double *inverse, int i, int j,
                                      const double *by_i, const double *by_j, const double *error,
                                      double *work, double *out) nogil:
    if f.dof == 6:
        carry_or_climb(f, 6, inverse, i, j, by_i, by_j, error, work, out)
    else:
        carry_or_climb(f, 3, inverse, i, j, by_i, by_j, error, work, out)


cdef double FAR = 1000  # a chi2 of 30 deviations, which no tail reaches by a change of A
cdef double ROUNDING = 1e-7  # by which A may exceed I, at a row that nothing else constrains


cdef inline double divide(int d, const double *matrix, double *vector) nogil:
    """Replace a vector by M⁻¹ times it. Returns det M, or zero if M is not positive definite."""
    cdef double upper[36]
    cdef double determinant = 1
    cdef int r, c
    if not cholesky(d, matrix, upper, 0):
        return 0
    for r in range(d):
        for c in range(r):
            vector[r] -= upper[c * d + r] * vector[c]
        vector[r] /= upper[r * d + r]
        determinant *= upper[r * d + r] * upper[r * d + r]
    for r in range(d - 1, -1, -1):
        for c in range(r + 1, d):
            vector[r] -= upper[r * d + c] * vector[c]
        vector[r] /= upper[r * d + r]
    return determinant


cdef inline void innovation(int d, const double *error, const double *a, bint inside, double ratio,
                            double *statistic, double *widening) nogil:
    """Without the row, its residual is M⁻¹ r and A is M⁻¹ A, where M = I - A if it is inside."""
    cdef double m[36]
    cdef double n[36]
    cdef double x[6]
    cdef double determinant = 1
    cdef int r
    for r in range(d * d):
        m[r] = -a[r] * inside
    for r in range(d):
        m[r * d + r] += 1 + ROUNDING * inside + 1e-13 * ratio * a[r * d + r]
        x[r] = error[r]
    for r in range(d * d):
        n[r] = m[r] + ratio * a[r]
    if inside:
        determinant = divide(d, m, x)
    determinant = divide(d, n, x) / determinant if determinant > 0 else 0
    statistic[0], widening[0] = 0, log(determinant) if determinant > 0 else INFINITY
    for r in range(d if determinant > 0 else 0):
        statistic[0] += error[r] * x[r]


def innovations(const double[:, ::1] errors, const double[:, :, ::1] covariances,
                const uint8_t[::1] inside, const double[::1] own, const double[::1] stretch):
    cdef Py_ssize_t k, count = errors.shape[0]
    both = np.empty((2, count))
    cdef double *out = <double *> address(both)
    with nogil:
        for k in range(count):
            if errors.shape[1] == 6:  # literal sizes let the compiler unroll each case
                innovation(6, &errors[k, 0], &covariances[k, 0, 0], inside[k], stretch[k] / own[k],
                           out + k, out + count + k)
            else:
                innovation(3, &errors[k, 0], &covariances[k, 0, 0], inside[k], stretch[k] / own[k],
                           out + k, out + count + k)
            out[k] = fabs(out[k]) / own[k]
    return both[0], both[1]
