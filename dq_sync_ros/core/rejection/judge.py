"""All that the solver asks of rejection."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dq_sync_ros.core.arrays import Flags, Floats, Ints, surviving
from dq_sync_ros.core.estimation import covariance
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.graph.frames import WORLD, Frames
from dq_sync_ros.core.graph.measurements import Measurements
from dq_sync_ros.core.kernels import _kernels
from dq_sync_ros.core.rejection import findings, gate, merging, odometry, outcome, sources, start
from dq_sync_ros.core.rejection.challenges import BREAK
from dq_sync_ros.core.rejection.findings import Finding
from dq_sync_ros.core.rejection.model import CEILING, Model
from dq_sync_ros.core.rejection.outcome import Breaks, Outcome
from dq_sync_ros.core.rejection.repeats import Repeats
from dq_sync_ros.core.rejection.schedule import Schedule
from dq_sync_ros.core.rejection.search import Search
from dq_sync_ros.core.rejection.tracks import Tracks
from dq_sync_ros.core.settings import Settings

_RECENT = 128  # rejected rows that a new one is compared with
_LOST = 5  # rejections in a row


class Judge:
    """Gives verdicts on the measurements, and knows when they are due for a review."""

    def __init__(self, measurements: Measurements, frames: Frames, settings: Settings) -> None:
        self.settings = settings
        self._unreviewed = self._shared = False  # the second: some rows share their weight
        self._measurements, self._frames = measurements, frames
        self._tracks = Tracks(measurements, frames)
        self._repeats = Repeats(measurements, frames, self._tracks)
        self._schedule = Schedule()
        self._model = Model(measurements.dof, settings.rejection_scale)
        self._extent = 0, 0.0  # of the map, and the frames that it had then
        self._breaks: Breaks = {}
        self._restarts: dict[int, float] = {}  # by robot, the stamp from which it counts anew
        self._tried: dict[int, int] = {}
        self._rejected: Ints = np.empty(0, np.intc)  # the latest
        self._streaks: dict[int, int] = {}  # by robot, its latest rejections in a row
        self._findings: tuple[Finding, ...] = ()

    @property
    def limit(self) -> float:
        """The chi2 within which two measurements of one pair agree."""
        noise = max((each.typical for each in self._model.sources.values()), default=1.0)
        return CEILING[self._measurements.dof] * self.settings.rejection_scale * max(noise, 1.0)

    @property
    def unreviewed(self) -> bool:
        """Whether a review may change verdicts or gains."""
        if self._unreviewed or not self._shared:
            return self._unreviewed
        self._tracks.follow(self.settings.trust_odometry)
        return self._measurements.removed > 0 or self._tracks.reshaped

    @unreviewed.setter
    def unreviewed(self, value: bool) -> None:
        self._unreviewed = value

    @property
    def in_doubt(self) -> bool:
        """Whether a review should not wait."""
        return self._schedule.due

    def may_join(self, estimate: Estimate, rows: Ints) -> bool:
        """Whether measurements between components need no vote."""
        votes = self.settings.merge_votes
        return (
            votes == 1
            or merging.edges_needed(estimate, self._frames, rows, votes).max(initial=1) == 1
        )

    def screen(self, estimate: Estimate, rows: Ints, provisional: bool) -> Flags | None:
        """Which new measurements within components pass. None if that takes a search.

        The estimate is `provisional` if it has just been joined by edges that nothing has tested.
        """
        measurements, trust_odometry = self._measurements, self.settings.trust_odometry
        if self._model.dof != measurements.dof:
            self._model = Model(measurements.dof, self.settings.rejection_scale)
        self._tracks.follow(trust_odometry)
        trusted = measurements.trusted(rows, trust_odometry)
        passed = _kernels.chi2(measurements, rows, estimate.poses) <= self._model.floor
        if np.count_nonzero(passed) < len(rows):
            doubtful = ~passed & ~self._untestable(estimate, rows)
            if np.count_nonzero(doubtful) > gate.MOST_DOUBTFUL:
                return None
            passed[~passed] = True
            passed[doubtful] = self._test(estimate, rows[doubtful])
        void = self._of_new_run(rows, trusted)
        if not passed.all():
            if provisional or (trusted & ~passed & ~void).any():
                return None
            self._note_rejected(estimate, rows[~passed & ~void])
        self._note_accepted(estimate, rows[passed & ~trusted])
        for row in rows[~trusted].tolist():
            if self._repeats.add(row, estimate):
                self._unreviewed = self._shared = True
        self.unreviewed |= self._schedule.pending
        return passed & ~void

    def search(self, accepted: Flags | None, progress: Callable[[str], None]) -> Estimate | None:
        """A roughly refined estimate from cold, with verdicts revised from `accepted`, if given.

        None if rejection is off.
        """
        if not self.settings.robust:
            self._tracks.forget()
            self._measurements.gain[:] = 1
            self._schedule, self.unreviewed = Schedule(), False
            self._breaks, self._streaks, self._findings = {}, {}, ()
            return None
        search = self._new_search(progress)
        if accepted is None or not accepted[search.traits.rows].any():
            self._tried = {}
            return self._adopt(search, search.from_cold(self._tried), from_cold=True)
        estimate = search.solve(accepted[search.traits.rows], self._breaks)
        return self._adopt(search, self._review(search, estimate), from_cold=False)

    def review(self, estimate: Estimate) -> Estimate:
        """The estimate itself, or a roughly refined one with better verdicts."""
        search, before = self._new_search(lambda stage: None), estimate.accepted()
        void = any(before[rows].any() for rows in search.renumbered.values())
        if search.weigh(self._breaks) or void or not self.settings.refinement:
            estimate = search.solve(before[search.traits.rows], self._breaks)
        best, from_cold = self._review(search, estimate), self._schedule.second_opinion_due
        if from_cold and isinstance(best, Outcome):
            # The order of arrival may have led the verdicts astray.
            rival = search.from_cold(dict(self._tried))
            best = rival if isinstance(rival, Estimate) or rival.beats(best) else search.keep(best)
        estimate = self._adopt(search, best, from_cold)
        self._schedule.learn(fruitful=not np.array_equal(estimate.accepted(), before))
        return estimate

    def resume(self, estimate: Estimate) -> Estimate:
        """Take stored poses and verdicts: find the gains that go with them."""
        if not self.settings.robust:
            return estimate
        search = self._new_search(lambda stage: None)
        measurements, steps = self._measurements, self._tracks.steps()[1]
        chi2 = _kernels.chi2(measurements, steps, estimate.poses) / measurements.gain[steps]
        broken = chi2 > 10 * CEILING[6] * max(float(np.quantile(chi2, 0.9)) if len(chi2) else 0, 1)
        self._breaks = dict.fromkeys(
            steps[broken & (measurements.trust[steps] == 0)].tolist(), BREAK
        )
        search.weigh(self._breaks)
        self._schedule.reviewed(measurements.size - len(estimate.rows))
        return estimate

    def renumber(self, new_rows: Ints) -> None:
        """Follow a compaction of the measurements."""
        self._tracks.forget()
        self._repeats.recall(new_rows[:0])
        self._unreviewed |= self._shared
        self._rejected = surviving(self._rejected, new_rows)
        breaks = self._breaks.items()
        self._breaks = {int(new_rows[row]): votes for row, votes in breaks if new_rows[row] >= 0}

    def covariance(self, estimate: Estimate, frame: int) -> Floats:
        """A frame's 6-by-6 marginal covariance, on its own axes."""
        return covariance.of_frame(estimate, frame, 3 if self.settings.planar else 6)

    def findings(self, estimate: Estimate) -> tuple[Finding, ...]:
        lost = (robot for robot, streak in self._streaks.items() if streak >= _LOST)
        return (*self._findings, *(findings.of_lost(self._frames, robot) for robot in lost))

    def _untestable(self, estimate: Estimate, rows: Ints) -> Flags:
        """A component's first gravity."""
        root = estimate.root[self._measurements.target[rows]]
        return self._measurements.gravity[rows] & ~estimate.gauge.level[root] & (root != WORLD)

    def _test(self, estimate: Estimate, rows: Ints) -> Flags:
        """The verdicts on rows that do not fit the poses as they are."""
        # A row that goes on from a rejected one must not pass just because the map grows vague.
        passed = gate.fits_nearby(estimate, rows, self._model) & (not self._streaks)
        if passed.all():
            return passed
        if estimate.size > 1.25 * self._extent[0]:
            self._extent = estimate.size, outcome.extent(estimate)
        doubtful = rows[~passed]
        traits = sources.describe(self._measurements, self._frames, self._tracks, doubtful)
        verdicts = gate.screen(estimate, traits, self._model, self._extent[1])
        for at in np.flatnonzero(verdicts.passed & ~verdicts.narrow):
            verdicts.passed[at] = not self._echoes(estimate, doubtful[at])[0]
        self._schedule.doubt(verdicts.close_call)
        passed[~passed] = verdicts.passed
        return passed

    def _echoes(self, estimate: Estimate, row: int) -> tuple[bool, bool]:
        earlier = self._rejected[self._measurements.count[self._rejected] > 0]
        if not len(earlier):
            return False, False
        rows = np.append(earlier, np.intc(row))
        traits = sources.describe(self._measurements, self._frames, self._tracks, rows)
        return gate.echoes(estimate, traits, self._tracks, self._model)

    def _note_rejected(self, estimate: Estimate, rows: Ints) -> None:
        for row in rows.tolist():
            in_run, elsewhere = self._echoes(estimate, row)
            # While positions leave a rotation open, there is no telling which of them agree.
            self._schedule.reject(in_run, elsewhere or bool(estimate.gauge.loose))
            self._rejected = np.append(self._rejected[-_RECENT:], np.intc(row))
            for robot in self._robots(row):
                self._streaks[robot] = self._streaks.get(robot, 0) + 1

    def _note_accepted(self, estimate: Estimate, rows: Ints) -> None:
        measurements = self._measurements
        for row in rows.tolist():
            for robot in self._robots(row) if self._streaks else ():
                # The robot was right, then. So a marker may have moved.
                self._schedule.doubt(self._streaks.pop(robot, 0) > 2 and self._schedule.echoed)
            if measurements.information[row, 5, 5] < start.VAGUE**-2:
                turn = _kernels.largest_turn(measurements, np.array([row], np.intc), estimate.poses)
                if turn > start.VAGUE:  # it may have passed for that alone
                    self._schedule.suspect()

    def _robots(self, row: int) -> set[int]:
        measurements, robot = self._measurements, self._frames.robot
        if measurements.gravity[row]:
            return set()
        return {robot.item(measurements.source[row]), robot.item(measurements.target[row])} - {-1}

    def _of_new_run(self, rows: Ints, trusted: Flags) -> Flags:
        """Which rows are steps of a robot that is known to count anew."""
        measurements, void = self._measurements, np.zeros(len(rows), bool)
        for at in np.flatnonzero(trusted).tolist():
            row = rows[at]
            if measurements.odometry[row] and measurements.stamp[row] is not None:
                since = self._restarts.get(self._frames.robot[measurements.target[row]], np.inf)
                void[at] = measurements.stamp[row] >= since
                if not void[at] and odometry.is_late(measurements, self._frames, self._tracks, row):
                    self._schedule.hint()
        return void

    def _new_search(self, progress: Callable[[str], None]) -> Search:
        self._tracks.forget()
        self._tracks.follow(self.settings.trust_odometry)
        return Search(self._measurements, self._frames, self._tracks, self.settings, progress)

    def _review(self, search: Search, estimate: Estimate) -> Outcome | Estimate:
        if not len(search.traits.rows):
            return estimate
        same = (self._model.dof, self._model.leniency) == (
            self._measurements.dof,
            self.settings.rejection_scale,
        )
        return search.review(estimate, self._breaks, self._tried, self._model if same else None)

    def _adopt(self, search: Search, best: Outcome | Estimate, from_cold: bool) -> Estimate:
        measurements, frames, traits = self._measurements, self._frames, search.traits
        if isinstance(best, Outcome):
            estimate, self._model, self._breaks = best.estimate, best.model, best.breaks
            found, rejected = list(findings.of_outcome(best, frames)), best.rejected
            waiting = best.apart & ~traits.oriented & (traits.anchor != WORLD)
            estimate.waiting = traits.rows[waiting & measurements.position_only[traits.rows]]
        else:
            estimate, self._breaks, rejected = best, {}, np.zeros(len(traits.rows), bool)
            self._model = Model(measurements.dof, self.settings.rejection_scale)
            many = len(traits.rows) >= findings.ENOUGH
            found = list(findings.of_noise("edges", start.noise(estimate))) if many else []
        self._restarts = {}
        for robot, rows in search.renumbered.items():
            self._restarts[robot] = measurements.stamp[rows[0]]
            found.append(
                findings.of_restart(frames, robot, frames.names[measurements.source[rows[0]]])
            )
        self._findings, self._rejected = tuple(found), np.sort(traits.rows[rejected])[-_RECENT:]
        # A streak ends with the robot's last accepted row.
        robots, accepted = frames.robot[traits.observer], estimate.accepted()[traits.rows]
        for robot, streak in list(self._streaks.items()):
            own = (robots == robot) & (traits.kind != sources.Kind.GRAVITY)
            last = traits.rows[own & accepted].max(initial=-1)
            self._streaks[robot] = min(
                streak, int(np.count_nonzero(own & rejected & (traits.rows > last)))
            )
        self._streaks = {robot: streak for robot, streak in self._streaks.items() if streak}
        self._repeats.recall(traits.rows)
        self._tracks.reshaped = False
        self._schedule.reviewed(int(np.count_nonzero(rejected)) if from_cold else None)
        self._unreviewed, self._shared = False, bool((measurements.gain[traits.rows] < 1).any())
        return estimate
