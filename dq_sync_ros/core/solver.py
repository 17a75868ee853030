"""The least work that keeps the estimate right as measurements come and go."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable

import numpy as np

from dq_sync_ros.core.arrays import Flags, Ints
from dq_sync_ros.core.estimation import dqgpm, georeference, refinement
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.graph import fusion
from dq_sync_ros.core.graph.frames import Frames
from dq_sync_ros.core.graph.measurements import Measurements
from dq_sync_ros.core.kernels import _kernels
from dq_sync_ros.core.rejection import gate, merging
from dq_sync_ros.core.rejection.calibration import Calibration
from dq_sync_ros.core.rejection.outliers import Outcome, Search
from dq_sync_ros.core.settings import Settings

Progress = Callable[[str], None]

_NOTICEABLE = 1e-9  # chi2
# The rotation error of a closure, beyond which the estimate may give it the wrong sign.
_SIGN_IN_DOUBT = 1.0
_SUSPICIOUS_TURN = 0.5  # and beyond which it may have passed only for overstated noise
_PATIENCE, _MOST_IN_VAIN = 4, 40  # so many searches in vain make the next wait for one more doubt
_VERDICT_SETTINGS = ("robust", "trust_odometry", "merge_votes", "rejection_scale")


def silent(stage: str) -> None:
    """The progress callback of those who have none."""


class Solver:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.frames = Frames()
        self.measurements = Measurements(self.frames)
        self.estimate = Estimate(self.measurements, len(self.frames))
        self.mended: Counter[str] = Counter()
        self.pending: list[Ints] = []  # rows that no update has seen
        self._stale = False  # the estimate rests on rows or settings that are gone
        self._rejudge = False  # and so do its verdicts
        self._recheck = False  # a cold start may find a better minimum
        self._unfused = 0  # closures since the last look for crowded pairs
        self._calibrated: Calibration | None = None  # by the last search
        self._unreviewed = False  # verdicts may have changed since the last search
        self._doubts = 0  # reasons to think so
        self._in_vain = 0  # recent searches that changed no verdict
        self._rejections = 0  # by the gate, since the last search from cold
        self._rejected_then = 0
        self._tried: dict[int, int] = {}

    def configure(self, settings: Settings) -> None:
        before, self.settings = self.settings, settings
        self._rejudge |= any(getattr(before, k) != getattr(settings, k) for k in _VERDICT_SETTINGS)
        self._stale |= self._rejudge or before.refinement != settings.refinement

    def add_frames(self, fresh: dict[str, int]) -> None:
        if fresh:
            self.frames.extend(fresh)
            self.estimate.grow(len(self.frames))

    def added(self, rows: Ints) -> None:
        """Place what a trusted edge can place, by one product. The rest waits for `update`."""
        ready = ~self.measurements.position_only[rows]
        if self.settings.robust:
            ready &= self.measurements.trusted(rows, self.settings.trust_odometry)
        if np.count_nonzero(ready) == len(rows):
            waiting = self.estimate.join(rows)
        else:
            waiting = np.sort(np.concatenate([self.estimate.join(rows[ready]), rows[~ready]]))
        if len(waiting):
            self.pending.append(waiting)
            self._unfused += len(waiting)

    @property
    def needs_refinement(self) -> bool:
        estimate = self.estimate
        if self._in_doubt():
            return True
        if estimate.refined or not self.settings.refinement:
            return False
        # Edges never lower the optimum, so the last one is a bound on the present one.
        return estimate.cost > (1 + self.settings.refine_tolerance) * estimate.optimum + _NOTICEABLE

    def update(self) -> None:
        self._tidy()
        if self._stale:
            self._start_over(self.estimate.accepted())
        elif self.pending:
            rows = np.concatenate(self.pending)
            overdue = self._left_out(rows) > 0 and self._in_doubt()
            self._stale = True  # should this fail half way
            if not self._absorb(rows):
                accepted = self.estimate.accepted()
                accepted[rows] = False
                self._start_over(accepted)
            self._stale, self.pending = False, []
            if overdue and self._in_doubt():  # the caller does not refine
                self._review()

    def refine(self) -> None:
        self.update()
        if self.settings.refinement:
            self.estimate.refine()
            if self._recheck:
                rival = self._from_cold(self.estimate.rows)
                rival.refine()
                if rival.cost < 0.999 * self.estimate.cost:
                    self.estimate = rival
        self._recheck = False
        if self._unreviewed:
            self._review()

    def solve(self, progress: Progress) -> None:
        self._tidy()
        self._rejudge = True
        self._start_over(self.estimate.accepted(), progress)
        if self.settings.refinement:
            progress("refining")
            self.estimate.refine(refinement.FINAL)

    @property
    def _effort(self) -> dqgpm.Effort:
        return dqgpm.ROUGH if self.settings.refinement else dqgpm.EXACT

    def _calibration(self) -> Calibration:
        if self._calibrated and self._calibrated.dof == self.measurements.dof:
            return self._calibrated
        return Calibration(self.measurements.dof, self.settings.rejection_scale)

    def _from_cold(self, rows: Ints) -> Estimate:
        return Estimate.from_cold(self.measurements, rows, len(self.frames), self._effort)

    def _absorb(self, rows: Ints) -> bool:
        """Take in new measurements from the present poses. False if that would be unsafe."""
        estimate, measurements = self.estimate, self.measurements
        if measurements.position_only[rows].any() and self._may_turn_the_map(rows):
            return False
        apart = estimate.apart(rows)
        closing = rows
        if apart.any():
            if self.settings.robust and not self._may_join(rows[apart]):
                return False
            closing = estimate.join(rows[np.argsort(~measurements.odometry[rows], kind="stable")])
        if self.settings.robust:
            passed = self._screen(closing, provisional=len(closing) < len(rows))
            if passed is None:
                return False
            closing = closing[passed]
        turn = _kernels.largest_turn(measurements, closing, estimate.poses)
        if self.settings.robust and turn > _SUSPICIOUS_TURN:
            self._doubts, self._unreviewed = self._doubts + 1, True
        if turn > _SIGN_IN_DOUBT:
            if len(closing) > 1:
                return False
            self._recheck = True
        estimate.close(closing, self._effort)
        return True

    def _may_turn_the_map(self, rows: Ints) -> bool:
        """Whether position priors may call for a rotation, which DQGPM would not give them."""
        estimate = self.estimate
        fits = georeference.fit_components(
            self.measurements, estimate.rows, estimate.poses, estimate.dof == 3
        )
        located = rows[self.measurements.position_only[rows]]
        return bool(estimate.apart(located).any()) or any(len(fit.loose) for fit in fits)

    def _may_join(self, rows: Ints) -> bool:
        """Whether edges between components need no vote."""
        needed = merging.votes_needed(self.estimate, self.frames, rows, self.settings.merge_votes)
        return bool((needed == 1).all())

    def _screen(self, rows: Ints, provisional: bool) -> Flags | None:
        """Which new closures pass. None if a failure may be another edge's fault."""
        calibration = self._calibration()
        verdicts = gate.screen(self.estimate, rows, calibration)
        if verdicts is None:
            return None
        rejected = rows[~verdicts.passed]
        if len(rejected):
            if (
                provisional
                or self.measurements.trusted(rejected, self.settings.trust_odometry).any()
            ):
                return None
            self._rejections += len(rejected)
            self._doubts += sum(
                gate.echoes(self.estimate, self.frames, row, calibration.ceiling)
                for row in rejected
            )
        self._doubts += verdicts.close_call
        self._unreviewed |= self._doubts > 0 or self._left_out(rows) + len(rejected) > 0
        return verdicts.passed

    def _left_out(self, new: Ints) -> int:
        """How many measurements the estimate does not rest on, but for the `new` ones."""
        return self.measurements.size - self.estimate.matrix.size - len(new)

    def _in_doubt(self) -> bool:
        # Among many false edges, some look like a reason for doubt by chance.
        return self._doubts > self._in_vain // _PATIENCE or self._second_opinion_due()

    def _second_opinion_due(self) -> bool:
        return self._unreviewed and self._rejections > self._rejected_then / 3

    def _start_over(self, accepted: Flags, progress: Progress = silent) -> None:
        """A new estimate from cold, with verdicts revised from `accepted`."""
        self._stale = True
        progress("initialising")
        search = self.settings.robust and Search(
            self.measurements, self.frames, self.settings, progress
        )
        if search and not search.trusted.all():
            if self._rejudge or np.count_nonzero(accepted & ~search.trusted) == 0:
                self._tried = {}
                self._adopt(search.from_cold(self._tried), from_cold=True)
            else:
                self._adopt(search.review(search.solve(accepted), self._tried), from_cold=False)
        else:
            estimate = self._from_cold(self.measurements.alive())
            # Poses that were refined must not fall back to DQGPM's own answer.
            if self.settings.refinement and self.estimate.optimum > _NOTICEABLE:
                estimate.refine()
            self.estimate, self._doubts, self._unreviewed = estimate, 0, False
        self._stale = self._rejudge = self._recheck = False
        self.pending = []

    def _review(self) -> None:
        search = Search(self.measurements, self.frames, self.settings, silent)
        start = (
            self.estimate if self.settings.refinement else search.solve(self.estimate.accepted())
        )
        best = search.review(start, self._tried)
        from_cold = self._second_opinion_due()
        if from_cold:  # the order of arrival may have led the verdicts astray
            rival = search.from_cold(dict(self._tried))
            best = rival if rival.beats(best) else best
        unchanged = np.array_equal(best.estimate.accepted(), self.estimate.accepted())
        self._in_vain = (
            min(self._in_vain + bool(self._doubts), _MOST_IN_VAIN)
            if unchanged
            else self._in_vain // 2
        )
        self._adopt(best, from_cold)

    def _adopt(self, outcome: Outcome, from_cold: bool) -> None:
        estimate = outcome.estimate
        if self.settings.refinement:
            estimate.refine()
        else:
            estimate = self._from_cold(estimate.rows)
        self.estimate, self._calibrated = estimate, outcome.calibration
        self._doubts, self._unreviewed = 0, False
        if from_cold:
            self._rejections, self._rejected_then = 0, self.measurements.size - len(estimate.rows)

    def _tidy(self) -> None:
        """Fuse crowded pairs, and drop the rows that were removed."""
        measurements, fused = self.measurements, []
        if self._unfused >= max(fusion.CROWDED, measurements.size // 8):
            self._unfused = 0
            fused = [row for old in fusion.crowds(measurements) for row in self._fuse(old)]
        if measurements.removed:
            self._stale, self.pending = True, []
            self.estimate.matrix.append(measurements, np.array(fused, np.intc), self.estimate.poses)
            self.estimate.renumber(measurements.compact())
            self._tried.clear()

    def _fuse(self, rows: Ints) -> Ints:
        """Fuse old measurements of one pair, believed ones apart from the rest.

        Returns the row of the believed ones, if there is one.
        """
        measurements, settings = self.measurements, self.settings
        believed = self.estimate.accepted()[rows] | (not settings.robust)
        believed |= measurements.trusted(rows, settings.trust_odometry)
        others = rows[~believed]
        for group in list(fusion.clusters(measurements, others, self._calibration().ceiling)):
            fusion.fuse(measurements, group)
        # What was rejected and agrees with nothing else cannot be fused, nor kept for ever.
        judged = others < min((new[0] for new in self.pending), default=math.inf)
        strays = others[judged & (measurements.count[others] == 1)]
        if len(strays):
            measurements.remove(strays, fused=True)
            self.mended["old rejected measurement dropped"] += len(strays)
        if np.count_nonzero(believed) < 2:
            return rows[:0]
        return fusion.fuse(measurements, rows[believed])
