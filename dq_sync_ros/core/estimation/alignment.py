"""The rigid motion between two sets of positions, and which of its rotations they fix."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.core.estimation.gauge import ASKEW, SATISFIED, UP

# Positions fix a rotation once they know it to 1 / sqrt(this) radians.
_FIXED_FROM = 25.0
_SPREAD_OF_NOISE = 4.0  # twice what each position's noise adds to the spread about a straight line
# Upright is a good guess, and the errors of a receiver and of odometry do not average out. So to
# tilt the map, positions must spread this many times their error about the axis,
_TILTING_SPREAD = 10.0
_SLENDER = 0.05  # and this share of their length, as drift bends any straight path a little.
_UNMEASURED = 1e3  # times the other variances, beyond which a height is a mere filler
_EXACT = 1e-6  # the share of their stated variance, below which positions are taken as exact


class Fit(NamedTuple):
    motion: Floats
    tilt: Floats  # (k, 3) horizontal axes about which it was left upright
    heading: bool  # whether the rotation about z is open too

    @property
    def askew(self) -> bool:
        """Whether the two sides have different ups."""
        return bool(np.hypot(*self.motion[3:5]) > np.sin(ASKEW / 2))


class Pairs:
    """(m, 3) positions, the goals that they should move to, and the precision of each pair."""

    def __init__(self, points: Floats, goals: Floats, weights: Floats) -> None:
        self._weights = weights
        self.centre, self._goal = (weights @ side / weights.sum() for side in (points, goals))
        root = np.sqrt(weights)[:, None]
        self._arms, self._reaches = root * (points - self.centre), root * (goals - self._goal)
        self._products = self._reaches.T @ self._arms
        self._tie = 1e-9 * (self._reaches**2).sum() + 1e-12  # among equal fits, the smallest turn

    def motion(self, level: bool) -> Floats:
        """The best motion. If both sides are `level`, it turns about z alone."""
        return self._motion(self._rotation(self._products, level))

    def bent(self, motion: Floats) -> bool:
        """Whether, seen from above, the misfit of a motion shows drift that is far from linear."""
        gaps = (se3.rotate(motion[3:], self._arms) - self._reaches)[:, :2]
        misfit = (gaps**2).sum()
        return bool(misfit > max(_SLENDER**2 * (self._arms**2).sum(), SATISFIED * len(gaps)))

    def fix_motion(self, level: bool) -> bool:
        """Whether they leave no rotation open: two places if `level`, or else three off a line."""
        variance = self._variance(self._rotation(self._products, level))
        if level:
            return self._fix_heading(variance)
        for side in self._arms, self._reaches:
            least, _, most = np.linalg.eigvalsh(_inertia(side.T @ side))
            if least < self._enough(variance) + (variance > _EXACT) * _SLENDER**2 / 4 * most:
                return False
        return True

    def fit_upright(self, level: bool, vertical: float = 1.0) -> Fit:
        """The best motion that does not tilt about an axis which the positions hardly fix.

        The variance of the goals' heights is `vertical` times that of their other axes.
        """
        rotation = self._rotation(self._products, level)
        variance = self._variance(rotation)
        if level:
            return Fit(self._motion(rotation), np.empty((0, 3)), not self._fix_heading(variance))
        heading = self._fix_heading(variance, rotation)
        # Only a spread that both sides show resists a turn.
        shared = self._products @ rotation.T
        stiffness = _inertia(shared + shared.T) / 2
        tilting = stiffness[:2, :2]
        if heading:
            tilting = tilting - np.outer(stiffness[2, :2], stiffness[2, :2]) / (
                stiffness[2, 2] + self._tie
            )
        strengths, axes = np.linalg.eigh(tilting)
        enough = self._enough(variance)
        if variance > _EXACT or vertical > _UNMEASURED:
            spread = _TILTING_SPREAD**2 * len(self._weights) * max(variance, vertical, 1.0)
            enough = max(enough + spread, _SLENDER**2 * np.trace(shared))
        loose = strengths < enough
        if loose.all() or (loose.any() and not heading):
            loose[:], rotation = True, self._rotation(self._products, True)
            heading = self._fix_heading(variance)
        elif loose.any():  # along a line, with the least roll about it
            line = np.linalg.eigh(stiffness)[1][:, 0]
            upright = 1e-7 * np.trace(shared) * np.outer(UP, UP)
            rotation = self._rotation(np.outer(line, line @ self._products) + upright, False)
        return Fit(self._motion(rotation), np.pad(axes.T[loose], ((0, 0), (0, 1))), not heading)

    def _fix_heading(self, variance: float, rotation: Floats | None = None) -> bool:
        arms = self._arms if rotation is None else self._arms @ rotation.T
        spread = min((side[:, :2] ** 2).sum() for side in (arms, self._reaches))
        return bool(spread >= self._enough(variance))

    def _enough(self, variance: float) -> float:
        """The moment of inertia that fixes a rotation, by the stated noise unless it is exact."""
        noise = self._tie + (1.0 if variance > _EXACT else variance)
        return (_FIXED_FROM + _SPREAD_OF_NOISE * len(self._weights)) * noise

    def _variance(self, rotation: Floats) -> float:
        """Of the misfit along one axis, over the stated variance."""
        return float(((self._arms @ rotation.T - self._reaches) ** 2).mean())

    def _rotation(self, products: Floats, level: bool) -> Floats:
        return best_rotation(products + 1e-3 * self._tie * np.eye(3), level)

    def _motion(self, rotation: Floats) -> Floats:
        xyzw = Rotation.from_matrix(rotation).as_quat()
        return np.concatenate([self._goal - rotation @ self.centre, xyzw])


def best_rotation(products: Floats, level: bool) -> Floats:
    """The (..., 3, 3) rotations R that maximise trace(R' products), about z alone if `level`."""
    size = 2 if level else 3
    u, _, vt = np.linalg.svd(products[..., :size, :size])
    u[..., -1] *= np.sign(np.linalg.det(u @ vt))[..., None]
    rotation = np.broadcast_to(np.eye(3), products.shape).copy()
    rotation[..., :size, :size] = u @ vt
    return rotation


def _inertia(scatter: Floats) -> Floats:
    return np.trace(scatter) * np.eye(3) - scatter
