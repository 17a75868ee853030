"""The search for the set of measurements to believe.

It starts from what is trusted and admits first the edges that are least likely to fit by chance.
Each of those narrows the uncertainty by which the next are judged. An accepted edge that the rest
contradict is evicted, and rejected edges that agree with each other may challenge accepted ones.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from dq_sync_ros.core.arrays import Flags, Ints, where
from dq_sync_ros.core.estimation import dqgpm, refinement
from dq_sync_ros.core.estimation.estimate import Estimate, looks_dense
from dq_sync_ros.core.graph.frames import Frames
from dq_sync_ros.core.graph.measurements import Measurements
from dq_sync_ros.core.kernels import _kernels
from dq_sync_ros.core.rejection import agreement, merging
from dq_sync_ros.core.rejection.assessment import Assessment
from dq_sync_ros.core.rejection.calibration import Calibration, aligned, calibrate, gaps, near
from dq_sync_ros.core.rejection.challenges import challenges
from dq_sync_ros.core.settings import Settings

_ROUNDS = 100
_TRIMS = 8
_TRIALS = 12  # challenges that one review may hear in full
_STRIKES = 2  # evictions after which an edge stays out, so that the search ends
_HYSTERESIS = 1.2  # by which an accepted edge may exceed its limit
_SURE = 5.0  # the log odds of being true, above which an edge need not wait for others


class Outcome(NamedTuple):
    estimate: Estimate
    calibration: Calibration
    state: Assessment | None  # None where no edge needed a closer look

    def beats(self, holder: Outcome) -> bool:
        """Whether chi2 is lower here, when each rejected measurement costs its limit."""
        ours, theirs, ceiling = self.state, holder.state, holder.calibration.ceiling
        if ours is None or theirs is None:
            return theirs is not None
        gained = (ours.accepted.astype(int) - theirs.accepted) * ours.counts
        limits = holder.calibration.limits(ours.own, np.minimum(ours.widening, theirs.widening))
        # On a draw the map stays as it is.
        margin = 0 if gained.sum() > 0 else 1e-3 * holder.estimate.cost + ceiling / 4
        return bool(self.estimate.cost - (gained * limits).sum() < holder.estimate.cost - margin)


class Search:
    """One search, over the measurements as they stand."""

    def __init__(
        self,
        measurements: Measurements,
        frames: Frames,
        settings: Settings,
        progress: Callable[[str], None],
    ) -> None:
        self._measurements, self._frames, self._settings = measurements, frames, settings
        self._progress = progress
        self.trusted = measurements.trusted(slice(measurements.size), settings.trust_odometry)
        self.trusted[agreement.contested_odometry(measurements, self.trusted, len(frames))] = False
        self._rows = where(~self.trusted)

    def solve(self, accepted: Flags) -> Estimate:
        rows = where(accepted | self.trusted)
        estimate = Estimate.from_cold(self._measurements, rows, len(self._frames), dqgpm.ROUGH)
        estimate.refine(refinement.ROUGH)
        return estimate

    def from_cold(self, tried: dict[int, int]) -> Outcome:
        """The best verdicts that can be reached with no earlier ones to go by."""
        dense = self._trim(tried)
        if dense and dense.calibration.false < 0.3 * len(self._rows):
            return dense
        grown = self.review(self.solve(self.trusted), tried)
        return dense if dense and dense.beats(grown) else grown

    def review(self, estimate: Estimate, tried: dict[int, int]) -> Outcome:
        """The best verdicts that can be reached from an estimate's."""
        best = self._settle(estimate)
        best = self._if_noise_is_understated(best) or best
        rivals = None
        for _ in range(_TRIALS):
            assert best.state is not None
            rivals = rivals or challenges(best.state, best.calibration, self._frames, tried)
            if (accepted := next(rivals, None)) is None:
                break
            self._progress("reconsidering rejected edges")
            rival = self._settle(self.solve(accepted), best)
            if rival.beats(best):
                best, rivals = rival, None
        return best

    def _settle(self, estimate: Estimate, known: Outcome | None = None) -> Outcome:
        """Evict, admit and merge, until no single edge would change sides, or it is as `known`."""
        strikes, calm = np.zeros(len(self._rows), int), 0
        for _ in range(_ROUNDS):
            state = Assessment(estimate, self._rows)
            calibration = calibrate(state, self._settings.rejection_scale)
            self._progress(f"judging edges, {np.count_nonzero(state.accepted)} accepted")
            excess = state.statistic / calibration.limits(state.own, state.widening)
            # A false edge strains its true neighbours too, but less than itself.
            worst = excess[state.accepted].max(initial=0)
            evicted = state.accepted & (excess >= max(_HYSTERESIS, worst / 4))
            strikes += evicted
            accepted = estimate.accepted()
            accepted[self._rows[evicted]] = False
            if worst < 4:
                allowed = ~state.accepted & (strikes < _STRIKES)
                fitting = allowed & (excess < 1)
                wary = _wary(state, calibration, fitting)
                if wary.clean and 200 * strikes.sum() <= wary.others:
                    accepted[self._rows[fitting]] = True
                else:
                    accepted[_best_first(state, wary, fitting)] = True
                accepted[self._merges(state, calibration, allowed & state.apart)] = True
            changed = accepted[self._rows] != state.accepted
            immaterial = state.narrow & (excess > 0.25) & (excess < 2)
            calm = calm + 1 if immaterial[changed].all() else 0
            if not changed.any() or calm > 2:
                break
            if known and np.array_equal(accepted, known.estimate.accepted()):
                return known
            estimate = self.solve(accepted)
        return Outcome(state.estimate, calibration, state)

    def _merges(self, state: Assessment, calibration: Calibration, apart: Flags) -> Ints:
        if not apart.any():
            return self._rows[:0]
        votes = self._settings.merge_votes
        return merging.elect(state, self._frames, self._rows[apart], votes, calibration)

    def _trim(self, tried: dict[int, int]) -> Outcome | None:
        """For a dense graph, start from all edges: each is outnumbered, so none can hide."""
        measurements, settings = self._measurements, self._settings
        everything, frames = measurements.alive(), len(self._frames)
        if settings.merge_votes > 1 or len(everything) < 4 * frames:
            return None
        if measurements.position_only[everything].any():
            return None
        if not looks_dense(measurements, everything, frames) or self._tangled_trajectory():
            return None
        calibration = Calibration(measurements.dof, settings.rejection_scale)
        accepted = np.ones(measurements.size, bool)
        for _ in range(_TRIMS):
            estimate = self.solve(accepted)
            chi2 = _kernels.chi2(measurements, self._rows, estimate.poses)
            fitting = chi2 < max(
                2 * calibration.ceiling, 10 * np.median(chi2[accepted[self._rows]])
            )
            if np.array_equal(fitting, accepted[self._rows]):
                if fitting.mean() > 0.99 and not estimate.apart(self._rows).any():
                    return Outcome(estimate, calibration, None)
                break
            accepted[self._rows] = fitting
        return self.review(estimate, tried)

    def _tangled_trajectory(self) -> bool:
        """Whether the graph looks dense only for its false closures, which no fit can satisfy."""
        measurements, frames = self._measurements, len(self._frames)
        if np.count_nonzero(self.trusted) < frames / 2:
            return False
        fit = Estimate.from_cold(measurements, measurements.alive(), frames, dqgpm.ROUGH)
        return bool(aligned(gaps(fit, self._rows)).mean() < 0.9)

    def _if_noise_is_understated(self, outcome: Outcome) -> Outcome | None:
        """Start again from all edges, if nearly all were rejected and yet they fit each other.

        It takes many closures to tell: a few false ones can always be made to fit.
        """
        measurements, frames = self._measurements, len(self._frames)
        if outcome.calibration.false < max(frames / 2, 20 * outcome.calibration.others, 25):
            return None
        everything = Estimate.from_cold(measurements, measurements.alive(), frames, dqgpm.ROUGH)
        if near(everything, self._rows).mean() < 0.8:
            return None
        everything.refine(refinement.ROUGH)
        return self._settle(everything)


def _wary(state: Assessment, calibration: Calibration, fitting: Flags) -> Calibration:
    """Count as false the edges that fit only because the estimate is too vague to refute them."""
    evidence = calibration.evidence(state.statistic, state.own + state.widening)
    unproven = int(np.count_nonzero(fitting & ~state.narrow & (evidence < 0)))
    unproven = min(unproven, calibration.others)  # some may count as false already
    return replace(
        calibration, false=calibration.false + unproven, others=calibration.others - unproven
    )


def _best_first(state: Assessment, calibration: Calibration, fitting: Flags) -> Ints:
    """Of the edges that fit, all that are sure, or failing that the best few."""
    if not fitting.any():
        return state.rows[:0]
    spread = state.own[fitting] + state.widening[fitting]
    odds = calibration.evidence(state.statistic[fitting], spread) - calibration.log_odds
    order = np.argsort(-odds, kind="stable")
    safe = int(np.searchsorted(np.cumsum(expit(-odds[order])), 0.1))  # false ones to be expected
    good = np.count_nonzero(odds >= min(_SURE, odds.max() - 2, np.quantile(odds, 0.9)))
    best = order[: max(safe, int(good))]
    # False edges need not be as scattered as the model has them, so stragglers wait a round.
    return state.rows[fitting][best[odds[best] >= np.median(odds[best]) - _SURE]]
