"""Rotations by chordal relaxation, which knows no quaternion signs and so can supply them."""

from __future__ import annotations

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.core.estimation.matrix import MeasurementMatrix
from dq_sync_ros.core.estimation.sparse import System
from dq_sync_ros.core.kernels import _kernels

# The relaxed matrices shrink exponentially with the distance from the held frame. Where almost
# nothing is left of them, a pull of this relative strength towards the given poses takes over.
_FALLBACK = 1e-12


def relax_rotations(
    matrix: MeasurementMatrix, pattern: _kernels.Pattern, poses: Floats, planar: bool
) -> None:
    """Set the rotations to the least-squares solution of R_j = R_i R_ij over all matrices."""
    system = System(pattern, 2 if planar else 3)
    values, right = _kernels.connection_laplacian(pattern, matrix, poses, system.dof, _FALLBACK)
    system.factorize(values, _FALLBACK)
    axes = system.solve(right)  # row of R, frame, column of R
    if planar:
        half = np.arctan2(-axes[0, :, 1], axes[0, :, 0]) / 2
        poses[:, 5], poses[:, 6] = np.sin(half), np.cos(half)
    else:
        _kernels.nearest_rotations(axes, poses)
    poses[pattern.place < 0] = se3.IDENTITY
