"""One set of verdicts with the evidence for each, and the cost by which two sets are compared."""

from __future__ import annotations

from collections.abc import Container
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.kernels import _kernels
from dq_sync_ros.core.rejection import events, sources
from dq_sync_ros.core.rejection.assessment import Assessment
from dq_sync_ros.core.rejection.model import DRIFT, Model, Trials, drifts, peaks
from dq_sync_ros.core.rejection.sources import Kind, Traits
from dq_sync_ros.core.rejection.tracks import Tracks

Breaks = dict[int, float]  # the steps of odometry that are taken to be broken, and their votes

NARROW = np.log(2.0)  # the widening of an axis, below which a row hardly moves the map
BIAS = 1.55  # the votes that it takes to show that odometry drifts far more than it states
_MOST_BIAS = 2000.0  # the statistic, beyond which no drift is the explanation
_MATURE, _CORE = 4.0, 0.08  # to choose among fixes: their votes, and the share of them that fits
_VOTE = 4.0  # the log odds that each further vote adds to a run


class Outcome:
    """An estimate, the model that suits it, and each judged row's log odds of being an inlier."""

    def __init__(
        self,
        estimate: Estimate,
        breaks: Breaks,
        traits: Traits,
        tracks: Tracks,
        order: Ints,
        before: Model,
        restated: Container[int],
    ) -> None:
        measurements, rows = estimate.measurements, traits.rows
        self.estimate, self.breaks, self.traits, self.tracks = estimate, breaks, traits, tracks
        self.accepted, self.apart = estimate.accepted()[rows], estimate.apart(rows)
        self.rejected: Flags = ~self.accepted & ~self.apart
        self.misses = sources.misses(measurements, traits, estimate.poses)
        side, scales = self.accepted + 2 * self.apart, before.scales(traits.source)

        def alike(a: Ints, b: Ints) -> Flags:
            return events.agree(
                traits, self.misses, a, b, scales[a], ~(self.accepted[a] | self.accepted[b])
            )

        self.runs = runs = events.find_runs(traits, tracks, side, alike)
        self.state = state = Assessment(estimate, traits, self.misses, runs, order)
        self.chi2 = np.zeros(measurements.size)
        self.chi2[estimate.rows] = _kernels.chi2(measurements, estimate.rows, estimate.poses)

        self.distance: Floats = np.linalg.norm(self.misses.shift, axis=1)
        self.extent = extent(estimate)
        drift = self.rejected * drifts(traits, self.distance, traits.path)
        columns = traits.source, traits.axes, state.statistic, state.widening
        self.trials = trials = Trials(*columns, peaks(traits, self.extent), drift)
        self.leaders = runs.best(-state.widening)  # of each run, the row that is easiest to test
        held = trials.take(self.leaders[state.held])
        held = held._replace(statistic=state.run_statistic, widening=state.run_widening)

        # What a standing robot sees again says nothing about its other closures.
        telling = ~self.apart & (traits.fused == 1) & (traits.path > events.PLACE)
        gain = traits.variance(measurements) * telling
        weights = np.where(trials.long, np.minimum(gain, runs.share), gain)
        both = Trials(*map(np.concatenate, zip(trials, held, strict=True)))
        votes = np.r_[np.minimum(weights, runs.share), np.zeros(len(state.held))]
        fixes = np.unique(traits.source[(traits.kind == Kind.FIXES) & ~traits.oriented]).tolist()
        measured = [source for source in fixes if sources.robot_of(source) in restated]
        self.model = before.learn(both, np.r_[weights, held.long], votes, measured)

        bonus = _VOTE * (runs.votes - 1) * events.shares_errors(traits.kind[self.leaders])
        self.odds = np.where(self.apart, -np.inf, self.model.log_odds(trials, weights))
        self.erratic = self.model.erratic(traits.source)
        for source in fixes:
            self._keep_wandering((traits.source == source) & ~self.apart, alike)
        self.run_odds = self.odds[self.leaders] + bonus
        self.run_odds[state.held] = self.model.log_odds(held, held.long.astype(float))
        plausible = held.statistic < self.model.limits(held.source)
        self.run_odds[state.held] += plausible * self._odds_of_company()[state.held]
        self.narrow: Flags = state.widening < NARROW * traits.axes

    def _odds_of_company(self) -> Floats:
        """For each run, the log of how much oftener its source's true rows have company."""
        source = np.unique(self.traits.source[self.leaders], return_inverse=True)[1]
        several = self.runs.size > 1
        true, false = (
            (np.bincount(source, side & several) + 1) / (np.bincount(source, side) + 2)
            for side in (self.accepted[self.leaders], self.rejected[self.leaders])
        )
        return np.log(true / false).clip(0)[source]

    def _keep_wandering(self, own: Flags, alike: events.Test) -> None:
        """A receiver's error wanders, so a run of fixes is not torn apart for that.

        It may be, once it is long enough to outvote a part of itself, and has a core to go by.
        """
        fitting = self.odds[own] > 0
        if fitting.all() or (fitting.mean() > _CORE and self.votes(own) > _MATURE):
            return
        side = np.where(own, -1, np.arange(len(own)))
        whole = events.find_runs(self.traits, self.tracks, side, alike)
        wandering = ((np.bincount(whole.label, self.accepted) > 0) & (whole.size > 1))[whole.label]
        self.odds[wandering], self.erratic[own] = self.odds[wandering].clip(_VOTE), False

    def votes(self, members: Flags | Ints) -> float:
        return events.votes(self.traits.take(members), self.tracks)

    def beats(self, holder: Outcome) -> bool:
        """Whether chi2 is lower here, when each vote that is rejected costs the limit.

        Both have passed the tests of each run, so the strain that is left costs no more than bias.
        """
        traits, model = self.traits, holder.model
        limits = np.minimum(self.model.limits(traits.source), model.limits(traits.source))
        price, own = float(np.median(limits)), traits.variance(self.estimate.measurements)
        gained = self.accepted.astype(int) - holder.accepted
        rise = self.chi2.sum() - holder.chi2.sum()
        if (singly := self.erratic | holder.erratic).any():  # no runs can be told apart
            return bool(rise < (gained * own) @ np.where(singly, limits, price))
        # More rows add some chi2 however true they are, give or take two deviations.
        usual = gained * traits.axes * np.minimum(own, 1) * model.typical(traits.source)
        chance = (
            2
            * np.sqrt(2 * (usual**2 / np.maximum(traits.axes, 1)).sum())
            * (np.abs(gained).sum() > 2)
        )
        strain = np.sign(rise - usual.sum()) * max(abs(rise - usual.sum()) - chance, 0) / price
        if all(one._may_drift(gained * sign > 0) for one, sign in ((holder, 1), (self, -1))):
            strain = np.clip(strain, -BIAS, BIAS)
        cost = strain + sum(self.breaks.values()) - sum(holder.breaks.values())
        votes = self.votes(gained > 0), self.votes(gained < 0)
        # On a draw the map stays as it is.
        return bool(cost < votes[0] - votes[1] - (0.05 if votes[0] > votes[1] else 0.25))

    def _may_drift(self, rejected: Flags) -> bool:
        """Whether drift may be why some rows are rejected. Fixes are more often off themselves."""
        members = np.flatnonzero(rejected & self.rejected & (self.traits.kind == Kind.FIXES))
        return not len(members) or self.drift_explains(
            members, self.votes(members), 0.0, self.distance[members]
        )

    def drift_explains(self, members: Ints, votes: float, statistic: float, miss: Floats) -> bool:
        """Whether enough rows agree on a miss that is small for the way round their loop.

        That way is the shortest over all other accepted measurements.
        """
        traits = self.traits
        if votes <= BIAS or statistic > _MOST_BIAS * self.model.scales(traits.source[members[:1]]):
            return False
        if self.erratic[members[0]]:
            return False
        along = self.tracks.along[traits.observer[members]]
        at = np.unique([along.argmin(), along.argmax()])
        ends = traits.take(members[at])
        if (drifts(ends, miss[at], ends.path) > DRIFT).any():
            return False
        graph = self._graph_without(traits.rows[members]) if self.accepted[members[0]] else None
        ways = csgraph.dijkstra(self._graph if graph is None else graph, False, ends.observer)
        return bool((drifts(ends, miss[at], ways[np.arange(len(at)), ends.anchor]) <= DRIFT).all())

    @cached_property
    def _graph(self) -> sparse.csr_matrix:
        return self._graph_without(self.traits.rows[:0])

    def _graph_without(self, rows: Ints) -> sparse.csr_matrix:
        """The lengths of the accepted measurements. A prior has none."""
        measurements, size = self.estimate.measurements, self.estimate.size
        rows = np.setdiff1d(self.estimate.rows, [*rows, *self.breaks])
        rows = rows[~measurements.gravity[rows]]
        source, target = measurements.source[rows], measurements.target[rows]
        once = np.unique(source.astype(np.int64) * size + target, return_index=True)[1]
        lengths = np.linalg.norm(measurements.pose[rows, :3], axis=1) * (source > 0) + 1e-9
        return sparse.csr_matrix((lengths[once], (source[once], target[once])), (size, size))


def extent(estimate: Estimate) -> float:
    """The side of a square over which offsets would spread as those between frames do."""
    positions, root = estimate.poses[1:, :3], estimate.root[1:]
    sizes = np.bincount(root)[root]
    centres = np.stack([np.bincount(root, axis)[root] / sizes for axis in positions.T], axis=1)
    return float(np.sqrt(2 * np.pi * ((positions - centres) ** 2).sum(axis=1).mean()))
