"""What true and false measurements look like. docs/robustness.md states the model.

A measurement's innovation is Gaussian with its stated covariance times one of `SCALES`, or else
scattered over the map. How often each occurs is learned for each source. An inlier is one whose
scale is little above the source's core.
"""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.rejection.sources import Traits

SCALES = 4.0 ** np.arange(-8, 10)
CEILING = {3: 30.66, 6: 38.26}  # the chi2 that stated noise exceeds once in a million times

_STATED = 8  # the place of the scale 1
# What is assumed before any is seen, as so many measurements of each scale, and last of scatter.
_PRIOR = np.array([0.05] * 6 + [0.2, 0.5, 2.0, 0.1, 0.05] + [0.003] * 7 + [0.03])
_BORROWED = 3.0  # measurements' worth, that long loops and short ones learn from each other
_LEAST_TRUE = 0.1  # the share of inliers that is expected of even the worst source
_CORE = 0.25  # the quantile of the scales
_UNDERSTATED = 5.0, 0.2  # the votes, and their share of all, that it takes to raise the core
_TAIL, _LONG_TAIL = 4.0, 16.0  # an inlier's largest scale over the core
_LONG = np.log(100.0)  # a loop is long where the map's variance is so much above a row's own
_TELLING = np.log(3.0)  # a scale says nothing unless the map is so much larger than its deviation
_CROWDING = 3.0  # the log of how much denser scatter is close to the truth than over the whole map
_BEYOND = 6.0  # the log odds that a statistic loses each time it grows by e, about the ceiling
_OVERSTATED = 1 / 16  # the scale below which stated noise says nothing
_ENOUGH = 20  # rows, to show that
_EXACT = 1e-8  # a statistic that only a bridge or made-up data has
_LEAST_RANGE = 10.0  # deviations
_ROTATIONS = np.log([1.0, 2 * np.pi, 4 * np.pi, 8 * np.pi**2])  # their volume, by the axes
DRIFT = 0.15  # the share of a path by which odometry is commonly off at most
_FOR_DRIFT = 50.0  # the log odds against a closure that misses by more, per excess squared
_ITERATIONS = 25


class Trials(NamedTuple):
    """Measurements, or runs of them, each against what the others predict."""

    source: Ints
    axes: Ints
    statistic: Floats  # what it adds to the optimal chi2
    widening: Floats  # the log determinant of its predicted covariance, over that of its own
    peak: Floats  # the log of its own density at zero, over that of scatter
    drift: Floats  # its miss over the path between its ends, where that is known

    @property
    def long(self) -> Flags:
        return self.widening > _LONG * self.axes

    def take(self, which: Ints | Flags) -> Trials:
        return Trials(*(column[which] for column in self))


@dataclass(frozen=True, eq=False)
class Mixture:
    """One source. The first row of each array is for short loops, and the second for long ones."""

    counts: Floats = field(default_factory=lambda: np.tile(_PRIOR, (2, 1)))
    core: Floats = field(default_factory=lambda: np.ones(2))
    typical: float = 1.0  # the real variance over the stated one
    overstated: bool = False  # its stated noise says nothing
    erratic: bool = False  # most of it is off, by errors that neighbours share
    limit: float = np.inf  # the statistic that a short loop may have

    @cached_property
    def inlier(self) -> Flags:
        tails = self.core * (1 if self.erratic else np.array([_TAIL, _LONG_TAIL]))
        return np.append(SCALES, np.inf) <= tails[:, None]


_UNKNOWN = Mixture()


@dataclass(frozen=True, eq=False)
class Model:
    dof: int
    leniency: float  # `rejection_scale`
    sources: dict[int, Mixture] = field(default_factory=dict)

    @cached_property
    def floor(self) -> float:
        """The chi2 that a measurement of any source may add."""
        least = min((each.limit for each in self.sources.values()), default=np.inf)
        return self.leniency * min(CEILING[self.dof], least)

    def limits(self, source: Ints) -> Floats:
        """About the largest statistic of an inlier."""
        return self.leniency * self._each(source, "limit", CEILING[self.dof])

    def erratic(self, source: Ints) -> Flags:
        return self._each(source, "erratic", False).astype(bool)

    def typical(self, source: Ints) -> Floats:
        """The real variance over the stated one."""
        return self._each(source, "typical", 1.0)

    def scales(self, source: Ints) -> Floats:
        """`typical`, where that is above 1."""
        return np.maximum(self.typical(source), 1.0)

    def log_odds(self, trials: Trials, learned: Floats | float = 0.0) -> Floats:
        """That each is an inlier. What it has added to the counts, `learned`, is left out."""
        overstated = self._each(trials.source, "overstated", False).astype(bool)
        statistic = trials.statistic / self.leniency
        density = _densities(trials._replace(statistic=statistic), overstated)
        counts, inlier = np.empty_like(density), np.empty(density.shape, bool)
        core = np.empty(len(density))
        for source in np.unique(trials.source).tolist():
            own, mixture = trials.source == source, self.sources.get(source, _UNKNOWN)
            row = trials.long[own].astype(np.intp)
            counts[own], inlier[own] = mixture.counts[row], mixture.inlier[row]
            core[own] = mixture.core[row]
        _spare_core(density, inlier, statistic / core, trials.axes)
        own = counts * density
        own *= np.asarray(learned)[..., None] / own.sum(axis=1, keepdims=True)
        odds = _odds(density, np.maximum(counts - own, _PRIOR), inlier)
        ceiling = CEILING[self.dof] * np.maximum(self.scales(trials.source), core)
        ceiling *= np.where(trials.long, _LONG_TAIL / _TAIL, 1)
        odds = np.minimum(odds, _BEYOND * np.log(ceiling / statistic.clip(_EXACT, 1e100)))
        common = self.limits(trials.source) - trials.statistic
        odds = np.where(self.erratic(trials.source) & ~trials.long, common, odds)
        return np.where((trials.statistic < _EXACT) | (trials.axes == 0), odds.clip(1), odds)

    def learn(
        self, trials: Trials, weights: Floats, votes: Floats, measured: Container[int]
    ) -> Model:
        """The model that suits `trials`, each counting for so many measurements and votes.

        Some sources have had their noise `measured` between neighbours, and so have no more.
        """
        telling = (trials.statistic >= _EXACT) & (trials.axes > 0)
        sources = {}
        for source in np.unique(trials.source[telling]).tolist():
            own = telling & (trials.source == source)
            sources[source] = _fit(trials.take(own), weights[own], votes[own], source in measured)
        return Model(self.dof, self.leniency, sources)

    def _each(self, source: Ints, name: str, default: float) -> Floats:
        distinct, which = np.unique(source, return_inverse=True)
        known = map(self.sources.get, distinct.tolist())
        return np.array(
            [getattr(each, name) if each else default for each in known], type(default)
        )[which]


def peaks(traits: Traits, extent: float) -> Floats:
    """`Trials.peak`. A false measurement is anywhere that the robot may have been, at any angle."""
    reach, least = np.minimum(extent, traits.path), _LEAST_RANGE * traits.shift
    across, up = np.log(np.maximum(reach, least)), np.log(np.maximum(reach / 5, least))
    volume = np.minimum(traits.shift_axes, 2) * across + (traits.shift_axes == 3) * up
    return traits.sharpness + volume + _ROTATIONS[traits.turn_axes]


def drifts(traits: Traits, distance: Floats, path: Floats) -> Floats:
    """`Trials.drift`, for misses of `distance`, less what their own noise explains."""
    return np.maximum(distance - 4 * traits.shift, 0) / (path + traits.shift)


def _densities(trials: Trials, overstated: Flags | bool) -> Floats:
    """(m, scales and scatter) densities, each row up to a factor."""
    axes = trials.axes[:, None]
    peak = (trials.peak - trials.widening / 2)[:, None] - axes / 2 * np.log(SCALES)
    falloff = trials.statistic[:, None] / (2 * SCALES)
    nearness = np.clip(1 - trials.widening / (2 * _LONG * np.maximum(trials.axes, 1)), 0, 1)
    log = peak - falloff - _CROWDING * nearness[:, None]
    log[(SCALES > 1) & (peak < _TELLING * axes)] = -np.inf
    # A prediction that is vaguer than scatter is no evidence against what lies within it, unless
    # the source is known to do far better.
    vague = np.where(overstated & ~trials.long, -np.inf, trials.axes + 2.5 - falloff[:, _STATED])
    log[:, _STATED] = np.maximum(log[:, _STATED], vague.clip(None, 0))
    log -= (_FOR_DRIFT * np.clip(trials.drift - DRIFT, 0, 0.65) ** 2)[:, None]
    log = np.hstack([log, np.zeros_like(axes)])
    return np.exp(np.maximum(log - log.max(axis=1, keepdims=True), -60))


def _common(axes: Any) -> Any:
    """About the chi2 that one measurement in a hundred exceeds."""
    return 5.5 + 1.9 * axes


def _spare_core(density: Floats, inlier: Flags, statistic: Floats, axes: Ints) -> None:
    """However common near misses are, what is within 99 % of the core's noise is not one."""
    density[:, :-1][(statistic < _common(axes))[:, None] & ~inlier[..., :-1]] = 0


def _odds(density: Floats, counts: Floats, inlier: Flags) -> Floats:
    true, false = counts * inlier, counts * ~inlier
    raised = np.maximum(_LEAST_TRUE * false.sum(axis=-1) / true.sum(axis=-1), 1)
    return np.log(raised * (true * density).sum(axis=1) / (false * density).sum(axis=1))


def _fit(
    trials: Trials, weights: Floats, votes: Floats, measured: bool, overstated: bool = False
) -> Mixture:
    """Expectation maximisation."""
    density, kinds = _densities(trials, overstated), [~trials.long, trials.long]
    parts = [(density[own], weights[own]) for own in kinds]
    counts, seen = np.tile(_PRIOR + 0.1, (2, 1)), np.zeros((2, len(_PRIOR)))
    for _ in range(_ITERATIONS):
        for row, (part, weight) in enumerate(parts):
            seen[row] = counts[row] * (weight / (part @ counts[row]) @ part)
        other = seen[::-1]
        counts = _PRIOR + seen + other * _BORROWED / (other.sum(axis=1, keepdims=True) + _BORROWED)

    core = np.ones(2)
    for row, own in enumerate(kinds):
        voted = counts[row] * (votes[own] / (density[own] @ counts[row]) @ density[own])
        near = np.cumsum(voted[:-1])
        # As true loops tighten the map, those that are still long are mostly the false ones.
        electorate = votes.sum() if row else voted.sum()
        if near[-1] >= max(_UNDERSTATED[0], _UNDERSTATED[1] * electorate):
            core[row:] = max(core[row], SCALES[np.searchsorted(near, _CORE * near[-1])])
    core[0] = core[0] if seen[0].sum() >= _UNDERSTATED[0] else core[1]
    # Errors beyond what neighbours differ by are shared ones. Then no tail is the source's own.
    erratic = measured and seen[0, :-1][SCALES > _TAIL].sum() > seen[0, :-1].sum() / 2
    core = np.ones(2) if measured else core
    mixture = Mixture(counts, core, overstated=overstated, erratic=bool(erratic))

    true = (seen * mixture.inlier).sum(axis=0)[:-1] + _PRIOR[_STATED] * (core[0] == SCALES)
    typical = float(np.exp(true @ np.log(SCALES) / true.sum()))
    if typical < _OVERSTATED and true.sum() > _ENOUGH and not overstated:
        return _fit(trials, weights, votes, measured, overstated=True)
    limit = min(_limit(mixture, trials), CEILING[6] * max(typical, core[0]))
    if erratic:
        limit = core[0] * _common(float(np.median(trials.axes)))
    return replace(mixture, typical=typical, limit=limit)


def _limit(mixture: Mixture, trials: Trials) -> float:
    """The statistic at which a short loop of the usual sharpness is as likely false as true."""
    statistic = 2.0 ** np.arange(-16, 26, 0.25)
    usual = (np.full(len(statistic), np.median(column)) for column in (trials.axes, trials.peak))
    axes, peak, zero = *usual, np.zeros(len(statistic))
    density = _densities(Trials(zero, axes, statistic, zero, peak, zero), mixture.overstated)
    _spare_core(density, mixture.inlier[0], statistic / mixture.core[0], axes)
    passing = _odds(density, mixture.counts[0], mixture.inlier[0]) > 0
    return float(statistic[passing].max(initial=statistic[0]))
