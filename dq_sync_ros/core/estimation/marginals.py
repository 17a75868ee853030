"""How uncertain an estimate is about measurements.

Everything is whitened, so that a row's own noise is the identity. A = J H⁻¹ J' is the covariance
of the relative pose of its ends. The residual of a row outside the estimate has the covariance
I + A, and that of one inside has I - A.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dq_sync_ros.core.arrays import Floats, Ints
from dq_sync_ros.core.estimation.covariance import OPEN
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.kernels import _kernels


class Marginals(NamedTuple):
    errors: Floats  # (m, dof) residuals at the optimum, which the poses may not quite have reached
    covariances: Floats  # (m, dof, dof), the A of each
    log_determinant: float  # of H


def of_whole(estimate: Estimate, rows: Ints) -> Marginals:
    """For any rows within components. A dense graph gets them from the diagonal blocks of H."""
    measurements, poses = estimate.measurements, estimate.poses
    problem = estimate.problem(measurements.dof)
    problem.factorize(poses, hold=OPEN)
    errors, by_source, by_target = _kernels.linearize(measurements, rows, poses, problem.dof)
    source, target = measurements.source[rows], measurements.target[rows]
    factor = problem.system.by_blocks()
    if problem.coupled:
        step = problem.solve(problem.at(poses).gradient)
        errors -= np.einsum("mab,mb->ma", by_source, step[source])
        errors -= np.einsum("mab,mb->ma", by_target, step[target])
    inside = estimate.accepted(rows)
    covariances = factor.edge_covariances(source, target, by_source, by_target, errors, inside)
    return Marginals(errors, covariances, factor.log_determinant())


def nearby(estimate: Estimate, rows: Ints, size: int) -> tuple[Floats, Floats, bool]:
    """The residual and A of a few rows outside the estimate, were only `size` frames to move.

    That A is too small, unless the flag says that no other frame could move.
    """
    cut = _kernels.Cut(estimate, rows, size)
    return *_kernels.CutProblem(cut, OPEN).predictions(), cut.closed
