# The names of frames. These loops touch Python objects, so they keep the GIL.

cdef inline bint plain_name(name, int longest):
    return type(name) is str and 0 < len(<str> name) <= longest and (<str> name)[0] != "/"


def look_up(list names, dict known, dict fresh, int longest, tidy):
    indices = np.empty(len(names), np.intc)
    cdef int[::1] index = indices
    cdef Py_ssize_t k, untidy = 0
    for k in range(len(names)):
        name = names[k]
        found = (known.get(name) or fresh.get(name)) if type(name) is str else None
        if found is None:
            if not plain_name(name, longest):
                name = tidy(name, k)
                untidy += isinstance(names[k], str) and name != names[k]
            found = known.get(name) or fresh.setdefault(name, 1 + len(known) + len(fresh))
        index[k] = found
    return indices, untidy


def parse_keyframes(dict fresh, dict robots, robot_column, number_column):
    cdef int64_t *robot = <int64_t *> address(robot_column)
    cdef int64_t *number = <int64_t *> address(number_column)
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
