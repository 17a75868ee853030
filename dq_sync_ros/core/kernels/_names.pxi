# Names and identities. These loops touch Python objects, so they alone keep the GIL.

def look_up(list names, dict known, dict fresh, int longest, tidy):
    indices = np.empty(len(names), np.intc)
    cdef int[::1] index = indices
    cdef Py_ssize_t k, untidy = 0
    for k in range(len(names)):
        name = names[k]
        found = (known.get(name) or fresh.get(name)) if type(name) is str else None
        if found is None:
            if not (type(name) is str and 0 < len(<str> name) <= longest and (<str> name)[0] != "/"):
                name = tidy(name, k)
                untidy += isinstance(names[k], str) and name != names[k]
            found = known.get(name) or fresh.setdefault(name, 1 + len(known) + len(fresh))
        index[k] = found
    return indices, untidy


def parse_keyframes(dict fresh, dict robots, int64_t[::1] robot, int64_t[::1] number):
    cdef str name
    cdef Py_ssize_t frame, start, k
    cdef uint64_t value
    for name, frame in fresh.items():
        start = len(name)
        while start > 0 and u"0" <= name[start - 1] <= u"9":
            start -= 1
        robot[frame] = number[frame] = -1
        if 0 < len(name) - start < 20 and (start == 0 or name[start - 1] == "/"):
            value = 0
            for k in range(start, len(name)):
                value = 10 * value + <int> (<Py_UCS4> name[k]) - 48
            if value >> 63 == 0:
                robot[frame] = robots.setdefault(name[:max(start - 1, 0)], len(robots))
                number[frame] = value


def identify(table, Py_ssize_t first, list stamps):
    cdef const int *source = <int *> address(table.source)
    cdef const int *target = <int *> address(table.target)
    cdef const uint64_t *digest = <uint64_t *> address(table.digest)
    cdef uint64_t *identity = <uint64_t *> address(table.identity)
    cdef const uint8_t *gravity = <uint8_t *> address(table.gravity)
    cdef object[::1] kept = table.stamp  # NumPy would first look into each one for a shape
    cdef Py_ssize_t e
    for e in range(first, first + len(stamps)):
        stamp = stamps[e - first]
        kept[e] = stamp
        if stamp is None:
            identity[e] = digest[e]
        else:  # the hash has the digits that a float would drop from nanoseconds
            identity[e] = mix(
                stir(stir(stir(7 + gravity[e], source[e]), target[e]), stamp), hash(stamp))


def enrol(table, Py_ssize_t first, Py_ssize_t last, int[::1] slots):
    cdef const int *source = <int *> address(table.source)
    cdef const int *target = <int *> address(table.target)
    cdef const uint64_t *digest = <uint64_t *> address(table.digest)
    cdef const uint64_t *identity = <uint64_t *> address(table.identity)
    cdef int64_t *count = <int64_t *> address(table.count)
    cdef int *slot = <int *> address(table.slot)
    cdef signed char *ruling = <signed char *> address(table.ruling)
    cdef Py_ssize_t e, at, old, mask = slots.shape[0] - 1, dropped = 0, replaced = 0
    with nogil:
        for e in range(first, last):
            if count[e] == 0:
                dropped += 1
                continue
            at = identity[e] & mask
            while slots[at] >= 0:
                old = slots[at]
                if identity[old] == identity[e] and source[old] == source[e] and target[old] == target[e]:
                    break
                at = (at + 1) & mask
            old = slots[at]
            if old >= 0 and count[old] and digest[old] == digest[e]:
                count[e], dropped = 0, dropped + 1
                continue
            if old >= 0 and count[old]:
                count[old], ruling[e] = 0, ruling[old]
                dropped += old >= first
                replaced += old < first
            slots[at], slot[e] = e, at
    return dropped, replaced
