# The part of a graph around some rows, found in time that depends on that part alone.

cdef struct Node:
    int latest  # the newest edge end at this frame, as twice its row plus one for a target
    int degree
    int local  # its number in the window that is being cut, or -1


cdef void *resized(void *block, size_t size) except NULL:
    block = realloc(block, size)
    if block == NULL:
        raise MemoryError(f"no room for {size} bytes")
    return block


@cython.final
cdef class Incidence:
    cdef Node *nodes
    cdef int *earlier  # for each edge end, the one before it at the same frame, or -1
    cdef uint8_t *taken  # for each row, whether it is in the window that is being cut
    cdef Py_ssize_t frames, rows, frame_room, row_room

    def __dealloc__(self):
        free(self.nodes)
        free(self.earlier)
        free(self.taken)

    def __reduce__(self):
        return Incidence, ()

    cdef catch_up(self, Edges edges, Py_ssize_t rows, Py_ssize_t frames):
        cdef Py_ssize_t k
        cdef Node *node
        if frames > self.frame_room:
            self.nodes = <Node *> resized(self.nodes, 2 * frames * sizeof(Node))
            self.frame_room = 2 * frames
        if rows > self.row_room:
            self.earlier = <int *> resized(self.earlier, 4 * rows * sizeof(int))
            self.taken = <uint8_t *> resized(self.taken, 2 * rows)
            self.row_room = 2 * rows
        for k in range(self.frames, frames):
            self.nodes[k].latest, self.nodes[k].degree, self.nodes[k].local = -1, 0, -1
        for k in range(2 * self.rows, 2 * rows):
            node = &self.nodes[edges.target[k >> 1] if k & 1 else edges.source[k >> 1]]
            self.earlier[k], node.latest, self.taken[k >> 1] = node.latest, k, False
            node.degree += 1
        self.frames, self.rows = max(frames, self.frames), rows

    def rows_at(self, table, Py_ssize_t frames, int frame):
        self.catch_up(Edges(table), table.size, frames)
        rows = np.empty(self.nodes[frame].degree, np.intc)
        cdef int *row = <int *> address(rows)
        cdef int k, end = self.nodes[frame].latest
        for k in range(self.nodes[frame].degree - 1, -1, -1):
            row[k], end = end >> 1, self.earlier[end]
        return rows

    def cut(self, whole, const int[::1] seeds, Py_ssize_t size, Py_ssize_t raw):
        table = whole.measurements
        cdef Cut cut = Cut(table, whole, seeds.shape[0])
        self.catch_up(cut.edges, table.size, whole.size)
        cdef Py_ssize_t k
        try:
            self.search(cut, seeds, size)
            return cut.arrays(self.nodes, seeds.shape[0], raw)
        finally:
            for k in range(cut.frame_count):
                self.nodes[cut.frames[k]].local = -1
            for k in range(cut.row_count):
                self.taken[cut.rows[k]] = False

    cdef search(self, Cut cut, const int[::1] seeds, Py_ssize_t size):
        """Breadth first. A frame that is set free brings all its accepted rows, and their ends."""
        cdef int k, e, end, frame, hub = 1 << 28, head = 1
        cdef Edges edges = cut.edges
        with nogil:
            self.reach(cut, 0, 0)
            for k in range(seeds.shape[0]):
                e = seeds[k]
                cut.rows[k], cut.row_count, self.taken[e] = e, k + 1, True
                for end in range(2):
                    frame = edges.target[e] if end else edges.source[e]
                    self.reach(cut, frame, 0.5 / cut.weight(e))
                    if frame != 0:
                        hub = min(hub, self.nodes[frame].degree)
            hub = max(4 * hub, size)
            while head < cut.frame_count:
                frame = cut.frames[head]
                if cut.root[frame] == frame or self.nodes[frame].degree > hub:
                    cut.distance[head] = 0
                elif size > 0:
                    size -= 1
                    cut.local_root[head], end = 0, self.nodes[frame].latest
                    while end >= 0:
                        e = end >> 1
                        if not self.taken[e] and cut.accepted(e):
                            cut.rows[cut.row_count], self.taken[e] = e, True
                            cut.row_count += 1
                            self.reach(cut, edges.source[e] if end & 1 else edges.target[e],
                                       cut.distance[head] + 1 / cut.weight(e))
                        end = self.earlier[end]
                    cut.distance[head] = 0
                head += 1

    cdef inline void reach(self, Cut cut, int frame, double distance) nogil:
        cdef int at = cut.frame_count
        if self.nodes[frame].local < 0:
            self.nodes[frame].local = cut.local_root[at] = at
            cut.frames[at], cut.distance[at], cut.frame_count = frame, distance, at + 1


@cython.final
cdef class Cut:
    """A window while it is being cut out of the whole."""
    cdef Memory memory
    cdef Edges edges
    cdef const Pose *poses
    cdef const int *root
    cdef const int *entry_of
    cdef Py_ssize_t known  # the rows that `entry_of` covers
    cdef int frame_count, row_count
    cdef int *frames
    cdef int *rows
    cdef int *local_root
    cdef double *distance  # of a frame of the border from the seeds, as a sum of 1 / weight

    def __cinit__(self, table, whole, Py_ssize_t seeds):
        self.memory, self.edges = Memory(), Edges(table)
        self.poses, self.root = <Pose *> address(whole._poses), <int *> address(whole._root)
        entry_of = whole.matrix.entry_of
        self.entry_of, self.known = <int *> address(entry_of), len(entry_of)
        cdef Py_ssize_t frames = whole.size
        self.frames, self.local_root = self.memory.ints(frames), self.memory.ints(frames)
        self.distance, self.rows = self.memory.doubles(frames), self.memory.ints(table.size + seeds)

    cdef inline bint accepted(self, int e) nogil:
        return e < self.known and self.entry_of[e] >= 0

    cdef inline double weight(self, int e) nogil:
        return self.edges.weight[e] * self.edges.gain[e]

    cdef arrays(self, const Node *nodes, Py_ssize_t seeds, Py_ssize_t raw):
        cdef Py_ssize_t k, n = self.frame_count, m = self.row_count, size = 0
        cdef int e, i, j
        poses, distances, probe = np.empty((n, 7)), np.empty(n), np.zeros((3, n))
        columns = (np.empty(m, np.intc), np.empty(m, np.intc), np.empty((m, 8)), np.empty(m),
                   np.empty(m, np.intc))
        ends, entry_of = np.empty((2, m), np.intc), np.empty(m, np.intc)
        cdef Entries c = Entries.__new__(Entries)
        c.point_at(columns[0], columns[1], columns[2], columns[3], columns[4], entry_of)
        cdef Pose *x = <Pose *> address(poses)
        cdef int *end = <int *> address(ends)
        cdef double *pull = <double *> address(probe)
        cdef Pose z
        cdef Vec signs
        memcpy(address(distances), self.distance, n * sizeof(double))
        with nogil:
            for k in range(n):
                x[k] = self.poses[self.frames[k]]
            for k in range(m):
                e, c.entry_of[k] = self.rows[k], -1
                i = end[k] = nodes[self.edges.source[e]].local
                j = end[m + k] = nodes[self.edges.target[e]].local
                if k >= seeds or self.accepted(e):
                    z = measured(self.edges, e, self.poses) if k < raw else between(x[i], x[j])
                    c.store(size, k, i, j, entry_weight(self.edges, e), z)
                    size += 1
                if k < seeds and not self.edges.gravity[e]:
                    signs = scale(sqrt(self.weight(e) * row_cost(self.edges, e, self.poses) / 3),
                                  vec(1, 1 - 2 * (k & 1), 1 - (k & 2)))
                    accumulate(pull, n, i, scale(-1, signs))
                    accumulate(pull, n, j, signs)
        return (int_array(self.frames, n), int_array(self.rows, m), ends, poses,
                int_array(self.local_root, n), distances, probe, (*columns, entry_of, size))


def spare_ties(table, const int[::1] rows, const int[:, ::1] ends, int count, int frames):
    cdef Edges edges = Edges(table)
    ties = np.zeros(count, np.intc)
    cdef int *tie = <int *> address(ties)
    cdef Memory memory = Memory()
    cdef int *piece = memory.ints(frames)
    cdef int k, other, i, j
    with nogil:
        for k in range(frames):
            piece[k] = k
        for k in range(count, rows.shape[0]):
            if not (edges.position_only[rows[k]] or edges.gravity[rows[k]]):
                i, j = piece_of(piece, ends[0, k]), piece_of(piece, ends[1, k])
                piece[max(i, j)] = min(i, j)
        for k in range(frames):
            piece[k] = piece[piece[k]]
        for k in range(count):
            i, j = piece[ends[0, k]], piece[ends[1, k]]
            if i == j:
                tie[k] = 1 << 30
            elif edges.position_only[rows[k]] or edges.gravity[rows[k]]:
                for other in range(count, rows.shape[0]):
                    tie[k] += (piece[ends[0, other]] == i and piece[ends[1, other]] == j
                               and edges.gravity[rows[other]] == edges.gravity[rows[k]])
    return ties


cdef inline int piece_of(int *piece, int frame) nogil:
    while piece[frame] != frame:
        piece[frame] = piece[piece[frame]]
        frame = piece[frame]
    return frame


def leak(matrix, distances, potential):
    cdef Entries c = Entries(matrix)
    cdef const double *distance = <double *> address(distances)
    cdef const double *along = <double *> address(potential)
    cdef Py_ssize_t k, n = len(distances)
    cdef Memory memory = Memory()
    cdef double *flux = memory.doubles(3 * n)
    cdef double total = 0
    cdef Vec force
    with nogil:
        memset(flux, 0, 3 * n * sizeof(double))
        for k in range(c.size):
            force = scale(c.weight[k], sub(column(along, n, c.source[k]), column(along, n, c.target[k])))
            accumulate(flux, n, c.source[k], scale(-1, force))
            accumulate(flux, n, c.target[k], force)
        for k in range(n):
            total += distance[k] * dot(column(flux, n, k), column(flux, n, k))
    return total
