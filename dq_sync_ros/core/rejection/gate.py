"""The quick judgement of new measurements, before they can move anything."""

from __future__ import annotations

import numpy as np

from dq_sync_ros.core.arrays import Flags, Ints, surviving
from dq_sync_ros.core.estimation import marginals
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.estimation.window import Window
from dq_sync_ros.core.graph.frames import WORLD, Frames
from dq_sync_ros.core.graph.measurements import Measurements
from dq_sync_ros.core.kernels import _kernels
from dq_sync_ros.core.rejection import bounds, events, odometry, outcome, sources
from dq_sync_ros.core.rejection.assessment import surprise
from dq_sync_ros.core.rejection.model import Model, Trials, drifts, peaks
from dq_sync_ros.core.rejection.outcome import NARROW
from dq_sync_ros.core.rejection.repeats import Repeats
from dq_sync_ros.core.rejection.schedule import Schedule
from dq_sync_ros.core.rejection.sources import Kind, Traits
from dq_sync_ros.core.rejection.start import VAGUE
from dq_sync_ros.core.rejection.tracks import Tracks

_MOST_DOUBTFUL = 32  # rows, beyond which a search of the whole graph is the better judge
_NEARBY, _AROUND = 12, 400  # frames of the windows that are tried
_CLOSE_CALL = 2.0  # log odds
_RECENT = 128  # rejected rows that a new one is compared with


class Gate:
    """Goes by the model of the last review, and tells the schedule of reasons for the next."""

    def __init__(
        self, measurements: Measurements, frames: Frames, tracks: Tracks, schedule: Schedule
    ) -> None:
        self._measurements, self._frames, self._tracks = measurements, frames, tracks
        self._schedule, self._repeats = schedule, Repeats(measurements, frames, tracks)
        self.shared = False  # some rows share their weight
        self.streaks: dict[int, int] = {}  # by robot, its latest rejections in a row
        self.restarts: dict[int, float] = {}  # by robot, the stamp from which it counts anew
        self.restated: dict[int, float] = {}  # as `fixes.understatement` gives it
        self._rejected: Ints = np.empty(0, np.intc)  # the latest
        self._extent = 0, 0.0  # the frames that the map had when it was measured, and its extent

    def screen(self, estimate: Estimate, rows: Ints, trusted: Flags, model: Model) -> Flags | None:
        """Which rows within components fit. None if they are too many to be judged singly."""
        measurements = self._measurements
        if self.restated:
            fixes = rows[~trusted & measurements.position_only[rows]]
            for row in fixes[measurements.source[fixes] == WORLD].tolist():
                robot = self._frames.robot[measurements.target[row]]
                measurements.gain[row] = 1 / self.restated.get(robot, 1.0)
        passed = _kernels.chi2(measurements, rows, estimate.poses) <= model.floor
        if np.count_nonzero(passed) < len(rows):
            doubtful = rows[~passed]
            if len(doubtful) > _MOST_DOUBTFUL:
                return None
            passed[~passed] = self._test(estimate, doubtful, model)
        return passed

    def note(self, estimate: Estimate, row: int, passed: bool, model: Model) -> None:
        """Take note of the verdict on a row that is not trusted, and give it its weight."""
        measurements, schedule = self._measurements, self._schedule
        if not passed:
            in_run, elsewhere = self._echoes(estimate, row, model)
            # While positions leave a rotation open, there is no telling which of them agree.
            schedule.reject(in_run, elsewhere or bool(estimate.gauge.loose))
            self._rejected = np.append(self._rejected[-_RECENT:], np.intc(row))
            for robot in self._robots(row):
                self.streaks[robot] = self.streaks.get(robot, 0) + 1
                if elsewhere and not in_run and self.streaks[robot] > 2:
                    schedule.alarm()
        elif self.streaks:  # The robot was right, then. So a marker may have moved.
            streaks = [self.streaks.pop(robot, 0) for robot in self._robots(row)]
            schedule.doubt(max(streaks, default=0) > 2 and schedule.echoed)
        if passed and measurements.information.item(row, 5, 5) < VAGUE**-2:
            turn = _kernels.largest_turn(measurements, np.array([row], np.intc), estimate.poses)
            if turn > VAGUE:  # it may have passed for its vagueness alone
                schedule.suspect()
        self.shared |= self._repeats.add(row, estimate)

    def is_renumbered(self, row: int) -> bool:
        """Whether a trusted row is a step of a robot that is known to count anew."""
        measurements = self._measurements
        if not measurements.odometry[row] or (stamp := measurements.stamp[row]) is None:
            return False
        if stamp >= self.restarts.get(self._frames.robot[measurements.target[row]], np.inf):
            return True
        if odometry.is_late(measurements, self._frames, self._tracks, row):
            self._schedule.hint()
        return False

    def start_from(self, traits: Traits, accepted: Flags, rejected: Flags) -> None:
        """Go on from the verdicts of a search."""
        rows, robots = traits.rows, self._frames.robot[traits.observer]
        self._rejected = np.sort(rows[rejected])[-_RECENT:]
        self._repeats.recall(rows)
        self.shared = bool((self._measurements.gain[rows] * traits.restated < 0.999).any())
        for robot in list(self.streaks):
            own = (robots == robot) & (traits.kind != Kind.GRAVITY)
            since = own & rejected & (rows > rows[own & accepted].max(initial=-1))
            if streak := min(self.streaks.pop(robot), int(np.count_nonzero(since))):
                self.streaks[robot] = streak

    def renumber(self, new_rows: Ints) -> None:
        self._repeats.recall(new_rows[:0])
        self._rejected = surviving(self._rejected, new_rows)

    def _test(self, estimate: Estimate, rows: Ints, model: Model) -> Flags:
        """The verdicts on rows that do not fit the poses as they are, each alone."""
        measurements, passed = self._measurements, np.zeros(len(rows), bool)
        if not self.streaks:  # else a row may go on from rejected ones, which `_weigh` looks for
            passed = marginals.cost_nearby(estimate, rows, _NEARBY * len(rows))[0] <= model.floor
            if np.count_nonzero(passed) == len(rows):
                return passed
        root = estimate.root[measurements.target[rows]]
        passed |= measurements.gravity[rows] & ~estimate.gauge.level[root] & (root != WORLD)
        if not passed.all():  # but for a component's first gravity, which nothing can test
            passed[~passed] = self._weigh(estimate, rows[~passed], model)
        return passed

    def _weigh(self, estimate: Estimate, rows: Ints, model: Model) -> Flags:
        """What fits with too little uncertainty fits all the more with all of it.

        So a row costs a factorisation of the whole graph only if a window does not pass it, and no
        bound refutes it.
        """
        if estimate.size > 1.25 * self._extent[0]:
            self._extent = estimate.size, outcome.extent(estimate)
        traits, count = self._describe(rows), len(rows)
        misses = sources.misses(self._measurements, traits, estimate.poses)
        drift = drifts(traits, np.linalg.norm(misses.shift, axis=1), traits.path)
        statistic, widening = np.zeros((2, count))
        peak = peaks(traits, self._extent[1])
        trials = Trials(traits.source, traits.axes, statistic, widening, peak, drift)
        odds, open_ = np.full(count, -np.inf), np.ones(count, bool)
        if estimate.size > 2 * _AROUND:
            statistic[:], widening[:] = marginals.cost_nearby(
                estimate, rows, _AROUND + _NEARBY * count
            )
            odds = model.log_odds(trials)
            open_ = (odds <= 0) & ~bounds.refuted(traits, misses, trials, self._tracks, model)
        if open_.any():
            statistic[open_], widening[open_] = marginals.cost_of_adding(estimate, rows[open_])
            odds[open_] = model.log_odds(trials.take(open_))

        wide = widening >= NARROW * traits.axes
        self._schedule.doubt(bool((open_ & wide & (np.abs(odds) < _CLOSE_CALL)).any()))
        if np.count_nonzero(together := (odds > 0) & wide) > 1:
            size = estimate.size if open_[together].any() else _AROUND * len(rows)
            self._schedule.doubt(_clash(estimate, rows[together], size) > model.floor)
        # A rejected run must not come to pass just because the map grows vague.
        for at in np.flatnonzero((odds > 0) & wide):
            odds[at] *= not self._echoes(estimate, rows[at], model)[0]
        return odds > 0

    def _echoes(self, estimate: Estimate, row: int, model: Model) -> tuple[bool, bool]:
        """Whether a row agrees with a rejected one in its own run, and with one outside it."""
        earlier = self._rejected[self._measurements.count[self._rejected] > 0]
        if not len(earlier):
            return False, False
        traits, others = self._describe(np.append(earlier, np.intc(row))), np.arange(len(earlier))
        misses, last = sources.misses(self._measurements, traits, estimate.poses), 0 * others - 1
        alike = events.agree(traits, misses, last, others, model.scales(traits.source[-1:]), True)
        near = events.neighbours(traits, self._tracks, last, others)
        return bool((alike & near).any()), bool((alike & ~near).any())

    def _describe(self, rows: Ints) -> Traits:
        return sources.describe(self._measurements, self._frames, self._tracks, rows, self.restated)

    def _robots(self, row: int) -> set[int]:
        measurements, robot = self._measurements, self._frames.robot
        if measurements.gravity[row]:
            return set()
        return {robot.item(measurements.source[row]), robot.item(measurements.target[row])} - {-1}


def _clash(estimate: Estimate, rows: Ints, size: int) -> float:
    """What rows add to chi2 together, beyond what each adds alone, if so many frames may move."""
    if size < estimate.size:
        estimate, rows = Window(estimate, rows, size), np.arange(len(rows), dtype=np.intc)
    errors, joint = marginals.jointly(estimate, rows)
    each, together = np.arange(len(rows)), joint.reshape(1, errors.size, errors.size)
    alone = surprise(errors, np.eye(errors.shape[1]) + joint[each, :, each])[0].sum()
    return float(surprise(errors.reshape(1, -1), np.eye(errors.size) + together)[0][0] - alone)
