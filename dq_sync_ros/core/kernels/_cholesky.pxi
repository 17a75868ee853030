# The Cholesky factor of a matrix of small blocks, and its solves.
#
# Blocks are stored by columns. In place of each diagonal block of L, its inverse is kept. The
# inline loops are called with literal block sizes, so that the compiler unrolls each case.

cdef enum:
    WIDEST = 40  # block

cdef struct Triangle "Triangle":
    int size, dof, frames
    const int *order
    const int *matrix_starts
    const int *matrix_indices
    const Py_ssize_t *starts
    const int *indices
    double *blocks
    Py_ssize_t *at  # work space: where each row lies in the present column
    Py_ssize_t *cursor  # each finished column's next block to be used
    int *waiting  # the first of the columns whose next block is in each row
    int *link
    double *ordered  # right-hand sides


cdef inline bint inverse_root(int d, double *block) nogil:
    """Replace L L' by the inverse of L. False if it is not positive definite."""
    cdef double root[WIDEST * WIDEST]
    cdef double rest
    cdef int r, c, k
    if not cholesky(d, block, root, 0):
        return False
    for r in range(d):
        block[r * d + r] = 1 / root[r * d + r]
    for c in range(d):
        for r in range(c + 1, d):
            rest = 0
            for k in range(c, r):
                rest -= root[k * d + r] * block[c * d + k]
            block[c * d + r], block[r * d + c] = rest * block[r * d + r], 0
    return True


cdef inline bint left_looking(Triangle *f, int d, const double *values, double damping) nogil:
    cdef Py_ssize_t p, q, first, height
    cdef int j, k, following, r, c, area = d * d
    cdef double kept[WIDEST * WIDEST]
    cdef double *diagonal
    set_all(f.waiting, f.size, -1)
    for j in range(f.size):
        diagonal = f.blocks + f.starts[j] * area
        for p in range(f.starts[j], f.starts[j + 1]):
            f.at[f.indices[p]] = p * area
        memset(diagonal, 0, (f.starts[j + 1] - f.starts[j]) * area * sizeof(double))
        first, height = f.matrix_starts[j], f.matrix_starts[j + 1] - f.matrix_starts[j]
        for p in range(height):
            q = f.at[f.matrix_indices[first + p]]
            for c in range(d):
                for r in range(d):
                    f.blocks[q + c * d + r] = values[first * area + (c * height + p) * d + r]
        for c in range(d):
            diagonal[c * d + c] *= 1 + damping

        k = f.waiting[j]
        while k >= 0:
            p, following = f.cursor[k], f.link[k]
            for q in range(p, f.starts[k + 1]):
                subtract_product(
                    d, f.blocks + q * area, f.blocks + p * area, f.blocks + f.at[f.indices[q]])
            advance(f, k, p + 1)
            k = following

        if not inverse_root(d, diagonal):
            return False
        for p in range(f.starts[j] + 1, f.starts[j + 1]):
            for r in range(area):
                kept[r], f.blocks[p * area + r] = -f.blocks[p * area + r], 0
            subtract_product(d, kept, diagonal, f.blocks + p * area)
        advance(f, j, f.starts[j] + 1)
    return True


cdef inline void advance(Triangle *f, int column, Py_ssize_t block) nogil:
    if block < f.starts[column + 1]:
        f.cursor[column], f.link[column] = block, f.waiting[f.indices[block]]
        f.waiting[f.indices[block]] = column


cdef int factorize_blocks "factorize_blocks"(Triangle *f, const double *values, double damping) nogil:
    if f.dof == 6:
        return left_looking(f, 6, values, damping)
    if f.dof == 3:
        return left_looking(f, 3, values, damping)
    if f.dof == 2:
        return left_looking(f, 2, values, damping)
    if f.dof == 1:
        return left_looking(f, 1, values, damping)
    return left_looking(f, f.dof, values, damping)


cdef inline void substitute(const Triangle *f, int d, int width, const double *given,
                            double *found) nogil:
    """Solve L L' found = given, for `width` right-hand sides at once."""
    cdef Py_ssize_t p, j, row = d * width
    cdef int r, c, w
    cdef double own[WIDEST]
    cdef double total[WIDEST]
    cdef const double *block
    cdef double *other
    cdef double *x = f.ordered
    for j in range(f.size):
        for w in range(width):
            for r in range(d):
                x[j * row + w * d + r] = given[(<Py_ssize_t> w * f.frames + f.order[j]) * d + r]
    for j in range(f.size):
        block = f.blocks + f.starts[j] * d * d
        for w in range(width):
            for r in range(d):
                own[w * d + r] = 0
                for c in range(r + 1):
                    own[w * d + r] += block[c * d + r] * x[j * row + w * d + c]
        for r in range(row):
            x[j * row + r] = own[r]
        for p in range(f.starts[j] + 1, f.starts[j + 1]):
            block, other = f.blocks + p * d * d, x + f.indices[p] * row
            for r in range(row):
                total[r] = other[r]
            for w in range(width):
                for c in range(d):
                    for r in range(d):
                        total[w * d + r] -= block[c * d + r] * own[w * d + c]
            for r in range(row):
                other[r] = total[r]
    for j in range(f.size - 1, -1, -1):
        for r in range(row):
            own[r] = x[j * row + r]
        for p in range(f.starts[j + 1] - 1, f.starts[j], -1):
            block, other = f.blocks + p * d * d, x + f.indices[p] * row
            for w in range(width):
                for c in range(d):
                    total[0] = 0
                    for r in range(d):
                        total[0] += block[c * d + r] * other[w * d + r]
                    own[w * d + c] -= total[0]
        block = f.blocks + f.starts[j] * d * d
        for w in range(width):
            for c in range(d):
                total[0] = 0
                for r in range(c, d):
                    total[0] += block[c * d + r] * own[w * d + r]
                x[j * row + w * d + c] = total[0]
                found[(<Py_ssize_t> w * f.frames + f.order[j]) * d + c] = total[0]


cdef void solve_blocks "solve_blocks"(Triangle *f, int sides, const double *given, double *found) nogil:
    cdef Py_ssize_t k, length = <Py_ssize_t> f.frames * f.dof
    if f.dof == 1 and sides == 3:
        substitute(f, 1, 3, given, found)
        return
    for k in range(sides):
        if f.dof == 6:
            substitute(f, 6, 1, given + k * length, found + k * length)
        elif f.dof == 3:
            substitute(f, 3, 1, given + k * length, found + k * length)
        else:
            substitute(f, f.dof, 1, given + k * length, found + k * length)


cdef class Cholesky:
    cdef Pattern pattern
    cdef Memory memory
    cdef Triangle f

    def __init__(self, Pattern pattern not None, int dof):
        if not 1 <= dof <= WIDEST:
            raise ValueError(f"a block has 1 to {WIDEST} rows")
        pattern.lay_out_factor()
        cdef int n = pattern.size
        self.pattern, self.memory = pattern, Memory()
        self.f.size, self.f.dof, self.f.frames, self.f.order = n, dof, pattern.frames, pattern.order_
        self.f.matrix_starts, self.f.matrix_indices = pattern.starts_, pattern.indices_
        self.f.starts, self.f.indices = pattern.factor_starts, pattern.factor_indices
        self.f.blocks = self.memory.doubles(pattern.factor_starts[n] * dof * dof)
        self.f.at = <Py_ssize_t *> self.memory.take(n, sizeof(Py_ssize_t))
        self.f.cursor = <Py_ssize_t *> self.memory.take(n, sizeof(Py_ssize_t))
        self.f.waiting, self.f.link = self.memory.ints(n), self.memory.ints(n)
        self.f.ordered = self.memory.doubles(<size_t> n * max(dof, 3))

    def factorize(self, values, double damping=0):
        cdef const double *matrix = <double *> address(values)
        cdef bint definite
        with nogil:
            definite = factorize_blocks(&self.f, matrix, damping)
        return definite

    def solve(self, right):
        right = np.ascontiguousarray(right, np.float64)
        solution = np.zeros(right.shape)
        cdef const double *given = <double *> address(right)
        cdef double *found = <double *> address(solution)
        cdef int sides = len(right)
        if right.size != <Py_ssize_t> sides * self.f.frames * self.f.dof:
            raise ValueError("the right-hand sides do not fit the matrix")
        with nogil:
            solve_blocks(&self.f, sides, given, found)
        return solution

    def log_determinant(self):
        cdef Py_ssize_t k, r, d = self.f.dof
        cdef double pivots, total = 0
        for k in range(self.f.size):
            pivots = 1
            for r in range(d):
                pivots *= self.f.blocks[(self.f.starts[k] * d + r) * d + r]
            total -= 2 * log(pivots)
        return total

    def edge_covariances(self, const int[::1] source, const int[::1] target, by_source, by_target,
                         const double[:, ::1] errors, const uint8_t[::1] inside):
        cdef Memory scratch = Memory()
        cdef Py_ssize_t k, d = self.f.dof, area = d * d
        cdef double *inverse = scratch.doubles(self.f.starts[self.f.size] * area)
        cdef double *work = scratch.doubles(self.f.size * area)
        covariances = np.zeros((source.shape[0], d, d))
        cdef double *out = <double *> address(covariances)
        cdef const double *first = <double *> address(by_source)
        cdef const double *second = <double *> address(by_target)
        cdef const int *place = self.pattern.place_
        with nogil:
            invert_blocks(&self.f, inverse, work)
            memset(work, 0, self.f.size * area * sizeof(double))
            for k in range(source.shape[0]):
                carry_blocks(&self.f, inverse, place[source[k]], place[target[k]], first + area * k,
                             second + area * k, NULL if inside[k] else &errors[k, 0], work,
                             out + area * k)
        return covariances
