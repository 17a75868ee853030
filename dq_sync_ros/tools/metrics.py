"""Errors of poses, against true poses or against edges. Poses are (n, 7), in the map.

The paper's measures work on its unknowns, the inverses of the poses, and its rotation error is
twice the angle between two rotations, in radians.
"""

from __future__ import annotations

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats, Ints


def angles(a: Floats, b: Floats) -> Floats:
    """Radians between (..., 4) quaternions. Unlike an arccos, this keeps its digits near zero."""
    turn = se3.multiply_quaternions(se3.conjugate_quaternion(a), b)
    return 2 * np.arctan2(np.linalg.norm(turn[..., :3], axis=-1), np.abs(turn[..., 3]))


def _mean_rotation(xyzw: Floats) -> Floats:
    """The normalised sum, once the signs agree."""
    axis = np.linalg.eigh(xyzw.T @ xyzw)[1][:, -1]
    total = np.where(xyzw @ axis < 0, -1.0, 1.0) @ xyzw
    return total / np.linalg.norm(total)


def _paper_errors(a: Floats, b: Floats) -> tuple[float, float]:
    distances = np.linalg.norm(a[:, :3] - b[:, :3], axis=1)
    return float(2 * angles(a[:, 3:], b[:, 3:]).mean()), float(distances.mean())


def gauge_errors(poses: Floats, truth: Floats) -> tuple[float, float]:
    """The paper's error_r and error_t, after aligning the estimate to the truth.

    The paper's text aligns the truth to the estimate, as swapping the arguments does. But error_t
    then grows with the distance of the estimate's arbitrary origin, and its tables are not met.
    """
    x, true_x = se3.invert(poses), se3.invert(truth)
    offsets = se3.between(x, true_x)
    gauge = np.r_[offsets[:, :3].mean(axis=0), _mean_rotation(offsets[:, 3:])]
    return _paper_errors(se3.compose(x, gauge), true_x)


def edge_errors(poses: Floats, source: Ints, target: Ints, edges: Floats) -> tuple[float, float]:
    """The paper's error_r and error_t between (m, 7) edges and what the poses make of them."""
    return _paper_errors(se3.between(poses[source], poses[target]), edges)


def chi2(poses: Floats, source: Ints, target: Ints, edges: Floats, information: Floats) -> Floats:
    """r' W r for each edge, where r = Log(Z^-1 Ti^-1 Tj)."""
    residuals = se3.log(se3.between(edges, se3.between(poses[source], poses[target])))
    return np.einsum("mi,mij,mj->m", residuals, information, residuals)


def sighting_errors(
    poses: Floats, source: Ints, target: Ints, xyz: Floats, offset: Floats
) -> Floats:
    """(m, 3): where the poses put each target's point `offset` in its source, less `xyz`."""
    return se3.transform(se3.between(poses[source], poses[target]), offset) - xyz


def position_errors(xyz: Floats, truth: Floats, fitted: int | None = None) -> Floats:
    """Each point's distance from the truth, after the best rigid fit of the first `fitted`."""
    ours, theirs = xyz - xyz[:fitted].mean(axis=0), truth - truth[:fitted].mean(axis=0)
    left, _, right = np.linalg.svd(ours[:fitted].T @ theirs[:fitted])
    left[:, -1] *= np.sign(np.linalg.det(left @ right))
    return np.linalg.norm(ours @ left @ right - theirs, axis=1)


def pose_errors(poses: Floats, truth: Floats) -> tuple[Floats, Floats]:
    """Each pose's angle (radians) and distance from the truth, after aligning the two maps."""
    turn = _mean_rotation(se3.compose(truth, se3.invert(poses))[:, 3:])
    moved = se3.compose(np.r_[0, 0, 0, turn], poses)
    shifts = truth[:, :3] - moved[:, :3]
    return angles(moved[:, 3:], truth[:, 3:]), np.linalg.norm(shifts - shifts.mean(axis=0), axis=1)
