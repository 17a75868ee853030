"""Dual quaternions as (..., 8) arrays: the real part's `xyzw`, then the dual part's."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from dq_sync_ros.core.algebra.se3 import conjugate_quaternion, multiply_quaternions
from dq_sync_ros.core.arrays import Floats

ONE = np.array([0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0])
ONE.flags.writeable = False


def from_pose(pose: ArrayLike) -> Floats:
    """(1 + eps t / 2) q, for (..., 7) poses `x y z qx qy qz qw`."""
    pose = np.asarray(pose, dtype=np.float64)
    half = np.concatenate([pose[..., :3] / 2, np.zeros_like(pose[..., :1])], axis=-1)
    return np.concatenate([pose[..., 3:], multiply_quaternions(half, pose[..., 3:])], axis=-1)


def to_pose(x: Floats) -> Floats:
    """The (..., 7) poses of unit dual quaternions."""
    xyz = 2 * multiply_quaternions(x[..., 4:], conjugate_quaternion(x[..., :4]))[..., :3]
    return np.concatenate([xyz, x[..., :4]], axis=-1)


def multiply(a: Floats, b: Floats) -> Floats:
    times = multiply_quaternions
    dual = times(a[..., :4], b[..., 4:]) + times(a[..., 4:], b[..., :4])
    return np.concatenate([times(a[..., :4], b[..., :4]), dual], axis=-1)


def conjugate(x: Floats) -> Floats:
    """Both parts conjugated: the inverse of a unit dual quaternion."""
    return x * np.array([-1.0, -1.0, -1.0, 1.0] * 2)


def normalize(x: Floats) -> Floats:
    """The paper's N: the nearest unit dual quaternion.

    Where the real part is zero, the dual part gives the rotation and the translation is zero.
    Zero, to which all are equally near, gives one.
    """
    degenerate = ~x[..., :4].any(axis=-1, keepdims=True)
    x = np.where(degenerate, np.concatenate([x[..., 4:], 0 * x[..., 4:]], axis=-1), x)
    x = np.where(x.any(axis=-1, keepdims=True), x, ONE)
    x = x / np.abs(x[..., :4]).max(axis=-1, keepdims=True)  # so that no square underflows
    x = x / np.linalg.norm(x[..., :4], axis=-1, keepdims=True)
    real, dual = x[..., :4], x[..., 4:]
    return np.concatenate([real, dual - real * (real * dual).sum(axis=-1, keepdims=True)], axis=-1)


def project(y: Floats) -> Floats:
    """The paper's Pi: an (n, 8) vector projected entry by entry onto unit dual quaternions.

    A zero entry takes N(e* y), where e picks out the first entry that is not zero.
    """
    nonzero = np.count_nonzero(y, axis=-1) > 0
    return normalize(np.where(nonzero[:, None], y, y[np.argmax(nonzero)]))
