# The part of an estimate around some rows, and the steps that move that part alone.

cdef double FIRST_ORDER_BELOW = 0.25  # the sine of half an error that one DQGPM step nearly closes


@cython.final
cdef class Cut:
    cdef readonly int size, free
    cdef readonly bint closed
    cdef object whole
    cdef Memory memory
    cdef Terms terms  # the accepted rows, at the whole's poses
    cdef double cost  # of those, or -1 until it is needed
    cdef Reached *reached
    cdef int *rows  # the seeds, and then the other accepted rows
    cdef int *ends  # the sources of those, and then their targets
    cdef int seeds, count
    cdef Entries c
    cdef Pose *x
    cdef Pattern pattern
    cdef Cholesky laplacian

    def __init__(self, whole, const int[::1] seeds, Py_ssize_t size, Py_ssize_t raw=0):
        table = whole.measurements
        cdef Incidence graph = table.incidence
        cdef const int *entry_of = <int *> address(whole.matrix.cover(table.size))
        cdef const int *root = <int *> address(whole._root)
        self.whole, self.memory, self.seeds, self.cost = whole, Memory(), seeds.shape[0], -1
        self.terms.edges, self.terms.poses = edges_of(table), <Pose *> address(whole._poses)
        graph.catch_up(self.terms.edges, table.size, whole.size)
        if self.seeds > graph.rows:
            raise ValueError("the seeds of a window must be distinct")
        with nogil:
            graph.search(self.terms.edges, &seeds[0], self.seeds, size, root, entry_of)
        self.gather(graph, entry_of, raw)

    cdef gather(self, Incidence graph, const int *entry_of, Py_ssize_t raw):
        cdef int k, e, i, j, n = graph.reached_count, m = graph.taken_count
        cdef Memory memory = self.memory
        cdef Edges edges = self.terms.edges
        cdef Entries c = Entries.__new__(Entries)
        cdef int *accepted = memory.ints(m)
        self.size, self.count, self.c, self.closed = n, m, c, True
        self.reached = <Reached *> memory.take(n, sizeof(Reached))
        self.x = <Pose *> memory.take(n, sizeof(Pose))
        self.rows, self.ends = memory.ints(m), memory.ints(2 * m)
        c.source, c.target, c.weight = memory.ints(m), memory.ints(m), memory.doubles(m)
        c.row, c.entry_of = memory.ints(m), memory.ints(m)
        c.entry = <DualQuat *> memory.take(m, sizeof(DualQuat))
        with nogil:
            for k in range(n):
                self.reached[k], self.x[k] = graph.reached[k], self.terms.poses[graph.reached[k].frame]
                self.free += self.reached[k].movable
                self.closed &= self.reached[k].distance == 0
            for k in range(m):
                e = self.rows[k] = graph.taken[k]
                i = self.ends[k] = graph.frame_index[edges.source[e]]
                j = self.ends[m + k] = graph.frame_index[edges.target[e]]
                c.entry_of[k] = -1
                if entry_of[e] >= 0:
                    c.store(c.size, k, i, j, entry_weight(edges, e), measured(edges, e, self.terms.poses)
                            if k < raw else between(self.x[i], self.x[j]))
                    accepted[c.size] = e
                    c.size += 1
        self.terms.rows, self.terms.count = accepted, c.size

    def arrays(self):
        cdef int k, n = self.size, m = self.count
        frames = np.empty((2, n), np.intc)
        cdef int *frame = <int *> address(frames)
        for k in range(n):
            frame[k], frame[n + k] = self.reached[k].frame, 0 if self.reached[k].movable else k
        c = self.c
        return (frames[0], frames[1], copied(self.x, (n, 7), np.float64), int_array(self.rows, m),
                copied(self.ends, (2, m), np.intc),
                (int_array(c.source, m), int_array(c.target, m), copied(c.entry, (m, 8), np.float64),
                 copied(c.weight, m, np.float64), int_array(c.row, m), int_array(c.entry_of, m), c.size))

    def flops(self):
        self.lay_out()
        return (self.pattern.flops + 30.0 * self.c.size) * self.whole.measurements.dof**3

    def spare_ties(self, int count):
        cdef Edges edges = self.terms.edges
        cdef const int *source = self.ends
        cdef const int *target = self.ends + self.count
        cdef int *piece = self.memory.ints(self.size)
        cdef int k, e, other, i, j, ties, fewest = 1 << 30
        for k in range(self.size):
            piece[k] = k
        for k in range(count, self.count):
            if not (edges.position_only[self.rows[k]] or edges.gravity[self.rows[k]]):
                i, j = piece_of(piece, source[k]), piece_of(piece, target[k])
                piece[max(i, j)] = min(i, j)
        for k in range(self.size):
            piece[k] = piece[piece[k]]
        for k in range(count):
            e, i, j, ties = self.rows[k], piece[source[k]], piece[target[k]], 0
            if i != j:
                for other in range(count, self.count if edges.position_only[e] or edges.gravity[e] else 0):
                    ties += (piece[source[other]] == i and piece[target[other]] == j
                             and edges.gravity[self.rows[other]] == edges.gravity[e])
                fewest = min(fewest, ties)
        return fewest

    def leak(self):
        if self.closed:
            return 0.0
        self.factorize_laplacian()
        cdef Entries c = self.c
        cdef Edges edges = self.terms.edges
        cdef int k, e, n = self.size
        cdef double *force = self.memory.doubles(3 * n)
        cdef double *potential = self.memory.doubles(3 * n)
        cdef double total = 0
        cdef Vec pull
        with nogil:
            memset(force, 0, 3 * n * sizeof(double))
            for k in range(self.seeds):  # in three mixes of signs, so that seeds cannot cancel
                e = self.rows[k]
                pull = scale(sqrt(entry_weight(edges, e) * row_cost(edges, e, self.terms.poses) / 3),
                             vec(1, 1 - 2 * (k & 1), 1 - (k & 2)))
                accumulate(force, n, self.ends[k], scale(-1, pull))
                accumulate(force, n, self.ends[self.count + k], pull)
            self.solve(force, potential)
            memset(force, 0, 3 * n * sizeof(double))
            for k in range(c.size):
                pull = sub(column(potential, n, c.source[k]), column(potential, n, c.target[k]))
                accumulate(force, n, c.source[k], scale(-c.weight[k], pull))
                accumulate(force, n, c.target[k], scale(c.weight[k], pull))
            for k in range(n):
                total += self.reached[k].distance * dot(column(force, n, k), column(force, n, k))
        return total

    def spread(self):
        self.factorize_laplacian()
        cdef int k, n = self.size
        cdef double *pull = self.memory.doubles(3 * n)
        cdef double *step = self.memory.doubles(3 * n)
        cdef Pose *before = <Pose *> self.memory.take(n, sizeof(Pose))
        cdef double worst, work, first_work = 0, cost
        with nogil:
            cost = self.present_cost()
            memcpy(before, self.x, n * sizeof(Pose))
            for k in range(20):
                memset(pull, 0, 3 * n * sizeof(double))
                pull_rotations(self.c, self.x, n, NULL, pull, &worst)
                self.solve(pull, step)
                turn_all(self.x, n, step, 1)
                work = sum_of_products(3 * n, pull, step)
                first_work = max(first_work, work)
                if worst < FIRST_ORDER_BELOW or work <= 1e-3 * first_work:
                    break
            memset(pull, 0, 3 * n * sizeof(double))
            pull_gaps(self.c, self.x, n, NULL, pull)
            self.solve(pull, step)
            shift_all(self.x, n, step, 1)
            self.paste(self.x)
            work = sum_costs(&self.terms)
            if isfinite(work):
                self.cost = work
            else:
                self.paste(before)
        return work - cost

    cdef lay_out(self):
        cdef uint8_t *movable
        cdef int k
        if self.pattern is None:
            movable = <uint8_t *> self.memory.take(self.size, 1)
            for k in range(self.size):
                movable[k] = self.reached[k].movable
            self.pattern = Pattern.__new__(Pattern)
            self.pattern.build(self.size, self.c.size, self.c.source, self.c.target, movable, True)

    cdef factorize_laplacian(self):
        if self.laplacian is None:
            self.lay_out()
            self.laplacian, values = Cholesky(self.pattern, 1), laplacian_of(self.pattern, self.c)
            if not (self.laplacian.factorize(values, 0) or self.laplacian.factorize(values, 1e-8)):
                raise np.linalg.LinAlgError("a window's Laplacian is singular")

    cdef inline void solve(self, const double *pull, double *step) nogil:
        memset(step, 0, 3 * self.size * sizeof(double))
        solve_blocks(&self.laplacian.f, 3, pull, step)

    cdef inline double present_cost(self) nogil:
        if self.cost < 0:
            self.cost = sum_costs(&self.terms)
        return self.cost

    cdef void paste(self, const Pose *x) nogil:
        cdef int k
        for k in range(self.size):
            if self.reached[k].movable:
                (<Pose *> self.terms.poses)[self.reached[k].frame] = x[k]


cdef inline int piece_of(int *piece, int frame) nogil:
    while piece[frame] != frame:
        piece[frame] = piece[piece[frame]]
        frame = piece[frame]
    return frame
