"""The least work that keeps the estimate right as measurements come and go."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable

import numpy as np

from dq_sync_ros.core.arrays import Flags, Ints
from dq_sync_ros.core.estimation import dqgpm, placement, refinement
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.graph import fusion
from dq_sync_ros.core.graph.frames import Frames
from dq_sync_ros.core.graph.measurements import Measurements
from dq_sync_ros.core.kernels import _kernels
from dq_sync_ros.core.rejection.judge import Judge
from dq_sync_ros.core.settings import Settings

Progress = Callable[[str], None]

_NOTICEABLE = 1e-9  # chi2
# The rotation error of a closure, beyond which the estimate may give it the wrong sign.
_SIGN_IN_DOUBT = 1.0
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
        self.judge = Judge(self.measurements, self.frames, settings)

    def configure(self, settings: Settings) -> None:
        before, self.settings = self.settings, settings
        self.judge.settings = settings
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

    def overrule(self, rows: Ints, ruling: int) -> None:
        if (self.measurements.ruling[rows] != ruling).any():
            self.measurements.ruling[rows] = ruling
            self._stale = self._rejudge = True

    @property
    def needs_refinement(self) -> bool:
        estimate = self.estimate
        if self.judge.in_doubt:
            return True
        if estimate.refined or not self.settings.refinement:
            return False
        # Edges never lower the optimum, so the last one is a bound on the present one.
        return estimate.cost > (1 + self.settings.refine_tolerance) * estimate.optimum + _NOTICEABLE

    def update(self) -> None:
        self._tidy()
        if self._stale or placement.outdated(self.estimate):
            self._start_over(self.estimate.accepted())
        elif self.pending:
            rows = np.concatenate(self.pending)
            overdue = self._left_out(rows) > 0 and self.judge.in_doubt
            self._stale = True  # should this fail half way
            if not self._absorb(rows) or placement.outdated(self.estimate):
                accepted = self.estimate.accepted()
                accepted[rows] = False
                self._start_over(accepted)
            self._stale, self.pending = False, []
            if overdue and self.judge.in_doubt:  # the caller does not refine
                self._adopt(self.judge.review(self.estimate))

    def refine(self) -> None:
        self.update()
        if self.settings.refinement:
            self.estimate.refine()
            if self._recheck:
                rival = self._from_cold(np.concatenate([self.estimate.rows, self.estimate.waiting]))
                rival.refine()
                if rival.cost < 0.999 * self.estimate.cost:
                    self.estimate = rival
        self._recheck = False
        if self.judge.unreviewed:
            self._adopt(self.judge.review(self.estimate))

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

    def _from_cold(self, rows: Ints) -> Estimate:
        return Estimate.from_cold(self.measurements, rows, len(self.frames), self._effort)

    def _absorb(self, rows: Ints) -> bool:
        """Take in new measurements from the present poses. False if that would be unsafe."""
        estimate, measurements = self.estimate, self.measurements
        apart = estimate.apart(rows)
        closing, provisional = rows, False
        if apart.any():
            joining = rows[apart & ~measurements.position_only[rows]]
            provisional = len(joining) > 0
            if self.settings.robust and not self.judge.may_join(estimate, joining):
                return False
            closing = estimate.join(rows[np.argsort(~measurements.odometry[rows], kind="stable")])
            apart = estimate.apart(closing)
            if not placement.wait(estimate, closing[apart]):
                return False
            closing = closing[~apart]
        if placement.upset_by(estimate, closing):
            self._rejudge |= not measurements.position_only[closing].all()
            return False
        if self.settings.robust:
            passed = self.judge.screen(estimate, closing, provisional)
            if passed is None:
                return False
            closing = closing[passed]
        turn = _kernels.largest_turn(measurements, closing, estimate.poses)
        if turn > _SIGN_IN_DOUBT:
            if len(closing) > 1:
                return False
            self._recheck = True
        estimate.close(closing, self._effort)
        return True

    def _left_out(self, new: Ints) -> int:
        """How many measurements the estimate does not rest on, but for the `new` ones."""
        return self.measurements.size - self.estimate.matrix.size - len(new)

    def _start_over(self, accepted: Flags, progress: Progress = silent) -> None:
        """A new estimate from cold, with verdicts revised from `accepted`."""
        self._stale = True
        progress("initialising")
        if judged := self.judge.search(None if self._rejudge else accepted, progress):
            self._adopt(judged)
        else:
            estimate = self._from_cold(self.measurements.usable())
            # Poses that were refined must not fall back to DQGPM's own answer.
            if self.settings.refinement and self.estimate.optimum > _NOTICEABLE:
                estimate.refine()
            self.estimate = estimate
        self._stale = self._rejudge = self._recheck = False
        self.pending = []

    def _adopt(self, estimate: Estimate) -> None:
        if self.settings.refinement:
            estimate.refine()
        else:
            estimate = self._from_cold(np.concatenate([estimate.rows, estimate.waiting]))
        self.estimate = estimate

    def _tidy(self) -> None:
        """Fuse crowded pairs, and drop the rows that were removed."""
        measurements, fused = self.measurements, []
        if self._unfused >= max(fusion.CROWDED, measurements.size // 8):
            self._unfused = 0
            fused = [row for old in fusion.crowds(measurements) for row in self._fuse(old)]
        if measurements.removed:
            self._stale, self.pending = True, []
            self.estimate.matrix.append(measurements, np.array(fused, np.intc), self.estimate.poses)
            new_rows = measurements.compact()
            self.estimate.renumber(new_rows)
            self.judge.renumber(new_rows)

    def _fuse(self, rows: Ints) -> Ints:
        """Fuse old measurements of one pair, believed ones apart from the rest.

        Returns the row of the believed ones, if there is one.
        """
        measurements, settings = self.measurements, self.settings
        believed = self.estimate.accepted()[rows] | (not settings.robust)
        believed |= measurements.trusted(rows, settings.trust_odometry)
        others = rows[~believed]
        for group in list(fusion.clusters(measurements, others, self.judge.limit)):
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
