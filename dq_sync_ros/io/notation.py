"""Other tools' ways to write a pose or its information, to and from ours."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Floats
from dq_sync_ros.errors import InputError

PLANE = np.array([0, 1, 5])  # x, y and the turn about z, among the six axes

# A quaternion's vector part is half the angle. Information over it, times this, is in radians.
_HALVED = np.array([1.0, 1.0, 1.0, 0.5, 0.5, 0.5])
HALF_ANGLE = np.outer(_HALVED, _HALVED)
INFORMATION_SCALES = {"g2o": HALF_ANGLE, "gtsam": np.ones((6, 6))}

_RIGID_TOLERANCE = 0.02  # lets through a rotation that was printed with two decimals


def information_scale(convention: str) -> Floats:
    """What a 3D g2o file's information is multiplied by, to be in radians."""
    if convention not in INFORMATION_SCALES:
        raise InputError(f"information must be 'g2o' or 'gtsam', not {convention!r}", "bad setting")
    return INFORMATION_SCALES[convention]


def from_upper(upper: Floats, size: int) -> Floats:
    """(m, size, size) symmetric matrices from their upper triangles, row by row."""
    rows, columns = np.triu_indices(size)
    matrices = np.empty((len(upper), size, size))
    matrices[:, rows, columns] = matrices[:, columns, rows] = upper
    return matrices


def to_upper(matrices: Floats) -> Floats:
    rows, columns = np.triu_indices(matrices.shape[-1])
    return matrices[:, rows, columns]


def widen(matrices: Floats, axes: ArrayLike) -> Floats:
    """(m, 6, 6) information that is zero but on `axes`."""
    index = np.asarray(axes)
    wide = np.zeros((len(matrices), 6, 6))
    wide[:, index[:, None], index] = matrices
    return wide


def on_outer_axes(information: Floats, poses: Floats) -> Floats:
    """The (m, 3, 3) information of the poses' positions, on the axes that they are given in."""
    axes = se3.rotation_matrix(poses[:, 3:])
    return axes @ information[:, :3, :3] @ axes.transpose(0, 2, 1)


def from_positions(positions: Floats) -> Floats:
    poses = np.tile(se3.IDENTITY, (len(positions), 1))
    poses[:, : positions.shape[1]] = positions
    return poses


def from_euler(values: Floats) -> Floats:
    """From x y z roll pitch yaw, where R = Rz Ry Rx."""
    turns = Rotation.from_euler("xyz", values[:, 3:].copy())
    return np.hstack([values[:, :3], turns.as_quat()])


def from_planar(x_y_theta: Floats) -> Floats:
    poses = np.zeros((len(x_y_theta), 7))
    poses[:, :2] = x_y_theta[:, :2]
    poses[:, 5], poses[:, 6] = np.sin(x_y_theta[:, 2] / 2), np.cos(x_y_theta[:, 2] / 2)
    return poses


def to_planar(poses: Floats) -> Floats:
    sign = np.where(poses[:, 6] < 0, -1.0, 1.0)
    return np.column_stack([poses[:, :2], 2 * np.arctan2(sign * poses[:, 5], sign * poses[:, 6])])


def is_rigid(matrices: Floats) -> Flags:
    """Which (m, 4, 4) matrices are a rotation and a translation."""
    turn = np.clip(matrices[:, :3, :3], -2, 2)
    skew = np.abs(turn @ turn.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
    last_row = np.abs(matrices[:, 3] - [0, 0, 0, 1]).max(axis=1)
    return (np.maximum(skew, last_row) < _RIGID_TOLERANCE) & (np.linalg.det(turn) > 0)


def from_matrices(matrices: Floats) -> Floats:
    """The nearest (m, 7) poses to (m, 4, 4) matrices that are rigid but for rounding."""
    if not len(matrices):
        return np.zeros((0, 7))
    left, _, right = np.linalg.svd(matrices[:, :3, :3])
    return np.hstack([matrices[:, :3, 3], Rotation.from_matrix(left @ right).as_quat()])


def to_matrices(poses: Floats) -> Floats:
    matrices = np.tile(np.eye(4), (len(poses), 1, 1))
    matrices[:, :3, :3], matrices[:, :3, 3] = se3.rotation_matrix(poses[:, 3:]), poses[:, :3]
    return matrices


def to_poses(xyz: ArrayLike, xyzw: ArrayLike) -> Floats:
    """(n, 7) poses from the two arrays that a caller of a writer gave."""
    positions, turns = np.asarray(xyz, dtype=float), np.asarray(xyzw, dtype=float)
    if positions.shape[1:] != (3,) or turns.shape != (len(positions), 4):
        shapes = f"{positions.shape} and {turns.shape}"
        raise InputError(f"xyz and xyzw must be (n, 3) and (n, 4), not {shapes}", "bad shape")
    return np.hstack([positions, turns])
