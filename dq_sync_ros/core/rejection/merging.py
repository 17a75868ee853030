"""The choice of edges that join components, by vote."""

from __future__ import annotations

import numpy as np

from dq_sync_ros.core.arrays import Flags, Ints
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.graph.frames import WORLD, Frames
from dq_sync_ros.core.rejection import agreement
from dq_sync_ros.core.rejection.assessment import Assessment
from dq_sync_ros.core.rejection.calibration import Calibration

_BALLOTS = 3  # of each component, that are counted in one round
_WELL_SUPPORTED = 3  # where another agreeing edge counts two, and a triangle one


def votes_needed(estimate: Estimate, frames: Frames, rows: Ints, merge_votes: int) -> Ints:
    """`merge_votes` for an edge between components that both hold keyframes, and otherwise 1."""
    if merge_votes == 1:
        return np.ones(len(rows), int)
    measurements, root = estimate.measurements, estimate.root
    robotic = np.zeros(estimate.size, bool)
    robotic[root[frames.robot[: estimate.size] >= 0]] = True
    source, target = measurements.source[rows], measurements.target[rows]
    both = robotic[root[source]] & robotic[root[target]]
    return np.where(both & (source != WORLD) & ~measurements.odometry[rows], merge_votes, 1)


def elect(
    assessment: Assessment, frames: Frames, rows: Ints, merge_votes: int, calibration: Calibration
) -> Ints:
    """Of `rows`, all between components, those to accept next.

    Each pair of components puts up its best supported edge. Only the stronger of these win, as
    the weaker may gain votes once more is joined.
    """
    estimate = assessment.estimate
    measurements, root = estimate.measurements, estimate.root
    source, target = root[measurements.source[rows]], root[measurements.target[rows]]
    older, younger = np.minimum(source, target), np.maximum(source, target)
    located = measurements.position_only[rows]
    pair = 2 * (older.astype(np.int64) * estimate.size + younger) + located
    _, leaders, ballot, sizes = np.unique(
        pair, return_index=True, return_inverse=True, return_counts=True
    )
    votes = measurements.count[rows[leaders]]
    followers: dict[int, Ints] = {}
    order, ends = np.argsort(ballot, kind="stable"), np.cumsum(sizes)
    needed = votes_needed(estimate, frames, rows[leaders], merge_votes)
    clean = calibration.clean and calibration.others > 100
    counted = _fullest(older[leaders], younger[leaders], sizes)
    if clean:  # any edge will do, but for the few largest ballots it costs little to be sure
        counted[np.argsort(-sizes, kind="stable")[100:]] = False
    counted |= (needed > 1) | located[leaders]
    for k in np.flatnonzero(counted & (sizes > 1)):
        entered = order[ends[k] - sizes[k] : ends[k]]
        group = entered[
            _best_group(assessment, rows[entered], (source > target)[entered], calibration)
        ]
        leaders[k], votes[k] = group[0], measurements.count[rows[group]].sum()
        if located[group[0]]:  # one position would leave the rotation open
            followers[group[0]] = group[1:]

    eligible = (counted | (sizes == 1) | clean) & (votes >= needed)
    leaders, support = leaders[eligible], 2 * (votes[eligible] - 1)
    if len(leaders) > 1:
        support += measurements.odometry[rows[leaders]]
        support += ~located[leaders] * agreement.triangles(
            measurements, rows[leaders], estimate.size, calibration.ceiling
        )
    ranking = np.lexsort((leaders, sizes[eligible], located[leaders], -support))
    enough = 0 if clean else min(support.max(initial=0) / 2, _WELL_SUPPORTED)
    ranked = leaders[ranking[support[ranking] >= enough]]
    winners = ranked[_spanning(older[ranked], younger[ranked])]
    return rows[np.concatenate([winners, *(followers[k] for k in winners if k in followers)])]


def _fullest(first: Ints, second: Ints, sizes: Ints) -> Flags:
    """Which ballots are among the few fullest of either of their components."""
    ends, ballots = np.concatenate([first, second]), np.tile(np.arange(len(sizes)), 2)
    order = np.lexsort((-sizes[ballots], ends))
    rank = np.arange(len(order)) - np.searchsorted(ends[order], ends[order])
    return np.isin(np.arange(len(sizes)), ballots[order[rank < _BALLOTS]])


def _best_group(
    assessment: Assessment, rows: Ints, flipped: Flags, calibration: Calibration
) -> Ints:
    measurements = assessment.estimate.measurements
    test = (
        agreement.Positions(assessment, rows, calibration)
        if measurements.position_only[rows[0]]
        else agreement.Corrections(assessment, rows, flipped, calibration)
    )
    return next(agreement.groups(test, measurements.count[rows]))


def _spanning(first: Ints, second: Ints) -> Flags:
    """Which pairs, taken in order, close no cycle."""
    parent: dict[int, int] = {}

    def find(node: int) -> int:
        while node in parent:
            parent[node] = parent.get(parent[node], parent[node])
            node = parent[node]
        return node

    chosen = np.zeros(len(first), bool)
    for k, pair in enumerate(zip(first.tolist(), second.tolist(), strict=True)):
        a, b = find(pair[0]), find(pair[1])
        if a != b:
            parent[b], chosen[k] = a, True
    return chosen
