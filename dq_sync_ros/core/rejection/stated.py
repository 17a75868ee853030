"""When the noise that is stated stands, and the answer is plain least squares."""

from __future__ import annotations

import numpy as np

from dq_sync_ros.core.arrays import Flags, Floats
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.kernels import _kernels
from dq_sync_ros.core.rejection import model
from dq_sync_ros.core.rejection.belief import Belief
from dq_sync_ros.core.rejection.descent import ROUGH
from dq_sync_ros.core.rejection.evidence import Evidence
from dq_sync_ros.core.rejection.sources import Kind

TOLERATED = 1.5**2  # times its stated variance, up to which least squares loses next to nothing
_REFUTED = 5.0  # nats of evidence against that
_FAILING = 10, 0.05  # rejections, and their share, that show a detector or a receiver in trouble
_TAIL = 3  # rows beyond the limit, that are a tail. One or two alone are not.
_CHECKED = 100  # loops, among which a false one cannot hide without straining the map
_WORST_DRIFT = 0.6  # of the path: a closure that misses by more would only tangle that fit
_STRAYS = 0.005  # of the rows, that the tail of a real source leaves beyond the limit
_POSED = 0.1  # of the rows: more sightings with a rotation, and their flips need a tail
_FOLDED = 0.5  # the log of the crowding, beyond what closing true loops brings
_SPREAD = 30.0  # by which the real variance varies over a graph that overstates it


def variances(belief: Belief) -> tuple[Floats, Floats]:
    """Each source's mean chi2 for a degree of freedom, over what is believed; and how many."""
    evidence = belief.evidence
    counted = belief.accepted & (evidence.judged | evidence.steps) & ~belief.broken
    chi2, redundancy = (
        np.bincount(evidence.index, np.where(counted, evidence.events * each, 0))
        for each in (belief.chi2, belief.redundancy)
    )
    return chi2 / (redundancy + 1e-9), redundancy.astype(float)


def stands(belief: Belief) -> bool:
    """Whether no source refutes it.

    False closures say nothing of the true ones. But a sensor that often fails errs in between too.
    """
    evidence, (ratio, redundancy) = belief.evidence, variances(belief)
    sensed = np.isin(evidence.traits.kind, (Kind.SIGHTINGS, Kind.FIXES))
    failed = np.bincount(evidence.index, belief.rejected & ~belief.moved & sensed)
    tailed = sensed & (evidence.noise(belief.learned).tail < model.LIGHT)
    tailed &= belief.hearing.statistic > model.limit(evidence.traits.axes)
    heavy = np.bincount(evidence.index, tailed) >= _TAIL
    refuted = heavy | (ratio > TOLERATED) & (
        redundancy / 2 * (ratio - 1 - np.log(ratio)) > _REFUTED
    )
    return not (refuted | (failed > _FAILING[0] + _FAILING[1] * np.bincount(evidence.index))).any()


def excused(belief: Belief) -> Flags:
    """Lone close calls that fit as stated, and stand out only as their source is far better."""
    evidence, faction = belief.evidence, belief.faction + 1
    variance, leniency = evidence.noise(belief.learned).variance, evidence.settings.rejection_scale
    lone = belief.rejected & (np.bincount(faction)[faction] == 1) & (variance < 1 / _SPREAD)
    lone &= belief.odds > -_REFUTED
    return lone & (belief.chi2 < 3 * model.limit(evidence.traits.axes) * leniency)


def evident(evidence: Evidence, estimate: Estimate | None) -> tuple[Estimate, float] | None:
    """The least squares of all rows and its mean chi2, if that strains nothing.

    A false closure strains itself or a stretch of its loop, and it takes no marginals to see that.
    """
    measurements, traits, steps = evidence.measurements, evidence.traits, evidence.steps
    located, rows = measurements.position_only[traits.rows], len(steps)
    sensed = (
        np.isin(traits.kind, (Kind.FIXES, Kind.GRAVITY)).any()
        or np.mean((traits.kind == int(Kind.SIGHTINGS)) & ~located) > _POSED
    )
    if sensed or rows < evidence.tracks.size + _CHECKED or evidence.settings.merge_votes > 1:
        return None
    if estimate and rows - estimate.matrix.size > _STRAYS * rows:
        return None
    if not (estimate and estimate.matrix.size == rows):
        if evidence.drifts.max() > _WORST_DRIFT or (
            estimate and _worst(evidence, estimate).max() > model.FAR
        ):
            return None
        estimate = None
    gains, measurements.gain[traits.rows] = measurements.gain[traits.rows], evidence.stated_gains
    estimate = estimate.copy() if estimate else evidence.from_cold(np.ones(rows, bool))
    estimate.reweigh()
    estimate.refine(ROUGH)
    variance = estimate.cost / max(estimate.cycles * np.median(traits.axes[evidence.judged]), 1)
    worst = _worst(evidence, estimate) / evidence.settings.rejection_scale
    strays = worst[worst > 2 * model.limit(measurements.dof) * min(1, _SPREAD * variance) + 1e-9]
    # A few rows, none of them far, are the end of a tail.
    tail = _TAIL <= len(strays) <= _STRAYS * rows and strays.max() < model.FAR / 2 * min(
        1, _SPREAD * variance
    )
    credible = min(1, *(evidence.credible(source) for source in evidence.sources))
    fits = (tail or not len(strays)) and variance < (1 if tail else TOLERATED) * min(
        9 * credible, 1
    )
    # Vague odometry folds without strain.
    fits = fits and (credible == 1 or evidence.crowding(estimate.poses) < _FOLDED)
    if fits and estimate.matrix.size == rows:
        return estimate, float(variance)
    measurements.gain[traits.rows] = gains
    return None


def _worst(evidence: Evidence, estimate: Estimate) -> Floats:
    """The chi2 of each row that is not a step, and of each stretch of steps between such rows."""
    measurements, traits, steps = evidence.measurements, evidence.traits, evidence.steps
    chi2 = _kernels.chi2(measurements, traits.rows, estimate.poses)
    chi2 /= traits.fused * measurements.gain[traits.rows]
    stretch = evidence.tracks.stretches(np.r_[traits.observer[~steps], traits.anchor[~steps]])
    return np.r_[chi2[evidence.judged], np.bincount(stretch[traits.observer[steps]], chi2[steps])]
