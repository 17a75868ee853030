"""Whether a search from cold can start from all measurements, or is not needed at all."""

from __future__ import annotations

import numpy as np

from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.kernels import _kernels
from dq_sync_ros.core.rejection import sources
from dq_sync_ros.core.rejection.model import CEILING, drifts
from dq_sync_ros.core.rejection.sources import Kind, Traits
from dq_sync_ros.core.rejection.tracks import Tracks

_MOST_DRIFT = 0.6  # of the path
VAGUE = 0.35  # radians of deviation, within a few of which any rotation lies
_SPREAD = 30.0  # by which real noise varies over a graph that overstates it


def plausible(dead_reckoning: Estimate, traits: Traits, tracks: Tracks) -> bool:
    """Whether no closure is plainly at odds with the odometry between its ends."""
    measurements, steps = dead_reckoning.measurements, tracks.steps()[1]
    closures = traits.take(np.isfinite(traits.path))
    if not len(closures.rows):
        return True
    misses = sources.misses(measurements, closures, dead_reckoning.poses)
    if (drifts(closures, np.linalg.norm(misses.shift, axis=1), closures.path) > _MOST_DRIFT).any():
        return False
    turns = measurements.information[steps].diagonal(axis1=1, axis2=2)[:, 3:]
    per_metre = (1 / turns[:, 2 if measurements.dof == 3 else 0 :].min(axis=1)).sum()
    per_metre /= tracks.travel[tracks.steps()[0]].max() + 1e-9
    variance = closures.turn**2 + 4 * per_metre * closures.path
    return bool(((misses.turn**2).sum(axis=1) <= CEILING[6] * variance).all())


def noise(estimate: Estimate) -> float:
    """The real variance over the stated one, if all sources are alike."""
    measurements, rows = estimate.measurements, estimate.rows
    free = np.count_nonzero(estimate.root != np.arange(estimate.size))
    redundancy = measurements.rank(rows, measurements.dof).sum() - measurements.dof * free
    return estimate.cost / redundancy if redundancy > 0 else 1.0


def misfits(estimate: Estimate, traits: Traits, tracks: Tracks) -> Floats:
    """The chi2 of each judged row, and then of each stretch of odometry between such rows.

    They are given over the most that is no cause for a closer look. A false closure strains itself
    or some stretch of its loop, and no covariance is needed to see that.
    """
    measurements, (frames, steps) = estimate.measurements, tracks.steps()
    junction = np.zeros(tracks.size, bool)
    junction[traits.observer] = junction[traits.anchor] = True
    order = np.lexsort((tracks.along[frames], tracks.track[frames]))
    stretch = np.cumsum(junction[frames[order]]) - junction[frames[order]]
    chi2 = _kernels.chi2(measurements, np.r_[traits.rows, steps[order]], estimate.poses)
    own, stretches = chi2[: len(traits.rows)], np.bincount(stretch, chi2[len(traits.rows) :])
    limit = CEILING[measurements.dof] * min(1.0, _SPREAD * noise(estimate)) + 1e-9
    return np.r_[own / (measurements.gain[traits.rows] * traits.fused), stretches] / limit


def may_hide(estimate: Estimate, traits: Traits) -> bool:
    """Whether an outlier may strain nothing: among fixes or sightings, or if any turn fits."""
    if np.isin(traits.kind, (Kind.FIXES, Kind.SIGHTINGS)).any():
        return True
    vague = traits.rows[traits.oriented & (traits.turn > VAGUE)]
    return _kernels.largest_turn(estimate.measurements, vague, estimate.poses) > VAGUE
