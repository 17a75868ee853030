"""The search for the verdicts of least cost.

It starts from what is trusted, and admits first the measurements that are least likely to fit by
chance. Each of those narrows the uncertainty by which the next are judged. Accepted rows and runs
that the rest contradict are evicted, and rejected ones that agree may challenge the outcome.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.estimation import dqgpm, refinement, revision
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.graph.frames import Frames
from dq_sync_ros.core.graph.measurements import Measurements
from dq_sync_ros.core.kernels import _kernels
from dq_sync_ros.core.rejection import events, fixes, markers, merging, odometry, sources, start
from dq_sync_ros.core.rejection.challenges import Challenge, challenges
from dq_sync_ros.core.rejection.model import CEILING, Model
from dq_sync_ros.core.rejection.outcome import Breaks, Outcome
from dq_sync_ros.core.rejection.rounds import STRIKES, SURE, admissions, evictions
from dq_sync_ros.core.rejection.sources import Kind
from dq_sync_ros.core.rejection.tracks import Tracks
from dq_sync_ros.core.settings import Settings

BROKEN = 1e-8  # the gain of a step of odometry at a break
_ROUNDS = 100
_FEW = 0.005  # the share of verdicts that may go on changing for ever, where errors have no gap
_PRUNINGS, _MILD = 4, 10.0  # and the most times its limit, that a row may fail by
_TRIMS = 8
_LOST_CHALLENGES = 8  # that one review may hear in full
_COOLING, _PASSES = 1.5, 3  # the factor by which annealing lowers its limit, and the solves at each


class Search:
    """One search, over the measurements as they stand. It sets their gains."""

    def __init__(
        self,
        measurements: Measurements,
        frames: Frames,
        tracks: Tracks,
        settings: Settings,
        progress: Callable[[str], None],
    ) -> None:
        self._measurements, self._frames, self._tracks = measurements, frames, tracks
        self._settings, self._progress = settings, progress
        self._model = Model(measurements.dof, settings.rejection_scale)
        rows = measurements.usable()
        trusted = measurements.trusted(rows, settings.trust_odometry)
        repeats = rows[trusted & measurements.odometry[rows] & ~measurements.position_only[rows]]
        repeats = repeats[~tracks.is_step(repeats)]
        self.renumbered: dict[int, Ints] = {}
        if len(repeats):
            self.renumbered = odometry.renumbered(measurements, frames, tracks, repeats)
            void = np.concatenate([rows[:0], *self.renumbered.values()])
            doubted = odometry.contested(measurements, tracks, np.setdiff1d(repeats, void))
            trusted, rows = (
                a[~np.isin(rows, void)] for a in (trusted & ~np.isin(rows, doubted), rows)
            )
        self._trusted = rows[trusted]
        self._order = sources.canonical_order(measurements, frames, rows)
        judged = self._order[np.isin(self._order, rows[~trusted])]
        self.traits = traits = sources.describe(measurements, frames, tracks, judged, {})
        self._gains, self.restated = np.ones(measurements.size), dict[int, float]()
        if (located := (traits.kind == Kind.FIXES) & ~traits.oriented).any():
            poses = self._dead_reckoning()
            self.restated = fixes.understatement(measurements, traits.take(located), tracks, poses)
            self.traits = sources.describe(measurements, frames, tracks, judged, self.restated)
        self._gains[judged] = events.gains(self.traits, tracks) / self.traits.restated

    def weigh(self, breaks: Breaks) -> bool:
        """Set the gains. Returns whether that changed any."""
        gains, old = self._gains.copy(), self._measurements.gain[: len(self._gains)]
        gains[list(breaks)] = BROKEN
        changed = not np.array_equal(gains, old)
        old[:] = gains
        return changed

    def solve(self, accepted: Flags, breaks: Breaks) -> Estimate:
        """From cold, with the trusted rows and the judged ones that are `accepted`."""
        self.weigh(breaks)
        rows = np.sort(np.concatenate([self._trusted, self.traits.rows[accepted]]))
        estimate = Estimate.from_cold(self._measurements, rows, len(self._frames), dqgpm.ROUGH)
        estimate.refine(refinement.ROUGH)
        return estimate

    def solve_at(self, estimate: Estimate) -> Estimate:
        """The same verdicts and poses, under the gains as they are now."""
        rows, size = np.concatenate([estimate.rows, estimate.waiting]), len(self._frames)
        return Estimate.from_cold(self._measurements, rows, size, dqgpm.ROUGH, estimate.poses)

    def from_cold(self, tried: dict[int, int]) -> Outcome | Estimate:
        """The best verdicts with no earlier ones to go by; a bare estimate if all is clean."""
        self.weigh({})
        traits, tracks, best = self.traits, self._tracks, None
        everything, gravity = np.ones(len(traits.rows), bool), traits.kind == Kind.GRAVITY
        if not len(traits.rows):
            return self.solve(everything, {})
        hopeful = self._settings.merge_votes == 1
        dense = hopeful and start.well_connected(self._measurements, self._order, tracks)
        poses = self._dead_reckoning()
        if dense or (hopeful and start.plausible(self._measurements, poses, traits, tracks)):
            estimate = self.solve(everything, {})
            misfits = start.misfits(estimate, traits, tracks) / self._model.leniency
            if not start.may_hide(estimate, traits) and (clean := self._prune(estimate, misfits)):
                return clean
            if dense:
                estimate = self._trim(estimate)
                kept = estimate.accepted()[traits.rows]
                if kept.mean() > 0.99 and not estimate.apart(traits.rows).any():
                    return estimate
                best = self.review(estimate, {}, tried)
            elif np.mean(misfits > 1) < 0.01:
                best = self._settle(estimate, {})
            if (
                best
                and not start.torn(best)
                and np.mean(best.rejected) < (0.3 if best.estimate.dense else 0.01)
            ):
                return self._challenge(best, tried)
        self._model = Model(self._model.dof, self._model.leniency)
        grown = self.review(self.solve(gravity, {}), {}, tried)
        return self.keep(best if best and best.beats(grown) else grown)

    def review(
        self, estimate: Estimate, breaks: Breaks, tried: dict[int, int], model: Model | None = None
    ) -> Outcome:
        """The best verdicts that can be reached from an estimate's."""
        self._model = model or self._model
        best = self._challenge(self._settle(estimate, breaks), tried)
        if best.erratic.any():
            rival = self._settle(self._anneal(best), best.breaks)
            best = self.keep(rival if rival.beats(best) else best)
        return best

    def keep(self, outcome: Outcome) -> Outcome:
        """Return to an outcome, after others have been tried."""
        self.weigh(outcome.breaks)
        self._model = outcome.model
        return outcome

    def _dead_reckoning(self) -> Floats:
        size, steps = len(self._frames), self._tracks.steps()[1]
        poses, (root, ring) = np.empty((size, 7)), np.empty((2, size), np.intc)
        _kernels.spanning_forest(self._measurements, steps, poses, root, ring)
        return poses

    def _challenge(self, best: Outcome, tried: dict[int, int]) -> Outcome:
        lost = 0
        for _ in range(_ROUNDS):
            moves = list(markers.moves(best))
            outdated = np.any([np.zeros_like(best.apart), *(old for _, old, _ in moves)], axis=0)
            holder = best
            for explanations in challenges(holder, ~outdated, tried):
                self._progress("reconsidering rejected edges")
                for challenge in explanations:
                    rival = self._hear(challenge, holder)
                    best = self.keep(rival if rival is not holder and rival.beats(best) else best)
                if best is not holder:
                    break
                if (lost := lost + 1) >= _LOST_CHALLENGES:
                    return self._follow_markers(best)
            else:
                break
        return self._follow_markers(best)

    def _follow_markers(self, best: Outcome) -> Outcome:
        accepted = best.accepted
        for _, old, new in markers.moves(best):
            accepted = accepted & ~old | new
        if np.array_equal(accepted, best.accepted):
            return best
        return self.keep(self._hear(Challenge(accepted, best.breaks), best))

    def _hear(self, challenge: Challenge, holder: Outcome) -> Outcome:
        estimate = self.solve(challenge.accepted, challenge.breaks)
        return self._settle(estimate, challenge.breaks, holder)

    def _settle(self, estimate: Estimate, breaks: Breaks, known: Outcome | None = None) -> Outcome:
        """Evict, admit and merge, until nothing would change sides, or it is as `known`."""
        measurements, traits = self._measurements, self.traits
        strikes, calm, last = np.zeros(len(traits.rows), int), 0, np.empty(0, bool)
        for _ in range(_ROUNDS):
            now = Outcome(
                estimate, breaks, traits, self._tracks, self._order, self._model, self.restated
            )
            self._model = now.model
            self._progress(f"judging edges, {np.count_nonzero(now.accepted)} accepted")
            evicted, gross = evictions(now)
            strikes += evicted
            accepted = now.accepted & ~evicted
            if not gross:
                accepted |= admissions(now, strikes)
                eligible = now.apart & (strikes < STRIKES)
                eligible |= now.apart & (strikes < 2 * STRIKES) & ~eligible.any()  # for one map
                if eligible.any():
                    accepted |= merging.elect(
                        now, self._frames, eligible, self._settings.merge_votes
                    )
            limit = BROKEN * CEILING[measurements.dof]
            breaks = {row: votes for row, votes in breaks.items() if now.chi2[row] > limit}
            changed = accepted != now.accepted
            slight = (now.narrow & (np.abs(now.odds) < SURE))[changed].all()
            calm = calm + 1 if slight or changed.sum() < _FEW * now.accepted.sum() else 0
            settled = calm > 2 and not gross and now.narrow[evicted].all()
            stuck = np.array_equal(accepted, last)  # a cold start left rows out, and would again
            if breaks == now.breaks and (settled or stuck or not changed.any()):
                break
            if known and breaks == known.breaks and np.array_equal(accepted, known.accepted):
                return known
            estimate, last = self.solve(accepted, breaks), accepted
        return now

    def _prune(self, estimate: Estimate, misfits: Floats) -> Estimate | None:
        """A clean estimate, if that takes no more than dropping a few rows that just fail."""
        rows, kept = self.traits.rows, np.ones(len(self.traits.rows), bool)
        for _ in range(_PRUNINGS):
            failing = kept & (misfits[: len(rows)] > 1)
            if not failing.any():
                return estimate if (misfits[len(rows) :] <= 1).all() else None
            kept &= ~failing
            if misfits.max() > _MILD or np.mean(~kept) > _FEW or start.noise(estimate) > 1:
                break
            estimate = estimate.copy()
            if not revision.drop(estimate, rows[failing]):
                break
            misfits = start.misfits(estimate, self.traits, self._tracks) / self._model.leniency
        return None

    def _anneal(self, outcome: Outcome) -> Estimate:
        """Accept all of the erratic sources, and lower their limit slowly."""
        rows, erratic = self.traits.rows, outcome.erratic & ~outcome.apart
        own = self.traits.variance(self._measurements)
        final = outcome.model.limits(self.traits.source)[erratic].min()
        accepted, limit = outcome.accepted | erratic, np.inf
        while limit > final:
            for _ in range(_PASSES):
                estimate = self.solve(accepted, outcome.breaks)
                chi2 = _kernels.chi2(self._measurements, rows, estimate.poses) / own
                limit = min(limit, float(np.quantile(chi2[erratic], 0.95)))
                accepted, last = np.where(erratic, chi2 < limit, accepted), accepted
                if np.array_equal(accepted, last):
                    break
            limit /= _COOLING
        return estimate

    def _trim(self, estimate: Estimate) -> Estimate:
        """For a dense graph, drop the worst edges: each is outnumbered, so none can hide."""
        measurements, rows = self._measurements, self.traits.rows
        accepted = np.ones(len(rows), bool)
        ceiling = CEILING[measurements.dof] * self._model.leniency
        for _ in range(_TRIMS):
            chi2 = _kernels.chi2(measurements, rows, estimate.poses)
            fitting = chi2 < max(2 * ceiling, 10 * np.median(chi2[accepted]))
            if np.array_equal(fitting, accepted):
                break
            estimate, accepted = self.solve(fitting, {}), fitting
        return estimate
