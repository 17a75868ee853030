"""Other explanations of rejected measurements that agree with each other.

Odometry may drift more than it states, a few accepted measurements may be the false ones, or
odometry may have broken. Each has its price in votes, and is tried only if the group can pay it.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Ints
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.kernels import _kernels
from dq_sync_ros.core.rejection import agreement
from dq_sync_ros.core.rejection.model import CEILING
from dq_sync_ros.core.rejection.outcome import Breaks, Outcome
from dq_sync_ros.core.rejection.sources import Kind
from dq_sync_ros.core.rejection.tracks import Tracks

BREAK = 2.55  # the votes that it takes to show a break in odometry,
_FAR = 20.0  # and one more each time that the jump, plus so many metres, doubles
_MOST_SUSPECTS = 60  # rows, beyond which a solve is cheaper than the linear test
_FEW = 8  # rejected runs, among which any agreement counts
_LENIENCY = 4.0  # on the statistic, in the linear test that precedes a solve
_GROSS = 4.0  # times its limit, by which a row must fail to show a break
_FULL_FORCE = 0.8  # the share of the largest, from which a step bears a correction alone


class Challenge(NamedTuple):
    accepted: Flags  # of the judged rows
    breaks: Breaks


def challenges(
    outcome: Outcome, eligible: Flags, tried: dict[int, int]
) -> Iterator[list[Challenge]]:
    """For each group, verdicts to start over from. `tried` has the size of a row's last group."""
    traits, loose = outcome.traits, outcome.state.problem.loose
    for group in _groups(
        outcome, eligible & outcome.rejected & (traits.kind != Kind.GRAVITY) & ~outcome.erratic
    ):
        turning = loose and not traits.oriented[outcome.leaders[group[0]]]
        if outcome.runs.votes[group].sum() <= 1 and not turning:
            continue
        joining = np.isin(outcome.runs.label, group)
        members = np.flatnonzero(joining)
        if not _is_new(outcome, members, tried):
            continue
        votes = outcome.votes(members)
        leader = members[outcome.state.widening[members].argmin()]
        statistic, accepted = outcome.state.statistic[leader], outcome.accepted | joining
        found = []
        # While its rotation is open, no linear test can tell which way round the map is.
        if turning or outcome.drift_explains(members, votes, statistic, outcome.distance[members]):
            found.append(Challenge(accepted, outcome.breaks))
        gross = statistic > _GROSS * outcome.model.limits(traits.source[[leader]])[0]
        material = gross or not outcome.narrow[leader]
        if material and (suspects := _suspects(outcome, leader, votes)) is not None:
            found.append(Challenge(accepted & ~suspects, outcome.breaks))
        step, price = _break(outcome, members, leader) if gross and votes > BREAK else (0, np.inf)
        if votes > price:
            found.append(Challenge(accepted, {**outcome.breaks, step: price}))
        if found:
            yield found
    yield from ([challenge] for challenge in _hidden_breaks(outcome, eligible, tried))


def _hidden_breaks(outcome: Outcome, eligible: Flags, tried: dict[int, int]) -> Iterator[Challenge]:
    """Where the map has bent across a break, at the cost of the rows on both sides of it."""
    traits, tracks, measurements = outcome.traits, outcome.tracks, outcome.estimate.measurements
    frames, steps = tracks.steps()
    accepted = traits.take(outcome.accepted & (traits.kind != Kind.GRAVITY))
    stretch = tracks.stretches(np.r_[accepted.observer, accepted.anchor])
    chi2 = np.bincount(stretch[frames], outcome.chi2[steps], tracks.size + 1)
    limit = _GROSS * CEILING[6] * outcome.model.scales(traits.source).max()
    inside = np.where(eligible & outcome.rejected, stretch[traits.observer], -1)
    for strained in np.flatnonzero(chi2 > limit):
        members = np.flatnonzero(inside == strained)
        members = members[np.argsort(tracks.along[traits.observer[members]], kind="stable")]
        if len(members) < 2 or not _is_new(outcome, members, tried, kind=1):
            continue
        worst = members[1:][
            (outcome.distance[members[1:]] + outcome.distance[members[:-1]]).argmax()
        ]
        step = int(tracks.step[traits.observer[worst]]) - 1
        if step >= 0 and measurements.trust[step] == measurements.ruling[step] == 0:
            yield Challenge(
                outcome.accepted | (inside == strained), {**outcome.breaks, step: BREAK}
            )


def _is_new(outcome: Outcome, members: Ints, tried: dict[int, int], kind: int = 0) -> bool:
    """Whether a group has grown since a challenge of this kind. If so, it counts as tried now."""
    digests = outcome.estimate.measurements.digest[outcome.traits.rows[members]].tolist()
    keys, size = [digest + kind for digest in digests], int(outcome.traits.fused[members].sum())
    if new := size > 1.2 * max(tried.get(key, 0) for key in keys):
        tried.update(dict.fromkeys(keys, size))
    return new


def evident_breaks(estimate: Estimate, tracks: Tracks) -> Breaks:
    """The steps that poses from elsewhere have given no weight."""
    measurements, steps = estimate.measurements, tracks.steps()[1]
    chi2 = _kernels.chi2(measurements, steps, estimate.poses) / measurements.gain[steps]
    usual = max(float(np.quantile(np.append(chi2, 0), 0.9)), 1.0)
    broken = (chi2 > _GROSS * CEILING[6] * usual) & (measurements.trust[steps] == 0)
    return dict.fromkeys(steps[broken].tolist(), BREAK)


def _groups(outcome: Outcome, eligible: Flags) -> Iterator[Ints]:
    traits, leaders = outcome.traits, outcome.leaders
    flipped = traits.observer == outcome.estimate.measurements.source[traits.rows]
    for oriented in True, False:
        runs = np.flatnonzero(eligible[leaders] & (traits.oriented[leaders] == oriented))
        if len(runs):
            least = 2 * np.log(len(runs) / _FEW)  # among many false ones, some agree by chance
            yield from agreement.groups(outcome, runs, flipped[leaders[runs]], least)


def _suspects(outcome: Outcome, leader: int, votes: float) -> Flags | None:
    """The accepted runs that stand most in a row's way, with fewer votes than it has behind it.

    None if the row would not fit even without them.
    """
    state, runs, rows = outcome.state, outcome.runs, outcome.traits.rows
    strain = state.strain(state.response(rows[leader]))
    strain = strain[runs.best(strain)]
    ranked = np.argsort(-strain, kind="stable")[: np.count_nonzero(strain > strain.max() / 100)]
    budget = votes + sum(outcome.breaks.values())  # a break may rest on them alone
    ranked = ranked[runs.votes[ranked] < budget]
    suspects = np.isin(runs.label, ranked[np.cumsum(runs.votes[ranked]) < 2 * budget + 1])
    if not suspects.any():
        return None
    if np.count_nonzero(suspects) > _MOST_SUSPECTS or state.problem.loose:
        return suspects if outcome.votes(suspects) < budget else None
    statistic, widening = state.cost_of_adding(leader, np.flatnonzero(suspects))
    trial = outcome.trials.take(np.array([leader]))
    trial = trial._replace(statistic=statistic / _LENIENCY, widening=widening, drift=np.zeros(1))
    better = _LENIENCY * statistic[0] < state.statistic[leader]
    return suspects if better and outcome.model.log_odds(trial)[0] > 0 else None


def _break(outcome: Outcome, members: Ints, leader: int) -> tuple[int, float]:
    """The step whose break would let a group fit, and its price. Of several, the least jump."""
    estimate, state, traits = outcome.estimate, outcome.state, outcome.traits
    measurements, dof = estimate.measurements, state.dof
    frames, steps = outcome.tracks.steps()
    open_to_doubt = (measurements.trust[steps] == 0) & (measurements.ruling[steps] == 0)
    frames, steps = frames[open_to_doubt], steps[open_to_doubt]
    if not len(steps):
        return 0, np.inf
    _, by_source, by_target = _kernels.linearize(measurements, steps, estimate.poses, dof)
    along, bearing = outcome.tracks.along[traits.observer[members]], np.ones(len(steps), bool)
    for member in {leader, members[along.argmin()], members[along.argmax()]}:
        response = state.response(traits.rows[member]).reshape(-1, dof, 1)
        pulled = by_source @ response[measurements.source[steps]]
        pulled += by_target @ response[measurements.target[steps]]
        force = np.linalg.norm((by_target * pulled).sum(axis=1)[:, : 2 if dof == 3 else 3], axis=1)
        bearing &= force > _FULL_FORCE * force.max()
    if not bearing.any():
        return 0, np.inf
    point, shift, turn = (column[leader] for column in outcome.misses)
    arms = estimate.poses[frames[bearing], :3] - point
    turned = se3.rotate(se3.exp(np.r_[0, 0, 0, turn])[3:], arms)
    jumps = np.linalg.norm(shift + turned - arms, axis=1)
    best = np.lexsort((np.linalg.norm(arms, axis=1), jumps.round(1)))[0]
    return int(steps[bearing][best]), BREAK + float(np.log2(1 + jumps[best] / _FAR))
