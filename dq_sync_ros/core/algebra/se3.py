"""Rigid motions as arrays of `x y z qx qy qz qw`. Every function broadcasts over leading axes.

A twist is six numbers, translation first.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from dq_sync_ros.core.arrays import Floats

IDENTITY = np.array([0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0])
IDENTITY.flags.writeable = False


def _floats(values: ArrayLike) -> Floats:
    return np.asarray(values, dtype=np.float64)


def _cross(a: Floats, b: Floats) -> Floats:
    ax, ay, az, bx, by, bz = a[..., 0], a[..., 1], a[..., 2], b[..., 0], b[..., 1], b[..., 2]
    return np.stack([ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx], axis=-1)


def multiply_quaternions(a: Floats, b: Floats) -> Floats:
    """Hamilton's product of (..., 4) quaternions."""
    av, aw, bv, bw = a[..., :3], a[..., 3:], b[..., :3], b[..., 3:]
    scalar = aw * bw - (av * bv).sum(axis=-1, keepdims=True)
    return np.concatenate([aw * bv + bw * av + _cross(av, bv), scalar], axis=-1)


def conjugate_quaternion(xyzw: Floats) -> Floats:
    return xyzw * np.array([-1.0, -1.0, -1.0, 1.0])


def rotate(xyzw: ArrayLike, vectors: ArrayLike) -> Floats:
    """(..., 3) vectors turned by (..., 4) unit quaternions."""
    q, v = _floats(xyzw), _floats(vectors)
    twice = 2 * _cross(q[..., :3], v)
    return v + q[..., 3:] * twice + _cross(q[..., :3], twice)


def rotation_matrix(xyzw: ArrayLike) -> Floats:
    """(..., 3, 3) matrices of (..., 4) unit quaternions."""
    return np.swapaxes(rotate(_floats(xyzw)[..., None, :], np.eye(3)), -1, -2)


def transform(a: ArrayLike, points: ArrayLike) -> Floats:
    """(..., 3) points of the frame `a`, in its parent."""
    a = _floats(a)
    return a[..., :3] + rotate(a[..., 3:], points)


def compose(a: ArrayLike, b: ArrayLike) -> Floats:
    """a b."""
    a, b = _floats(a), _floats(b)
    q = multiply_quaternions(a[..., 3:], b[..., 3:])
    q /= np.linalg.norm(q, axis=-1, keepdims=True)
    return np.concatenate([transform(a, b[..., :3]), q], axis=-1)


def between(a: ArrayLike, b: ArrayLike) -> Floats:
    """a^-1 b: the pose of b in a."""
    a, b = _floats(a), _floats(b)
    undo = conjugate_quaternion(a[..., 3:])
    xyz = rotate(undo, b[..., :3] - a[..., :3])
    return np.concatenate([xyz, multiply_quaternions(undo, b[..., 3:])], axis=-1)


def invert(a: ArrayLike) -> Floats:
    return between(a, IDENTITY)


def _angle(turn: Floats) -> Floats:
    """A rotation vector's length, kept off zero where that changes no digit of the result."""
    return np.maximum(np.linalg.norm(turn, axis=-1, keepdims=True), 1e-8)


def exp(twist: ArrayLike) -> Floats:
    """The motion that a constant (..., 6) twist makes in unit time."""
    twist = _floats(twist)
    shift, turn = twist[..., :3], twist[..., 3:]
    angle, swept = _angle(turn), _cross(turn, shift)
    ratio = np.sin(angle / 2) / angle
    xyz = shift + 2 * ratio**2 * swept + (angle - np.sin(angle)) / angle**3 * _cross(turn, swept)
    return np.concatenate([xyz, ratio * turn, np.cos(angle / 2)], axis=-1)


def log(a: ArrayLike) -> Floats:
    """The shortest (..., 6) twist whose `exp` is a."""
    a = _floats(a)
    xyz, q = a[..., :3], np.where(a[..., 6:] < 0, -a[..., 3:], a[..., 3:])
    sine = _angle(q[..., :3])
    half = np.arctan2(sine, q[..., 3:])
    turn = 2 * half / sine * q[..., :3]
    swept = _cross(turn, xyz)
    bend = (1 - half / np.tan(half)) / (2 * half) ** 2
    return np.concatenate([xyz - swept / 2 + bend * _cross(turn, swept), turn], axis=-1)


def adjoint(a: ArrayLike) -> Floats:
    """The (..., 6, 6) matrices that carry a twist from the frame `a` to its parent."""
    a = _floats(a)
    columns = rotate(a[..., None, 3:], np.eye(3))
    result = np.zeros((*a.shape[:-1], 6, 6))
    result[..., :3, :3] = result[..., 3:, 3:] = np.swapaxes(columns, -1, -2)
    result[..., :3, 3:] = np.swapaxes(_cross(a[..., None, :3], columns), -1, -2)
    return result


def interpolate(a: ArrayLike, b: ArrayLike, share: ArrayLike) -> Floats:
    """The pose a `share` of the way from a to b, at constant twist."""
    return compose(a, exp(_floats(share)[..., None] * log(between(a, b))))


def upright(up: ArrayLike) -> Floats:
    """The (..., 7) shortest rotations that take (..., 3) vectors to the z axis."""
    up = _floats(up)
    x, y, z = up[..., 0], up[..., 1], up[..., 2]
    half, bearing = np.arctan2(np.hypot(x, y), z) / 2, np.arctan2(y, x)
    result = np.zeros((*up.shape[:-1], 7))
    result[..., 3], result[..., 4] = np.sin(half) * np.sin(bearing), -np.sin(half) * np.cos(bearing)
    result[..., 6] = np.cos(half)
    return result


def flatten(a: Floats) -> Floats:
    """The nearest motion in the plane z = 0."""
    flat = np.zeros_like(a)
    flat[..., :2] = a[..., :2]
    norm = np.hypot(a[..., 5:6], a[..., 6:])
    flat[..., 5:] = np.where(norm > 0, a[..., 5:] / np.maximum(norm, 1e-300), IDENTITY[5:])
    return flat
