"""SE-Sync's isotropic cost, as a sum of squares that are linear in the poses.

A pose in d dimensions is the d + 1 rows X = [R t]'. A measurement's term is |A X_i + B X_j|^2.
The map is a frame like any other, so a prior is an edge from it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from dq_sync_ros.core.arrays import Floats, Ints
from dq_sync_ros.core.graph.frames import WORLD
from dq_sync_ros.core.graph.measurements import Measurements

# A prior this many times stiffer than any edge is as good as rigid, and more would drown the edges
# in rounding. Less weight never raises the cost, so the bound holds for the full weight too.
_RIGID = 1e5


class Terms(NamedTuple):
    source: Ints
    target: Ints
    by_source: Floats  # A, (m, d + 1, d + 1)
    by_target: Floats  # B


def weights(information: Floats, d: int) -> tuple[Floats, Floats]:
    """SE-Sync's kappa and tau for (m, 6, 6) information."""
    kappa = information[:, 5, 5] if d == 2 else _precision(information[:, 3:, 3:]) / 2
    return kappa, _precision(information[:, :d, :d])


def _precision(information: Floats) -> Floats:
    """The inverse of the mean variance, of 2-by-2 or 3-by-3 information."""
    a, b, ab = information[:, 0, 0], information[:, 1, 1], information[:, 0, 1]
    if information.shape[1] == 2:
        return 2 * (a * b - ab**2) / (a + b)
    c, ac, bc = information[:, 2, 2], information[:, 0, 2], information[:, 1, 2]
    minors = b * c - bc**2, a * c - ac**2, a * b - ab**2
    determinant = (minors[2] * minors[1] - (a * bc - ab * ac) ** 2) / a
    return 3 * determinant / sum(minors)


def of_edges(
    source: Ints, target: Ints, poses: Floats, kappa: Floats, tau: Floats, d: int
) -> Terms:
    """kappa |R_j - R_i R_ij|^2 + tau |t_j - t_i - R_i t_ij|^2 for each measured pose."""
    roots = np.sqrt(np.column_stack([kappa] * d + [tau]))[:, :, None]
    measured = np.zeros((len(poses), d + 1, d + 1))
    measured[:, :, :d], measured[:, d, d] = rows_of(poses, d), 1
    return Terms(source, target, -roots * measured, roots * np.eye(d + 1))


def costly(measurements: Measurements, rows: Ints) -> Ints:
    """The rows that have a term. In the plane gravity has none, as all poses there are level."""
    return rows[~(measurements.gravity[rows] & measurements.planar[rows].all())]


def of_measurements(measurements: Measurements, rows: Ints, d: int, centre: Floats) -> Terms:
    """The terms of some rows, by their stated information, with the map's origin at `centre`."""
    rows = costly(measurements, rows)
    source, poses = measurements.source[rows], measurements.pose[rows]
    gravity, prior = measurements.gravity[rows], source == WORLD
    kappa, tau = weights(measurements.information[rows], d)
    kappa[measurements.position_only[rows] | gravity] = tau[gravity] = 0
    poses[prior, :3] -= centre
    for weight in kappa, tau:
        if weight[~prior].any():
            weight[prior] = np.minimum(weight[prior], _RIGID * weight[~prior].max())
    terms = of_edges(source, measurements.target[rows], poses, kappa, tau, d)
    terms.by_target[:, d, :d] = np.sqrt(tau)[:, None] * measurements.offset[rows, :d]
    if gravity.any():  # |R_j up - z|^2 / sigma^2
        roots = np.sqrt(measurements.information[rows[gravity], 3, 3])
        terms.by_source[gravity, 2, 2] = -roots
        terms.by_target[gravity, 2, :3] = roots[:, None] * measurements.up(rows[gravity])
    return terms


def rows_of(poses: Floats, d: int) -> Floats:
    """(n, d + 1, d): each pose's axes, and then its position."""
    axes = Rotation.from_quat(poses[:, 3:]).as_matrix().swapaxes(1, 2)
    return np.concatenate([axes[:, :d, :d], poses[:, None, :d]], axis=1)


def poses_of(rows: Floats) -> Floats:
    """The inverse of `rows_of`."""
    poses, d = np.zeros((len(rows), 7)), rows.shape[2]
    poses[:, :d] = rows[:, d]
    if d == 2:
        half = np.arctan2(rows[:, 0, 1], rows[:, 0, 0]) / 2
        poses[:, 5], poses[:, 6] = np.sin(half), np.cos(half)
    else:
        poses[:, 3:] = Rotation.from_matrix(rows[:, :d].swapaxes(1, 2)).as_quat()
    return poses
