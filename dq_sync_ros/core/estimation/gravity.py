"""Gravity that gives way.

A front end can only assume that its z is up. Where priors or another robot show that a whole
trajectory has it wrong, its gravity is left out, unless it is trusted. This is no outlier that
rejection could find: a trajectory's gravity agrees with itself, and may outnumber all else.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.estimation.gauge import ASKEW, UP
from dq_sync_ros.core.graph.frames import WORLD

if TYPE_CHECKING:
    from dq_sync_ros.core.estimation.estimate import Estimate

_SIGMAS = 3.0


def agreeing(estimate: Estimate, rows: Ints) -> Ints:
    """Rows of gravity, less the trajectories of which not one row is near their component's up.

    That is the map's z, or else what the oldest trajectory says, those with trusted rows first.
    """
    measurements = estimate.measurements
    trusted = measurements.trusted(rows, False)
    if trusted.all():
        return rows
    frames, ups, accepted = measurements.target[rows], _ups(estimate, rows), estimate.rows
    from_map = measurements.source[accepted] == WORLD
    steps = accepted[measurements.trusted(accepted, True) & ~from_map]
    steps = steps[~measurements.position_only[steps]]
    trajectory = measurements.components(steps, estimate.size)[0][frames]
    root = estimate.root[frames]
    ranking = np.lexsort((trajectory, ~trusted, root))
    leaders = ranking[np.searchsorted(root[ranking], root)]
    means = np.stack([np.bincount(trajectory, axis) for axis in ups.T], axis=1)
    reference = np.where((root == WORLD)[:, None], UP, means[trajectory[leaders]])

    priors = accepted[from_map & ~(measurements.position_only | measurements.gravity)[accepted]]
    turns = np.diagonal(measurements.information[priors], axis1=1, axis2=2)[:, 3:]
    doubt = 1 / np.median(turns, axis=1).sum() if len(priors) else 0.0  # of the map's z
    near = ~_askew(estimate, rows, ups, reference, doubt * (root == WORLD))
    near |= trusted | ((root != WORLD) & (trajectory == trajectory[leaders]))
    return rows[trusted | np.isin(trajectory, trajectory[near])]


def gives_way(estimate: Estimate, rows: Ints) -> Flags:
    """Which new rows are more of the gravity that the cold start left out."""
    measurements, gauge = estimate.measurements, estimate.gauge
    out = measurements.gravity[rows] & gauge.askew
    if out.any():
        root = estimate.root[measurements.target[rows]]
        out &= ~measurements.trusted(rows, False) & (gauge.level[root] | (root == WORLD))
        out &= _askew(estimate, rows, _ups(estimate, rows), UP, 0.0)
    return out


def _ups(estimate: Estimate, rows: Ints) -> Floats:
    """What each row measured, on its component's axes."""
    measurements = estimate.measurements
    return se3.rotate(estimate.poses[measurements.target[rows], 3:], measurements.up(rows))


def _askew(
    estimate: Estimate, rows: Ints, ups: Floats, reference: Floats, doubt: Floats | float
) -> Flags:
    sines = np.linalg.norm(np.cross(ups, reference), axis=1)
    variances = 1 / estimate.measurements.information[rows, 3, 3] + doubt
    limits = np.maximum(ASKEW, _SIGMAS * np.sqrt(variances))
    return np.arctan2(sines, (ups * reference).sum(axis=1)) > limits
