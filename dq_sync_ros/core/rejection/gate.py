"""The quick judgement of new measurements, before they can move anything."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.estimation import marginals
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.rejection import events, sources
from dq_sync_ros.core.rejection.model import Model, Trials, drifts, peaks
from dq_sync_ros.core.rejection.outcome import NARROW
from dq_sync_ros.core.rejection.sources import Traits
from dq_sync_ros.core.rejection.tracks import Tracks

MOST_DOUBTFUL = 32  # rows, beyond which a search of the whole graph is the better judge
_NEARBY, _AROUND = 24, 400  # frames of the windows that are tried
_CLOSE_CALL = 2.0  # log odds


class Verdicts(NamedTuple):
    passed: Flags
    narrow: Flags  # the map is known about as well as the row is
    close_call: bool


def fits_nearby(estimate: Estimate, rows: Ints, model: Model) -> Flags:
    """Which rows fit if only a few frames around them may give way."""
    return marginals.cost_nearby(estimate, rows, _NEARBY * len(rows))[0] <= model.floor


def screen(estimate: Estimate, traits: Traits, model: Model, extent: float) -> Verdicts:
    """Judge rows within components, each alone.

    What fits with too little uncertainty fits all the more with all of it. So the tests free ever
    more frames, and only a row that fails them all costs a factorisation of the whole graph. Nor
    does one that would be rejected for its miss alone, whatever the uncertainty.
    """
    count = len(traits.rows)
    miss = np.linalg.norm(
        sources.misses(estimate.measurements, traits, estimate.poses).shift, axis=1
    )
    drift, widening, vast = drifts(traits, miss, traits.path), np.zeros(count), np.full(count, 1e3)
    trials = Trials(traits.source, traits.axes, np.ones(count), vast, peaks(traits, extent), drift)
    # To reach so far, the map would have to be vague enough to make the row no evidence.
    odds = np.where((drift > 0.6) & (model.log_odds(trials) < -10), -np.inf, 0.0)
    for size in [_AROUND] * (estimate.size > 4 * _AROUND) + [None]:
        if (open_ := (odds <= 0) & (odds > -np.inf)).any():
            statistic, widening[open_] = _costs(estimate, traits.rows[open_], size)
            tested = trials.take(open_)._replace(statistic=statistic, widening=widening[open_])
            odds[open_] = model.log_odds(tested)
    narrow = widening < NARROW * traits.axes
    # Rows that each fit only for the estimate's uncertainty may contradict each other.
    several = np.count_nonzero((odds > 0) & ~narrow) > 1
    return Verdicts(odds > 0, narrow, bool(several or (~narrow & (abs(odds) < _CLOSE_CALL)).any()))


def echoes(estimate: Estimate, traits: Traits, tracks: Tracks, model: Model) -> tuple[bool, bool]:
    """Whether the last row agrees with an earlier one in its own run, and with one outside it."""
    misses = sources.misses(estimate.measurements, traits, estimate.poses)
    others = np.arange(len(traits.rows) - 1)
    last = np.full_like(others, len(others))
    alike = events.agree(traits, misses, last, others, model.scales(traits.source[-1:]))
    near = events.neighbours(traits, tracks, last, others)
    return bool((alike & near).any()), bool((alike & ~near).any())


def _costs(estimate: Estimate, rows: Ints, size: int | None) -> tuple[Floats, Floats]:
    """Each row's statistic and widening, if only so many frames may move."""
    if size is None:
        return marginals.cost_of_adding(estimate, rows)
    return marginals.cost_nearby(estimate, rows, size)
