"""What is believed of a source, and what that makes a measurement cost.

A cost is a negative log density, in nats, beside that of a value that is uniform over the map. A
measurement has one of four explanations:

- It is *usual*: Student's t, with the scale and the tail that its source has shown.
- It is *unusual*: as noisy as it states, although its source is mostly better.
- It is a *near miss*: false, and off by some multiple of its noise.
- It is *wild*: false, and anywhere in the map.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.kernels import _kernels
from dq_sync_ros.core.rejection.sources import Traits

LIGHT, HEAVY, CAUCHY = 100.0, 4.0, 1.0  # Student's degrees of freedom
TAIL_PRICES = {LIGHT: 0.0, HEAVY: 2.0, CAUCHY: 4.0}  # nats: a tail is light until that is refuted
BREAK = 27.0  # nats for a step that misses by more than its length: as for one false measurement
_CARRYING = 1.0  # nats more for each metre: a robot is seldom carried as far as places look alike
BROKEN = 0.01  # the weight of a step that is ten deviations off
PERSISTENCE = 4.0  # nats for each further place that a run of false measurements lasts
DRIFT = 16.0  # times its variance, that odometry may have over a stretch, as it is partly a bias
RARE = 0.02, 0.002  # near misses and unusual measurements that a source is taken to have had
FAR = 1000.0  # the chi2 at which near misses end, some thirty deviations off
_LEAST_WEIGHT = 0.05  # at which it takes twenty rows to pull as one
_DECADES = 2.0  # the natural log of the range of near misses, from four deviations to thirty
_CHECKED = 2.0  # nats by which a wild value is rarer than chance, as a front end checks its matches
_SPIKE = 2.0  # nats, that it costs to suppose that a loop is better known than it states
_SCALE_PRICE = 1.5  # nats for each factor e of a variance: what is stated stands until refuted
_LOOSE_PRICE = 1.0  # nats times odometry's variance, as loose odometry lets any closure fit


class Noise(NamedTuple):
    """Of one source, or in arrays of each row's."""

    variance: Any = 1.0  # the real one over the stated one
    tail: Any = LIGHT
    wild: Any = 0.3  # the shares of its measurements; before any, as if one in three were wild
    near: Any = RARE[0] / 2
    unusual: Any = RARE[1] / 2
    usual: Any = 0.0  # nats by which a true row costs more than one of the expected chi2
    credible: Any = np.inf  # of odometry: the variance that takes no evidence to believe
    ceiling: Any = np.inf  # of odometry: the most that a looser one costs, beyond any scale's price
    reach: Any = 0.0  # see `sources.reach`; zero until it is known


def limit(axes: Any) -> Any:
    """The chi2 that is four deviations above its mean."""
    return axes + 4 * (2 * axes) ** 0.5


def tail_end(axes: Any, tail: Any) -> Any:
    """The chi2 at which a weight is so low that the verdict is to reject."""
    return np.minimum((tail + axes) / _LEAST_WEIGHT - tail, FAR)


def student(chi2: Any, axes: Any, tail: Any) -> Floats:
    peak = gammaln((tail + axes) / 2) - gammaln(tail / 2) - axes / 2 * np.log(tail * np.pi)
    return (tail + axes) / 2 * np.log1p(chi2 / tail) - peak


def normal(chi2: Floats, axes: Ints) -> Floats:
    return (chi2 + axes * np.log(2 * np.pi)) / 2


def near_miss(chi2: Floats, axes: Any) -> Floats:
    """The cost under a density that is uniform in the log of the miss."""
    sphere = np.log(2) + axes / 2 * np.log(np.pi) - gammaln(axes / 2)
    return sphere + np.log(_DECADES) + axes / 2 * np.log(chi2 + limit(axes))


def scale_price(log_variance: Any, credible: Any = np.inf, ceiling: Any = np.inf) -> Floats:
    loose = _LOOSE_PRICE * np.maximum(np.exp(log_variance) / credible - 1, 0)
    larger, smaller = (_SCALE_PRICE * np.maximum(sign * log_variance, 0) for sign in (1, -1))
    return np.clip(loose, larger, larger + ceiling) + smaller


def price(noise: Noise) -> float:
    """The cost of believing this of a source."""
    scale = scale_price(np.log(noise.variance), noise.credible, noise.ceiling)
    return float(scale) + TAIL_PRICES[noise.tail]


def stretch(variance: Floats) -> Floats:
    """Odometry's unusual variance over its usual one: as it states, if a bias can explain that."""
    return np.clip(1 / variance, 1.0, DRIFT)


def step_weights(chi2: Floats, redundancy: Floats | int, carried: Floats) -> Floats:
    """The cheapest for steps of odometry, of which others constrain so many axes.

    Wheels slip by a share of their step. They are `carried` by the metres beyond that.
    """
    weights = (HEAVY + redundancy) / (HEAVY + chi2)
    broken = (carried > 0) & (weights < BROKEN)
    return np.where(broken, np.maximum(redundancy, 1) / np.maximum(chi2, 1), weights)


def step_prices(weights: Floats, carried: Floats) -> Floats:
    slip = np.minimum(weight_price(weights, HEAVY), BREAK)
    return np.where((carried > 0) & (weights < BROKEN), BREAK + _CARRYING * carried, slip)


def weight_price(weights: Floats, tail: float) -> Floats:
    """What makes a normal error, under the cheapest weight, cost as Student's does."""
    return tail / 2 * (weights - 1 - np.log(weights))


def at_rest(noise: Noise, traits: Traits, chi2: Floats) -> Floats:
    """The cost of true rows with these chi2, by their stated noise, if the poses are given."""
    axes, variance = traits.axes, noise.variance
    usual = student(chi2 / variance, axes, noise.tail) + axes / 2 * np.log(variance)
    unusual = normal(chi2, axes) - np.log(noise.unusual)
    return np.minimum(usual, unusual) - traits.sharpness - np.log(1 - noise.wild - noise.near)


class Hearing(NamedTuple):
    """What the model says of some rows, each as if the poses were found without it."""

    statistic: Floats  # its squared Mahalanobis distance, by its noise and that of its ends
    widening: Floats  # the log determinant of those two, over that of its noise alone
    true: Floats  # its costs
    near: Floats
    wild: Floats
    typical: Floats  # that of a true row of its source
    weight: Floats  # over the stated information, if it is true
    axes: Ints

    @classmethod
    def of(
        cls,
        traits: Traits,
        noise: Noise,
        marginals: tuple[Floats, Floats, Flags],
        units: Floats,
        stretch: Floats,
        leniency: float,
    ) -> Hearing:
        """`marginals` are whitened by the stated information times `units`.

        `stretch` takes the uncertainty between the ends from the usual to the unusual one.
        """
        axes, variance, stated = traits.axes, noise.variance, np.maximum(noise.variance, 1)
        own, ones = variance * units, np.ones(len(units))
        statistic, widening = _kernels.innovations(*marginals, own, ones)
        wide, wider = _kernels.innovations(*marginals, stated * units, stretch)
        raw = _kernels.innovations(*marginals, own, 0 * ones)[0] / leniency
        chi2, wide, peak = statistic / leniency, wide / leniency, axes / 2 * np.log(variance)

        # Either its own tail takes the whole miss, or its ends do. A miss that is far smaller than
        # their uncertainty is evidence, however vague they are.
        in_tail = student(raw, axes, noise.tail)
        refuted = (wide > 3 * limit(axes)) | (raw > FAR)  # by its stated noise too, or by far
        in_tail[(raw > tail_end(axes, noise.tail)) & refuted] = np.inf
        spike = axes * np.log(np.clip(chi2 / axes, 1e-12, 1)) + np.maximum(axes - chi2, 0)
        spread = np.maximum(widening + np.minimum(spike + 2 * _SPIKE, 0), 0)
        in_ends = normal(chi2, axes) + spread / 2
        usual = np.minimum(in_tail, in_ends) + peak
        unusual = normal(wide, axes) + (wider + axes * np.log(stated)) / 2 - np.log(noise.unusual)
        true = np.minimum(usual, unusual) - np.log(1 - noise.wild - noise.near)
        weight = np.where(in_tail < in_ends, (noise.tail + axes) / (noise.tail + raw), 1) / variance
        weight = np.where(unusual < usual, np.maximum(weight, 1 / stated), weight)

        near = near_miss(raw, axes) + peak - np.log(noise.near)
        near[(raw > FAR) | (wide < 2 * limit(axes))] = np.inf  # what fits as stated is no near miss
        typical = student(axes, axes, noise.tail) + peak + noise.usual
        true, near, typical = (each - traits.sharpness for each in (true, near, typical))
        return cls(
            statistic, widening, true, near, _CHECKED - np.log(noise.wild), typical, weight, axes
        )

    @property
    def false(self) -> Floats:
        return np.minimum(self.near, self.wild)

    def odds(self, follows: Flags | bool) -> Floats:
        """The log odds that each is true. One that `follows` a false run may well belong to it."""
        in_run = np.where(follows, self.typical + PERSISTENCE + self.axes / 2, np.inf)
        return np.minimum(self.false, in_run) - self.true

    @property
    def narrow(self) -> Flags:
        """Which rows' ends are known as well as they measure them, so that they move little."""
        return self.widening < self.axes * np.log(2)
