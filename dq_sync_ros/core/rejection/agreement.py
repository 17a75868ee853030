"""Which runs that are not part of the estimate bear each other out, however far apart they are."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.spatial import cKDTree

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.estimation.covariance import PLANAR_AXES
from dq_sync_ros.core.rejection.assessment import SAMPLES, outer, surprise
from dq_sync_ros.core.rejection.model import CEILING, DRIFT
from dq_sync_ros.core.rejection.outcome import Outcome

_NEIGHBOURS = 12  # that each run is compared with, to find the best one to compare all with
_CONVINCING = 10.0  # the log odds that make a whole vote


def groups(outcome: Outcome, runs: Ints, flipped: Flags, least: float) -> Iterator[Ints]:
    """Disjoint groups of runs that give their first more than `least` support, the best first.

    The runs are all oriented, or none is. Those that are `flipped` would move their source.
    """
    members, votes, count = outcome.leaders[runs], outcome.runs.votes[runs], len(runs)
    kind = _Corrections if outcome.traits.oriented[members[0]] else _Distances
    test, everyone = kind(outcome, members, flipped), np.arange(count)
    near = cKDTree(test.features).query(test.features, min(count, _NEIGHBOURS + 1))[1]
    near = near.reshape(count, -1)
    chunks = np.array_split(everyone, 1 + count // 500)
    support = np.concatenate(
        [test.support(np.repeat(own, near.shape[1]), near[own].ravel()) for own in chunks]
    ).reshape(near.shape)
    friends = (support > least) & (near != everyone[:, None])
    worth = np.clip(support / _CONVINCING, 0.01, 1) + 1e-3 * np.clip(support, 0, 100)
    standing = votes + np.where(friends, votes[near] * worth, 0).sum(axis=1)
    free = np.ones(count, bool)
    for leader in np.argsort(-standing.round(6), kind="stable"):
        if free[leader]:
            free[leader] = False
            others = everyone[free] if friends[leader].any() else everyone[:0]
            if len(others):
                others = others[test.support(np.full(len(others), leader), others) > least]
            free[others] = False
            yield runs[np.r_[leader, others]]


class _Corrections:
    """Two edges agree if they ask for the same motion, within the uncertainty between them."""

    def __init__(self, outcome: Outcome, members: Ints, flipped: Flags) -> None:
        state, rows = outcome.state, outcome.traits.rows[members]
        measurements, poses = state.estimate.measurements, state.estimate.poses
        self._model, self._trials = outcome.model, outcome.trials.take(members)
        self._axes = axes = PLANAR_AXES if state.dof == 3 else list(range(6))
        source, target = measurements.source[rows], measurements.target[rows]
        still, moved = np.where(flipped, target, source), np.where(flipped, source, target)
        z = np.where(flipped[:, None], se3.invert(measurements.pose[rows]), measurements.pose[rows])
        ends = poses[moved]
        ends[:, :3] -= ends[:, :3].mean(axis=0)  # short lever arms keep the sums accurate
        starts = se3.compose(ends, se3.invert(z))  # where each edge puts its still frame
        self._motions = se3.compose(poses[still], se3.invert(starts))
        self._samples = (state.twists(still, starts) - state.twists(moved, ends))[:, axes]
        carry = se3.adjoint(np.where(flipped[:, None], starts, ends))[:, axes][:, :, axes]
        noise = np.linalg.inv(measurements.information[rows][:, axes][:, :, axes])
        noise *= measurements.count[rows, None, None]
        self._noise = carry @ noise @ carry.transpose(0, 2, 1)
        self._spread = np.linalg.slogdet(noise)[1]
        radius = np.sqrt((ends[:, :3] ** 2).sum(axis=1).mean()) + 1e-3
        turned = se3.rotation_matrix(self._motions[:, 3:]).reshape(-1, 9)
        self.features = np.hstack([self._motions[:, :3], radius * turned])

    def support(self, a: Ints, b: Ints) -> Floats:
        """The log odds that b is true if a is, or minus infinity if they clash."""
        gaps = se3.log(se3.between(self._motions[a], self._motions[b]))[:, self._axes]
        covariances = outer(self._samples[a] - self._samples[b]) / SAMPLES
        chi2, spread = surprise(gaps, covariances + self._noise[a] + self._noise[b])
        pairs = self._trials.take(b)._replace(
            statistic=chi2, widening=spread - self._spread[b], drift=np.zeros(len(b))
        )
        odds = self._model.log_odds(pairs)
        # Edges that the estimate contradicts must be far closer to each other than to it.
        closer = 3 * chi2 < np.minimum(self._trials.statistic[a], self._trials.statistic[b])
        return np.where(closer & (odds > 0), odds, -np.inf)


class _Distances:
    """Two positions agree if they are as far apart as the map has them, at whatever rotation."""

    def __init__(self, outcome: Outcome, members: Ints, flipped: Flags) -> None:
        traits, misses, model = outcome.traits.take(members), outcome.misses, outcome.model
        point, goal = misses.point[members], (misses.point + misses.shift)[members]
        moves_observer = flipped == (
            traits.observer == outcome.estimate.measurements.source[traits.rows]
        )
        self._points = np.where(moves_observer[:, None], point, goal)
        self._goals = np.where(moves_observer[:, None], goal, point)
        if (traits.shift_axes < 3).any():  # the heights of some are unknown
            self._points, self._goals = self._points[:, :2], self._goals[:, :2]
        self._slack = CEILING[3] / 2 * model.scales(traits.source) * traits.shift**2
        self._apart = outcome.apart[members[0]] or outcome.state.problem.loose
        # Within a map, those that miss alike are the likeliest to agree. Otherwise any pair is.
        scatter = np.random.default_rng(0).random((len(members), 3))
        self.features = scatter if self._apart else self._goals - self._points

    def support(self, a: Ints, b: Ints) -> Floats:
        """As for `_Corrections`, on a rough scale."""
        here, there = (np.linalg.norm(p[a] - p[b], axis=1) for p in (self._points, self._goals))
        slack = self._slack[a] + self._slack[b] + (DRIFT / 2 * here) ** 2
        misfit = (here - there) ** 2 / slack
        return np.where(misfit < 1, _CONVINCING * (1 - misfit / 2), -np.inf)
