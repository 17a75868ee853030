"""All that the solver asks of rejection."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.estimation import covariance
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.graph.frames import WORLD, Frames
from dq_sync_ros.core.graph.measurements import Measurements
from dq_sync_ros.core.rejection import challenges, findings, merging
from dq_sync_ros.core.rejection.findings import Finding
from dq_sync_ros.core.rejection.gate import Gate
from dq_sync_ros.core.rejection.model import CEILING, Model
from dq_sync_ros.core.rejection.outcome import Breaks, Outcome
from dq_sync_ros.core.rejection.schedule import Schedule
from dq_sync_ros.core.rejection.search import Search
from dq_sync_ros.core.rejection.tracks import Tracks
from dq_sync_ros.core.settings import Settings

_LOST = 5  # rejections in a row


class Judge:
    """Gives verdicts on the measurements, and knows when they are due for a review."""

    def __init__(self, measurements: Measurements, frames: Frames, settings: Settings) -> None:
        self.settings = settings
        self._measurements, self._frames = measurements, frames
        self._tracks = Tracks(measurements, frames)
        self._tried: dict[int, int] = {}
        self._breaks: Breaks
        self._findings: tuple[Finding, ...]
        self._forget()

    @property
    def limit(self) -> float:
        """The chi2 within which two measurements of one pair agree."""
        noise = max((each.typical for each in self._model.sources.values()), default=1.0)
        return CEILING[self._measurements.dof] * self.settings.rejection_scale * max(noise, 1.0)

    @property
    def unreviewed(self) -> bool:
        """Whether a review may change verdicts or gains."""
        if self._unreviewed or self._schedule.is_pending(self._measurements.size):
            return True
        if not self._gate.shared:
            return False
        self._tracks.follow(self.settings.trust_odometry)
        return self._measurements.removed > 0 or self._tracks.reshaped

    @unreviewed.setter
    def unreviewed(self, value: bool) -> None:
        self._unreviewed = value

    @property
    def in_doubt(self) -> bool:
        """Whether a review should not wait."""
        return self._schedule.due

    @property
    def has_breaks(self) -> bool:
        return bool(self._breaks)

    def may_join(self, estimate: Estimate, rows: Ints) -> bool:
        """Whether measurements between components need no vote."""
        needed = merging.edges_needed(estimate, self._frames, rows, self.settings.merge_votes)
        return bool((needed == 1).all())

    def screen(self, estimate: Estimate, rows: Ints, provisional: bool) -> Flags | None:
        """Which new measurements within components pass. None if that takes a search.

        The estimate is `provisional` if it has just been joined by edges that nothing has tested.
        """
        gate, model, trust_odometry = (
            self._gate,
            self._current_model(),
            self.settings.trust_odometry,
        )
        self._tracks.follow(trust_odometry)
        trusted = self._measurements.trusted(rows, trust_odometry)
        if (passed := gate.screen(estimate, rows, trusted, model)) is None:
            return None
        verdicts = list(zip(rows.tolist(), passed.tolist(), trusted.tolist(), strict=True))
        for at, (row, fits, sure) in enumerate(verdicts):
            if sure and gate.is_renumbered(row):
                passed[at] = False
            elif not fits and (sure or provisional):  # another edge may be at fault
                return None
        for row, fits, sure in verdicts:
            if not sure:
                gate.note(estimate, row, fits, model)
        return passed

    def search(self, accepted: Flags | None, progress: Callable[[str], None]) -> Estimate | None:
        """A roughly refined estimate from cold, with verdicts revised from `accepted`, if given.

        None if rejection is off.
        """
        if not self.settings.robust:
            self._measurements.gain[:] = 1
            self._forget()
            return None
        search = self._new_search(progress)
        if accepted is None or not accepted[search.traits.rows].any():
            self._tried = {}
            return self._adopt(search, search.from_cold(self._tried), from_cold=True)
        estimate = search.solve(accepted[search.traits.rows], self._breaks)
        return self._adopt(search, self._review(search, estimate), from_cold=False)

    def review(self, estimate: Estimate) -> Estimate:
        """The estimate itself, or a roughly refined one with better verdicts."""
        search, before = self._new_search(), estimate.accepted()
        void = any(before[rows].any() for rows in search.renumbered.values())
        if search.weigh(self._breaks) or void or not self.settings.refinement:
            estimate = search.solve(before[search.traits.rows], self._breaks)
        best, from_cold = self._review(search, estimate), self._schedule.second_opinion_due
        if from_cold and isinstance(best, Outcome):
            # The order of arrival may have led the verdicts astray.
            rival = search.from_cold(dict(self._tried))
            best = rival if isinstance(rival, Estimate) or rival.beats(best) else search.keep(best)
        estimate = self._adopt(search, best, from_cold)
        changed = (estimate.accepted() != before)[search.traits.rows]
        material = changed & ~best.narrow if isinstance(best, Outcome) else changed
        self._schedule.learn(fruitful=bool(material.any()))
        return estimate

    def resume(self, estimate: Estimate) -> Estimate:
        """Take stored poses and verdicts, and find the gains that go with them."""
        if self.settings.robust:
            search = self._new_search()
            self._breaks = challenges.evident_breaks(estimate, self._tracks)
            if search.weigh(self._breaks):
                estimate = search.solve_at(estimate)
            accepted = estimate.accepted()[search.traits.rows]
            self._hand_to_gate(search, accepted, ~accepted, from_cold=True)
        return estimate

    def renumber(self, new_rows: Ints) -> None:
        """Follow a compaction of the measurements."""
        self._tracks.forget()
        self._gate.renumber(new_rows)
        self._unreviewed |= self._gate.shared
        breaks = self._breaks.items()
        self._breaks = {int(new_rows[row]): votes for row, votes in breaks if new_rows[row] >= 0}

    def covariance(self, estimate: Estimate, frame: int) -> Floats:
        """A frame's 6-by-6 marginal covariance, on its own axes."""
        return covariance.of_frame(estimate, frame, 3 if self.settings.planar else 6)

    def findings(self, estimate: Estimate) -> tuple[Finding, ...]:
        lost = (robot for robot, streak in self._gate.streaks.items() if streak >= _LOST)
        return (*self._findings, *(findings.of_lost(self._frames, robot) for robot in lost))

    def _forget(self) -> None:
        self._tracks.forget()
        self._schedule, self._unreviewed = Schedule(), False
        self._gate = Gate(self._measurements, self._frames, self._tracks, self._schedule)
        self._model = Model(self._measurements.dof, self.settings.rejection_scale)
        self._breaks, self._findings = {}, ()

    def _current_model(self) -> Model:
        dof, leniency = self._measurements.dof, self.settings.rejection_scale
        if self._model.dof != dof or self._model.leniency != leniency:
            self._model = Model(dof, leniency)
        return self._model

    def _new_search(self, progress: Callable[[str], None] = lambda stage: None) -> Search:
        self._tracks.forget()
        self._tracks.follow(self.settings.trust_odometry)
        return Search(self._measurements, self._frames, self._tracks, self.settings, progress)

    def _review(self, search: Search, estimate: Estimate) -> Outcome | Estimate:
        if not len(search.traits.rows):
            return estimate
        return search.review(estimate, self._breaks, self._tried, self._current_model())

    def _adopt(self, search: Search, best: Outcome | Estimate, from_cold: bool) -> Estimate:
        measurements, traits = self._measurements, search.traits
        if isinstance(best, Outcome):
            estimate, self._model, self._breaks = best.estimate, best.model, best.breaks
            found, rejected = findings.of_outcome(best, self._frames), best.rejected
            waiting = best.apart & measurements.position_only[traits.rows]
            estimate.waiting = traits.rows[waiting & (traits.anchor != WORLD)]
        else:
            estimate, self._breaks, rejected = (
                best,
                {},
                ~best.accepted()[traits.rows] & ~best.apart(traits.rows),
            )
            self._model = Model(measurements.dof, self.settings.rejection_scale)
            found = findings.of_clean(estimate, traits)
        restarts = findings.of_restarts(measurements, self._frames, search.renumbered)
        self._findings = (*found, *restarts)
        self._hand_to_gate(search, estimate.accepted()[traits.rows], rejected, from_cold)
        return estimate

    def _hand_to_gate(
        self, search: Search, accepted: Flags, rejected: Flags, from_cold: bool
    ) -> None:
        gate, stamp = self._gate, self._measurements.stamp
        gate.start_from(search.traits, accepted, rejected)
        gate.restarts = {robot: stamp[rows[0]] for robot, rows in search.renumbered.items()}
        gate.restated = {robot: ratio for robot, ratio in search.restated.items() if ratio > 1}
        suspects = int(np.count_nonzero(rejected)) if from_cold else None
        self._schedule.reviewed(self._measurements.size, suspects)
        self._tracks.reshaped = self._unreviewed = False
