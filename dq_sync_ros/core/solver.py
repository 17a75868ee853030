"""The least work that keeps the estimate right as measurements come and go."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Callable

import numpy as np

from dq_sync_ros.core.arrays import Flags, Floats, Ints, surviving, where
from dq_sync_ros.core.certificate.verdict import Certificate, certify
from dq_sync_ros.core.estimation import (
    covariance,
    dqgpm,
    gravity,
    placement,
    refinement,
    revision,
    sparse,
)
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
_SIGN_IN_DOUBT = 1.5
# The flops of a Gauss-Newton step that an update may take: some 10 ms, or less than a refinement.
_QUICK, _QUICK_A_ROW = 5e7, 2e3
_FEW = 4  # closures, such as one keyframe brings
_BULK = 1000  # closures, from which so many at once may be a dense graph
_UPHEAVAL = 0.1  # the share of chi2 by which a removal may change it, before all is solved anew
_PIECE, _QUEUE = 16, 0.02  # rows, and their share of those accepted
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
        self.deferred: list[Ints] = []  # rows that wait for a cold start
        self._stale = False  # the estimate rests on rows or settings that are gone
        self._rejudge = False  # and so do its verdicts
        self._recheck = False  # a cold start may find a better minimum
        self._unfused = 0  # closures since the last look for crowded pairs
        self.judge = Judge(self.measurements, self.frames, settings)
        sparse.cholmod()  # it takes a moment to load, which no step should wait for

    def copy(self) -> Solver:
        twin = copy.copy(self)
        twin.frames = self.frames.copy()
        twin.measurements = self.measurements.twin(twin.frames)
        twin.estimate = self.estimate.copy(twin.measurements)
        twin.mended, twin.pending = self.mended.copy(), self.pending.copy()
        twin.deferred = self.deferred.copy()
        parts = "settings", "frames", "measurements", "estimate"
        copied = {id(getattr(self, name)): getattr(twin, name) for name in parts}
        twin.judge = copy.deepcopy(self.judge, copied)
        return twin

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
        self._queue(waiting)

    def add_plain(self, edge: _kernels.PlainEdge, fresh: dict[str, int]) -> bool:
        """All of adding one ordinary edge. Returns whether it was new."""
        measurements, settings, row = self.measurements, self.settings, self.measurements.size
        self.add_frames(fresh)
        if new := measurements.add_plain(edge):
            rows = np.array([row], np.intc)
            ready = not settings.robust or measurements.trusted(row, settings.trust_odometry)
            self._queue(self.estimate.join(rows) if ready else rows)
        return new

    def overrule(self, rows: Ints, ruling: int) -> None:
        if (self.measurements.ruling[rows] != ruling).any():
            self.measurements.ruling[rows] = ruling
            self._stale = self._rejudge = True

    @property
    def up_to_date(self) -> bool:
        """Whether an update would have nothing to do."""
        news = self.pending or self.measurements.withdrawn
        return not (news or self._stale or self.measurements.partial)

    @property
    def needs_refinement(self) -> bool:
        return self._stale or self.judge.in_doubt or self._drifted()

    def update(self, defer: bool = False) -> None:
        """With `defer`, what would take a cold start or a review is left for a later call."""
        overdue = bool(self.pending) and self.judge.in_doubt and self._any_left_out()
        self._fuse_crowds()
        if defer or not self._stale:
            stale, self._stale = self._stale, True  # should this fail half way
            sound = self._withdraw()
            if defer or sound:
                sound &= self._take_pending(defer)
            self._stale = stale or not sound or self._outdated()
        if self._stale:
            if not defer:
                self._start_over()
        elif overdue and not defer and self.judge.in_doubt:  # the caller does not refine
            self._review(hasty=True)
        elif 8 * self.measurements.removed > self.measurements.size:
            self._compact()

    def refine(self) -> None:
        self.update()
        # A refinement that was asked for is part of a stream. Any other may be the last.
        hasty = self.needs_refinement
        review = self.judge.due if hasty else self.judge.unreviewed
        if self.settings.refinement and (self._recheck or not review):
            revision.refine(self.estimate)
            if self._recheck:
                rival = self._from_cold(np.concatenate([self.estimate.rows, self.estimate.waiting]))
                rival.refine()
                if rival.cost < 0.999 * self.estimate.cost:
                    self.estimate = rival
        self._recheck = False
        if review:
            self._review(hasty and not self.judge.disturbed)

    def solve(self, progress: Progress) -> None:
        self._fuse_crowds()
        self._rejudge = True
        self._start_over(progress)
        if self.settings.refinement:
            progress("refining")
            self.estimate.refine(refinement.FINAL)

    def certify(self, poses: Floats | None, improve: bool) -> Certificate:
        if self.pending or self.measurements.withdrawn or self._stale:
            return Certificate.declined("the graph has changed since the last update()")
        if poses is not None:
            return certify(self.estimate.at(poses))[0]
        certificate, self.estimate = certify(self.estimate, improve and self.settings.refinement)
        return certificate

    def covariance(self, frame: int) -> Floats:
        """A frame's 6-by-6 marginal covariance, on its own axes."""
        if self.settings.robust:
            self.judge.follow()
        return covariance.of_frame(self.estimate, frame, 3 if self.settings.planar else 6)

    def warm_start(self, accepted: Flags, poses: Floats | None) -> None:
        """Take verdicts on the rows that stand, and the frames' poses if they are known."""
        self._compact()
        measurements = self.measurements
        accepted = accepted | (measurements.ruling[: measurements.size] > 0)
        rows = where(accepted | (not self.settings.robust))
        self.estimate = Estimate.from_cold(
            measurements, rows, len(self.frames), self._effort, poses
        )
        if self.settings.robust:
            self.judge.resume(self.estimate)
        self._start_afresh()

    @property
    def _effort(self) -> dqgpm.Effort:
        return dqgpm.ROUGH if self.settings.refinement else dqgpm.EXACT

    def _from_cold(self, rows: Ints) -> Estimate:
        return Estimate.from_cold(self.measurements, rows, len(self.frames), self._effort)

    def _drifted(self) -> bool:
        estimate = self.estimate
        if not self.settings.refinement or estimate.tolerance <= refinement.ONLINE.tolerance:
            return False
        most = (1 + self.settings.refine_tolerance) * estimate.optimum + _NOTICEABLE
        return estimate.strained or estimate.cost > most

    def _queue(self, rows: Ints) -> None:
        if len(rows):
            self.pending.append(rows)
            self._unfused += len(rows)

    def _outdated(self) -> bool:
        return self.measurements.partial and placement.outdated(self.estimate)

    def _withdraw(self) -> bool:
        """Let go of the rows that were removed or replaced. False if that takes a cold start."""
        measurements, estimate = self.measurements, self.estimate
        if not measurements.withdrawn:
            return True
        gone, measurements.withdrawn = np.concatenate(measurements.withdrawn), []
        if measurements.ruling[gone].any():  # which a new value inherits
            return False
        estimate.waiting = estimate.waiting[measurements.count[estimate.waiting] > 0]
        new = np.concatenate([revision.NO_ROWS, *self.pending])
        new = new[measurements.count[new] > 0]
        self.pending = [new] if len(new) else []
        if len(gone := gone[estimate.accepted(gone)]):
            if not self.settings.refinement or 2 * len(gone) > estimate.matrix.size:
                return False
            # What needs no verdict goes in at once, as the old row may have been the only path.
            instead = measurements.replacing(new, gone)
            if self.settings.robust:
                instead &= measurements.trusted(new, self.settings.trust_odometry)
            before = estimate.cost
            if not revision.drop(estimate, gone, new[instead]):
                return False
            self.pending = [] if instead.all() else [new[~instead]]
            if self.settings.robust and (self._any_left_out() or self.judge.has_weights):
                self.judge.disturbed = True
                if (measurements.trust[gone] > 0).any() and not instead.any():
                    return False  # a row that was stated to be true may have forced the verdicts
            change, least = abs(estimate.cost - before), min(estimate.cost, before)
            estimate.strained |= change > _UPHEAVAL * least + _NOTICEABLE
            return not estimate.strained
        return True

    def _take_pending(self, defer: bool) -> bool:
        if not self.pending:
            return True
        rows = self.pending[0] if len(self.pending) == 1 else np.concatenate(self.pending)
        self.pending = []
        # A queue that is small beside the map goes in as it would have come, with no search.
        size = _PIECE if _QUEUE * self.estimate.matrix.size > len(rows) else len(rows)
        for start in range(0, len(rows), size or 1):
            self.deferred.append(rows[start:])  # should this fail half way
            if not self._absorb(rows[start : start + size], defer):
                return False
            self.deferred.pop()
        return True

    def _absorb(self, rows: Ints, defer: bool) -> bool:
        """Take in new measurements from the present poses. False if that would be unsafe."""
        estimate, measurements = self.estimate, self.measurements
        apart = estimate.apart(rows)
        closing, provisional = rows, False
        if np.count_nonzero(apart):
            joining = rows[apart & ~measurements.position_only[rows]]
            provisional = len(joining) > 0
            if self.settings.robust and not self.judge.may_join(estimate, joining):
                return False
            closing = estimate.join(rows[np.argsort(~measurements.odometry[rows], kind="stable")])
            apart = estimate.apart(closing)
            if not placement.wait(estimate, closing[apart]):
                return False
            closing = closing[~apart]
        if len(closing) > max(_BULK, estimate.cycles):
            return False
        if estimate.gauge.askew:
            closing = closing[~gravity.gives_way(estimate, closing)]
        if measurements.partial and placement.upset_by(estimate, closing):
            self._rejudge |= not measurements.position_only[closing].all()
            return False
        if self.settings.robust:
            passed = self.judge.gate(estimate, closing, provisional)
            if passed is None:
                return False
            closing = closing[passed]
        turn = _kernels.largest_turn(measurements, closing, estimate.poses)
        if turn > _SIGN_IN_DOUBT:
            if len(closing) > _FEW:
                return False
            self._recheck = True
        if not self.settings.refinement:
            estimate.close(closing, dqgpm.EXACT)
        elif len(closing):
            flops = max(_QUICK, 0 if defer else _QUICK_A_ROW * estimate.matrix.size)
            revision.accept(estimate, closing, self.settings.refine_tolerance, flops)
            if self._drifted() and not (self._recheck or self.judge.in_doubt):
                revision.renew_bound(estimate, closing)
        return True

    def _any_left_out(self) -> bool:
        """Whether the estimate leaves out any measurement that an update has seen."""
        seen = self.measurements.size - self.measurements.removed - sum(map(len, self.pending))
        return seen > self.estimate.matrix.size

    def _start_over(self, progress: Progress = silent) -> None:
        """A new estimate from cold, with revised verdicts."""
        self._stale = True
        self._compact()
        accepted = self.estimate.accepted()
        for rows in self.deferred:
            accepted[rows] = False
        progress("initialising")
        if self.settings.robust:
            # While positions leave a heading open, none of them can be heard to first order.
            turning = any(each.heading for each in self.estimate.gauge.loose)
            judged = not (self._rejudge or turning) and self._any_judged(accepted)
            self._adopt(self.judge.review(accepted if judged else None, progress, judged))
        else:
            self.judge.forget()
            estimate = self._from_cold(self.measurements.usable())
            # Poses that were refined must not fall back to DQGPM's own answer.
            refined = self.estimate.optimum > _NOTICEABLE or self.estimate.strained
            if self.settings.refinement and refined:
                estimate.refine()
            self.estimate = estimate
        self._start_afresh()

    def _any_judged(self, accepted: Flags) -> bool:
        return not self.measurements.trusted(where(accepted), self.settings.trust_odometry).all()

    def _start_afresh(self) -> None:
        self._stale = self._rejudge = self._recheck = False
        self.pending, self.deferred = [], []

    def _review(self, hasty: bool) -> None:
        self._compact()
        self._adopt(self.judge.review(self.estimate, silent, hasty))

    def _adopt(self, estimate: Estimate) -> None:
        if self.settings.refinement:
            estimate.refine()
        else:
            estimate = self._from_cold(np.concatenate([estimate.rows, estimate.waiting]))
        self.estimate = estimate

    def _compact(self) -> None:
        """Drop the rows that were removed."""
        if self.measurements.removed:
            new_rows = self.measurements.compact()
            self.estimate.renumber(new_rows)
            self.judge.renumber(new_rows)
            self.pending = [surviving(rows, new_rows) for rows in self.pending]
            self.deferred = [surviving(rows, new_rows) for rows in self.deferred]

    def _fuse_crowds(self) -> None:
        measurements, settings, estimate = self.measurements, self.settings, self.estimate
        if self._unfused < max(fusion.CROWDED, measurements.size // 8):
            return
        self._unfused, removed = 0, measurements.removed
        unjudged = [rows.min() for rows in self.pending + self.deferred if len(rows)]
        for old in fusion.crowds(measurements):
            accepted = estimate.accepted(old) | (not settings.robust)
            accepted |= measurements.trusted(old, settings.trust_odometry)
            judged = min(unjudged, default=measurements.size)
            if strays := fusion.thin(measurements, old[~accepted], self.judge.limit, judged):
                self.mended["old rejected measurement dropped"] += strays
            if np.count_nonzero(accepted) > 1:
                fused = fusion.fuse(measurements, old[accepted])
                estimate.matrix.append(measurements, fused, estimate.poses)
        self._stale |= measurements.removed > removed
