# The order in which frames are eliminated, and the blocks that a graph and its factor fill.

cdef struct Vertex:
    Py_ssize_t start  # of its neighbours in the pool
    int degree, room
    int ring, before, after  # among those of its degree
    int mark

cdef enum:
    HUB = -2  # the room of a vertex with too many neighbours to keep track of. Those go last.


cdef inline void enlist(Vertex *v, int *first, int u, bint shallow) nogil:
    """Into the ring of its degree: at the front or, for a shallow tree, at the back."""
    cdef int ring = v[u].degree if v[u].degree > 2 or not shallow else 2
    v[u].ring, v[u].before, v[u].after = ring, u, u
    if first[ring] >= 0:
        v[u].before, v[u].after = v[first[ring]].before, first[ring]
        v[v[u].before].after = v[v[u].after].before = u
    if first[ring] < 0 or not shallow:
        first[ring] = u


cdef inline void delist(Vertex *v, int *first, int u) nogil:
    v[v[u].after].before, v[v[u].before].after = v[u].before, v[u].after
    if first[v[u].ring] == u:
        first[v[u].ring] = v[u].after if v[u].after != u else -1


cdef int minimum_degree(int n, int m, const int *source, const int *target, int *order,
                        bint shallow) except -1:
    """Order n vertices by always eliminating one with the fewest neighbours, which become a clique.

    An edge with a negative end is ignored. A `shallow` order takes every other vertex of a chain
    at a time, so that each path of the elimination tree is short.
    """
    cdef Memory memory = Memory()
    cdef Vertex *v = <Vertex *> memory.take(n, sizeof(Vertex))
    cdef int *first = memory.ints(n + 3)
    cdef int *clique = memory.ints(n)
    cdef Py_ssize_t used = 0, room = 4 * <Py_ssize_t> m + 16 * <Py_ssize_t> n
    cdef int *pool = <int *> malloc((room + 1) * sizeof(int))
    cdef int *around
    cdef int k, a, u, pivot, size, count, done = 0, last = n, least = 0
    if pool == NULL:
        raise MemoryError("no room to order the graph")
    with nogil:
        memset(v, 0, n * sizeof(Vertex))
        set_all(first, n + 3, -1)
        for k in range(m):
            if source[k] >= 0 and target[k] >= 0:
                v[source[k]].room += 1
                v[target[k]].room += 1
        for u in range(n):
            v[u].start, v[u].mark = used, -1
            v[u].room += 4
            used += v[u].room
        for k in range(m):
            u, a = source[k], target[k]
            if u >= 0 and a >= 0:
                pool[v[u].start + v[u].degree], pool[v[a].start + v[a].degree] = a, u
                v[u].degree += 1
                v[a].degree += 1
        for u in range(n):  # drop the repeats
            around, count = pool + v[u].start, 0
            for k in range(v[u].degree):
                if v[around[k]].mark != n + u:
                    v[around[k]].mark, around[count] = n + u, around[k]
                    count += 1
            v[u].degree = count
            if count > 10 * sqrt(n):
                last -= 1
                order[last], v[u].room = u, HUB
            else:
                enlist(v, first, u, shallow)

        while done < last:
            while first[least] < 0:
                least += 1
            pivot = first[least]
            delist(v, first, pivot)
            order[done], v[pivot].mark, size = pivot, pivot, 0
            done += 1
            for k in range(v[pivot].degree):
                v[pool[v[pivot].start + k]].mark = pivot
            for k in range(v[pivot].degree):  # keep each member's neighbours outside the clique
                u = pool[v[pivot].start + k]
                if v[u].room != HUB:
                    delist(v, first, u)
                    around, count = pool + v[u].start, 0
                    for a in range(v[u].degree):
                        around[count] = around[a]
                        count += v[around[a]].mark != pivot
                    v[u].degree = count
                if v[u].degree == 0:  # with none, it can follow the pivot at no further fill
                    order[done] = u
                    done += 1
                else:
                    clique[size] = u
                    size += 1
            for k in range(size):
                u = clique[k]
                if v[u].room == HUB:
                    continue
                count = v[u].degree
                if count + size > v[u].room:
                    v[u].room = 2 * (count + size)
                    if used + v[u].room > room:
                        room = 2 * (used + v[u].room)
                        around = <int *> realloc(pool, room * sizeof(int))
                        if around == NULL:
                            last = -1
                            break
                        pool = around
                    memcpy(pool + used, pool + v[u].start, count * sizeof(int))
                    v[u].start = used
                    used += v[u].room
                around = pool + v[u].start + count
                for a in range(size):
                    around[a] = clique[a]
                around[k], v[u].degree = clique[size - 1], count + size - 1
                enlist(v, first, u, shallow)
                least = min(least, v[u].degree)
    free(pool)
    if last < 0:
        raise MemoryError("no room to order the graph")
    return 0


@cython.final
cdef class Pattern:
    cdef readonly int size, frames, edges
    cdef readonly bint coupled, shallow
    cdef readonly double fill, flops
    cdef Memory memory
    cdef int *order_  # the free frames
    cdef int *place_  # of each frame in that order, or -1
    cdef int *starts_  # of each column of blocks, which begins with the diagonal one
    cdef int *indices_  # each block's row
    cdef int *slot_  # each edge's block below the diagonal, or -1
    cdef int *row_starts  # the same blocks by rows, without the diagonal and with repeats
    cdef int *columns
    cdef int *parent  # in the elimination tree
    cdef int *height  # of each column of the factor
    cdef Py_ssize_t *factor_starts  # these two are laid out when they are first needed
    cdef int *factor_indices

    def __init__(self, const int[::1] source, const int[::1] target, const uint8_t[::1] movable,
                 bint coupled=True, bint shallow=False):
        self.shallow = shallow
        self.build(movable.shape[0], source.shape[0], &source[0], &target[0], &movable[0], coupled)

    cdef build(self, int frames, int m, const int *source, const int *target,
               const uint8_t *movable, bint coupled):
        cdef Memory scratch = Memory()
        cdef int k, n = 0
        self.memory, self.frames, self.edges = Memory(), frames, m
        self.coupled = coupled
        self.place_, self.order_ = self.memory.ints(self.frames), self.memory.ints(self.frames)
        cdef int *frame = scratch.ints(self.frames)
        cdef int *first = scratch.ints(m)
        cdef int *second = scratch.ints(m)
        for k in range(self.frames):
            self.place_[k], frame[n], self.order_[n] = (n if movable[k] else -1), k, n
            n += movable[k] != 0
        self.size = n
        set_all(first, m, -1)
        if coupled:
            for k in range(m):
                first[k], second[k] = self.place_[source[k]], self.place_[target[k]]
            minimum_degree(n, m, first, second, self.order_, self.shallow)
        for k in range(n):
            self.order_[k] = frame[self.order_[k]]
            self.place_[self.order_[k]] = k
        for k in range(m if coupled else 0):
            first[k], second[k] = self.place_[source[k]], self.place_[target[k]]
            if first[k] > second[k]:
                first[k], second[k] = second[k], first[k]
        self.lay_out(first, second, scratch)
        self.count_fill(scratch)

    cdef lay_out(self, const int *column, const int *row, Memory scratch):
        """Two bucket sorts, by row and then by column, leave each column's rows in order."""
        cdef int k, i, j, n = self.size, m = self.edges
        cdef int *edge = scratch.ints(m)
        cdef int *cursor = scratch.ints(n + 1)
        self.row_starts, self.starts_ = self.memory.ints(n + 1), self.memory.ints(n + 1)
        self.columns, self.slot_ = self.memory.ints(m), self.memory.ints(m)
        self.indices_ = self.memory.ints(n + m)
        with nogil:
            set_all(self.row_starts, n + 1, 0)
            for k in range(m):
                self.slot_[k] = -1
                if column[k] >= 0:
                    self.row_starts[row[k]] += 1
            for i in range(n):
                self.row_starts[i + 1] += self.row_starts[i]
            for k in range(m):
                if column[k] >= 0:
                    self.row_starts[row[k]] -= 1
                    edge[self.row_starts[row[k]]] = k
                    self.columns[self.row_starts[row[k]]] = column[k]
            set_all(self.starts_, n + 1, 0)
            for i in range(n):
                cursor[i] = i  # for now, the last row seen in each column
                for k in range(self.row_starts[i], self.row_starts[i + 1]):
                    j = self.columns[k]
                    self.starts_[j + 1] += cursor[j] != i
                    cursor[j] = i
            for i in range(n):
                self.starts_[i + 1] += self.starts_[i] + 1
                cursor[i], self.indices_[self.starts_[i]] = self.starts_[i], i
                for k in range(self.row_starts[i], self.row_starts[i + 1]):
                    j = self.columns[k]
                    cursor[j] += self.indices_[cursor[j]] != i
                    self.indices_[cursor[j]], self.slot_[edge[k]] = i, cursor[j]

    cdef count_fill(self, Memory scratch):
        """A row of the factor holds the tree's paths from that row's own blocks to the diagonal."""
        cdef int i, j, k
        cdef int *seen = scratch.ints(self.size)
        self.parent, self.height = self.memory.ints(self.size), self.memory.ints(self.size)
        with nogil:
            for i in range(self.size):
                self.parent[i], self.height[i], seen[i] = -1, 1, i
                for k in range(self.row_starts[i], self.row_starts[i + 1]):
                    j = self.columns[k]
                    while seen[j] != i:
                        if self.parent[j] < 0:
                            self.parent[j] = i
                        self.height[j] += 1
                        seen[j] = i
                        j = self.parent[j]
            for i in range(self.size):
                self.fill += self.height[i]
                self.flops += <double> self.height[i] * self.height[i]

    cdef lay_out_factor(self):
        if self.factor_indices != NULL:
            return
        cdef Memory scratch = Memory()
        cdef int i, j, k
        cdef Py_ssize_t *end = <Py_ssize_t *> scratch.take(self.size, sizeof(Py_ssize_t))
        self.factor_starts = <Py_ssize_t *> self.memory.take(self.size + 1, sizeof(Py_ssize_t))
        self.factor_indices = self.memory.ints(<size_t> self.fill)
        with nogil:
            self.factor_starts[0] = 0
            for i in range(self.size):
                self.factor_starts[i + 1] = self.factor_starts[i] + self.height[i]
                end[i], self.factor_indices[self.factor_starts[i]] = self.factor_starts[i], i
                for k in range(self.row_starts[i], self.row_starts[i + 1]):
                    j = self.columns[k]
                    while self.factor_indices[end[j]] != i:
                        end[j] += 1
                        self.factor_indices[end[j]] = i
                        j = self.parent[j]

    @property
    def order(self):
        return int_array(self.order_, self.size)

    @property
    def place(self):
        return int_array(self.place_, self.frames)

    @property
    def starts(self):
        return int_array(self.starts_, self.size + 1)

    @property
    def indices(self):
        return int_array(self.indices_, self.starts_[self.size])

    @property
    def slot(self):
        return int_array(self.slot_, self.edges)
