"""What the relaxation says of an estimate.

The relaxation's cost is not chi2, so their minima differ a little, and a descent on one may leave
a basin of the other. Poses therefore count as lying at a minimum of the isotropic cost only if
the way leads there and back: from them to it, and from it by refinement to their own chi2.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import chain
from operator import attrgetter

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.core.certificate import terms
from dq_sync_ros.core.certificate.descent import descend
from dq_sync_ros.core.certificate.relaxation import TOLERANCE, Point, Relaxation
from dq_sync_ros.core.certificate.splicing import spliced
from dq_sync_ros.core.certificate.staircase import Outcome, climb, roundings
from dq_sync_ros.core.estimation import refinement
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.graph.frames import WORLD

_EFFORT = refinement.Effort(TOLERANCE / 100, 200)
_FAR = 2.0  # times a minimum's chi2, beyond which poses no longer lie at it
_EXACT = 1e-12  # the chi2 of exact edges, as a share of the sum of their weights
_WRITTEN = 1e-8  # likewise, at poses that were rounded to be written
_FLAT = 1e-6  # metres or radians
_COST = attrgetter("cost")
_ROUNDINGS = 24  # at random, where the relaxation is not tight


@dataclass(frozen=True)
class Certificate:
    """Whether poses lie at the global minimum of SE-Sync's isotropic cost over the accepted edges.

    It says nothing of the full-covariance chi2, nor of the verdicts.
    """

    certified: bool
    cost: float  # at the local minimum where the poses lie, or else at the poses; NaN if declined
    lower_bound: float  # no poses cost less
    reason: str = ""  # why they are not certified

    @classmethod
    def declined(cls, reason: str) -> Certificate:
        return cls(False, math.nan, 0.0, reason)

    @property
    def gap(self) -> float:
        """The share of `cost` by which other poses might be better."""
        return 1 - self.lower_bound / self.cost if self.cost else 0.0


def certify(estimate: Estimate, improve: bool = False) -> tuple[Certificate, Estimate]:
    """The certificate, and the estimate that it is for: this one, unless `improve` finds better."""
    if not len(terms.costly(estimate.measurements, estimate.rows)):
        return Certificate(True, 0.0, 0.0), estimate
    if estimate.gauge.loose:
        reason = "the position priors leave a rotation open, which is held and not optimised"
        return Certificate.declined(reason), estimate
    if estimate.dof == 3 and np.abs(estimate.poses[:, 2:5]).max() > _FLAT:
        return Certificate.declined("the graph lies in the plane, and the poses do not"), estimate
    check = _Check(estimate)
    relaxation = check.relaxation
    if not relaxation.fits:
        return Certificate.declined("the graph is too large and dense to factorise"), estimate

    reached = descend(relaxation, relaxation.start(check.rows(estimate)))
    outcome = climb(relaxation, reached)
    certificate = check.verdict(estimate, reached, outcome)
    if improve and not certificate.certified:
        best = check.search(outcome)
        if check.lower(best.cost, estimate.cost):
            best.refine(refinement.FINAL)
            reached = descend(relaxation, relaxation.start(check.rows(best)))
            return check.verdict(best, reached, outcome), best
    return certificate, estimate


class _Check:
    """The way between an estimate's poses and the relaxation's."""

    def __init__(self, estimate: Estimate) -> None:
        self._estimate, self._d = estimate, 2 if estimate.dof == 3 else 3
        measurements, rows = estimate.measurements, estimate.rows
        # Positions are taken from the middle of the map, whose origin may be half a world away.
        mapped = (estimate.root == WORLD) & (np.arange(estimate.size) != WORLD)
        centre = estimate.poses[mapped, :3].mean(axis=0) if mapped.any() else np.zeros(3)
        self._shift = mapped[:, None] * centre
        found = terms.of_measurements(measurements, rows, self._d, centre)
        self.relaxation = Relaxation(found, estimate.size)
        self._weight = float(np.median(measurements.weight[rows])) * len(rows)

    def rows(self, estimate: Estimate) -> Floats:
        poses = estimate.poses.copy()
        poses[:, :3] -= self._shift
        return terms.rows_of(poses, self._d)

    def refined(self, minimum: Point) -> Estimate:
        """The minimum of chi2 that refinement finds from one of the isotropic cost."""
        poses = terms.poses_of(minimum.rows)
        poses = se3.between(poses[WORLD], poses)
        poses[:, :3] += self._shift
        poses[WORLD] = se3.IDENTITY
        return self._settled(poses)

    def search(self, outcome: Outcome) -> Estimate:
        """The lowest chi2 that comes of the staircase's minima."""
        best, least = self._estimate, outcome.minima[0]
        tight = least.cost - outcome.lower_bound <= least.tolerance
        more = roundings(self.relaxation, outcome.relaxed, 0 if tight else _ROUNDINGS)
        for rival in map(self.refined, chain(outcome.minima, more)):
            best, rival = sorted((best, rival), key=_COST)
            if (poses := spliced(best, rival)) is not None:
                best = min(best, self._settled(poses), key=_COST)
        return best

    def lower(self, chi2: float, other: float) -> bool:
        return chi2 < (1 - TOLERANCE) * other - _EXACT * self._weight

    def verdict(self, estimate: Estimate, reached: Point, outcome: Outcome) -> Certificate:
        """`reached` is the minimum to which the estimate descends."""
        bound, tolerance = outcome.lower_bound, reached.tolerance
        own = self.relaxation.cost(self.rows(estimate))
        if own - reached.cost > tolerance and (reason := self._astray(estimate, reached)):
            return Certificate(False, own, min(bound, own), reason)
        certified = reached.cost - bound <= tolerance
        reason = "" if certified else _obstacle(reached, outcome)
        return Certificate(certified, reached.cost, min(bound, reached.cost), reason)

    def _astray(self, estimate: Estimate, reached: Point) -> str:
        """Why the estimate does not lie at the minimum to which it descends, if it does not."""
        chi2, back = estimate.cost, self.refined(reached).cost
        if not (self.lower(back, chi2) or self.lower(chi2, back)):
            return ""
        settled = self._settled(estimate.poses).cost
        if self.lower(back, settled):
            return f"the poses lie in a local minimum of chi2, at {settled:.6g} against {back:.6g}"
        if self.lower(settled, back):
            return "the isotropic cost has its minimum in another basin, where chi2 is higher"
        if chi2 > _FAR * back + _WRITTEN * self._weight:
            return (
                f"the poses are not at a minimum: refined, chi2 falls from {chi2:.6g} to {back:.6g}"
            )
        return ""

    def _settled(self, poses: Floats) -> Estimate:
        estimate = self._estimate.at(poses)
        estimate.refine(_EFFORT)
        return estimate


def _obstacle(reached: Point, outcome: Outcome) -> str:
    """Why the bound falls short of a local minimum's cost."""
    least, tolerance, reasons = min(outcome.minima[0].cost, reached.cost), reached.tolerance, []
    if least < reached.cost - tolerance:
        reasons.append(f"the poses lie in a local minimum, as others cost {least:.6g}")
    if outcome.relaxed.cost < least - tolerance:
        reasons.append("the relaxation is not tight at any poses found, so it only bounds the gap")
    if 4 * reached.rounding > tolerance:
        reasons.append("rounding blurs the bound, with weights this large on a map of this extent")
    return "; ".join(reasons) or "the search ended with neither a proof nor better poses"
