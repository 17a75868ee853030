"""The one loop that lowers a belief's cost: fit, hear each row, learn, and reweight."""

from __future__ import annotations

import numpy as np

from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.estimation.refinement import Effort
from dq_sync_ros.core.kernels import _kernels
from dq_sync_ros.core.rejection import joins, learning, model
from dq_sync_ros.core.rejection.belief import Belief
from dq_sync_ros.core.rejection.model import Noise

ROUGH = Effort(1e-3, 20)  # a survey makes up for the rest to first order
_SWEEP = Effort(1e-2, 2)  # where the weights are about to change again
_SWEEPS = 8  # of the Cauchy kernel, which mostly settles in so many
_ROUNDS = 50  # a bound for safety: most descents take under fifteen
_SETTLED = 1e-4  # nats a row that a round may gain, and be the last
_CHANCES = 2  # evictions that a row may come back from, so that no two take turns for ever
_LONG = 20  # steps, over which a bias comes to outweigh their noise
_SURE, _CLOSE = 10.0, 3.0  # log odds: beyond doubt, and as good as the best


def descend(
    belief: Belief, pinned: Flags | None = None, patient: bool = False, hasty: bool = False
) -> Belief:
    """In place. Until the verdicts first settle, `pinned` rows stay, and if it is `patient` nothing
    is learned. If it is `hasty` it ends there, and leaves the rest to later reviews.
    """
    evidence, costs, may_break = belief.evidence, list[float](), True
    evictions = np.zeros(len(belief.weights), int)
    enough = _SETTLED * len(belief.weights)
    for _ in range(_ROUNDS):
        belief.fit(ROUGH)
        belief.survey()
        accepted, free = belief.accepted, evidence.judged & (True if pinned is None else ~pinned)
        evidence.progress(f"judging edges, {np.count_nonzero(accepted & evidence.judged)} accepted")
        failing = free & accepted & (belief.odds < 0) & np.isfinite(belief.hearing.widening)
        failing &= belief.chi2 > 1e-9  # else nothing opposes it
        if may_break and not patient and _break(belief, failing):
            may_break = False  # with more, any false closures could be made to fit
            continue
        learned = belief.learned if patient else learning.learn(belief)
        weights, verdicts = _weights(belief, learned, free, not patient), accepted
        # If noise has turned out far larger, the hearing was too harsh to go by.
        calm = _growth(belief.learned, learned) < 2
        drift = belief.drift if patient else _drift(belief, learned, weights)
        calm &= (weights * drift > belief.weights * belief.drift / 2)[evidence.steps].all()
        if calm:
            evicted = _evicted(belief, failing)
            evictions += evicted
            verdicts = (accepted & ~evicted) | _admitted(belief, evictions)
            verdicts |= joins.elect(belief, belief.apart & (evictions <= _CHANCES))
        changed = verdicts != accepted
        slight = (belief.hearing.narrow & ~belief.apart)[changed].all()
        slight &= np.abs(belief.odds[changed]) @ evidence.events[changed] < (
            model.BREAK if hasty else 5 * enough
        )
        if calm and slight and (patient or pinned is not None):
            patient, pinned, slight = False, None, False
        costs = [*costs, belief.cost] if slight and not patient and pinned is None else []
        done = calm and slight and hasty and _growth(learned, belief.learned) < 4
        belief.weights, belief.drift, belief.learned = weights, drift, learned
        belief.accept(verdicts)
        if done or _has_settled(costs, enough):
            break
    return belief


def _has_settled(costs: list[float], enough: float) -> bool:
    """Whether the last round has changed nothing, or has come back down to an earlier one."""
    if len(costs) < 2 or costs[-1] > costs[-2] + enough:
        return False
    return costs[-1] > min(costs[:-1]) - enough


def loosen(belief: Belief, soft: Flags) -> None:
    """Let the poses leave those of the `soft` rows that they do not fit, under a Cauchy kernel."""
    evidence = belief.evidence
    measurements, traits = evidence.measurements, evidence.traits.take(soft)
    variance = np.maximum(evidence.noise(belief.learned).variance[soft], 1)
    for _ in range(_SWEEPS if len(variance) else 0):
        chi2 = _kernels.chi2(measurements, traits.rows, belief.estimate.poses)
        chi2 /= measurements.gain[traits.rows] * traits.fused * evidence.settings.rejection_scale
        belief.weights[soft] = 1 / (variance + chi2)
        belief.fit(_SWEEP)


def _growth(before: dict[int, Noise], after: dict[int, Noise]) -> float:
    """The largest factor by which a variance has grown."""
    ratios = (
        after.get(k, Noise()).variance / before.get(k, Noise()).variance for k in before | after
    )
    return max(ratios, default=1.0)


def _weights(belief: Belief, learned: dict[int, Noise], free: Flags, slipping: bool) -> Floats:
    evidence, chi2, redundancy = belief.evidence, belief.chi2, belief.redundancy
    noise, leniency = evidence.noise(learned), evidence.settings.rejection_scale
    steps = model.step_weights(
        chi2 * belief.drift / noise.variance, redundancy, evidence.carried(chi2)
    )
    own = (noise.tail + redundancy) / (noise.tail * noise.variance + chi2 / leniency)
    heard = belief.hearing.weight * evidence.noise(belief.learned).variance / noise.variance
    # A row in its tail would stay there, though the hearing says that its ends should give way.
    weights = np.where(belief.accepted & (heard < 10 * own), own, heard)
    weights = np.where(free, weights, np.where(evidence.may_slip & slipping, steps, belief.weights))
    return np.fmax(weights, 1e-12)


def _drift(belief: Belief, learned: dict[int, Noise], weights: Floats) -> Floats:
    stretch, variance = belief.stretches, belief.evidence.noise(learned).variance
    scaled = weights * belief.chi2 / variance
    steps, chi2, redundancy = (
        np.bincount(stretch, each) for each in (None, scaled, belief.redundancy)
    )
    drift = np.where(steps > _LONG, (model.HEAVY + redundancy) / (model.HEAVY + chi2), 1)[stretch]
    return np.where(stretch, np.fmin(np.fmax(drift, np.maximum(variance, 1) / model.DRIFT), 1), 1)


def _break(belief: Belief, failing: Flags) -> bool:
    """Let go of a step, if that is cheaper than to explain its strain by a scale or a false row."""
    evidence, hearing, axes = belief.evidence, belief.hearing, belief.errors.shape[1]
    statistic = hearing.statistic / evidence.settings.rejection_scale
    gross = statistic * np.exp(hearing.widening / axes) > model.FAR  # else its tail will do
    strain = np.where(evidence.may_slip & gross & ~belief.broken, statistic, 0)
    worst = float(strain.max(initial=0))
    if not worst / 2 > model.BREAK + statistic[failing].max(initial=0) / 2:
        return False
    # The steps between two junctions all bear the same strain. Take the one in the middle.
    tied = np.flatnonzero(strain >= 0.99 * worst)
    step = tied[np.argsort(evidence.tracks.travel[evidence.traits.observer[tied]])[len(tied) // 2]]
    source = int(evidence.traits.source[step])
    broken = learning.fit_odometry(belief, source, -worst, -axes)[1] + model.BREAK
    if broken + axes / 2 * np.log(worst / axes) > learning.fit_odometry(belief, source)[1]:
        return False
    belief.weights[step] = 1e-8  # the next round finds its own
    return True


def _evicted(belief: Belief, failing: Flags) -> Flags:
    """The worst first, as others may fail only by their pull; and any that odometry has idled."""
    statistic, idle = belief.hearing.statistic, belief.weights < model.BROKEN
    worst = statistic >= statistic[failing].max(initial=0) / 2
    return failing & (belief.hearing.narrow | worst | (idle & belief.evidence.steps.any()))


def _admitted(belief: Belief, evictions: Ints) -> Flags:
    """The likeliest third of the factions, as each narrows the doubt about the next."""
    passing = belief.rejected & (belief.odds > 0) & (evictions <= _CHANCES)
    wide = passing & ~belief.hearing.narrow
    if not wide.any():
        return passing
    best = np.zeros(belief.faction.max() + 1)
    np.maximum.at(best, belief.faction[wide], belief.odds[wide])
    ranked = np.sort(best[best > 0])[::-1]
    enough = max(ranked[(len(ranked) - 1) // 3], min(ranked[0] - _CLOSE, _SURE))
    likely = np.where(evictions, belief.odds == ranked[0], best[belief.faction] >= enough)
    return passing & (likely | ~wide)
