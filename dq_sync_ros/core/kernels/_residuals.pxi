# The residual r = Log(Z^-1 T_i^-1 T_j) and its derivatives for T <- T Exp(step).
#
# A position-only edge has r = (T_i^-1 T_j offset - p, 0). Gravity's Z is a rotation that takes
# the measured up to z, and its r = (0, the turn that takes Z R_j^-1 z to z), whatever the heading.
# With three degrees of freedom, only the x, y and yaw of each vector and matrix are kept.

cdef struct Residual:
    Vec shift, turn
    Pose relative  # T_i^-1 T_j
    double bend, slope  # b(a) = (1 - a/2 cot(a/2)) / a^2 and b'(a) / a, at the angle a


cdef inline int kept(int dof, int k) nogil:
    return 5 if dof == 3 and k == 2 else k


cdef inline void residual(Edges edges, int e, const Pose *x, Residual *r) nogil:
    cdef Pose error
    cdef double sine2, a2, ratio, cot
    r.relative, r.bend, r.slope = between(x[edges.source[e]], x[edges.target[e]]), 0, 0
    if edges.position_only[e]:
        r.shift = add(sub(r.relative.t, edges.pose[e].t), rotate(r.relative.q, edges.offset[e]))
        r.turn = vec(0, 0, 0)
        return
    if edges.gravity[e]:
        r.shift, r.turn = vec(0, 0, 0), tilt(rotate(edges.pose[e].q, rotate(conj(r.relative.q), axis(2))))
        return
    error = between(edges.pose[e], r.relative)
    if error.q.w < 0:
        error.q = qscale(-1, error.q)
    sine2 = dot(error.q.v, error.q.v)
    if sine2 < 1e-3:  # series, where the closed forms cancel
        ratio = 1 + sine2 * (1.0 / 6 + sine2 * (3.0 / 40 + sine2 * (5.0 / 112)))
        a2 = 4 * ratio * ratio * sine2
        r.bend = 1.0 / 12 + a2 * (1.0 / 720 + a2 * (1.0 / 30240))
        r.slope = 1.0 / 360 + a2 * (1.0 / 7560)
    else:
        ratio = atan2(sqrt(sine2), error.q.w) / sqrt(sine2)
        a2, cot = 4 * ratio * ratio * sine2, ratio * error.q.w
        r.bend = (1 - cot) / a2
        r.slope = (a2 / 4 + cot * cot + cot - 2) / (a2 * a2)
    r.turn = scale(2 * ratio, error.q.v)
    r.shift = unwind(r, error.t)


cdef inline Vec tilt(Vec up) nogil:
    """The shortest rotation vector that takes a unit vector to z."""
    cdef double sine = sqrt(up.x * up.x + up.y * up.y), angle = atan2(sine, up.z)
    return scale(angle / sine, vec(up.y, -up.x, 0)) if sine > 0 else vec(angle, 0, 0)


cdef inline Vec tilt_pull(Vec turn, Vec torque) nogil:
    """-J' torque, where J is the derivative of `tilt` as its vector turns, at the value `turn`."""
    cdef double angle = sqrt(dot(turn, turn))
    if angle < 1e-12:
        return vec(torque.x, torque.y, 0)
    cdef Vec hinge = scale(1 / angle, turn), lean = cross(axis(2), hinge)
    cdef Vec across = sub(scale(cos(angle) / max(sin(angle), 1e-3 * angle), lean), axis(2))
    return add(scale(dot(hinge, torque), hinge), scale(angle * dot(lean, torque), across))


cdef inline Vec unwind(const Residual *r, Vec a) nogil:
    """The inverse of SO(3)'s left Jacobian at `r.turn`, times a."""
    cdef Vec swept = cross(r.turn, a)
    return add(sub(a, scale(0.5, swept)), scale(r.bend, cross(r.turn, swept)))


cdef inline Vec unwind_change(const Residual *r, Vec a) nogil:
    """The derivative of `unwind` as `r.turn` moves along `r.shift`."""
    cdef Vec swept = cross(r.turn, a), moved = cross(r.shift, a)
    return add(
        sub(scale(r.bend, add(cross(r.shift, swept), cross(r.turn, moved))), scale(0.5, moved)),
        scale(r.slope * dot(r.turn, r.shift), cross(r.turn, swept)))


cdef inline void pull_back(Edges edges, int e, const Residual *r, const double *wrench,
                           double *on_source, double *on_target) nogil:
    """J_i' wrench and J_j' wrench, each of six numbers."""
    cdef Vec force = (<const Vec *> wrench)[0], torque = (<const Vec *> wrench)[1]
    if edges.position_only[e]:
        force = rotate(conj(r.relative.q), force)
        torque = cross(edges.offset[e], force)
    elif edges.gravity[e]:
        force, torque = vec(0, 0, 0), rotate(conj(edges.pose[e].q), tilt_pull(r.turn, torque))
    else:
        force, torque = unwind(r, force), add(unwind_change(r, force), unwind(r, torque))
    (<Vec *> on_target)[0], (<Vec *> on_target)[1] = force, torque
    force, torque = rotate(r.relative.q, force), rotate(r.relative.q, torque)
    (<Vec *> on_source)[0] = scale(-1, force)
    (<Vec *> on_source)[1] = sub(cross(force, r.relative.t), torque)


cdef inline double weigh(Edges edges, Py_ssize_t e, const Residual *r, double *wrench) nogil:
    """wrench = W r, returning r' W r, where W is the information times the gain."""
    cdef const double *information = &edges.information[36 * e]
    cdef const double *twist = <const double *> r
    cdef double cost = 0
    cdef int a, b
    for a in range(6):
        wrench[a] = 0
    for b in range(6):
        for a in range(6):
            wrench[a] += information[6 * b + a] * twist[b]
    for a in range(6):
        wrench[a] *= edges.gain[e]
        cost += wrench[a] * twist[a]
    return cost


cdef inline void jacobians(Edges edges, int e, const Residual *r, int dof, double *by_source,
                           double *by_target) nogil:
    """J_i and J_j, stored by rows."""
    cdef double unit[6]
    cdef double on_source[6]
    cdef double on_target[6]
    cdef int a, b
    cdef bint repeats = dof == 6 and not (edges.position_only[e] or edges.gravity[e])
    if dof == 3 and not (edges.position_only[e] or edges.gravity[e]):
        planar_jacobians(r, by_source, by_target)
        return
    for a in range(3 if repeats else dof):
        for b in range(6):
            unit[b] = b == kept(dof, a)
        pull_back(edges, e, r, unit, on_source, on_target)
        for b in range(dof):
            by_source[a * dof + b] = on_source[kept(dof, b)]
            by_target[a * dof + b] = on_target[kept(dof, b)]
        if repeats:  # a pose edge's rotation block is the same as its translation block
            for b in range(3):
                by_source[18 + 6 * a + b], by_source[21 + 6 * a + b] = 0, on_source[b]
                by_target[18 + 6 * a + b], by_target[21 + 6 * a + b] = 0, on_target[b]


cdef inline void planar_jacobians(const Residual *r, double *by_source, double *by_target) nogil:
    """`pull_back` of a pose edge's unit wrenches, without the terms that are zero in the plane."""
    cdef double angle = r.turn.z, along = 1 - r.bend * angle * angle, x, y
    cdef double sine = 2 * r.relative.q.w * r.relative.q.v.z
    cdef double cosine = 1 - 2 * r.relative.q.v.z * r.relative.q.v.z
    cdef int a
    by_target[0], by_target[1] = along, -angle / 2
    by_target[3], by_target[4] = angle / 2, along
    by_target[2] = r.bend * angle * r.shift.x + r.shift.y / 2
    by_target[5] = r.bend * angle * r.shift.y - r.shift.x / 2
    by_target[6], by_target[7], by_target[8] = 0, 0, 1
    for a in range(0, 9, 3):
        x = cosine * by_target[a] - sine * by_target[a + 1]
        y = sine * by_target[a] + cosine * by_target[a + 1]
        by_source[a], by_source[a + 1] = -x, -y
        by_source[a + 2] = x * r.relative.t.y - y * r.relative.t.x - by_target[a + 2]


cdef inline void weights_of(Edges edges, Py_ssize_t e, int dof, double *out) nogil:
    cdef int a, b
    for a in range(dof):
        for b in range(dof):
            out[a * dof + b] = edges.gain[e] * edges.information[36 * e + 6 * kept(dof, a) + kept(dof, b)]


cdef inline void whitened(Edges edges, int e, const Pose *x, int dof, double *error,
                          double *by_source, double *by_target) nogil:
    """U r, U J_i and U J_j, where W = U' U."""
    cdef Residual r
    cdef double upper[36]
    cdef double lower[36]
    cdef double first[36]
    cdef double second[36]
    cdef int a, b
    residual(edges, e, x, &r)
    jacobians(edges, e, &r, dof, first, second)
    weights_of(edges, e, dof, lower)
    cholesky(dof, lower, upper, 0)
    transpose(dof, upper, lower)
    product(dof, lower, first, by_source)
    product(dof, lower, second, by_target)
    for a in range(dof):
        error[a] = 0
        for b in range(dof):
            error[a] += upper[a * dof + b] * (<const double *> &r)[kept(dof, b)]


cdef inline double row_cost(Edges edges, int e, const Pose *x) nogil:
    cdef Residual r
    cdef double wrench[6]
    residual(edges, e, x, &r)
    return weigh(edges, e, &r, wrench)


def chi2(table, const int[::1] rows, const double[:, ::1] poses):
    cdef Edges edges = edges_of(table)
    costs = np.empty(rows.shape[0])
    cdef double *cost = <double *> address(costs)
    cdef Py_ssize_t k
    with nogil:
        for k in range(rows.shape[0]):
            cost[k] = row_cost(edges, rows[k], as_poses(poses))
    return costs


def largest_turn(table, const int[::1] rows, const double[:, ::1] poses):
    cdef Edges edges = edges_of(table)
    cdef const Pose *x = as_poses(poses)
    cdef Py_ssize_t k
    cdef Residual r
    cdef double largest = 0
    with nogil:
        for k in range(rows.shape[0]):
            residual(edges, rows[k], x, &r)
            if not edges.gravity[rows[k]]:
                largest = max(largest, dot(r.turn, r.turn))
    return sqrt(largest)


def linearize(table, const int[::1] rows, const double[:, ::1] poses, int dof):
    cdef Edges edges = edges_of(table)
    errors, slopes = np.empty((rows.shape[0], dof)), np.empty((2, rows.shape[0], dof, dof))
    cdef double[:, ::1] error = errors
    cdef double[:, :, :, ::1] by = slopes
    cdef const Pose *x = as_poses(poses)
    cdef Py_ssize_t k
    with nogil:
        for k in range(rows.shape[0]):
            if dof == 6:  # literal sizes let the compiler unroll each case
                whitened(edges, rows[k], x, 6, &error[k, 0], &by[0, k, 0, 0], &by[1, k, 0, 0])
            else:
                whitened(edges, rows[k], x, 3, &error[k, 0], &by[0, k, 0, 0], &by[1, k, 0, 0])
    return errors, slopes[0], slopes[1]


cdef inline void twist_of(const double *step, int dof, double length, Vec *twist) nogil:
    if dof == 3:
        twist[0], twist[1] = vec(length * step[0], length * step[1], 0), vec(0, 0, length * step[2])
    else:
        twist[0], twist[1] = scale(length, (<Vec *> step)[0]), scale(length, (<Vec *> step)[1])


cdef inline Pose stepped(Pose x, const double *step, int dof, double length) nogil:
    cdef Vec twist[2]
    twist_of(step, dof, length, twist)
    return compose(x, pose_exp(twist[0], twist[1]))


def retract(const double[:, ::1] poses, const double[:, ::1] step, double length):
    moved = copied(&poses[0, 0], (poses.shape[0], 7), np.float64)
    cdef Pose *x = <Pose *> address(moved)
    cdef Py_ssize_t k
    with nogil:
        for k in range(poses.shape[0]):
            x[k] = stepped(x[k], &step[k, 0], step.shape[1], length)
    return moved


def predict(matrix, const double[:, ::1] poses, const double[:, ::1] step, double length):
    cdef Entries c = Entries(matrix)
    cdef const Pose *x = as_poses(poses)
    cdef Py_ssize_t k
    cdef Vec first[2]
    cdef Vec second[2]
    cdef Pose relative
    cdef Quat back
    with nogil:
        for k in range(c.size):
            twist_of(&step[c.source[k], 0], step.shape[1], length, first)
            twist_of(&step[c.target[k], 0], step.shape[1], length, second)
            relative = between(x[c.source[k]], x[c.target[k]])
            back = conj(relative.q)
            c.entry[k] = dual_quat(compose(relative, pose_exp(
                sub(second[0], rotate(back, add(first[0], cross(first[1], relative.t)))),
                sub(second[1], rotate(back, first[1])))))
