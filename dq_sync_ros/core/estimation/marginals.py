"""How uncertain an estimate is about measurements. It may be a `Window`.

Everything is whitened, so that a row's own noise is the identity. A = J H⁻¹ J' is the covariance
of the relative pose of its ends. The residual of a row outside the estimate has the covariance
I + A, and that of one inside has I - A.
"""

from __future__ import annotations

import numpy as np

from dq_sync_ros.core.arrays import Floats, Ints
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.estimation.refinement import Problem
from dq_sync_ros.core.kernels import _kernels

_OPEN = 0.1  # the information of a rotation that nothing fixes


def of_accepted(estimate: Estimate) -> tuple[Floats, Floats]:
    """The (m, dof) residuals of `estimate.rows`, and the (m, dof, dof) A of each."""
    measurements, rows, problem = estimate.measurements, estimate.rows, _linearized(estimate)
    errors, *jacobians = _kernels.linearize(measurements, rows, estimate.poses, problem.dof)
    ends = measurements.source[rows], measurements.target[rows]
    return errors, problem.system.edge_covariances(*ends, *jacobians)


def jointly(estimate: Estimate, rows: Ints) -> tuple[Floats, Floats]:
    """A few rows' (k, dof) residuals at the optimum, and their joint A as (k, dof, k, dof).

    It takes a solve for each number of each residual.
    """
    measurements, problem, count = estimate.measurements, _linearized(estimate), len(rows)
    errors, by_source, by_target = _kernels.linearize(
        measurements, rows, estimate.poses, problem.dof
    )
    source, target, each = measurements.source[rows], measurements.target[rows], np.arange(count)
    right = np.zeros((errors.size + 1, estimate.size, problem.dof))
    forces = right[:-1].reshape(count, problem.dof, estimate.size, problem.dof)
    forces[each, :, source], forces[each, :, target] = by_source, by_target
    right[-1] = problem.at(estimate.poses).gradient
    steps = problem.system.solve(right).transpose(1, 2, 0)
    changes = by_source @ steps[source] + by_target @ steps[target]
    return errors - changes[:, :, -1], changes[:, :, :-1].reshape(2 * errors.shape)


def cost_of_adding(estimate: Estimate, rows: Ints) -> tuple[Floats, Floats]:
    """What each of a few rows alone would add to the optimal chi2, and log det(I + A)."""
    errors, joint = jointly(estimate, rows)
    each = np.arange(len(rows))
    return _kernels.surprise(errors.copy(), joint[each, :, each].copy())


def cost_nearby(estimate: Estimate, rows: Ints, size: int) -> tuple[Floats, Floats]:
    """`cost_of_adding` in the `Window` of that size, in a fraction of the time."""
    return _kernels.CutProblem(_kernels.Cut(estimate, rows, size), _OPEN).cost_of_adding()


def _linearized(estimate: Estimate) -> Problem:
    problem = estimate.problem(estimate.measurements.dof, exact=True)
    problem.factorize(estimate.poses, hold=_OPEN)
    return problem
