"""Which measurements agree with each other: one rigid move of their observers would meet both."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.rejection import sources
from dq_sync_ros.core.rejection.sources import AGREEING, Kind, Traits
from dq_sync_ros.core.rejection.tracks import Tracks

_GAP = 4.0  # places without a false measurement, that a run of them may skip
_NEAREST = 6  # earlier rows that each is compared with: a front end offers a few matches at once


class Misses(NamedTuple):
    """How some rows miss at some poses, on the map's axes."""

    traits: Traits
    here: Floats  # (m, 3), where the side that is to move has the point that is measured
    there: Floats  # (m, 3), where the other side has it
    turn: Floats  # (m, 4), the rotation that would meet the row

    @classmethod
    def of(cls, tracks: Tracks, traits: Traits, poses: Floats, moving: Ints) -> Misses:
        """`moving` is one end of each row."""
        measurements, rows = tracks.measurements, traits.rows
        goal = se3.compose(poses[measurements.source[rows]], measurements.pose[rows])
        target = poses[measurements.target[rows]]
        point = se3.transform(target, measurements.offset[rows])
        turn = se3.multiply_quaternions(goal[:, 3:], se3.conjugate_quaternion(target[:, 3:]))
        forward = (moving == measurements.target[rows])[:, None]
        turn[:, :3] *= 2 * forward - 1
        ends = np.where(forward, point, goal[:, :3]), np.where(forward, goal[:, :3], point)
        return cls(traits, *ends, turn)

    def squares(self) -> tuple[Floats, Floats]:
        """Of the distance, and of the angle if there is one."""
        turn = _angle(self.turn[:, 3]) * (self.traits.turn > 0)
        return ((self.there - self.here) ** 2).sum(axis=1), turn**2

    def disagreement(
        self, tracks: Tracks, i: Ints, j: Ints, scales: Floats, horizon: float = 1e300
    ) -> Floats:
        """The chi2 of each row j after the move that meets row i.

        `scales` are (2, m) variances, of the rows and of their odometry, which drifts over a path
        of at most `horizon`. Positions say nothing of the move's rotation, so there are two
        results: for any rotation, and for none.
        """
        traits = self.traits
        own = np.column_stack([traits.shift, traits.turn]) * scales[0, :, None]
        variances = own[i] + own[j]
        for end in traits.observer, traits.anchor:
            path, drift = tracks.between(end[i], end[j])
            drift *= (scales[1, j] * horizon / path.clip(horizon))[:, None]
            variances += drift
        variances[:, 0] += drift[:, 1] * (tracks.measurements.pose[traits.rows[j], :3] ** 2).sum(
            axis=1
        )
        before, after = self.here[j] - self.here[i], self.there[j] - self.there[i]
        lever, posed = (before**2).sum(axis=1), (traits.turn[i] > 0) & (traits.turn[j] > 0)
        gap = (
            (np.where(posed[:, None], se3.rotate(self.turn[i], before), before) - after) ** 2
        ).sum(axis=1)
        least = np.where(posed, gap, (np.sqrt(lever) - np.linalg.norm(after, axis=1)) ** 2)
        turn = _angle((self.turn[i] * self.turn[j]).sum(axis=1)) ** 2 * posed
        shift = variances[:, 0] + variances[:, 1] * lever * posed
        return np.array([least, gap]) / (shift + 1e-300) + turn / (variances[:, 1] + 1e-300)


class Runs(NamedTuple):
    """Of rejected rows. A run shares one error; a faction would be met by one move."""

    run: Ints  # labels
    faction: Ints
    length: Floats  # the places by which each row makes its run longer
    drift: Floats  # (m, 2) variances of the odometry since the row before, at both ends
    follows: Flags  # the row is not the first of its run


def runs(tracks: Tracks, traits: Traits, poses: Floats, scales: Floats) -> Runs:
    count, observer = len(traits.rows), traits.observer
    if count < 2:
        none = np.zeros(count, int)
        return Runs(none, none, np.zeros(count), np.zeros((count, 2)), none > 0)
    misses, track = Misses.of(tracks, traits, poses, observer), tracks.track
    along: tuple = tracks.measurements.pose[traits.rows, 0], tracks.frames.number[traits.anchor]
    along += tracks.frames.number[observer], track[observer]
    anchors = np.where(track[traits.anchor], track[traits.anchor], traits.anchor)
    orders = [np.lexsort(along), np.lexsort((*along, anchors))]
    i, j = np.hstack([(each[:-k], each[k:]) for each in orders for k in range(1, _NEAREST + 1)])
    i, j = np.divmod(np.unique(i * count + j), count)
    horizon, sighted = _GAP * sources.scenes(traits)[j], traits.kind[j] == int(Kind.SIGHTINGS)
    apart, aside = (tracks.between(end[i], end[j])[0] for end in (observer, traits.anchor))
    near = (
        (aside < 2 * horizon)
        & (sighted | (apart < horizon))
        & (traits.source[i] == traits.source[j])
    )
    # Two closures to places far apart agree or not as the map is bent.
    compared = (traits.kind[j] != int(Kind.GRAVITY)) & (
        near | (traits.kind[j] != int(Kind.CLOSURES))
    )
    i, j, near = i[compared], j[compared], near[compared]
    agree, shared = misses.disagreement(tracks, i, j, scales, _GAP * sources.PLACE) < AGREEING
    shared &= near
    run, faction = _labels(i[shared], j[shared], count), _labels(i[agree], j[agree], count)

    order = np.lexsort((*along, run))
    before, after = order[:-1], order[1:]
    length, drift, follows = np.zeros(count), np.zeros((count, 2)), np.zeros(count, bool)
    follows[after] = run[before] == run[after]
    length[after], drift[after] = tracks.between(observer[before], observer[after])
    length /= sources.scenes(traits)
    drift *= (2 - (track[traits.anchor] == 0))[:, None] * (_GAP / length.clip(_GAP))[:, None]
    return Runs(run, faction, length.clip(0, _GAP) * follows, drift * follows[:, None], follows)


def _labels(i: Ints, j: Ints, count: int) -> Ints:
    return connected_components(sparse.csr_matrix((np.ones(len(i)), (i, j)), (count, count)))[1]


def _angle(cosine: Floats) -> Floats:
    """Of a rotation, from the scalar part of its quaternion."""
    return 2 * np.arccos(np.minimum(np.abs(cosine), 1))
