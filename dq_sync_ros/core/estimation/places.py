"""The places that components have in common, by their position-only measurements.

A place is a target's origin, or one `offset` of it. The source's component has it where it was
measured, and the target's where the target is. However often it was measured, it counts once.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.estimation.alignment import Pairs
from dq_sync_ros.core.graph.frames import WORLD
from dq_sync_ros.core.graph.measurements import Measurements

# A place is the mean of so many of its first measurements. With more, drift would smear all places
# towards one.
_MOST_REPEATS = 10


class Shared(NamedTuple):
    older: int  # a root
    younger: int
    frames: Ints  # that the places belong to
    pairs: Pairs  # the places as the younger has them, with their goals in the older


def _label(measurements: Measurements, rows: Ints) -> Ints:
    """Each row's place, numbered from zero."""
    target, offset = measurements.target[rows], measurements.offset[rows]
    order = np.lexsort((*offset.T, target))
    keys = np.column_stack([target, offset])[order]
    place = np.empty(len(rows), int)
    place[order] = np.cumsum(np.diff(keys, axis=0, prepend=keys[:1]).any(axis=1))
    return place


def ends(measurements: Measurements, rows: Ints, poses: Floats) -> tuple[Floats, Floats]:
    """Where each row's source has its place, and where its target has."""
    return (
        se3.transform(poses[measurements.source[rows]], measurements.pose[rows, :3]),
        se3.transform(poses[measurements.target[rows]], measurements.offset[rows]),
    )


def precisions(measurements: Measurements, rows: Ints) -> tuple[Floats, Floats]:
    """Each row's precision, and how many times less precise its height is.

    Only a prior's axes are the map's, so only its height can be told apart.
    """
    variances = 1 / np.diagonal(measurements.information[rows], axis1=1, axis2=2)
    across, prior = variances[:, :2].mean(axis=1), measurements.source[rows] == WORLD
    weights = np.where(prior, np.clip(1 / across, 1e-12, 1e12), measurements.weight[rows])
    return weights, np.where(prior, variances[:, 2] / across, 1.0)


def shared(
    measurements: Measurements, rows: Ints, poses: Floats, root: Ints, movable: Flags
) -> Iterator[Shared]:
    """The pairs of components that have two places or more, those with the most first.

    A place in a third component counts only if its frame is `movable` from there.
    """
    frames = np.concatenate([measurements.source[rows], measurements.target[rows]])
    place = np.tile(_label(measurements, rows), 2)
    keys, first, key = np.unique(
        place * len(root) + root[frames], return_index=True, return_inverse=True
    )
    target = measurements.target[rows[first % len(rows)]]
    order = np.lexsort((frames, key))
    repeat = np.empty(len(key), int)
    repeat[order] = np.arange(len(key)) - np.searchsorted(key[order], key[order])
    weights = np.tile(measurements.weight[rows], 2) * (repeat < _MOST_REPEATS)
    totals = np.bincount(key, weights)
    positions = np.concatenate(ends(measurements, rows, poses))
    means = np.stack([np.bincount(key, weights * axis) / totals for axis in positions.T], axis=1)

    place, owner = np.divmod(keys, len(root))
    roots, owner = np.unique(owner, return_inverse=True)
    seen = sparse.csr_matrix((np.ones(len(keys), int), (owner, place)))
    common = sparse.triu(seen @ seen.T, 1).tocoo()
    for k in np.lexsort((common.col, common.row, -common.data))[: np.sum(common.data > 1)]:
        older, younger = (np.flatnonzero(owner == side[k]) for side in (common.row, common.col))
        _, a, b = np.intersect1d(place[older], place[younger], return_indices=True)
        ours = roots[[common.row[k], common.col[k]]]
        counted = movable[target[older[a]]] | np.isin(root[target[older[a]]], ours)
        a, b = older[a][counted], younger[b][counted]
        if len(a) > 1:
            pairs = Pairs(means[b], means[a], 1 / (1 / totals[a] + 1 / totals[b]))
            yield Shared(int(ours[0]), int(ours[1]), target[a], pairs)
