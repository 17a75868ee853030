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
    dof, solved = (2, 1) if planar else (3, 3)  # in the plane, one row gives the other
    source, target = matrix.ends
    system, order, held = System(pattern, dof), pattern.order, pattern.place < 0
    values = _kernels.connection_laplacian(pattern, matrix, dof)

    right = np.zeros((3, len(poses), 3))  # row of R, frame, column of R
    right[:, order] = _rows(poses[order, 3:]) * (_FALLBACK * values[system.diagonal[::dof], None])
    for end, other, sense in ((source, target, 1.0), (target, source, -1.0)):
        at = np.flatnonzero(held[end])  # a held frame's rotation is the identity
        seen = _rows(matrix.entry[at, :4] * [sense, sense, sense, 1.0])
        np.add.at(right.swapaxes(0, 1), other[at], (seen * matrix.weight[at, None]).swapaxes(0, 1))

    system.factorize(values, _FALLBACK)
    axes = system.solve(right[:solved, :, :dof])
    if planar:
        half = np.arctan2(-axes[0, :, 1], axes[0, :, 0]) / 2
        poses[:, 5], poses[:, 6] = np.sin(half), np.cos(half)
    else:
        _kernels.nearest_rotations(axes, poses)
    poses[held] = se3.IDENTITY


def _rows(xyzw: Floats) -> Floats:
    return se3.rotation_matrix(xyzw).transpose(1, 0, 2)
