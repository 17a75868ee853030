"""All that the solver asks of rejection: a `gate` for new measurements, and a `review`."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dq_sync_ros.core.arrays import Flags, Ints
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.graph.frames import WORLD, Frames
from dq_sync_ros.core.graph.measurements import Measurements
from dq_sync_ros.core.kernels import _kernels
from dq_sync_ros.core.rejection import descent, findings, joins, model, restarts, starts, stated
from dq_sync_ros.core.rejection.belief import Belief
from dq_sync_ros.core.rejection.evidence import Evidence
from dq_sync_ros.core.rejection.findings import Finding
from dq_sync_ros.core.rejection.gate import Gate
from dq_sync_ros.core.rejection.sources import Kind
from dq_sync_ros.core.rejection.tracks import Tracks
from dq_sync_ros.core.settings import Settings

_LOST = 5  # rejections in a row, which chance does not explain
_PATIENCE = 2.0  # nats of surprise that call for a review; more while reviews change nothing
_MOST_PATIENCE, _ROWS_A_NAT = 16.0, 50  # and more in a large map, as its review costs more
_THIN = 5  # events, so few that one false one may be all that has strained the odometry
_MORE = 3.0  # times the rejections at which it starts from cold again, so that it seldom does
_MORE_FIXES = 1.5  # sooner with fixes, as the first of them place the robot for all the rest
_BENT = 2.0  # times the variance of odometry, beyond what its estimate wavers by
_SMALL = 1000  # rows, which a review goes through in the time of a few updates
_LARGE = 5000  # rows, from which a review takes a second, and waits for them to grow by 1 %


class Judge:
    def __init__(self, measurements: Measurements, frames: Frames, settings: Settings) -> None:
        self.settings = settings
        self._measurements, self._frames = measurements, frames
        self._tracks = Tracks(measurements, frames)
        self.forget()

    def forget(self) -> None:
        """Have all be as it states, with nothing learned."""
        self._tracks.forget()
        self._measurements.gain[:] = 1
        self._gate, self._challenges = Gate(self._tracks), starts.Challenges()
        self._findings: tuple[Finding, ...] = ()
        self._restarts: dict[int, float] = {}  # by robot, the stamp from which it counts anew
        self._patience, self._rows, self._judged = _PATIENCE, 0, 0  # at the last review
        self._size = 0  # the frames at that time
        self._suspects, self._strain = 0, 1.0  # at the last start from odometry
        self._broken = False
        self.disturbed = False  # the verdicts may rest on rows that are gone

    @property
    def limit(self) -> float:
        """The chi2 within which two measurements of one pair agree."""
        variance = max((1.0, *(each.variance for each in self._gate.learned.values())))
        return 2 * model.limit(self._measurements.dof) * self.settings.rejection_scale * variance

    @property
    def in_doubt(self) -> bool:
        """Whether the evidence has changed so much that a review should not wait."""
        gate = self._gate
        return gate.urgent or gate.surprise >= self._patience or gate.news > 10 + self._judged

    @property
    def unreviewed(self) -> bool:
        """Whether a review may change verdicts or gains."""
        grown = self._rows < _LARGE or self._measurements.size > 1.01 * self._rows
        looped = self._measurements.size - self._rows != self._frames.size - self._size
        news = self._gate.news or (looped and (self.has_weights or self._rows < _SMALL))
        return self.settings.robust and (self.disturbed or self.in_doubt or (bool(news) and grown))

    @property
    def due(self) -> bool:
        """Whether a refinement that is needed should take a review along."""
        gate = self._gate
        return self.disturbed or self.in_doubt or (gate.as_stated and 20 * gate.news > self._judged)

    @property
    def has_weights(self) -> bool:
        return self._gate.weighted

    @property
    def findings(self) -> tuple[Finding, ...]:
        lost = (k for k, (rows, _) in self._gate.streaks.items() if rows >= _LOST and k >= 0)
        return (*self._findings, *(findings.of_lost(self._frames, robot) for robot in lost))

    def may_join(self, estimate: Estimate, rows: Ints) -> bool:
        """Whether measurements between components need no vote."""
        needed = joins.edges_needed(estimate, self._frames, rows, self.settings.merge_votes)
        return bool((needed == 1).all())

    def follow(self) -> None:
        """Take note of the steps that have come."""
        self._tracks.follow(self.settings.trust_odometry)
        self._gate.scale_steps()

    def renumber(self, new_rows: Ints) -> None:
        """Follow a compaction of the measurements."""
        self._tracks.forget()
        self._gate.scaled = int(np.count_nonzero(new_rows[: self._gate.scaled] >= 0))
        self._challenges = starts.Challenges()

    def resume(self, estimate: Estimate) -> None:
        """Take stored poses and verdicts. The poses show which steps were broken."""
        self.forget()
        measurements, rows = self._measurements, estimate.rows
        steps = rows[measurements.odometry[rows] & ~measurements.trusted(rows, False)]
        weights = model.step_weights(
            _kernels.chi2(measurements, steps, estimate.poses), 1, np.ones(1)
        )
        self._broken = bool((weights < model.BROKEN).any())
        evidence = Evidence(self._tracks, self.settings, lambda _: None)
        measurements.gain[evidence.traits.rows] = evidence.stated_gains
        measurements.gain[steps] = np.where(weights < model.BROKEN, weights, 1)
        self._gate.start({}, True)
        estimate.reweigh()
        self.disturbed = True

    def gate(self, estimate: Estimate, rows: Ints, provisional: bool) -> Flags | None:
        """Which new measurements within components pass. None if that takes a review.

        The estimate is `provisional` if it has just been joined by edges that nothing has tested.
        """
        measurements, settings = self._measurements, self.settings
        self.follow()
        trusted = measurements.trusted(rows, settings.trust_odometry)
        if (passed := self._gate.screen(estimate, rows, trusted, settings.rejection_scale)) is None:
            return None
        if np.count_nonzero(trusted) and (steps := trusted & measurements.odometry[rows]).any():
            robots = self._frames.robot[measurements.target[rows]].tolist()
            since = [self._restarts.get(robot, np.inf) for robot in robots]
            void = steps & (restarts.stamps(self._tracks, rows) >= since)
            self._gate.urgent |= bool((steps & ~void & restarts.late(self._tracks, rows)).any())
            passed, trusted = passed & ~void, trusted & ~void
        # A row that must be true, or an untested join, may be why another fails.
        return None if np.count_nonzero(~passed & (trusted | provisional)) else passed

    def review(
        self, known: Estimate | Flags | None, progress: Callable[[str], None], hasty: bool = False
    ) -> Estimate:
        """A rough estimate of the cheapest belief: from an estimate, from verdicts, or from cold.

        A `hasty` one leaves the last nats to later reviews.
        """
        self.follow()
        evidence, gate = Evidence(self._tracks, self.settings, progress), self._gate
        if not (evidence.judged.any() or evidence.twinned.any()):
            self.forget()
            return self._adopt(evidence, evidence.from_cold(~evidence.judged), ())
        estimate = None if known is None else evidence.resumed(known)
        if (not hasty or (gate.as_stated and not self._broken)) and (
            clean := stated.evident(evidence, estimate)
        ):
            self._patience = self._more_patience()
            gate.start({}, True)
            gate.streaks = {}
            return self._adopt(evidence, clean[0], tuple(findings.of_clean(clean[1])))
        if estimate is None:
            self._challenges = starts.Challenges()
            best = self._from_cold(evidence, None)
        else:
            best = self._from_present(self._belief(evidence, estimate), hasty)

        as_stated, found = stated.stands(best), tuple(findings.of_belief(best))
        kept = best.accepted & ~(best.broken & evidence.twinned)
        best.accept(kept | stated.excused(best) if as_stated else kept)
        best.fit(None)
        rows = evidence.traits.rows
        if as_stated:
            self._measurements.gain[rows] = np.where(
                best.broken, best.weights, evidence.stated_gains
            )
            best.estimate.reweigh()
        best.estimate.waiting = rows[best.waiting & (self._measurements.source[rows] != WORLD)]
        gate.start(best.learned, as_stated)
        gate.streaks = _streaks(best)
        self._broken = bool(best.broken.any())
        return self._adopt(evidence, best.estimate, found)

    def _from_cold(self, evidence: Evidence, best: Belief | None) -> Belief:
        best = starts.from_cold(evidence, best, self._challenges)
        self._suspects, self._strain = int(best.rejected.sum()), _strain(best)
        return best

    def _from_present(self, belief: Belief, hasty: bool) -> Belief:
        before, broken = belief.accepted, belief.broken.sum()
        moved = descent.descend(belief, hasty=hasty).moved.sum()
        best = self._challenges.hear(belief, hasty)
        # The order of arrival may have led it astray, if it has rejected or bent far more.
        kind, strain = best.evidence.traits.kind, _strain(best)
        suspects = np.count_nonzero(best.rejected & (kind != int(Kind.SIGHTINGS)))
        thin = best.evidence.events @ (best.accepted & best.evidence.judged) < _THIN
        growth = _MORE_FIXES if (kind == int(Kind.FIXES)).any() else _MORE
        growth = 1 if strain > _BENT and (thin or not hasty) else growth
        if (
            suspects > growth * (self._suspects + 1) - 1
            or strain > _BENT * self._strain
            or (growth == 1 and len(kind) < _SMALL and not hasty)
        ):
            best = self._from_cold(best.evidence, descent.descend(best))
        changed = (best.accepted != before) & ~best.hearing.narrow
        self._patience = (
            max(self._patience / 4, _PATIENCE) if changed.any() else self._more_patience()
        )
        if changed.any() or best.moved.sum() > moved or best.broken.sum() > broken:
            self._gate.records = {}
        return best

    def _more_patience(self) -> float:
        return min(2 * self._patience, _MOST_PATIENCE + self._rows / _ROWS_A_NAT)

    def _belief(self, evidence: Evidence, estimate: Estimate) -> Belief:
        """The one that the gains and the residuals stand for."""
        traits, gate = evidence.traits, self._gate
        noise, gains = evidence.noise(gate.learned), self._measurements.gain[traits.rows]
        chi2 = _kernels.chi2(self._measurements, traits.rows, estimate.poses) / gains
        chi2 /= traits.fused * self.settings.rejection_scale
        weights = (noise.tail + traits.axes) / (noise.tail * noise.variance + chi2)
        steps = np.where(evidence.may_slip, gains * (1 if gate.as_stated else noise.variance), 1)
        return Belief(evidence, estimate, gate.learned, np.where(evidence.judged, weights, steps))

    def _adopt(
        self, evidence: Evidence, estimate: Estimate, found: tuple[Finding, ...]
    ) -> Estimate:
        stamp, self.disturbed = self._measurements.stamp, False
        self._findings = (*found, *findings.of_restarts(evidence))
        self._restarts = {robot: stamp[rows[0]] for robot, rows in evidence.renumbered.items()}
        self._rows, self._judged = self._measurements.size, int(np.count_nonzero(evidence.judged))
        self._size, estimate.shallow, self._challenges.heard = self._frames.size, False, None
        return estimate


def _streaks(belief: Belief) -> dict[int, tuple[int, float]]:
    """By robot, the rows and the events that are rejected since the last that is accepted."""
    evidence, traits = belief.evidence, belief.evidence.traits
    robots = evidence.tracks.frames.robot[traits.observer]
    counted, streaks = evidence.judged & (traits.kind != int(Kind.GRAVITY)), {}
    for robot in np.unique(robots[counted & belief.rejected]).tolist():
        own = counted & (robots == robot)
        own &= belief.rejected & (
            evidence.time > evidence.time[own & belief.accepted].max(initial=-1)
        )
        streaks[robot] = int(traits.fused[own].sum()), float(evidence.events[own].sum())
    return streaks


def _strain(belief: Belief) -> float:
    """How much odometry has had to yield. A break counts as a doubling of its deviation."""
    return starts.looseness(belief) * 4.0 ** min(int(belief.broken.sum()), 100)
