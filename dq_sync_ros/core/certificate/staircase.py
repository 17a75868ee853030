"""The Riemannian staircase: leave a local minimum through a further dimension, and come back."""

from __future__ import annotations

from collections.abc import Iterator
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.core.certificate.bound import lower_bound
from dq_sync_ros.core.certificate.descent import descend, descend_lifted, turned
from dq_sync_ros.core.certificate.relaxation import Point, Relaxation

_EXTRA_RANKS = 6
_CLIMBS = 30  # in all, since each better minimum starts the staircase anew
_KNOWN = 0.1  # the share of a gap that may remain in doubt
_HALVINGS = 20
_COST = attrgetter("cost")


class Outcome(NamedTuple):
    minima: list[Point]  # the local minima of rank d that were met, the least first
    lower_bound: float
    relaxed: Point  # the lowest of any rank; no bound of this kind can exceed its cost


def climb(relaxation: Relaxation, point: Point) -> Outcome:
    """From a local minimum of rank d, until the best one is proved or the gap is known."""
    d, minima, best = relaxation.d, [point], point
    proved, relaxed, foot = 0.0, point, point
    for _ in range(_CLIMBS):
        bound = lower_bound(relaxation, point)
        proved, rank = max(proved, bound.value), point.rank + 1
        if (
            bound.escape is None
            or best.cost - proved <= best.tolerance
            or relaxed.cost - proved <= _KNOWN * (best.cost - relaxed.cost)
            or rank > d + _EXTRA_RANKS
            or (lifted := _lift(relaxation, point, bound.escape)) is None
        ):
            break
        point = descend_lifted(relaxation, lifted)
        minima.append(rounded := descend(relaxation, _round(relaxation, point)))
        best, relaxed = min(best, rounded, key=_COST), min(relaxed, point, rounded, key=_COST)
        if rounded.cost <= min(point.cost + point.tolerance, foot.cost - foot.tolerance):
            point = foot = rounded
    return Outcome(sorted(minima, key=_COST), proved, relaxed)


def roundings(relaxation: Relaxation, point: Point, count: int) -> Iterator[Point]:
    """Local minima from random views of a lifted point, which differ where it is not flat."""
    rng = np.random.default_rng(0)
    for _ in range(count if point.rank > relaxation.d else 0):
        view = rng.normal(size=(point.rank, relaxation.d))
        yield descend(relaxation, _project(relaxation, point, view))


def _lift(relaxation: Relaxation, point: Point, escape: Floats) -> Point | None:
    """A lower point of the next rank, if there is one along `escape`."""
    bases = np.pad(point.bases, ((0, 0), (0, 1), (0, 1)))
    bases[:, -1, -1] = 1
    positions, spins = np.pad(point.rows[:, -1], ((0, 0), (0, 1))), np.zeros_like(bases)
    spins[:, : relaxation.d, -1], spins[:, -1, : relaxation.d] = escape, -escape
    for halvings in range(_HALVINGS):
        trial = relaxation.at(turned(bases, spins / 2**halvings), positions)
        if trial.cost < point.cost:
            return trial
    return None


def _round(relaxation: Relaxation, point: Point) -> Point:
    """The nearest poses, in the d dimensions that each component's axes fill most."""
    axes = point.rows[:, :-1] * relaxation.used[:, :, None]
    scatter = np.zeros((relaxation.frames, point.rank, point.rank))
    np.add.at(scatter, relaxation.root, axes.swapaxes(1, 2) @ axes)
    roots, of_root = np.unique(relaxation.root, return_inverse=True)
    widest = np.linalg.eigh(scatter[roots])[1][of_root, :, -relaxation.d :]
    return _project(relaxation, point, widest)


def _project(relaxation: Relaxation, point: Point, onto: Floats) -> Point:
    """The nearest poses to a point's image under p-by-d matrices: one, or one for each frame."""
    axes = (point.rows[:, :-1] * relaxation.used[:, :, None]) @ onto
    mirrored = np.bincount(relaxation.root, np.linalg.det(axes)) < 0
    axes[mirrored[relaxation.root], :, 0] *= -1
    return relaxation.at(nearest_rotations(axes), np.zeros(axes.shape[:2]))


def nearest_rotations(matrices: Floats) -> Floats:
    left, _, right = np.linalg.svd(matrices)
    left[:, :, -1] *= np.sign(np.linalg.det(left @ right))[:, None]
    return left @ right
