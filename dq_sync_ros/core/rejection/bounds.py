"""What can be said of a measurement without the estimate's covariance."""

from __future__ import annotations

import numpy as np

from dq_sync_ros.core.arrays import Flags, Floats
from dq_sync_ros.core.rejection.model import Model, Trials
from dq_sync_ros.core.rejection.sources import Misses, Traits
from dq_sync_ros.core.rejection.tracks import Tracks

_BEYOND = 8.0  # times a short loop's limit, which is more than any loop may add
_MARGIN = 2.0  # log odds, for a covariance that is shaped just like the miss


def least_statistic(traits: Traits, misses: Misses, tracks: Tracks) -> Floats:
    """What each closure would add to chi2 at least: as if only odometry joined its ends."""
    shift, turn = np.abs(tracks.variance[traits.observer] - tracks.variance[traits.anchor]).T
    known = np.isfinite(traits.path)
    shift = shift + turn * np.where(known, traits.path, 0) ** 2 + traits.shift**2
    squares = (misses.shift**2).sum(axis=1) / shift, (misses.turn**2).sum(axis=1)
    return known * np.maximum(squares[0], squares[1] / (turn + traits.turn**2))


def refuted(traits: Traits, misses: Misses, trials: Trials, tracks: Tracks, model: Model) -> Flags:
    """Which rows odometry rules out, or miss by so much that a fit would be no evidence."""
    ruled_out = least_statistic(traits, misses, tracks) > _BEYOND * model.limits(traits.source)
    if not model.sources:
        return ruled_out
    # The most favourable uncertainty is the one that makes the miss a typical one.
    shift = (misses.shift**2).sum(axis=1) / traits.shift**2 / np.maximum(traits.shift_axes, 1)
    turn = (misses.turn**2).sum(axis=1) / traits.turn**2 / np.maximum(traits.turn_axes, 1)
    widening = traits.shift_axes * np.log1p(shift) + traits.turn_axes * np.log1p(turn)
    best = trials._replace(statistic=traits.axes.astype(float), widening=widening)
    return ruled_out | (model.log_odds(best._replace(peak=best.peak + _MARGIN)) < 0)
