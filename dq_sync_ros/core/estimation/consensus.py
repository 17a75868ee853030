"""Which position-only measurements between two components agree on one rigid motion."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.estimation import placement, places
from dq_sync_ros.core.estimation.alignment import best_rotation
from dq_sync_ros.core.graph.frames import WORLD

if TYPE_CHECKING:
    from dq_sync_ros.core.estimation.estimate import Estimate

_DRIFT = 0.05  # of the distance between two places, by which a component's shape may be off
_MOST_ROWS = 200  # that each propose a motion, and vote on the others'
_NEIGHBOURS = 9  # in time, whose misfits show the drift at a row
_TILTING = 1.5  # times the votes, that a motion needs to overrule gravity


class Consensus(NamedTuple):
    agree: Flags
    places: int  # distinct ones among the rows that agree
    joins: bool  # whether a cold start would join the components by those rows


def consensus(estimate: Estimate, rows: Ints, limit: float) -> Consensus:
    """The rows at the most places that one motion fits, each within the chi2 `limit` and drift.

    All `rows` are position-only, between the same two components. Their order plays no part.
    """
    measurements, root = estimate.measurements, estimate.root
    order = np.lexsort((*measurements.pose[rows, :3].T, _times(estimate, rows)))
    matches = _Matches(estimate, rows[order], limit)
    older, younger = sorted(root[[measurements.source[rows[0]], measurements.target[rows[0]]]])
    planar = placement.flat(estimate, rows)
    level = planar or estimate.gauge.both_level(older, younger)
    votes, misfit = matches.best(level)
    if level and not planar and (free := matches.best(False))[0] > _TILTING * votes + 1:
        misfit = free[1]
    agree = np.empty(len(rows), bool)
    agree[order] = members = matches.steady(*misfit)
    priors = bool((measurements.source[rows[agree]] == WORLD).any())
    joins = priors or placement.next_merge(estimate, rows[agree]) is not None
    return Consensus(agree, len(np.unique(matches.place[members])), joins)


def _times(estimate: Estimate, rows: Ints) -> Ints:
    """Frames are named about when they are made, so the newer end tells a row's time."""
    return np.maximum(estimate.measurements.source[rows], estimate.measurements.target[rows])


class _Matches:
    """Each row's place as the younger component has it, and its goal in the older."""

    def __init__(self, estimate: Estimate, rows: Ints, limit: float) -> None:
        measurements, root = estimate.measurements, estimate.root
        source, target = measurements.source[rows], measurements.target[rows]
        seen, located = places.ends(measurements, rows, estimate.poses)
        self._backwards = (root[source] > root[target])[:, None]
        self._points = np.where(self._backwards, seen, located)
        self._goals = np.where(self._backwards, located, seen)
        precisions, axes = np.linalg.eigh(measurements.information[rows, :3, :3])
        # A point has the noise of the sighting that placed it, too.
        slack = limit * measurements.count[rows] * (2 - estimate.gauge.oriented[target])
        self._slack = slack[:, None] / np.maximum(precisions, 1e-30)
        self._axes = se3.rotation_matrix(estimate.poses[source, 3:]) @ axes
        self._counts = measurements.count[rows]
        # Places that are closer than the noise, as a parked robot's, are one.
        cell = 2 * np.median(places.precisions(measurements, rows)[0] ** -0.5)
        cells = np.column_stack([np.floor((located - located[0]) / cell + 0.5), root[target]])
        self.place = np.unique(cells, axis=0, return_inverse=True)[1].ravel()

    def best(self, level: bool) -> tuple[float, tuple[Floats, Floats, Flags]]:
        """The votes for the best motion; each row's misfit, on its own axes too; which rows fit."""
        voters = self._sample()
        triples = self._triples(voters)
        points, goals = self._points[triples], self._goals[triples]
        centres, aims = points.mean(axis=1, keepdims=True), goals.mean(axis=1, keepdims=True)
        turns = best_rotation((goals - aims).transpose(0, 2, 1) @ (points - centres), level)
        fit = 1 - np.minimum(self._misfits(voters, turns, centres, aims)[2], 1)
        starts = np.flatnonzero(np.diff(self.place[voters], prepend=-1))
        # Each place has one vote. Repeats only settle a draw.
        votes = np.maximum.reduceat(np.where(fit > 0, 1 + fit, 0) / 2, starts, axis=1).sum(axis=1)
        votes += 0.5 * fit @ self._counts[voters] / self._counts[voters].sum()
        best = slice(winner := int(votes.argmax()), winner + 1)
        everyone = np.arange(len(self.place))
        gaps, axes, excess = self._misfits(everyone, turns[best], centres[best], aims[best])
        return float(votes[winner]), (gaps[0], axes[0], excess[0] <= max(1.0, excess.min()))

    def steady(self, gaps: Floats, axes: Floats, fitting: Flags) -> Flags:
        """The fitting rows, but for those whose misfit jumps: drift builds up slowly."""
        rows = np.flatnonzero(fitting)
        if len(rows) < _NEIGHBOURS:
            return fitting
        window, points = (_NEIGHBOURS, 1), self._points[rows]
        jumps = gaps[rows] - median_filter(gaps[rows], window, mode="mirror")
        steps = np.linalg.norm(np.diff(points, axis=0, prepend=points[1:2]), axis=1)
        reach = _DRIFT * _NEIGHBOURS * median_filter(steps, _NEIGHBOURS, mode="mirror")
        jumps = np.einsum("mab,ma->mb", axes[rows], jumps)
        excess = (jumps**2 / (self._slack[rows] + reach[:, None] ** 2)).sum(axis=1)
        return np.isin(np.arange(len(fitting)), rows[excess <= max(1.0, excess.min())])

    def _sample(self) -> Ints:
        """Rows from as many places as can be, sorted by place."""
        shuffled = np.random.default_rng(0).permutation(len(self.place))
        rows = shuffled[np.argsort(self.place[shuffled], kind="stable")]
        repeat = np.arange(len(rows)) - np.searchsorted(self.place[rows], self.place[rows])
        return rows[np.sort(np.lexsort((shuffled, repeat))[:_MOST_ROWS])]

    def _triples(self, rows: Ints) -> Ints:
        """For each row, it and two at other places that are as far apart on both sides."""
        here, there = (
            np.linalg.norm(side[rows, None] - side[rows], axis=2)
            for side in (self._points, self._goals)
        )
        slack = self._slack[rows, 1] / 4
        alike = (here - there) ** 2 < slack[:, None] + slack + (_DRIFT * here) ** 2
        alike &= self.place[rows, None] != self.place[rows]
        own = np.tile(np.arange(len(rows)), 1 + _MOST_ROWS // 2 // len(rows))
        # Rows that agree have many friends in common, which chance matches do not.
        common = (alike @ alike.astype(np.float32) + 1)[own] ** 2
        luck = np.random.default_rng(1).random((2, *common.shape)) * common
        second = np.where(alike[own].any(axis=1), (luck[0] * alike[own]).argmax(axis=1), own)
        both = alike[own] & alike[second]
        third = np.where(both.any(axis=1), (luck[1] * both).argmax(axis=1), second)
        return rows[np.column_stack([own, second, third])]

    def _misfits(
        self, rows: Ints, turns: Floats, centres: Floats, aims: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """For each motion and row: the gap, the axes of its noise, and its chi2 over the limit."""
        arms = self._points[rows] - centres
        gaps = arms @ turns.transpose(0, 2, 1) + aims - self._goals[rows]
        axes = np.broadcast_to(self._axes[rows], (*gaps.shape, 3)).copy()
        moved = self._backwards[rows, 0]
        axes[:, moved] = turns[:, None] @ axes[:, moved]
        slack = self._slack[rows] + _DRIFT**2 * (arms**2).sum(axis=2, keepdims=True)
        return gaps, axes, (np.einsum("hmab,hma->hmb", axes, gaps) ** 2 / slack).sum(axis=2)
