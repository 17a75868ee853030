"""The search for the set of measurements to believe.

It starts from what is trusted and admits first the edges that are least likely to fit by chance.
Each of those narrows the uncertainty by which the next are judged. An accepted edge that the rest
contradict is evicted, and rejected edges that agree with each other may challenge accepted ones.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from dq_sync_ros.core import agreement, dqgpm, merging, thresholds
from dq_sync_ros.core.arrays import Flags, Ints, where
from dq_sync_ros.core.assessment import Assessment
from dq_sync_ros.core.estimate import Estimate
from dq_sync_ros.core.frames import Frames
from dq_sync_ros.core.measurements import Measurements
from dq_sync_ros.core.settings import Settings

_ROUNDS = 100
_TRIALS = 12  # full solves that one review may spend on challenges
_STRIKES = 2  # evictions after which an edge stays out, so that the search ends
_SURE = np.log(1e-3)  # the odds of fitting by chance, below which an edge need not wait
_ROUGHLY = 1e-4  # the tolerance of the refinements along the way
_NONLINEAR = 0.25  # radians of uncertainty, beyond which only a full solve can judge an edge
_MOST_SUSPECTS = 60


class Search:
    """One search, over the measurements as they stand."""

    def __init__(
        self,
        measurements: Measurements,
        frames: Frames,
        settings: Settings,
        progress: Callable[[str], None] | None = None,
    ) -> None:
        self._measurements, self._frames, self._settings = measurements, frames, settings
        self._progress = progress or (lambda stage: None)
        self.trusted = measurements.trusted(slice(measurements.size), settings.trust_odometry)
        self._rows = where(~self.trusted)
        self._dof = 3 if measurements.planar[: measurements.size].all() else 6
        self.limit = thresholds.stated(self._dof, settings)

    @property
    def noise_factor(self) -> float:
        return self.limit / thresholds.stated(self._dof, self._settings)

    def solve(self, accepted: Flags) -> Estimate:
        rows = where(accepted | self.trusted)
        estimate = Estimate.from_cold(self._measurements, rows, len(self._frames), dqgpm.ROUGH)
        estimate.refine(_ROUGHLY)
        return estimate

    def review(self, estimate: Estimate, tried: dict[int, int]) -> Estimate:
        """An estimate with better verdicts, or the same one.

        `tried` remembers, by digest, the size of the group in which an edge last lost a challenge.
        """
        if len(self._rows) == 0:
            return estimate
        state, trials = self._settle(estimate), 0
        while trials < _TRIALS:
            for accepted in self._challenges(state, tried):
                self._progress("reconsidering rejected edges")
                limit, trials = self.limit, trials + 1
                rival = self._settle(self.solve(accepted))
                if self.prefers(rival.estimate, state.estimate):
                    state = rival
                    break
                self.limit = limit
                if trials == _TRIALS:
                    break
            else:
                break
        return state.estimate

    def prefers(self, rival: Estimate, holder: Estimate) -> bool:
        """Whether `rival` has the lower chi2, when each rejected measurement costs the limit."""
        count = self._measurements.count
        gained = int(count[rival.rows].sum() - count[holder.rows].sum())
        margin = 1e-3 * holder.cost + self.limit / 4
        return rival.cost - self.limit * gained < holder.cost - (margin if gained == 0 else 0)

    def _settle(self, estimate: Estimate) -> Assessment:
        """Evict, admit and merge, until no single edge would change sides."""
        strikes = np.zeros(len(self._rows), int)
        for _ in range(_ROUNDS):
            state = Assessment(estimate, self._rows, self._dof)
            self.limit = thresholds.calibrated(state, self._settings)
            self._progress(f"judging edges, {np.count_nonzero(state.accepted)} accepted")
            accepted = estimate.accepted()
            # A false edge strains its true neighbours too, but less than itself.
            worst = state.statistic[state.accepted].max(initial=0)
            evicted = state.accepted & (state.statistic > max(1.2 * self.limit, worst / 4))
            accepted[self._rows[evicted]] = False
            strikes += evicted
            if worst < 4 * self.limit:
                accepted[self._admissions(state, ~state.accepted & (strikes < _STRIKES))] = True
            if np.array_equal(accepted[self._rows], state.accepted):
                break
            estimate = self.solve(accepted)
        return state

    def _admissions(self, state: Assessment, allowed: Flags) -> Ints:
        fitting = np.flatnonzero(allowed & (state.statistic < self.limit))
        chance = state.chance(fitting)
        sure = self._rows[fitting[chance < _SURE]]
        if len(sure) > len(fitting) // 2 and len(sure) > 10:
            return self._rows[fitting[chance < max(_SURE, np.median(chance) + 8)]]
        apart = self._rows[allowed & state.apart]
        if len(sure) == 0 and len(fitting):
            sure = self._rows[fitting[chance <= max(chance.min() + 3, np.quantile(chance, 0.1))]]
        if len(apart):
            votes = self._settings.merge_votes
            return np.union1d(sure, merging.elect(state, self._frames, apart, votes, self.limit))
        return sure

    def _challenges(self, state: Assessment, tried: dict[int, int]) -> Iterator[Flags]:
        """Sets of measurements to start over from, each led by a rejected one."""
        measurements = self._measurements
        for group, nonlinear in self._dissenters(state):
            votes = int(measurements.count[group].sum())
            digests = measurements.digest[group].tolist()
            if votes <= 1.2 * max(tried.get(digest, 0) for digest in digests):
                continue
            tried.update(dict.fromkeys(digests, votes))
            suspects = self._rows[:0]
            if votes > 1:  # to win, it must displace fewer than itself
                strain = state.strain(group[0])
                most = np.argsort(-strain)[: min(2 * votes + 2, _MOST_SUSPECTS)]
                suspects = self._rows[most[strain[most] > 0]]
            if nonlinear or state.posterior.cost_of_adding(group[0], suspects) < 3 * self.limit:
                accepted = state.estimate.accepted()
                accepted[suspects] = False
                accepted[group if measurements.position_only[group[0]] else group[0]] = True
                yield accepted

    def _dissenters(self, state: Assessment) -> Iterator[tuple[Ints, bool]]:
        """Groups of rejected edges that agree, and lone ones that linearisation may wrong."""
        measurements, rejected = self._measurements, self._rows[~state.accepted & ~state.apart]
        located = measurements.position_only[rejected]
        if len(rows := rejected[~located]):
            flipped = self._frames.backwards(measurements.source[rows], measurements.target[rows])
            test = agreement.Corrections(state, rows, flipped, self.limit)
            nonlinear = test.turn_spread() > _NONLINEAR
            for group in agreement.groups(test, measurements.count[rows]):
                if measurements.count[rows[group]].sum() > 1 or nonlinear[group[0]]:
                    yield rows[group], bool(nonlinear[group[0]])
        if len(rows := rejected[located]):
            frames = measurements.target[rows]
            turns = state.twists(frames, state.estimate.poses[frames])[:, 3:]
            nonlinear = np.sqrt((turns**2).mean(axis=2).sum(axis=1)) > _NONLINEAR
            positions = agreement.Positions(state, rows, self.limit)
            for group in agreement.groups(positions, measurements.count[rows]):
                if len(group) > 1 or nonlinear[group[0]]:
                    yield rows[group], bool(nonlinear[group[0]])
