"""Rejected measurements that deserve a second hearing.

One edge cannot overturn another, but several that agree can. And where the estimate's rotation is
very uncertain, the linear test can wrong even a lone edge.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.graph.frames import Frames
from dq_sync_ros.core.rejection import agreement
from dq_sync_ros.core.rejection.assessment import Assessment
from dq_sync_ros.core.rejection.calibration import Calibration

_NONLINEAR = 0.25  # radians of uncertainty, beyond which only a full solve can judge an edge
_LENIENCY, _NONLINEAR_LENIENCY = 4, 64  # on the limit, in the linear test that precedes a solve
_MOST_SUSPECTS = 60
_FEW = 8  # rejected edges, among which any agreement counts


def challenges(
    state: Assessment, calibration: Calibration, frames: Frames, tried: dict[int, int]
) -> Iterator[Flags]:
    """Sets of measurements to start over from, each led by a rejected one.

    `tried` remembers, by digest, the size of the group in which an edge last challenged.
    """
    measurements = state.estimate.measurements
    for group, nonlinear in _dissenters(state, calibration, frames):
        votes = int(measurements.count[group].sum())
        digests = measurements.digest[group].tolist()
        if votes <= 1.2 * max(tried.get(digest, 0) for digest in digests):
            continue
        tried.update(dict.fromkeys(digests, votes))
        leader, suspects = group[0], state.rows[:0]
        located = measurements.position_only[leader]
        if not located and _shows_drift(state, calibration, leader, votes):
            accepted = state.estimate.accepted()
            accepted[group] = True
            yield accepted
            continue
        if votes > 1:  # to win, it must displace fewer than itself
            strain = state.strain(leader)
            most = np.argsort(-strain)[: min(2 * votes + 2, _MOST_SUSPECTS)]
            suspects = state.rows[most[strain[most] > 0]]
        if not (located or _may_win(state, calibration, leader, suspects, nonlinear)):
            continue
        accepted = state.estimate.accepted()
        accepted[suspects] = False
        accepted[group if located else leader] = True
        yield accepted


def _shows_drift(state: Assessment, calibration: Calibration, leader: int, votes: int) -> bool:
    """Whether so many agree across a long loop that a bias of the odometry is the likelier cause.

    Their weight grows only as a square root, because false matches come in runs too.
    """
    at = np.searchsorted(state.rows, leader)
    limit = calibration.limits(state.own[at], state.widening[at]) * np.sqrt(votes)
    return bool(votes > 1 and not state.narrow[at] and state.statistic[at] < limit)


def _may_win(
    state: Assessment, calibration: Calibration, leader: int, suspects: Ints, nonlinear: bool
) -> bool:
    """The linear test of an edge with the suspects out of the way, which saves most solves."""
    if nonlinear and state.posterior.problem.loose:  # the map may be any way round
        return True
    at = np.searchsorted(state.rows, leader)
    added, widening = state.posterior.cost_of_adding(leader, suspects)
    limit = calibration.limits(state.own[at], widening)
    if nonlinear or not state.narrow[at]:
        return bool(added < limit * (_NONLINEAR_LENIENCY if nonlinear else _LENIENCY))
    return bool(added < min(_LENIENCY * limit, state.statistic[at] / _LENIENCY))


def _dissenters(
    state: Assessment, calibration: Calibration, frames: Frames
) -> Iterator[tuple[Ints, bool]]:
    """Groups of rejected measurements, and whether each is beyond the linear test."""
    measurements = state.estimate.measurements
    rejected = state.rows[~state.accepted & ~state.apart]
    located = measurements.position_only[rejected]
    if len(rows := rejected[~located]):
        flipped = frames.backwards(measurements.source[rows], measurements.target[rows])
        test = agreement.Corrections(state, rows, flipped, calibration)
        # Among many false edges, some agree by chance.
        least = 2 * np.log(len(rows) / _FEW) if len(rows) > _FEW else -np.inf
        yield from _promising(rows, test, measurements.count[rows], least)
    if len(rows := rejected[located]):
        positions = agreement.Positions(state, rows, calibration)
        yield from _promising(rows, positions, measurements.count[rows], -np.inf)


def _promising(
    rows: Ints, test: agreement.Corrections | agreement.Positions, votes: Ints, least: float
) -> Iterator[tuple[Ints, bool]]:
    spread: Floats = test.turn_spread()
    for group in agreement.groups(test, votes, least):
        nonlinear = bool(spread[group[0]] > _NONLINEAR)
        if nonlinear or votes[group].sum() > 1:
            yield rows[group], nonlinear
