"""All that the solver asks of rejection."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.graph.frames import Frames
from dq_sync_ros.core.graph.measurements import Measurements
from dq_sync_ros.core.kernels import _kernels
from dq_sync_ros.core.rejection import gate, merging
from dq_sync_ros.core.rejection.assessment import Posterior
from dq_sync_ros.core.rejection.calibration import Calibration
from dq_sync_ros.core.rejection.findings import Finding
from dq_sync_ros.core.rejection.outliers import Outcome, Search
from dq_sync_ros.core.settings import Settings

_SUSPICIOUS_TURN = 0.5  # radians, beyond which a closure may have passed only for overstated noise
_PATIENCE, _MOST_FRUITLESS = 4, 40  # so many fruitless searches make the next wait for more doubt


class Judge:
    """Gives verdicts on the measurements, and knows when they are due for a review."""

    def __init__(self, measurements: Measurements, frames: Frames, settings: Settings) -> None:
        self.settings = settings
        self._measurements, self._frames = measurements, frames
        self._calibrated: Calibration | None = None  # by the last search
        self.unreviewed = False  # verdicts may have changed since the last search
        self._doubts = 0  # reasons to think so
        self._fruitless = 0  # recent searches that changed no verdict
        self._rejections = 0  # by the gate, since the last search from cold
        self._rejected_then = 0
        self._tried: dict[int, int] = {}

    @property
    def limit(self) -> float:
        """The chi2 within which two measurements of one pair agree."""
        return self._calibration().ceiling

    @property
    def in_doubt(self) -> bool:
        """Whether a review should not wait."""
        return self._doubts > self._fruitless // _PATIENCE or self._second_opinion_due()

    def may_join(self, estimate: Estimate, rows: Ints) -> bool:
        """Whether measurements between components need no vote."""
        needed = merging.votes_needed(estimate, self._frames, rows, self.settings.merge_votes)
        return bool((needed == 1).all())

    def screen(self, estimate: Estimate, rows: Ints, provisional: bool) -> Flags | None:
        """Which new measurements within components pass. None if that takes a search.

        The estimate is `provisional` if it has just been joined by edges that nothing has tested.
        """
        measurements, calibration = self._measurements, self._calibration()
        verdicts = gate.screen(estimate, rows, calibration)
        if verdicts is None:
            return None
        rejected = rows[~verdicts.passed]
        if len(rejected):
            if provisional or measurements.trusted(rejected, self.settings.trust_odometry).any():
                return None
            self._rejections += len(rejected)
            self._doubts += sum(
                gate.echoes(estimate, self._frames, row, calibration.ceiling) for row in rejected
            )
        turn = _kernels.largest_turn(measurements, rows[verdicts.passed], estimate.poses)
        self._doubts += verdicts.close_call + (turn > _SUSPICIOUS_TURN)
        left_out = measurements.size - estimate.matrix.size - len(rows) + len(rejected)
        self.unreviewed |= self._doubts > 0 or left_out > 0
        return verdicts.passed

    def search(self, accepted: Flags | None, progress: Callable[[str], None]) -> Estimate | None:
        """A roughly refined estimate from cold, with verdicts revised from `accepted`, if given.

        None if there is nothing to judge.
        """
        self._doubts, self.unreviewed = 0, False
        if not self.settings.robust:
            return None
        search = Search(self._measurements, self._frames, self.settings, progress)
        if search.trusted.all():
            return None
        if accepted is None or np.count_nonzero(accepted & ~search.trusted) == 0:
            self._tried = {}
            return self._adopt(search.from_cold(self._tried), from_cold=True)
        return self._adopt(search.review(search.solve(accepted), self._tried), from_cold=False)

    def review(self, estimate: Estimate) -> Estimate:
        """The estimate itself, or a roughly refined one with better verdicts."""
        search = Search(self._measurements, self._frames, self.settings, lambda stage: None)
        start = estimate if self.settings.refinement else search.solve(estimate.accepted())
        best = search.review(start, self._tried)
        from_cold = self._second_opinion_due()
        if from_cold:  # the order of arrival may have led the verdicts astray
            rival = search.from_cold(dict(self._tried))
            best = rival if rival.beats(best) else best
        if np.array_equal(best.estimate.accepted(), estimate.accepted()):
            self._fruitless = min(self._fruitless + bool(self._doubts), _MOST_FRUITLESS)
        else:
            self._fruitless //= 2
        return self._adopt(best, from_cold)

    def renumber(self, new_rows: Ints) -> None:
        """Follow a compaction of the measurements."""
        self._tried.clear()

    def covariance(self, estimate: Estimate, frame: int) -> Floats:
        """A frame's 6-by-6 marginal covariance, on its own axes."""
        return Posterior(estimate, 3 if self.settings.planar else 6, exact=True).marginal(frame)

    def findings(self, estimate: Estimate) -> tuple[Finding, ...]:
        return ()

    def _calibration(self) -> Calibration:
        if self._calibrated and self._calibrated.dof == self._measurements.dof:
            return self._calibrated
        return Calibration(self._measurements.dof, self.settings.rejection_scale)

    def _second_opinion_due(self) -> bool:
        return self.unreviewed and self._rejections > self._rejected_then / 3

    def _adopt(self, outcome: Outcome, from_cold: bool) -> Estimate:
        self._calibrated, self._doubts, self.unreviewed = outcome.calibration, 0, False
        if from_cold:
            left_out = self._measurements.size - len(outcome.estimate.rows)
            self._rejections, self._rejected_then = 0, left_out
        return outcome.estimate
