"""Measurements that are close in time and place share their error, and so share their weight.

A *run* is a chain of neighbouring measurements that agree. It is true or false as a whole, so it
has little more than one vote. *Repeats* are taken at one place. They have the same error, so
together they carry little more information than one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.rejection.sources import Kind, Misses, Traits
from dq_sync_ros.core.rejection.tracks import Tracks

PLACE = 0.25  # metres of travel, within which measurements are repeats
# By kind, how many of them count in full. A closure's error is mostly that of its own matching.
MOST_REPEATS = np.array([8.0, 8.0, 2.0, 2.0, np.inf, np.inf, np.inf])

# By kind, in `Tracks.along`: how far apart neighbours may be.
_REACH = np.array([4.5, 4.5, 10.0, 30.0, np.inf, 0.0, 0.0])
_LENGTH = 20.0  # of a run, that is worth another vote
_FIX_LENGTH = 60.0  # deviations that a fix adds to that, since a poor receiver errs for longer
_REPEATED = 0.25  # the most votes that a run gains by having many members
_AGREE = 3.0  # deviations
_DRIFT = 0.05  # the share of a distance by which two misses may differ as well
_LINKS, _LOOK_BACK = 2, 12  # earlier rows that each is compared with: at least, and at most

Test = Callable[[Ints, Ints], Flags]


class Runs(NamedTuple):
    label: Ints  # each row's run
    size: Ints  # each run's rows
    votes: Floats

    @property
    def share(self) -> Floats:
        """Each row's part of its run's votes."""
        return (self.votes / self.size)[self.label]

    def best(self, merit: Floats) -> Ints:
        """Each run's member of the highest merit."""
        return np.lexsort((-merit, self.label))[np.cumsum(self.size) - self.size]


def find_runs(traits: Traits, tracks: Tracks, side: Ints, alike: Test | None = None) -> Runs:
    """The chains of neighbours within each `side` that are `alike`."""
    count, kind = len(side), traits.kind
    here, there = tracks.along[traits.observer], tracks.along[traits.anchor]
    ends = [_place_of(tracks, end) for end in (traits.observer, traits.anchor)]
    order = np.lexsort((there.round(6), here.round(6), *ends, side, traits.source))
    keys = np.column_stack([*ends, side, traits.source])[order]
    group = np.cumsum(np.diff(keys, axis=0, prepend=keys[:1]).any(axis=1))

    pairs, searching = [np.empty((2, 0), np.intp)], np.flatnonzero(_REACH[kind[order]] > 0)
    for lag in range(1, _LOOK_BACK + 1):
        searching = searching[searching >= lag]
        a, b = order[searching], order[searching - lag]
        going = (group[searching] == group[searching - lag]) & (
            here[a] - here[b] <= _REACH[kind[a]]
        )
        searching, a, b = searching[going], a[going], b[going]
        if not len(searching):
            break
        linked = np.abs(there[a] - there[b]) <= _REACH[kind[a]]
        if alike and linked.any():
            linked[linked] = alike(a[linked], b[linked])
        searching = searching[~linked | (lag < _LINKS)]
        pairs.append(np.stack([a[linked], b[linked]]))
    a, b = np.hstack(pairs)
    links = sparse.csr_matrix((np.ones(len(a), bool), (a, b)), (count, count))
    label = csgraph.connected_components(links, directed=False)[1]

    runs = Runs(label, np.bincount(label), np.empty(0))
    first, last = runs.best(-here), runs.best(here)
    members, kind = np.bincount(label, traits.fused), kind[first]
    length = _LENGTH + (kind == Kind.FIXES) * _FIX_LENGTH * traits.shift[first]
    length[kind == Kind.GRAVITY] = np.inf  # it all comes from one frame that is taken to be level
    votes = 1 + _REPEATED * (1 - 1 / members) + (here[last] - here[first]) / length
    return runs._replace(votes=np.where(_REACH[kind] > 0, votes, members))


def votes(traits: Traits, tracks: Tracks) -> float:
    """What rows that agree with each other are worth together."""
    if len(traits.rows) < 2:
        return float(traits.fused.sum())
    return float(find_runs(traits, tracks, np.zeros(len(traits.rows), int)).votes.sum())


def neighbours(traits: Traits, tracks: Tracks, a: Ints, b: Ints) -> Flags:
    """Whether rows are close enough to be in one run."""
    near, reach = traits.source[a] == traits.source[b], _REACH[traits.kind[a]]
    for end in traits.observer, traits.anchor:
        near &= _place_of(tracks, end[a]) == _place_of(tracks, end[b])
        near &= np.abs(tracks.along[end[a]] - tracks.along[end[b]]) <= reach
    return near & (reach > 0)


def agree(
    traits: Traits,
    misses: Misses,
    a: Ints,
    b: Ints,
    scale: Floats | float,
    free: Flags | bool = False,
) -> Flags:
    """Whether rows ask for much the same motion of their observers.

    Where they are `free` of the map, positions that are close together may ask for any turn too.
    """
    lever, sizes = _norm(misses.point[a] - misses.point[b]), _norm(misses.shift[a])
    angle, noise = _norm(misses.turn[a]), _AGREE * np.sqrt(scale)
    swept, sizes = sweep(misses, a, b), np.where(free & ~traits.oriented[a], 0, sizes)
    slack = noise * np.hypot(traits.shift[a], traits.shift[b]) + _DRIFT * (sizes + lever)
    twist = noise * np.hypot(traits.turn[a], traits.turn[b]) + _DRIFT * angle
    slack += np.minimum(twist, angle) * lever
    shifts = _norm(misses.shift[a] + swept - misses.shift[b]) <= slack
    apart = _norm((misses.point + misses.shift)[a] - (misses.point + misses.shift)[b])
    turned = np.abs(apart - lever) <= slack
    shifts |= free & ~traits.oriented[a] & turned & (lever < _REACH[Kind.CLOSURES])
    # Near half a turn, a rotation vector and its opposite are close.
    opposed = _norm(misses.turn[a] + misses.turn[b]) + 2 * (np.pi - angle)
    return shifts & (np.minimum(_norm(misses.turn[a] - misses.turn[b]), opposed) <= twist)


def gains(traits: Traits, tracks: Tracks) -> Floats:
    """The factor on each row's information, for the repeats among them."""
    keys = [traits.source]
    for end in traits.observer, traits.anchor:
        keys += [_place_of(tracks, end), (tracks.travel[end] / PLACE + 1e-6).astype(np.int64)]
    order = np.lexsort(keys)
    table = np.column_stack(keys)[order]
    place = np.empty(len(order), np.intp)
    place[order] = np.cumsum(np.diff(table, axis=0, prepend=table[:1]).any(axis=1))
    repeats = np.bincount(place, traits.fused)[place]
    return np.minimum(MOST_REPEATS[traits.kind] / repeats, 1)


def shares_errors(kind: Ints) -> Flags:
    return kind <= Kind.FIXES


def sweep(misses: Misses, a: Ints, b: Ints) -> Floats:
    """How far a's turn about its point moves b's point."""
    arms = misses.point[b] - misses.point[a]
    turns = se3.exp(np.hstack([np.zeros_like(arms), misses.turn[a]]))
    return se3.rotate(turns[:, 3:], arms) - arms


def _place_of(tracks: Tracks, frames: Ints) -> Ints:
    """A frame's track, or the frame itself if it is on none."""
    return np.where(tracks.track[frames] > 0, tracks.track[frames], frames)


def _norm(vectors: Floats) -> Floats:
    return np.sqrt(np.einsum("ma,ma->m", vectors, vectors))
