# The rows at each frame, as linked lists that grow with the measurements, and the search in them.

cdef struct Node:
    int latest  # the newest edge end at this frame, as twice its row plus one for a target
    int degree

cdef struct Reached:
    int frame
    bint movable
    double distance  # from the seeds, as a sum of 1 / weight, or zero for all but the border


cdef void *resized(void *block, size_t size) except NULL:
    block = realloc(block, size)
    if block == NULL:
        raise MemoryError(f"no room for {size} bytes")
    return block


@cython.final
cdef class Incidence:
    cdef Node *nodes
    cdef int *earlier  # for each edge end, the one before it at the same frame, or -1
    cdef Py_ssize_t frames, rows, frame_room, row_room
    # What the last search found. Each list has an index, whose other entries are stale.
    cdef Reached *reached
    cdef int *frame_index
    cdef int *taken
    cdef int *row_index
    cdef int reached_count, taken_count

    def __dealloc__(self):
        free(self.nodes)
        free(self.earlier)
        free(self.reached)
        free(self.frame_index)
        free(self.taken)
        free(self.row_index)

    def __reduce__(self):
        return Incidence, ()

    cdef catch_up(self, Edges edges, Py_ssize_t rows, Py_ssize_t frames):
        cdef Py_ssize_t k
        cdef Node *node
        if frames > self.frame_room:
            self.nodes = <Node *> resized(self.nodes, 2 * frames * sizeof(Node))
            self.reached = <Reached *> resized(self.reached, 2 * frames * sizeof(Reached))
            self.frame_index = <int *> resized(self.frame_index, 2 * frames * sizeof(int))
            self.frame_room = 2 * frames
        if rows > self.row_room:
            self.earlier = <int *> resized(self.earlier, 4 * rows * sizeof(int))
            self.taken = <int *> resized(self.taken, 4 * rows * sizeof(int))
            self.row_index = <int *> resized(self.row_index, 2 * rows * sizeof(int))
            self.row_room = 2 * rows
        for k in range(self.frames, frames):
            self.nodes[k].latest, self.nodes[k].degree, self.frame_index[k] = -1, 0, 0
        for k in range(2 * self.rows, 2 * rows):
            node = &self.nodes[edges.target[k >> 1] if k & 1 else edges.source[k >> 1]]
            self.earlier[k], node.latest, self.row_index[k >> 1] = node.latest, k, 0
            node.degree += 1
        self.frames, self.rows = max(frames, self.frames), rows

    def rows_at(self, table, Py_ssize_t frames, int frame):
        self.catch_up(edges_of(table), table.size, frames)
        rows = np.empty(self.nodes[frame].degree, np.intc)
        cdef int *row = <int *> address(rows)
        cdef int k, end = self.nodes[frame].latest
        for k in range(self.nodes[frame].degree - 1, -1, -1):
            row[k], end = end >> 1, self.earlier[end]
        return rows

    cdef void search(self, Edges edges, const int *seeds, int count, Py_ssize_t size,
                     const int *root, const int *entry_of) nogil:
        """Breadth first. A frame that is set free brings all its accepted rows, and their ends."""
        cdef int k, e, end, frame, head = 0
        cdef Py_ssize_t hub = 1 << 28
        cdef Reached *here
        self.reached_count, self.taken_count = 0, count
        self.reach(0, 0)
        for k in range(count):
            e = self.taken[k] = seeds[k]
            self.row_index[e] = k
            for end in range(2):
                frame = edges.target[e] if end else edges.source[e]
                self.reach(frame, 0.5 / (edges.weight[e] * edges.gain[e]))
                hub = min(hub, self.nodes[frame].degree) if frame else hub
        hub = max(4 * hub, size)
        while head < self.reached_count:
            here = &self.reached[head]
            head += 1
            if root[here.frame] == here.frame or self.nodes[here.frame].degree > hub:
                here.distance = 0
            elif size > 0:
                size, here.movable, end = size - 1, True, self.nodes[here.frame].latest
                while end >= 0:
                    e = end >> 1
                    k = self.row_index[e]
                    if entry_of[e] >= 0 and not (k < self.taken_count and self.taken[k] == e):
                        self.taken[self.taken_count], self.row_index[e] = e, self.taken_count
                        self.taken_count += 1
                        self.reach(edges.source[e] if end & 1 else edges.target[e],
                                   here.distance + 1 / (edges.weight[e] * edges.gain[e]))
                    end = self.earlier[end]
                here.distance = 0

    cdef inline void reach(self, int frame, double distance) nogil:
        cdef int at = self.frame_index[frame]
        if not (at < self.reached_count and self.reached[at].frame == frame):
            at = self.frame_index[frame] = self.reached_count
            self.reached[at].frame, self.reached[at].distance = frame, distance
            self.reached[at].movable, self.reached_count = False, at + 1
