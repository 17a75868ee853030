"""Each source's scale, tail and share of false measurements, from a belief's residuals."""

from __future__ import annotations

import numpy as np

from dq_sync_ros.core.arrays import Floats, Ints
from dq_sync_ros.core.rejection import model, sources
from dq_sync_ros.core.rejection.belief import Belief
from dq_sync_ros.core.rejection.model import Noise
from dq_sync_ros.core.rejection.sources import Kind

_SPACING = 0.5  # of the natural logs that are tried; a parabola fills in between
_LOG_SCALES = np.arange(-9.0, 10.5, _SPACING)  # of the variance: deviations from 1/90 to 150 times
_LOG_BINS = np.arange(-13.0, 20.5, _SPACING)  # of the chi2, so as to cover each of those
_NEAR_SHARES = np.array([1e-4, 0.01, 0.1, 0.4])  # that are tried along with the scales
_MOST_NEAR = 0.25  # a share of near misses, beyond which they would eat into the true ones
DETERMINED = 200  # degrees of freedom, which give a deviation to 5 %
_MOST_HIDDEN = 4.0  # times the variance: residuals that show less of it are mostly guesswork
_MISSTATED = 9.0  # nobody knows a deviation to a factor of three


def learn(belief: Belief) -> dict[int, Noise]:
    evidence, learned = belief.evidence, dict[int, Noise]()
    heard = evidence.judged & ~belief.apart
    for (source, own), reach in zip(evidence.sources.items(), evidence.reach, strict=True):
        if evidence.steps[own].any():
            least = min(evidence.credible(source), 1) ** 2
            variance = max(fit_odometry(belief, source)[0], least)
            if source % 2 and source - 1 in learned:  # a robot errs no more when it stands
                variance = min(variance, learned[source - 1].variance)
            noise = evidence.odometry(source, variance)
        elif len(own := own[heard[own]]):
            odometry = learned.get(sources.odometry_of(sources.robot_of(source)), Noise(1e-9))
            noise = _of_source(belief, source, own, odometry)._replace(reach=reach)
        else:
            continue
        # The stiffer a source, the less of it others constrain, so a full step down overshoots.
        before = belief.learned.get(source, Noise()).variance
        if noise.variance < before and belief.redundancy[own].sum() < DETERMINED:
            noise = noise._replace(variance=(noise.variance * before) ** 0.5)
        learned[source] = noise
    return learned


def fit_odometry(
    belief: Belief, source: int, statistic: float = 0.0, axes: int = 0
) -> tuple[float, float]:
    """The variance that best explains its steps, and the cost. A constraint may come or go."""
    evidence, own = belief.evidence, belief.evidence.sources[source]
    steps, variance = (
        own[(evidence.steps & ~belief.broken)[own]],
        belief.learned.get(source, Noise()).variance,
    )
    chi2 = max(
        (belief.weights * belief.drift)[steps] @ belief.chi2[steps] + statistic * variance, 0
    )
    redundancy = max(belief.redundancy[steps].sum() + axes, 0)
    costs = (chi2 * np.exp(-_LOG_SCALES) + redundancy * _LOG_SCALES) / 2
    noise = evidence.odometry(source, variance)
    return _least(costs + model.scale_price(_LOG_SCALES, noise.credible, noise.ceiling))


def _of_source(belief: Belief, source: int, own: Ints, odometry: Noise) -> Noise:
    evidence, hearing, before = belief.evidence, belief.hearing, belief.learned.get(source, Noise())
    events, axes, out = evidence.events[own], evidence.traits.axes[own], ~belief.accepted[own]
    # A row tells of its own noise only as far as that is most of its uncertainty.
    widening = hearing.widening[own] / axes
    telling = np.where(out, np.exp(-widening), belief.redundancy[own] / axes)
    fused = evidence.traits.fused[own]  # the mean of so many, which tells as much as one
    chi2 = belief.chi2[own] * np.where(out, telling, fused / (telling + 1e-9))
    # What neighbours share is absorbed by the poses, and shows in no residual.
    used = axes * (1 - telling) * ~out
    hidden = min(
        (events @ (axes - used) + 1) / max(events @ axes - used.sum() + 1, 1), _MOST_HIDDEN
    )

    near = hearing.near[own] < hearing.wild[own]
    wild, nearly = np.array([out & ~near, out & near]) @ events + np.array([1, model.RARE[0]])
    rare = model.RARE[1] / wild  # among many wild rows, some fit a stated noise that is too wide
    wild, nearly, rare = np.array([wild, nearly, rare]) / (events.sum() + 3)
    nearly = min(nearly, _MOST_NEAR)

    # Sloppy odometry lets precise measurements fit exactly, and a large scale lets wild ones fit.
    least = min(odometry.variance / _MISSTATED, 1)
    most = _MISSTATED if wild > 0.5 else np.inf
    tails = list(model.TAIL_PRICES)
    if sources.kind_of(source) == Kind.FIXES and source % 2 and len(own) > 5:
        # A receiver's noise shows from one fix to the next. Its slow, large errors are
        # reflections, all to one side, which a wide scale or a Cauchy tail would average in.
        jumps = np.diff(belief.errors[own[np.argsort(evidence.time[own])]], axis=0)
        most, tails = max(np.median((jumps**2).sum(axis=1)) / axes.mean() / 1.5, 1), tails[:-1]
    # Neighbours share a bias, but each shows the tail: they count between one and all.
    weights = np.sqrt(evidence.share[own]) * telling / hidden
    costs = _costs(chi2 * hidden, weights, axes.mean(), evidence.traits.sharpness[own].mean(), wild)
    costs[:, np.log(most) + 1 < _LOG_SCALES] += 1e6
    best = costs[: len(tails)].min(axis=1).argmin()
    variance, tail = min(_least(costs[best])[0], most), tails[best]
    if variance < least:  # which then takes in the tail, if it is far wider
        variance, tail = least, tail if _MISSTATED * variance > least else model.LIGHT

    scaled = np.minimum(hearing.statistic[own], 4 * axes) * before.variance / variance
    usual = model.student(scaled, axes, tail) - model.student(axes, axes, tail)
    kept = ~out & (telling > 0.1)
    usual = usual[kept] @ events[kept] / (events[kept].sum() + 1)
    return Noise(variance, tail, min(wild, 0.9 - nearly), nearly, rare, usual)


def _costs(chi2: Floats, weights: Floats, axes: float, sharpness: float, wild: float) -> Floats:
    """Of each tail and scale. All are tried, on a histogram, so no local minimum holds them."""
    at = np.interp(np.log(np.nan_to_num(chi2) + 1e-300), _LOG_BINS, np.arange(len(_LOG_BINS)))
    below, size, weights = at.astype(int), len(_LOG_BINS) + 1, np.nan_to_num(weights)
    counts = np.bincount(below, weights * (1 + below - at), size)
    counts += np.bincount(below + 1, weights * (at - below), size)
    bins, (tails, prices) = np.flatnonzero(counts), np.array([*model.TAIL_PRICES.items()]).T
    scaled = np.exp(_LOG_BINS[bins] - _LOG_SCALES[:, None])
    peak = np.minimum(sharpness - axes / 2 * _LOG_SCALES[:, None], 500)  # exp overflows at 709
    true = np.exp(peak - model.student(scaled, axes, tails[:, None, None]))
    near = np.exp(peak - model.near_miss(scaled, axes)) * (scaled > 2 * model.limit(axes))
    share = _NEAR_SHARES[:, None, None, None]
    density = (1 - wild) * ((1 - share) * true + share * near) * (scaled < model.FAR) + wild
    costs = (-np.log(density) @ counts[bins]).min(axis=0)
    return costs + prices[:, None] + model.scale_price(_LOG_SCALES)


def _least(costs: Floats) -> tuple[float, float]:
    """The variance of least cost, by a parabola through the best of those tried, and that cost."""
    k = min(max(int(costs.argmin()), 1), len(costs) - 2)
    before, here, after = np.nan_to_num(costs[k - 1 : k + 2]).tolist()
    offset = min(max((before - after) / max(2 * (before - 2 * here + after), 1e-9), -1), 1)
    return float(np.exp(_LOG_SCALES[k] + offset * _SPACING)), min(before, here, after)
