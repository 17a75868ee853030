"""Whether a search from cold can start from all measurements, or is not needed at all."""

from __future__ import annotations

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats, Ints
from dq_sync_ros.core.estimation import dqgpm
from dq_sync_ros.core.estimation.estimate import Estimate, looks_dense
from dq_sync_ros.core.graph.measurements import Measurements
from dq_sync_ros.core.kernels import _kernels
from dq_sync_ros.core.rejection import bounds, sources
from dq_sync_ros.core.rejection.model import CEILING, drifts
from dq_sync_ros.core.rejection.outcome import Outcome
from dq_sync_ros.core.rejection.sources import Kind, Traits
from dq_sync_ros.core.rejection.tracks import Tracks

_MOST_DRIFT = 0.6  # of the path
VAGUE = 0.35  # radians of deviation, within a few of which any rotation lies
_PLAINLY = 150.0  # chi2
_SAMPLED, _ALIGNED = 1000, np.cos(0.25)  # edges, and the cosine of half the turn that fits
_MANY = 0.1  # a share of the measurements
_SPREAD = 30.0  # by which real noise varies over a graph that overstates it


def plausible(
    measurements: Measurements, dead_reckoning: Floats, traits: Traits, tracks: Tracks
) -> bool:
    """Whether no closure is plainly at odds with the odometry between its ends."""
    closures = traits.take(np.isfinite(traits.path))
    misses = sources.misses(measurements, closures, dead_reckoning)
    if (drifts(closures, np.linalg.norm(misses.shift, axis=1), closures.path) > _MOST_DRIFT).any():
        return False
    return bool((bounds.least_statistic(closures, misses, tracks) < _PLAINLY).all())


def well_connected(measurements: Measurements, rows: Ints, tracks: Tracks) -> bool:
    """Whether every edge is outnumbered, and not just because false closures tangle a path."""
    rows = np.sort(rows[~measurements.position_only[rows] & ~measurements.gravity[rows]])
    if len(rows) < 4 * tracks.size or not looks_dense(measurements, rows, tracks.size):
        return False
    if len(tracks.steps()[0]) < tracks.size / 2:
        return True
    poses = Estimate.from_cold(measurements, rows, tracks.size, dqgpm.ROUGH).poses
    rows = rows[:: 1 + len(rows) // _SAMPLED]
    gaps = se3.between(poses[measurements.source[rows]], poses[measurements.target[rows]])
    return bool(np.mean(np.abs(se3.between(measurements.pose[rows], gaps)[:, 6]) > _ALIGNED) > 0.9)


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
    stretch = tracks.stretches(np.r_[traits.observer, traits.anchor])[frames]
    chi2 = _kernels.chi2(measurements, np.r_[traits.rows, steps], estimate.poses)
    own, stretches = chi2[: len(traits.rows)], np.bincount(stretch, chi2[len(traits.rows) :])
    limit = CEILING[measurements.dof] * min(1.0, _SPREAD * noise(estimate)) + 1e-9
    return np.r_[own / traits.variance(measurements), stretches] / limit


def torn(outcome: Outcome) -> bool:
    """Whether accepted runs pull against each other, so that one may have bent the map."""
    state = outcome.state
    fixes = outcome.traits.kind[outcome.leaders[state.held]] == Kind.FIXES
    return bool((fixes & (state.run_statistic > CEILING[3] / 3)).any())


def may_hide(estimate: Estimate, traits: Traits) -> bool:
    """Whether an outlier may strain nothing: among fixes or sightings, or if any turn fits."""
    if (traits.kind == Kind.FIXES).any() or np.mean(traits.kind == Kind.SIGHTINGS) > _MANY:
        return True
    vague = traits.rows[traits.oriented & (traits.turn > VAGUE)]
    return _kernels.largest_turn(estimate.measurements, vague, estimate.poses) > VAGUE
