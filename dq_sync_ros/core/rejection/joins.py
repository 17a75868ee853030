"""The choice of the edges that join components, where nothing but each other can judge them."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from dq_sync_ros.core.arrays import Flags, Ints
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.graph.frames import WORLD, Frames
from dq_sync_ros.core.rejection.agreement import Misses
from dq_sync_ros.core.rejection.belief import Belief
from dq_sync_ros.core.rejection.sources import AGREEING

_COMPARISONS = 100_000  # that an election may make, which takes a tenth of a second
_FEWEST, _MOST = 8, 64  # rivals that each edge is compared with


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


def elect(belief: Belief, eligible: Flags) -> Flags:
    """Of rows between components, a forest of those that the most others agree with."""
    evidence, estimate = belief.evidence, belief.estimate
    measurements, tracks, chosen = evidence.measurements, evidence.tracks, np.zeros_like(eligible)
    at = np.flatnonzero(eligible & ~measurements.position_only[evidence.traits.rows])
    if not len(at):
        return chosen
    rows = evidence.traits.rows[at]
    ends = measurements.source[rows], measurements.target[rows]
    roots = np.sort([estimate.root[end] for end in ends], axis=0).astype(np.int64)
    length = np.linalg.norm(measurements.pose[rows, :3], axis=1)
    order = np.lexsort((length, tracks.travel[evidence.traits.observer[at]], *roots))
    at, rows, roots, length = at[order], rows[order], roots[:, order], length[order]
    traits, pair = evidence.traits.take(at), roots[1] * estimate.size + roots[0]
    first, size = np.searchsorted(pair, pair), np.searchsorted(pair, pair, "right")
    size -= first

    # Each is compared with all the others of its pair of components, or with an even sample.
    rivals = np.minimum(size, np.clip(_COMPARISONS // len(at), _FEWEST, _MOST))
    i = np.repeat(np.arange(len(at)), rivals)
    k = np.arange(len(i)) - np.repeat(np.cumsum(rivals) - rivals, rivals)
    j = first[i] + (i - first[i] + k * size[i] // rivals[i]) % size[i]
    moving = np.where(estimate.root[traits.observer] == roots[1], traits.observer, traits.anchor)
    traits = traits._replace(observer=moving, anchor=traits.observer + traits.anchor - moving)
    misses = Misses.of(tracks, traits, estimate.poses, moving)
    chi2 = misses.disagreement(tracks, i, j, np.ones((2, len(at))))[0]
    support = np.bincount(i, evidence.events[at][j] / (1 + chi2 / AGREEING) ** 2) * size / rivals
    agreeing = np.bincount(i, traits.fused[j] * (chi2 < AGREEING)) * size / rivals
    needed = edges_needed(estimate, tracks.frames, rows, evidence.settings.merge_votes)

    ranking = np.lexsort((length, ~measurements.odometry[rows], -support.round(6)))
    ranking = ranking[(agreeing >= needed)[ranking]]
    ranking = ranking[np.sort(np.unique(pair[ranking], return_index=True)[1])]
    ranks = np.arange(1.0, len(ranking) + 1), tuple(roots[:, ranking])
    forest = minimum_spanning_tree(sparse.csr_matrix(ranks, (estimate.size, estimate.size)))
    chosen[at[ranking[forest.data.astype(int) - 1]]] = True
    return chosen
