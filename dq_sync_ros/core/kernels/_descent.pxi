# The least-squares problem of a `Cut`.

cdef double STIFF = 1e12  # the information of a rotation that is held


@cython.final
cdef class CutProblem:
    cdef Cut cut
    cdef Cholesky factor
    cdef Memory memory
    cdef int dof, length
    cdef double *holds  # the information that each frame's rotation is given
    cdef double *gradient
    cdef double *step

    def __init__(self, Cut cut not None, double loose=STIFF):
        whole = cut.whole
        cdef Incidence graph = whole.measurements.incidence
        cdef const uint8_t *oriented = <uint8_t *> address(whole.gauge.oriented)
        cdef int k, frame
        cut.lay_out()
        self.cut, self.memory, self.dof = cut, Memory(), whole.measurements.dof
        self.factor, self.length = Cholesky(cut.pattern, self.dof), cut.size * self.dof
        self.holds = self.memory.doubles(cut.size)
        self.gradient, self.step = self.memory.doubles(self.length), self.memory.doubles(self.length)
        for k in range(cut.size):
            graph.frame_index[cut.reached[k].frame] = k
            self.holds[k] = 0 if oriented[cut.reached[k].frame] else STIFF
        for each in whole.gauge.loose:
            frame = each.frame
            k = graph.frame_index[frame]
            if k < cut.size and cut.reached[k].frame == frame:
                self.holds[k] = loose
        cut.terms.number = graph.frame_index

    cdef bint linearize(self) except -1:
        """Find the gradient, the factor and the step, whose sign is the gradient's."""
        cdef Blocks *h = &self.cut.terms.blocks
        cdef Py_ssize_t k, a, first, height, dof = self.dof
        cdef bint definite
        values = zero_blocks(h, self.cut.pattern, dof)
        with nogil:
            memset(self.gradient, 0, self.length * sizeof(double))
            sum_hessians(&self.cut.terms, dof, self.gradient)
            for k in range(self.cut.size):
                if self.holds[k] and h.place[k] >= 0:
                    first, height = h.starts[h.place[k]], h.starts[h.place[k] + 1] - h.starts[h.place[k]]
                    for a in range(2 if dof == 3 else 3, dof):
                        h.values[(first * dof + a * height) * dof + a] += self.holds[k]
            definite = (factorize_blocks(&self.factor.f, h.values, 0)
                        or factorize_blocks(&self.factor.f, h.values, 1e-8))
            if definite:
                self.solve(self.gradient, self.step)
        return definite

    cdef inline void solve(self, const double *right, double *solution) nogil:
        memset(solution, 0, self.length * sizeof(double))
        solve_blocks(&self.factor.f, 1, right, solution)

    def descend(self, double slack, int steps):
        cdef Pose *trial = <Pose *> self.memory.take(self.cut.size, sizeof(Pose))
        cdef double first = self.cut.present_cost(), gain = 1
        while steps > 0 and gain > 0 and self.linearize():
            with nogil:
                steps, gain = steps - 1, self.search_line(trial)
            if fabs(sum_of_products(self.length, self.gradient, self.step) - gain) <= slack:
                return self.cut.cost - first, True
        return self.cut.cost - first, False

    cdef double search_line(self, Pose *trial) nogil:
        """Take as much of the step as lowers the cost. Returns by how much it does."""
        cdef int k
        cdef double cost, before = self.cut.cost, length = 1
        while length > 0.03:
            for k in range(self.cut.size):
                trial[k] = stepped(self.cut.x[k], self.step + k * self.dof, self.dof, -length)
            self.cut.paste(trial)
            cost = sum_costs(&self.cut.terms)
            if cost < before:
                memcpy(self.cut.x, trial, self.cut.size * sizeof(Pose))
                self.cut.cost = cost
                return before - cost
            length /= 3
        self.cut.paste(self.cut.x)
        return 0

    def predictions(self):
        cdef Cut cut = self.cut
        cdef int k, a, b, i, j, d = self.dof
        cdef double *force = self.memory.doubles(self.length)
        cdef double *response = self.memory.doubles(self.length)
        cdef double by_source[36]
        cdef double by_target[36]
        errors, covariances = np.zeros((cut.seeds, d)), np.zeros((cut.seeds, d, d))
        cdef double *error = <double *> address(errors)
        cdef double *covariance = <double *> address(covariances)
        cdef bint definite = self.linearize()
        for k in range(cut.seeds):
            i, j = cut.ends[k] * d, cut.ends[cut.count + k] * d
            whitened(cut.terms.edges, cut.rows[k], cut.terms.poses, d, error, by_source, by_target)
            memset(force, 0, self.length * sizeof(double))
            for a in range(d if definite else 0):
                memcpy(force + i, by_source + a * d, d * sizeof(double))
                memcpy(force + j, by_target + a * d, d * sizeof(double))
                with nogil:
                    self.solve(force, response)
                error[a] -= sum_of_products(self.length, force, self.step)
                for b in range(d):
                    covariance[a * d + b] = (sum_of_products(d, by_source + b * d, response + i)
                                             + sum_of_products(d, by_target + b * d, response + j))
            error, covariance = error + d, covariance + d * d
        return errors, covariances
