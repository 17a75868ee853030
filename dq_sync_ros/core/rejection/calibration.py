"""How much chi2 a true edge may add, given the noise and the share of false edges in a graph.

Stated information is often off by orders of magnitude, and real errors have heavy tails. So a true
edge's residual is modelled by Student's t, at the scale that the graph shows. A false edge's pose
is taken to be anywhere on the map, at any rotation.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.rejection.assessment import Assessment

# Quantiles of the chi2 distribution, by its degrees of freedom.
_ONE_IN_A_MILLION = {3: 30.66, 6: 38.26}
_LOWER_QUARTILE = {3: 1.213, 6: 3.455}
_ROTATIONS = {3: 2 * math.pi, 6: 8 * math.pi**2}  # the volume of all of them

_TAILS = 8  # the degrees of freedom of Student's t
_ENOUGH = 25  # edges, to tell anything about the noise
_FEW, _UNDERSTATED = 6, 3.0  # so few can still tell that its variance is over so many times larger
_LEAST_SCALE = 0.001
# Drift is partly systematic, so it outgrows its covariance. Where the estimate's uncertainty is
# _WIDE times an edge's own, the edge may add up to _DRIFT_ALLOWANCE times the ceiling.
_WIDE, _DRIFT_ALLOWANCE = 10.0, 4.0


@dataclass(frozen=True)
class Calibration:
    dof: int
    leniency: float  # the user's factor on every limit
    scale: float = 1.0  # the real variance over the stated one
    headroom: float = 1.0  # the ceiling's factor, where the noise is no smaller than stated
    false: int = 0  # edges that are plainly false
    others: int = 0
    log_volume: float = 0.0  # of the poses that a false edge could have

    @property
    def ceiling(self) -> float:
        """The chi2 that no edge may add, unless it closes a long loop."""
        return _ONE_IN_A_MILLION[self.dof] * self.leniency * self.headroom

    @property
    def floor(self) -> float:
        """The chi2 that any edge may add. Until false edges show up, stated noise is believed."""
        belief = 1 / (1 + self.false + self.false**2 / _ENOUGH)
        return _ONE_IN_A_MILLION[self.dof] * self.leniency * max(self.scale, belief)

    @property
    def clean(self) -> bool:
        """Whether false edges are so rare that admitting many edges at once is no risk."""
        return 200 * self.false <= self.others

    @property
    def log_odds(self) -> float:
        """That an edge is false, before it is looked at."""
        return math.log((self.false + 0.1) / (self.others + 1))

    def on_map(self, estimate: Estimate) -> Calibration:
        extents = np.log(2 * np.pi * _variances(estimate)[: 2 if self.dof == 3 else 3]).sum() / 2
        return replace(self, log_volume=float(extents) + math.log(_ROTATIONS[self.dof]))

    def limits(self, own: Floats, widening: Floats | float) -> Floats:
        """The chi2 at which edges are as likely false as true, between floor and ceiling.

        `own` is the log determinant of an edge's stated covariance, and `widening` is what the
        estimate's uncertainty adds to that.
        """
        exponent = 2 * (self._peak(own + widening) - self.log_odds) / (_TAILS + self.dof)
        even = _TAILS * np.expm1(np.minimum(exponent, 50)) * self.scale * self.leniency
        wide = np.clip(np.asarray(widening) / (2 * self.dof * math.log(_WIDE)), 0, 1)
        return np.clip(even, self.floor, self.ceiling * _DRIFT_ALLOWANCE ** (wide**4))

    def evidence(self, statistic: Floats, spread: Floats) -> Floats:
        """The log of how much likelier residuals are from true edges than from false ones.

        `spread` is the log determinant of their covariances.
        """
        falloff = np.log1p(statistic / (_TAILS * self.scale))
        return self._peak(spread) - (_TAILS + self.dof) / 2 * falloff

    def _peak(self, spread: Floats) -> Floats:
        return self.log_volume - (spread + self.dof * math.log(2 * math.pi * self.scale)) / 2


def calibrate(state: Assessment, leniency: float) -> Calibration:
    dof, inside = state.dof, ~state.apart
    found = Calibration(dof, leniency).on_map(state.estimate)
    # An edge that nothing else constrains has no residual to learn from.
    telling = inside & (np.trace(state.covariances, axis1=1, axis2=2) > 0.1 * dof)
    close = near(state.estimate, state.rows)
    statistics = state.statistic[telling & close]
    if len(statistics) >= max(_FEW, np.count_nonzero(inside) / 50):
        # The lower quartile is a true edge's, even where most are false.
        scale = max(float(np.quantile(statistics, 0.25)) / _LOWER_QUARTILE[dof], _LEAST_SCALE)
        if len(statistics) >= _ENOUGH or scale > _UNDERSTATED:
            found = replace(found, scale=scale, headroom=max(1.0, 2 * scale))
    limits = found.limits(state.own, state.widening)
    # Noise can be so overstated that no edge fails. One far from its place then shows up this way.
    glaring = ~close & (state.statistic > _DRIFT_ALLOWANCE * found.ceiling * found.scale)
    false = int(np.count_nonzero(inside & (glaring | (state.statistic > limits))))
    return replace(found, false=false, others=int(np.count_nonzero(inside)) - false)


def gaps(estimate: Estimate, rows: Ints) -> Floats:
    """The motion from each measurement to what the estimate has in its place."""
    measurements, poses = estimate.measurements, estimate.poses
    ends = se3.between(poses[measurements.source[rows]], poses[measurements.target[rows]])
    return se3.between(measurements.pose[rows], ends)


def aligned(motions: Floats) -> Flags:
    """Which motions turn by less than half a radian."""
    return np.abs(motions[:, 6]) >= np.cos(0.25)


def near(estimate: Estimate, rows: Ints) -> Flags:
    """Which measurements fit far better than chance would have it, whatever noise they state."""
    motions = gaps(estimate, rows)
    close = (motions[:, :3] ** 2).sum(axis=1) < 0.01 * _variances(estimate).sum()
    return close & (aligned(motions) | estimate.measurements.position_only[rows])


def _variances(estimate: Estimate) -> Floats:
    """Of the offset between two frames of one component, along x, y and z."""
    positions, root = estimate.poses[1:, :3], estimate.root[1:]
    sizes = np.bincount(root)[root]
    centres = np.stack([np.bincount(root, axis)[root] / sizes for axis in positions.T], axis=1)
    variances = 2 * ((positions - centres) ** 2).mean(axis=0)
    return variances + 1e-3 * variances.max() + 1e-12
