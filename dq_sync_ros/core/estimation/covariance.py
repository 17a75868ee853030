"""The marginal covariance of a frame."""

from __future__ import annotations

import numpy as np

from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.core.estimation.estimate import Estimate

PLANAR_AXES = [0, 1, 5]
OPEN = 0.1  # the information of a rotation that nothing fixes


def of_frame(estimate: Estimate, frame: int, dof: int) -> Floats:
    """6 by 6, on the frame's own axes."""
    problem = estimate.problem(dof, exact=True)
    problem.factorize(estimate.poses, hold=OPEN)
    forces, covariance = np.zeros((dof, estimate.size, dof)), np.zeros((6, 6))
    forces[:, frame] = np.eye(dof)
    block, axes = problem.system.solve(forces)[:, frame], PLANAR_AXES if dof == 3 else range(6)
    covariance[np.ix_(axes, axes)] = (block + block.T) / 2
    return covariance
