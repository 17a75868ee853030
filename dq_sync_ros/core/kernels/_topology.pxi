# Components and spanning trees.

cdef struct Edges:  # pointers into the columns of `Measurements`, good for the length of one call
    int *source
    int *target
    Pose *pose
    Vec *offset
    double *information
    double *gain
    double *weight
    uint8_t *position_only
    uint8_t *gravity


cdef Edges edges_of(table) except *:
    cdef Edges edges
    edges.source, edges.target = <int *> address(table.source), <int *> address(table.target)
    edges.pose, edges.offset = <Pose *> address(table.pose), <Vec *> address(table.offset)
    edges.information = <double *> address(table.information)
    edges.gain, edges.weight = <double *> address(table.gain), <double *> address(table.weight)
    edges.position_only = <uint8_t *> address(table.position_only)
    edges.gravity = <uint8_t *> address(table.gravity)
    return edges


cdef inline Pose measured(Edges edges, Py_ssize_t e, const Pose *x) nogil:
    """An edge's pose. A position-only edge borrows the rotation that its frames have now."""
    cdef Quat q
    if not edges.position_only[e]:
        return edges.pose[e]
    q = qmul(conj(x[edges.source[e]].q), x[edges.target[e]].q)
    return pose(sub(edges.pose[e].t, rotate(q, edges.offset[e])), q)


def set_apart(estimate, Py_ssize_t first, Py_ssize_t last):
    cdef Pose *x = <Pose *> address(estimate._poses)
    cdef int *root = <int *> address(estimate._root)
    cdef int *ring = <int *> address(estimate._ring)
    cdef int k
    for k in range(first, last):
        x[k], root[k], ring[k] = pose(vec(0, 0, 0), quat(vec(0, 0, 0), 1)), k, k


def join(estimate, const int[::1] rows):
    cdef Edges edges = edges_of(estimate.measurements)
    cdef Entries c = Entries(estimate.matrix)
    cdef uint8_t *oriented = <uint8_t *> address(estimate.gauge.oriented)
    cdef const uint8_t *level = <uint8_t *> address(estimate.gauge.level)
    cdef Pose *x = <Pose *> address(estimate._poses)
    cdef int *root = <int *> address(estimate._root)
    cdef int *ring = <int *> address(estimate._ring)
    cdef Memory memory = Memory()
    cdef int *rest = memory.ints(rows.shape[0])
    cdef Py_ssize_t left = 0
    cdef Py_ssize_t k
    cdef int e, stays, moves, frame
    cdef bint tilted = False
    cdef Pose z, was, goal
    with nogil:
        for k in range(rows.shape[0]):
            e = rest[left] = rows[k]
            left += 1
            stays, moves = edges.source[e], edges.target[e]
            if edges.gravity[e] or root[stays] == root[moves]:
                continue
            if not oriented[stays] and ring[stays] != stays:  # a point has no rotation to go by
                continue
            z = measured(edges, e, x)
            if edges.position_only[e]:
                if oriented[moves] or ring[moves] != moves or dot(edges.offset[e], edges.offset[e]):
                    continue
            elif not oriented[moves] and ring[moves] != moves:
                continue
            oriented[stays], left = True, left - 1
            if not edges.position_only[e]:
                oriented[moves] = True
                if root[stays] > root[moves]:
                    stays, moves, z = moves, stays, invert(z)
            tilted |= level[root[moves]]
            was, goal, frame = x[moves], compose(x[stays], z), moves
            while True:
                x[frame], root[frame] = compose(goal, between(was, x[frame])), root[stays]
                frame = ring[frame]
                if frame == moves:
                    break
            ring[stays], ring[moves] = ring[moves], ring[stays]
            c.store(c.size, e, edges.source[e], edges.target[e], entry_weight(edges, e),
                    measured(edges, e, x))
            c.size += 1
    return int_array(rest, left), c.size, tilted


def spanning_forest(table, const int[::1] rows, double[:, ::1] poses, int[::1] root, int[::1] ring):
    cdef Edges edges = edges_of(table)
    cdef Pose *x = as_poses(poses)
    cdef int n = poses.shape[0], k, e, start, here, there, head = 0, tail = 0, deepest = 0
    cdef int[::1] latest = np.full(n, -1, np.intc), depth = np.full(n, -1, np.intc)
    cdef int[::1] earlier = np.empty(2 * rows.shape[0], np.intc), queue = np.empty(n, np.intc)
    with nogil:
        for k in range(2 * rows.shape[0]):  # a linked list of edge ends for each frame
            here = edges.target[rows[k // 2]] if k % 2 else edges.source[rows[k // 2]]
            if not edges.gravity[rows[k // 2]]:
                earlier[k], latest[here] = latest[here], k
        for start in range(n):
            if depth[start] >= 0:
                continue
            x[start] = pose(vec(0, 0, 0), quat(vec(0, 0, 0), 1))
            root[start], ring[start], depth[start], queue[tail] = start, start, 0, start
            tail += 1
            while head < tail < n:
                here = queue[head]
                head += 1
                k = latest[here]
                while k >= 0:
                    e = rows[k // 2]
                    there = edges.source[e] if k % 2 else edges.target[e]
                    if depth[there] < 0:
                        x[there] = compose(
                            x[here], invert(edges.pose[e]) if k % 2 else edges.pose[e])
                        root[there], ring[there], ring[start] = start, ring[start], there
                        depth[there], queue[tail] = depth[here] + 1, there
                        deepest = max(deepest, depth[there])
                        tail += 1
                    k = earlier[k]
    return deepest
