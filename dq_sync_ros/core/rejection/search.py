"""The search for the verdicts of least cost.

It starts from what is trusted, and admits first the measurements that are least likely to fit by
chance. Each of those narrows the uncertainty by which the next are judged. Accepted rows and runs
that the rest contradict are evicted, and rejected ones that agree may challenge the outcome.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from dq_sync_ros.core.arrays import Flags, Ints
from dq_sync_ros.core.estimation import dqgpm, refinement
from dq_sync_ros.core.estimation.estimate import Estimate, looks_dense
from dq_sync_ros.core.graph.frames import WORLD, Frames
from dq_sync_ros.core.graph.measurements import Measurements
from dq_sync_ros.core.kernels import _kernels
from dq_sync_ros.core.rejection import events, markers, merging, odometry, sources, start
from dq_sync_ros.core.rejection.challenges import Challenge, challenges
from dq_sync_ros.core.rejection.model import CEILING, Model
from dq_sync_ros.core.rejection.outcome import Breaks, Outcome
from dq_sync_ros.core.rejection.sources import Kind
from dq_sync_ros.core.rejection.tracks import Tracks
from dq_sync_ros.core.settings import Settings

BROKEN = 1e-8  # the gain of a step of odometry at a break
_ROUNDS = 100
_FEW = 0.005  # the share of verdicts that may go on changing for ever, where errors have no gap
_TRIMS = 8
_LOST_CHALLENGES = 8  # that one review may hear in full
_STRIKES = 2  # evictions after which a row stays out, so that the search ends
_HYSTERESIS = 1.0  # the log odds against an accepted row, at which it is evicted
_SURE = 5.0  # the log odds above which a row need not wait for others
_COOLING, _PASSES = 1.5, 3  # the factor by which annealing lowers its limit, and the solves at each
_GROSS = 4.0  # times its limit: a false row strains its true neighbours too, but so much less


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
        self.traits = sources.describe(measurements, frames, tracks, judged)
        self._gains = np.ones(measurements.size)
        self._gains[judged] = events.gains(self.traits, tracks)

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
        estimate = self._from_cold(accepted)
        estimate.refine(refinement.ROUGH)
        return estimate

    def from_cold(self, tried: dict[int, int]) -> Outcome | Estimate:
        """The best verdicts with no earlier ones to go by; a bare estimate if all is clean."""
        self.weigh({})
        traits, tracks, best = self.traits, self._tracks, None
        everything, gravity = np.ones(len(traits.rows), bool), traits.kind == Kind.GRAVITY
        if not len(traits.rows):
            return self.solve(everything, {})
        hopeful = self._settings.merge_votes == 1
        if hopeful and start.plausible(self._from_cold(~everything), traits, tracks):
            estimate = self.solve(everything, {})
            misfits = start.misfits(estimate, traits, tracks) / self._model.leniency
            if (misfits <= 1).all() and not start.may_hide(estimate, traits):
                return estimate
            if looks_dense(self._measurements, self._order, len(self._frames)):
                best = self.review(self._trim(estimate), {}, tried)
            elif np.mean(misfits > 1) < 0.01:
                best = self._settle(estimate, {})
            if best and np.mean(best.rejected) < (0.3 if best.estimate.dense else 0.01):
                return self._challenge(best, tried)
        self._model = Model(self._model.dof, self._model.leniency)
        grown = self.review(self.solve(gravity, {}), {}, tried)
        best = self.keep(best if best and best.beats(grown) else grown)
        if best.erratic.any():
            rival = self._settle(self._anneal(best), best.breaks)
            best = self.keep(rival if rival.beats(best) else best)
        return best

    def review(
        self, estimate: Estimate, breaks: Breaks, tried: dict[int, int], model: Model | None = None
    ) -> Outcome:
        """The best verdicts that can be reached from an estimate's."""
        self._model = model or self._model
        return self._challenge(self._settle(estimate, breaks), tried)

    def keep(self, outcome: Outcome) -> Outcome:
        """Return to an outcome, after others have been tried."""
        self.weigh(outcome.breaks)
        self._model = outcome.model
        return outcome

    def _from_cold(self, accepted: Flags) -> Estimate:
        rows = np.sort(np.concatenate([self._trusted, self.traits.rows[accepted]]))
        return Estimate.from_cold(self._measurements, rows, len(self._frames), dqgpm.ROUGH)

    def _challenge(self, best: Outcome, tried: dict[int, int]) -> Outcome:
        lost = 0
        for _ in range(_ROUNDS):
            moves = list(markers.moves(best))
            outdated = np.any([np.zeros_like(best.apart), *(old for _, old, _ in moves)], axis=0)
            for challenge in challenges(best, ~outdated, tried):
                self._progress("reconsidering rejected edges")
                rival = self._hear(challenge, best)
                if rival is not best and rival.beats(best):
                    best = rival
                    break
                self.keep(best)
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
            now = Outcome(estimate, breaks, traits, self._tracks, self._order, self._model)
            self._model = now.model
            self._progress(f"judging edges, {np.count_nonzero(now.accepted)} accepted")
            evicted, gross = _evictions(now)
            strikes += evicted
            accepted = now.accepted & ~evicted
            if not gross:
                accepted |= _admissions(now, strikes)
                eligible = now.apart & (strikes < _STRIKES)
                eligible |= now.apart & (strikes < 2 * _STRIKES) & ~eligible.any()  # for one map
                if eligible.any():
                    accepted |= merging.elect(
                        now, self._frames, eligible, self._settings.merge_votes
                    )
            limit = BROKEN * CEILING[measurements.dof]
            breaks = {row: votes for row, votes in breaks.items() if now.chi2[row] > limit}
            changed = accepted != now.accepted
            slight = (now.narrow & (np.abs(now.odds) < _SURE))[changed].all()
            calm = calm + 1 if slight or changed.sum() < _FEW * now.accepted.sum() else 0
            # A cold start may leave rows out, and would do so again.
            if breaks == now.breaks and (
                not changed.any() or (calm > 2 and not gross) or np.array_equal(accepted, last)
            ):
                break
            if known and breaks == known.breaks and np.array_equal(accepted, known.accepted):
                return known
            estimate, last = self.solve(accepted, breaks), accepted
        return now

    def _anneal(self, outcome: Outcome) -> Estimate:
        """Accept all of the erratic sources, and lower their limit slowly."""
        rows, erratic = self.traits.rows, outcome.erratic & ~outcome.apart
        final = outcome.model.limits(self.traits.source)[erratic].min()
        accepted, limit = outcome.accepted | erratic, np.inf
        while limit > final:
            for _ in range(_PASSES):
                estimate = self.solve(accepted, outcome.breaks)
                chi2 = _kernels.chi2(self._measurements, rows, estimate.poses) / self._gains[rows]
                limit = min(limit, float(np.quantile(chi2[erratic], 0.95)))
                accepted, last = np.where(erratic, chi2 < limit, accepted), accepted
                if np.array_equal(accepted, last):
                    break
            limit /= _COOLING
        return estimate

    def _trim(self, estimate: Estimate) -> Estimate:
        """For a dense graph, drop the worst edges: each is outnumbered, so none can hide."""
        measurements, rows = self._measurements, self.traits.rows
        accepted, ceiling = (
            np.ones(len(rows), bool),
            CEILING[measurements.dof] * self._model.leniency,
        )
        for _ in range(_TRIMS):
            chi2 = _kernels.chi2(measurements, rows, estimate.poses)
            fitting = chi2 < max(2 * ceiling, 10 * np.median(chi2[accepted]))
            if np.array_equal(fitting, accepted):
                break
            estimate, accepted = self.solve(fitting, {}), fitting
        return estimate


def _evictions(now: Outcome) -> tuple[Flags, bool]:
    """The worst of the accepted rows and runs that fail, and whether they fail grossly."""
    state, runs, limits = now.state, now.runs, now.model.limits(now.traits.source)
    excess = np.where(now.accepted & (now.odds < -_HYSTERESIS), state.statistic / limits, 0)
    for at in np.flatnonzero(now.run_odds[state.held] < -_HYSTERESIS):
        members, statistic = np.flatnonzero(runs.label == state.held[at]), state.run_statistic[at]
        votes, miss = runs.votes[state.held[at]], np.full(len(members), state.run_miss[at])
        if not now.drift_explains(members, votes, statistic, miss):
            excess[members] = np.maximum(excess[members], statistic / limits[members] / votes**2)
    worst = excess.max(initial=0)
    return excess > worst / _GROSS, worst > _GROSS


def _admissions(now: Outcome, strikes: Ints) -> Flags:
    """Of the rejected rows that fit, all that are sure, or failing that the best few."""
    estimate, traits, label = now.estimate, now.traits, now.runs.label
    root = estimate.root[traits.observer]
    untested = (traits.kind == Kind.GRAVITY) & ~estimate.gauge.level[root] & (root != WORLD)
    # Where the map is vague, a row is no better than the member of its run that is best tested.
    odds = np.where(now.narrow, now.odds, np.minimum(now.odds, now.run_odds[label]))
    fitting = np.flatnonzero(now.rejected & (odds > 0) & (strikes < _STRIKES))
    admitted = untested & now.rejected
    if len(fresh := fitting[strikes[fitting] == 0]):
        odds = odds[fresh]
        order = np.argsort(-odds, kind="stable")
        safe = int(np.searchsorted(np.cumsum(expit(-odds[order])), 0.1))  # false ones to expect
        good = np.count_nonzero(odds >= min(_SURE, odds.max() - 2, np.quantile(odds, 0.9)))
        best = order[: max(safe, int(good))]
        # False rows need not be as scattered as the model has them, so stragglers wait a round.
        admitted[fresh[best[odds[best] >= np.median(odds[best]) - _SURE]]] = True
        admitted[fitting[now.narrow[fitting]]] = True
    elif len(fitting):  # they were evicted together, and may contradict each other
        best = fitting[np.lexsort((-odds[fitting], -now.runs.votes[label[fitting]]))[0]]
        pairs = np.full_like(fitting, best), fitting
        scale = now.model.scales(traits.source[fitting])
        near = now.narrow[fitting] | events.agree(traits, now.misses, *pairs, scale)
        admitted[fitting[near]] = True
    return admitted
