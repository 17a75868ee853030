# What follows from a new row's values, and whether it repeats or replaces an older row.

cpdef enum Enrolled:  # or else the row that it replaces
    NEW = -1
    REPEAT = -2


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


@cython.final
cdef class Rows:
    """Pointers into the columns of `Measurements` that `Edges` leaves out."""
    cdef Edges edges
    cdef uint64_t *digest
    cdef uint64_t *identity
    cdef uint8_t *planar
    cdef uint8_t *odometry
    cdef signed char *ruling
    cdef int64_t *count
    cdef int *slot
    cdef const int64_t *robot
    cdef const int64_t *number

    def __cinit__(self, table, frames):
        self.edges, self.slot = edges_of(table), <int *> address(table.slot)
        self.digest = <uint64_t *> address(table.digest)
        self.identity = <uint64_t *> address(table.identity)
        self.planar = <uint8_t *> address(table.planar)
        self.odometry = <uint8_t *> address(table.odometry)
        self.ruling = <signed char *> address(table.ruling)
        self.count = <int64_t *> address(table.count)
        self.robot, self.number = <int64_t *> address(frames.robot), <int64_t *> address(frames.number)

    cdef void describe(self, Py_ssize_t e, bint noise_given) nogil:
        cdef int r, c, i = self.edges.source[e], j = self.edges.target[e]
        cdef const double *z = <const double *> &self.edges.pose[e]
        cdef const double *information = &self.edges.information[36 * e]
        cdef Vec offset = self.edges.offset[e]
        cdef bint flat = z[2] == 0 and z[3] == 0 and z[4] == 0, located = self.edges.position_only[e]
        cdef int64_t apart = self.number[i] - self.number[j]
        self.planar[e] = flat and offset.z == 0 and not couples_to_plane(information)
        self.odometry[e] = (apart == 1 or apart == -1) and not located and self.robot[i] == self.robot[j]
        self.edges.weight[e] = scalar_weight(information, flat, located)
        cdef uint64_t state = stir(stir(1 + located + 2 * self.edges.gravity[e], i), j)
        state = stir(stir(stir(state, offset.x), offset.y), offset.z)
        for r in range(7):
            state = stir(state, z[r])
        for r in range(6 if noise_given else 0):
            for c in range(r, 6):
                state = stir(state, information[6 * r + c])
        self.digest[e] = state

    cdef identify(self, Py_ssize_t e, stamp):
        cdef uint64_t state = stir(
            stir(7 + self.edges.gravity[e], self.edges.source[e]), self.edges.target[e])
        # The hash has the digits that a float would drop from nanoseconds.
        self.identity[e] = self.digest[e] if stamp is None else mix(stir(state, stamp), hash(stamp))

    cdef int enrol(self, int e, int *slots, Py_ssize_t size) nogil:
        cdef Py_ssize_t at = self.identity[e] & (size - 1)
        cdef int old = slots[at]
        while old >= 0 and not (self.identity[old] == self.identity[e]
                                and self.edges.source[old] == self.edges.source[e]
                                and self.edges.target[old] == self.edges.target[e]):
            at = (at + 1) & (size - 1)
            old = slots[at]
        if old < 0 or self.count[old] == 0:
            old = NEW
        elif self.digest[old] == self.digest[e]:
            self.count[e] = 0
            return REPEAT
        else:
            self.count[old], self.ruling[e] = 0, self.ruling[old]
        slots[at], self.slot[e] = e, at
        return old


def describe(table, frames, Py_ssize_t first, list stamps, bint noise_given):
    cdef Rows rows = Rows(table, frames)
    cdef object[::1] kept = table.stamp  # NumPy would first look into each one for a shape
    cdef Py_ssize_t e, last = first + len(stamps)
    cdef bint all_planar = True
    with nogil:
        for e in range(first, last):
            rows.describe(e, noise_given)
            all_planar &= rows.planar[e]
    for e in range(first, last):
        kept[e] = stamps[e - first]
        rows.identify(e, stamps[e - first])
    return all_planar


def enrol(table, frames, Py_ssize_t first, Py_ssize_t last, int[::1] slots):
    cdef Rows rows = Rows(table, frames)
    cdef Memory memory = Memory()
    cdef int *replaced = memory.ints(last - first)
    cdef Py_ssize_t e, count = 0
    with nogil:
        for e in range(first, last):
            if rows.count[e]:
                replaced[count] = rows.enrol(e, &slots[0], slots.shape[0])
                count += 0 <= replaced[count] < first
    return int_array(replaced, count)
