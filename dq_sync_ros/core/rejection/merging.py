"""The choice of measurements that join components, by vote."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.graph.frames import WORLD, Frames
from dq_sync_ros.core.graph.measurements import Measurements
from dq_sync_ros.core.rejection import agreement
from dq_sync_ros.core.rejection.model import CEILING
from dq_sync_ros.core.rejection.outcome import Outcome
from dq_sync_ros.core.rejection.sources import Kind

_BALLOTS = 3  # of each component, that are counted in one round
_WELL_SUPPORTED = 3  # where another vote counts two, and a triangle one
_LONG_RUN = 1.5  # votes
_MOST_TRIANGLES = 50_000


def edges_needed(estimate: Estimate, frames: Frames, rows: Ints, merge_votes: int) -> Ints:
    """`merge_votes` for an edge between components that both hold keyframes, and otherwise 1."""
    if merge_votes == 1:
        return np.ones(len(rows), int)
    measurements, root = estimate.measurements, estimate.root
    robotic = np.zeros(estimate.size, bool)
    robotic[root[frames.robot[: estimate.size] >= 0]] = True
    source, target = measurements.source[rows], measurements.target[rows]
    both = robotic[root[source]] & robotic[root[target]]
    return np.where(both & (source != WORLD) & ~measurements.odometry[rows], merge_votes, 1)


def elect(outcome: Outcome, frames: Frames, eligible: Flags, merge_votes: int) -> Flags:
    """Of the `eligible` rows, all between components, those to accept next.

    Each pair of components puts up its best supported run. Only the stronger of these win, as
    the weaker may gain votes once more is joined.
    """
    estimate, traits, label = outcome.estimate, outcome.traits, outcome.runs.label
    measurements, root = estimate.measurements, estimate.root
    runs = np.flatnonzero(eligible[outcome.leaders])
    # A marker goes where it was first seen for a while, until that is outvoted.
    brief = outcome.runs.size < _WELL_SUPPORTED
    first_seen = outcome.runs.best(-np.arange(len(label), dtype=float))
    runs = runs[np.lexsort((first_seen[runs], brief[runs]))]
    heads = traits.take(outcome.leaders[runs])
    source, target = root[measurements.source[heads.rows]], root[measurements.target[heads.rows]]
    first, second = np.minimum(source, target), np.maximum(source, target)
    pair = 2 * (first.astype(np.int64) * estimate.size + second) + heads.oriented
    _, leaders, ballot, sizes = np.unique(
        pair, return_index=True, return_inverse=True, return_counts=True
    )
    edges = np.bincount(label, traits.fused)[runs]
    votes, agreeing = outcome.runs.votes[runs[leaders]], edges[leaders]
    needed = edges_needed(estimate, frames, heads.rows[leaders], merge_votes)
    alone = np.bincount(root)[root[heads.anchor[leaders]]] == 1
    plain = (sizes == 1) | (alone & (heads.kind[leaders] == Kind.SIGHTINGS))
    counted = _fullest(first[leaders], second[leaders], sizes * ~plain, leaders)
    counted = ~plain & (counted | (needed > 1) | ~heads.oriented[leaders])
    followers: dict[int, Ints] = {}
    order, ends = np.argsort(ballot, kind="stable"), np.cumsum(sizes)
    for k in np.flatnonzero(counted):
        entered = order[ends[k] - sizes[k] : ends[k]]
        flipped = source[entered] != source[entered[0]]
        group = next(agreement.groups(outcome, runs[entered], flipped, -np.inf))
        members = entered[np.isin(runs[entered], group)]
        leaders[k] = entered[runs[entered] == group[0]][0]
        votes[k], agreeing[k] = outcome.votes(np.isin(label, group)), edges[members].sum()
        placed = heads.kind[leaders[k]] == Kind.FIXES and outcome.runs.votes[group[0]] > _LONG_RUN
        # A few positions would leave the rotation open.
        if not heads.oriented[leaders[k]] and not placed:
            followers[leaders[k]] = group

    standing = (counted | plain) & (agreeing >= needed)
    leaders, support = leaders[standing], 2 * (votes[standing] - 1)
    rows, oriented = heads.rows[leaders], heads.oriented[leaders]
    if len(leaders) > 1:
        support += measurements.odometry[rows]
        support += oriented * triangles(measurements, rows, estimate.size)
    ranking = np.lexsort((leaders, sizes[standing], ~oriented, -support.round(6)))
    enough = min(support[oriented & ~alone[standing]].max(initial=0) / 2, _WELL_SUPPORTED)
    sighted = plain[standing] & (heads.kind[leaders] == Kind.SIGHTINGS)
    ranked = leaders[ranking[((support >= enough) | sighted)[ranking]]]
    # Positions may join nothing by themselves, so none of them makes another needless.
    posed = ~measurements.position_only[heads.rows[ranked]]
    winners = np.r_[
        ranked[posed][_spanning(first[ranked[posed]], second[ranked[posed]])], ranked[~posed]
    ]
    chosen = np.concatenate([runs[winners], *(followers[k] for k in winners if k in followers)])
    return np.isin(label, chosen)


def triangles(measurements: Measurements, rows: Ints, frames: int) -> Ints:
    """For each edge, the number of triangles of edges through it that close."""
    posed = measurements.usable()
    posed = posed[~measurements.position_only[posed] & ~measurements.gravity[posed]]
    source, target = measurements.source[posed], measurements.target[posed]
    ends = np.concatenate([source, target]), np.concatenate([target, source])
    pairs = np.unique(ends[0].astype(np.int64) * frames + ends[1], return_index=True)[1]
    step = sparse.csr_matrix((pairs + 1, (ends[0][pairs], ends[1][pairs])), (frames, frames))
    i, j = measurements.source[rows], measurements.target[rows]
    degrees = np.diff(step.indptr)
    if (degrees[i] + degrees[j].astype(np.int64)).sum() > 400 * _MOST_TRIANGLES:
        return np.zeros(len(rows), int)
    edge, third = (step[i] > 0).multiply(step[j] > 0).nonzero()
    keep = slice(None, None, 1 + len(edge) // _MOST_TRIANGLES)
    edge, third = edge[keep], third[keep]
    if len(edge) == 0:
        return np.zeros(len(rows), int)

    poses = np.concatenate([measurements.pose[posed], se3.invert(measurements.pose[posed])])
    shift, turn = (np.tile(v, 2) for v in _variances(measurements, posed))
    own_shift, own_turn = _variances(measurements, rows)
    out, back = (
        np.asarray(step[a, b]).ravel() - 1 for a, b in ((j[edge], third), (third, i[edge]))
    )
    gap = se3.log(se3.compose(se3.compose(measurements.pose[rows[edge]], poses[out]), poses[back]))
    turns = own_turn[edge] + turn[out] + turn[back]
    reach = (poses[out, :3] ** 2 + poses[back, :3] ** 2).sum(axis=1)
    shifts = own_shift[edge] + shift[out] + shift[back] + turns * reach / 2
    misfit = (gap[:, :3] ** 2).sum(axis=1) / shifts + (gap[:, 3:] ** 2).sum(axis=1) / turns
    return np.bincount(edge[3 * misfit < CEILING[measurements.dof] / 2], minlength=len(rows))


def _variances(measurements: Measurements, rows: Ints) -> tuple[Floats, Floats]:
    """Each edge's variance in position and in rotation, summed over the axes that it uses."""
    axes = np.diagonal(np.linalg.inv(measurements.information[rows]), axis1=1, axis2=2).copy()
    axes[measurements.planar[rows], 2:5] = 0
    axes *= measurements.count[rows, None]
    return axes[:, :3].sum(axis=1), axes[:, 3:].sum(axis=1)


def _fullest(first: Ints, second: Ints, sizes: Ints, ties: Ints) -> Flags:
    """Which ballots are among the few fullest of either of their components."""
    ends, ballots = np.concatenate([first, second]), np.tile(np.arange(len(sizes)), 2)
    order = np.lexsort((ties[ballots], -sizes[ballots], ends))
    rank = np.arange(len(order)) - np.searchsorted(ends[order], ends[order])
    return np.isin(np.arange(len(sizes)), ballots[order[rank < _BALLOTS]])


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
