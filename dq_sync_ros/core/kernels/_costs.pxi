# The sum of r' W r over some rows, with J' W r and J' W J.

cdef struct Terms "Terms":
    Edges edges
    const Pose *poses
    const int *rows
    Py_ssize_t count
    const int *number  # of each frame, in the gradient and the pattern, or NULL for its own
    Blocks blocks


cdef Terms terms_of(table, const int[::1] rows, const double[:, ::1] poses) except *:
    cdef Terms terms
    terms.edges, terms.poses, terms.number = edges_of(table), as_poses(poses), NULL
    terms.rows, terms.count = &rows[0], rows.shape[0]
    return terms


cdef double sum_costs "sum_costs"(Terms *t) nogil:
    cdef Py_ssize_t k
    cdef double total = 0
    for k in range(t.count):
        total += row_cost(t.edges, t.rows[k], t.poses)
    return total


cdef inline double add_term(Terms *t, Py_ssize_t k, int dof, double *gradient, bint curved) nogil:
    cdef int a, b, e = t.rows[k]
    cdef Py_ssize_t i = t.edges.source[e], j = t.edges.target[e]
    cdef Residual r
    cdef double force, cost = 0
    cdef double wrench[6]
    cdef double by_source[36]
    cdef double by_target[36]
    cdef double on_source[36]
    cdef double on_target[36]
    cdef double weights[36]
    if t.number != NULL:
        i, j = t.number[i], t.number[j]
    residual(t.edges, e, t.poses, &r)
    if curved or dof == 3:
        jacobians(t.edges, e, &r, dof, by_source, by_target)
        weights_of(t.edges, e, dof, weights)
        for a in range(dof if gradient != NULL else 0):
            force = 0
            for b in range(dof):
                force += weights[a * dof + b] * (<const double *> &r)[kept(dof, b)]
            cost += force * (<const double *> &r)[kept(dof, a)]
            for b in range(dof):
                gradient[i * dof + b] += force * by_source[a * dof + b]
                gradient[j * dof + b] += force * by_target[a * dof + b]
    else:  # in space, the gradient alone is cheaper without the Jacobians
        cost = weigh(t.edges, e, &r, wrench)
        pull_back(t.edges, e, &r, wrench, on_source, on_target)
        for a in range(6):
            gradient[i * 6 + a] += on_source[a]
            gradient[j * 6 + a] += on_target[a]
    if curved:
        for a in range(dof * dof):
            weights[a], on_source[a], on_target[a] = -weights[a], 0, 0
        subtract_product(dof, by_source, weights, on_source)
        subtract_product(dof, by_target, weights, on_target)
        add_weighted(t.blocks, dof, k, i, j, by_source, by_target, on_source, on_target)
    return cost


cdef double sum_gradients "sum_gradients"(Terms *t, int dof, double *gradient) nogil:
    cdef Py_ssize_t k
    cdef double cost = 0
    for k in range(t.count):  # literal sizes let the compiler unroll each case
        cost += add_term(t, k, 6, gradient, False) if dof == 6 else add_term(t, k, 3, gradient, False)
    return cost


cdef void sum_hessians "sum_hessians"(Terms *t, int dof, double *gradient) nogil:
    """Add to `t.blocks`, and to the gradient unless that is NULL."""
    cdef Py_ssize_t k
    for k in range(t.count):
        if dof == 6:
            add_term(t, k, 6, gradient, True)
        else:
            add_term(t, k, 3, gradient, True)


def total_chi2(table, rows, poses):
    cdef Terms terms = terms_of(table, rows, poses)
    cdef double cost
    with nogil:
        cost = sum_costs(&terms)
    return cost


def gradient(table, rows, poses, int dof):
    cdef Terms terms = terms_of(table, rows, poses)
    slopes = np.zeros((len(poses), dof))
    cdef double *slope = <double *> address(slopes)
    cdef double cost
    with nogil:
        cost = sum_gradients(&terms, dof, slope)
    return cost, slopes


def hessian(Pattern pattern not None, table, rows, poses, int dof):
    cdef Terms terms = terms_of(table, rows, poses)
    values = zero_blocks(&terms.blocks, pattern, dof)
    with nogil:
        sum_hessians(&terms, dof, NULL)
    return values
