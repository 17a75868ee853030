"""The quick judgement of new measurements, by what the last review learned, in a window."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.estimation import marginals
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.kernels import _kernels
from dq_sync_ros.core.rejection import model, sources
from dq_sync_ros.core.rejection.model import Hearing, Noise
from dq_sync_ros.core.rejection.sources import AGREEING, Kind
from dq_sync_ros.core.rejection.stated import TOLERATED
from dq_sync_ros.core.rejection.tracks import Tracks

_MOST_DOUBTFUL = 32  # rows, beyond which a review is the quicker judge
_WINDOWS = 16, 64, 256, 1024  # frames; the last takes a millisecond or two along a chain
_RECENT = 8  # rejected rows that a new one is compared with
_REMEMBERED = 1024  # places
_ALIKE = 0.001  # of the chi2: misses that differ by 3 % are one, as a turn acts on a lever
_GROWTH = 1.2  # of a run or a streak of rejections, at which it gets another review
_IDLE = 0.1  # places by which a run grows while its robot stands, as its wheels may be digging
_DOUBT = 2.0  # nats of surprise for a rejection that a wider window might have reversed
_CLOSE = 4.0  # times its variance: a closure that odometry misses by no more is a close call
_CHI2 = np.geomspace(1, model.FAR, 40)  # at which a tail is compared with a false value


class _Kind(NamedTuple):
    """What all rows between the same sorts of frames have in common."""

    source: int
    kind: int
    axes: int
    robot: int
    forward: bool  # the observer is the target
    most: int  # repeats that count in full
    sure: float  # the chi2 up to which a row is true, even if its ends cannot move


class _Rejected(NamedTuple):
    source: int
    travel: float
    error: Floats
    length: float  # of its run so far, in places


class Gate:
    """It also keeps count of the evidence that the next review would have."""

    def __init__(self, tracks: Tracks) -> None:
        self.tracks = tracks
        self.streaks: dict[int, tuple[int, float]] = {}  # by robot: rejections in a row, events
        self.records: dict[tuple[str, int], float] = {}  # the longest that reviews have let stand
        self._rejected: list[_Rejected] = []
        self._counts: dict[tuple, int] = {}  # by place
        self.start({}, True)

    def start(self, learned: dict[int, Noise], as_stated: bool) -> None:
        self.learned, self.as_stated = dict(learned), as_stated
        self.surprise = 0.0  # nats, that new rows have cost beyond what the model expects
        self.news = 0  # rows that a review may judge or weigh otherwise
        self.urgent = False
        self.weighted = bool(
            (self.tracks.measurements.gain[: self.tracks.measurements.size] != 1).any()
        )
        self.scaled = self.tracks.measurements.size  # the steps before have their gains
        self._kinds: dict[tuple, _Kind] = {}

    def scale_steps(self) -> None:
        """Give new steps the gain of their odometry. They place a frame, so nothing moves."""
        measurements, tracks = self.tracks.measurements, self.tracks
        first, self.scaled = self.scaled, measurements.size
        for row in () if self.as_stated else range(first, measurements.size):
            a, b = measurements.source.item(row), measurements.target.item(row)
            if row + 1 in (tracks.step.item(a), tracks.step.item(b)):
                step, drift = tracks.travel[a] - tracks.travel[b], tracks.variance[[a, b], 0]
                standing = bool(step**2 < sources.STILL * abs(drift[0] - drift[1]))
                measurements.gain[row] = 1 / self._odometry(tracks.frames.robot.item(a), standing)

    def screen(
        self, estimate: Estimate, rows: Ints, trusted: Flags, leniency: float
    ) -> Flags | None:
        """Which rows within components fit, with their gains set. None if too many may not."""
        measurements, passed, heard, wide = self.tracks.measurements, [], 0, 0
        measurements.gain[rows], poses = 1, estimate.poses
        squares = (_kernels.chi2(measurements, rows, poses) / leniency).tolist()
        for row, chi2, sure in zip(rows.tolist(), squares, trusted.tolist(), strict=True):
            kind, noise, count, travel = self._enter(row)
            chi2 /= noise.variance
            weight = (noise.tail + kind.axes) / (noise.tail + chi2) / noise.variance
            if not (fits := chi2 <= model.limit(kind.axes)):
                one = np.array([row], np.intc)
                error = _kernels.linearize(measurements, one, poses, measurements.dof)[0][0]
                last, self.news = self._follows(kind, error, noise), self.news + 1
                if count > 1 and not sure and (last or chi2 < kind.sure):
                    fits = not last  # its place has been heard
                elif (heard := heard + 1) > _MOST_DOUBTFUL:
                    return None
                else:
                    fits, weight, chi2, moves = self._hear(
                        estimate, row, kind, noise, error, bool(last), leniency
                    )
                    wide += fits and moves and kind.kind == Kind.CLOSURES
                    self.surprise += (not fits and moves) * _DOUBT / count
                if not (fits or sure):
                    self._reject(kind, travel, error, last, count)
            share = min(kind.most / count, 1) if self.as_stated else weight / count
            measurements.gain[row] = 1 if sure else share
            self.news += share != 1
            self.weighted |= share != 1
            if fits:
                variance = 1 / noise.variance if self.as_stated else 1  # that is in force
                chi2 = min(chi2 / max(variance, 1), 2 * model.limit(kind.axes))
                self.surprise = max(self.surprise + (chi2 - TOLERATED * kind.axes) / 2 / count, 0)
                if self.streaks and not sure and kind.kind != Kind.GRAVITY:
                    self.streaks.pop(kind.robot, None)
            passed.append(fits)
        self.urgent |= wide > 1  # each may fit alone, and the two not together
        return np.array(passed, bool)

    def _odometry(self, robot: int, standing: bool = False) -> float:
        return self.learned.get(sources.odometry_of(robot) + standing, Noise()).variance

    def _enter(self, row: int) -> tuple[_Kind, Noise, int, float]:
        """A row's kind and noise, how many its place has had, and how far its observer has come."""
        tracks = self.tracks
        measurements, robot = tracks.measurements, tracks.frames.robot
        a, b = measurements.source.item(row), measurements.target.item(row)
        on_a, on_b, number = tracks.track.item(a), tracks.track.item(b), tracks.frames.number
        key: tuple = robot.item(a), robot.item(b), not on_a, not on_b, not a, number[a] > number[b]
        key += measurements.position_only[row], measurements.gravity[row]
        key += (measurements.odometry[row],)
        kind = self._kinds.get(key) or self._kinds.setdefault(key, self._describe(row))
        noise, count = self.learned[kind.source], 1
        from_a, from_b = tracks.travel.item(a), tracks.travel.item(b)
        if kind.kind not in (Kind.ODOMETRY, Kind.EDGES):
            reach = sources.SPOT if self.as_stated else noise.reach
            ends = (on_a or a, int(from_a / reach + 1e-6)), (on_b or b, int(from_b / reach + 1e-6))
            place = kind.source, *sorted(ends)
            count = self._counts[place] = self._counts.pop(place, 0) + 1
            if len(self._counts) > _REMEMBERED:
                del self._counts[next(iter(self._counts))]
        return kind, noise, count, from_b if kind.forward else from_a

    def _describe(self, row: int) -> _Kind:
        traits = sources.describe(self.tracks, np.array([row], np.intc))
        source, axes, observer = int(traits.source[0]), int(traits.axes[0]), int(traits.observer[0])
        if not (noise := self.learned.get(source, Noise())).reach:
            noise = self.learned[source] = noise._replace(reach=sources.reach(self.tracks, traits))
        false = model.near_miss(_CHI2, axes) - math.log(noise.near)
        sure = _CHI2[model.student(_CHI2, axes, noise.tail) < false].max(initial=0)
        sure = min(sure, model.tail_end(axes, noise.tail))
        forward = observer == self.tracks.measurements.target[row]
        most = sources.most_repeats(traits.kind)
        robot = self.tracks.frames.robot.item(observer)
        return _Kind(source, int(traits.kind[0]), axes, robot, forward, int(most[0]), sure)

    def _follows(self, kind: _Kind, error: Floats, noise: Noise) -> _Rejected | None:
        """The latest rejected row of its source that misses as it does."""
        alike = 2 * AGREEING * max(noise.variance, 1) + _ALIKE * (error @ error)
        for other in reversed(self._rejected):
            if other.source == kind.source and len(other.error) == len(error):
                gap = other.error - error
                if gap @ gap < min(alike, error @ error / 4):
                    return other
        return None

    def _reject(
        self, kind: _Kind, travel: float, error: Floats, last: _Rejected | None, count: int
    ) -> None:
        """Any run, or streak of one robot, that has grown enough may now outweigh the map."""
        length = 0.0
        if last:
            length = last.length + min(abs(travel - last.travel) / sources.PLACE + _IDLE / count, 1)
        self._rejected.append(_Rejected(kind.source, travel, error, length))
        del self._rejected[:-_RECENT]
        self._note(("run", kind.source), length + 1)
        if kind.kind != Kind.GRAVITY:
            rows, events = self.streaks.get(kind.robot, (0, 0.0))
            self.streaks[kind.robot] = rows + 1, events + (count == 1)
            self._note(("streak", kind.robot), events + (count == 1))

    def _note(self, key: tuple[str, int], size: float) -> None:
        if size > _GROWTH * self.records.get(key, 1 / _GROWTH + 0.01):  # at first, more than one
            self.records[key], self.urgent = size, True

    def _hear(
        self,
        estimate: Estimate,
        row: int,
        kind: _Kind,
        noise: Noise,
        error: Floats,
        follows: bool,
        leniency: float,
    ) -> tuple[bool, float, float, bool]:
        """A row's verdict, weight and statistic, and whether it would bend the map.

        The window grows as long as that could make it pass.
        """
        rows, tracks, odometry = np.array([row], np.intc), self.tracks, self._odometry(kind.robot)
        traits, outside, widening = sources.describe(tracks, rows), np.zeros(1, bool), -math.inf
        noises, stretch = Noise(*np.array(noise)[:, None]), model.stretch(np.array([odometry]))
        split = error[: 2 if len(error) == 3 else 3] ** 2
        misses = split.sum() * traits.shift, (error @ error - split.sum()) * traits.turn
        hopeful = sources.could_be_drift(tracks, traits, *misses, model.DRIFT * max(odometry, 1))[0]
        if not hopeful and error @ error > model.FAR * noise.variance * leniency:
            return False, 1.0, 0.0, False
        for size in _WINDOWS:
            errors, covariances, closed = marginals.nearby(estimate, rows, size)
            covariances *= odometry if self.as_stated else 1  # as the stated gains lack it
            slip = model.DRIFT if size == _WINDOWS[0] else 1  # wheels may just have slipped
            whitened = errors, covariances, outside
            hearing = Hearing.of(traits, noises, whitened, np.ones(1), slip * stretch, leniency)
            fits, growing = hearing.odds(follows)[0] > 0, hearing.widening[0] > widening + 1
            widening = hearing.widening[0]
            if fits or closed or not (hopeful and growing and widening > 1):
                break
        far = not fits and hearing.statistic[0] > model.DRIFT * model.limit(kind.axes)
        far &= closed or not growing or size < _WINDOWS[-1]
        moves = not (hearing.narrow[0] or far)
        if moves and not fits and kind.kind == Kind.CLOSURES and not follows:
            odometry = max(odometry, 1)
            self.urgent |= sources.could_be_drift(tracks, traits, *misses, _CLOSE * odometry)[0]
        return bool(fits), hearing.weight[0], hearing.statistic[0] / leniency, moves
