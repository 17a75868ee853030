"""Which rows change sides in one round of the search."""

from __future__ import annotations

import numpy as np
from scipy.special import expit

from dq_sync_ros.core.arrays import Flags, Ints
from dq_sync_ros.core.graph.frames import WORLD
from dq_sync_ros.core.rejection import events
from dq_sync_ros.core.rejection.outcome import Outcome
from dq_sync_ros.core.rejection.sources import Kind

STRIKES = 2  # evictions after which a row stays out, so that the search ends
SURE = 5.0  # the log odds above which a row need not wait for others
_HYSTERESIS = 1.0  # the log odds against an accepted row, at which it is evicted
_SLACK = 1.5  # by which the linear test may overrate a large miss
_GROSS = 4.0  # times its limit: a false row strains its true neighbours too, but so much less


def evictions(now: Outcome) -> tuple[Flags, bool]:
    """The worst of the accepted rows and runs that fail, and whether they fail grossly."""
    state, runs, limits = now.state, now.runs, now.model.limits(now.traits.source)
    excess = np.where(now.accepted & (now.odds < -_HYSTERESIS), state.statistic / limits, 0)
    for at in np.flatnonzero(now.run_odds[state.held] < -_HYSTERESIS):
        members, statistic = np.flatnonzero(runs.label == state.held[at]), state.run_statistic[at]
        votes, miss = runs.votes[state.held[at]], np.full(len(members), state.run_miss[at] / _SLACK)
        if not now.drift_explains(members, votes, statistic, miss):
            excess[members] = np.maximum(excess[members], statistic / limits[members] / votes**2)
    worst = excess.max(initial=0)
    return excess > worst / _GROSS, worst > _GROSS


def admissions(now: Outcome, strikes: Ints) -> Flags:
    """Of the rejected rows that fit, all that are sure, or failing that the best few."""
    estimate, traits, label = now.estimate, now.traits, now.runs.label
    root = estimate.root[traits.observer]
    untested = (traits.kind == Kind.GRAVITY) & ~estimate.gauge.level[root] & (root != WORLD)
    # Where the map is vague, a row is no better than the member of its run that is best tested.
    odds = np.where(now.narrow, now.odds, np.minimum(now.odds, now.run_odds[label]))
    fitting = np.flatnonzero(now.rejected & (odds > 0) & (strikes < STRIKES + (odds > 2 * SURE)))
    admitted = untested & now.rejected
    if len(fresh := fitting[strikes[fitting] == 0]):
        odds = odds[fresh]
        order = np.argsort(-odds, kind="stable")
        safe = int(np.searchsorted(np.cumsum(expit(-odds[order])), 0.1))  # false ones to expect
        good = np.count_nonzero(odds >= min(SURE, odds.max() - 2, np.quantile(odds, 0.9)))
        best = order[: max(safe, int(good))]
        # False rows need not be as scattered as the model has them, so stragglers wait a round.
        admitted[fresh[best[odds[best] >= np.median(odds[best]) - SURE]]] = True
        admitted[fitting[now.narrow[fitting]]] = True
    elif len(fitting):  # they were evicted together, and may contradict each other
        best = fitting[np.lexsort((-odds[fitting], -now.runs.votes[label[fitting]]))[0]]
        pairs = np.full_like(fitting, best), fitting
        scale = now.model.scales(traits.source[fitting])
        near = now.narrow[fitting] | events.agree(traits, now.misses, *pairs, scale)
        admitted[fitting[near]] = True
    return admitted
