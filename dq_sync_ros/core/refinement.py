"""Refinement: minimise the sum of r' W r with each edge's full information.

It is Gauss-Newton, but a factorisation costs as much as ten gradients. So each factor serves for
as long as it makes good progress, as the seed of a limited-memory BFGS step, which also picks up
the curvature that Gauss-Newton leaves out under heavy noise.
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from dq_sync_ros.core import _kernels, georeference, se3
from dq_sync_ros.core.arrays import Floats, Ints, inner
from dq_sync_ros.core.measurements import Measurements
from dq_sync_ros.core.sparse import Ordering, Pattern, System

TOLERANCE = 1e-9  # of the cost, that a further step may promise
NEGLIGIBLE = 1e-18  # a cost that rounding explains
_MEMORY = 8


class Point(NamedTuple):
    poses: Floats
    cost: float
    gradient: Floats  # (frames, dof), half the cost's


class Problem:
    """The least-squares problem of a set of measurements."""

    def __init__(
        self, measurements: Measurements, rows: Ints, ordering: Ordering, frames: int, dof: int
    ) -> None:
        self.measurements, self.rows, self.dof = measurements, rows, dof
        ends = measurements.source[rows], measurements.target[rows]
        self.system = System(Pattern(*ends, ordering, frames), dof)
        self._factorized: tuple[Floats, float, float] | None = None

    def at(self, poses: Floats) -> Point:
        return Point(poses, *_kernels.gradient(self.measurements, self.rows, poses, self.dof))

    def factorize(self, poses: Floats, damping: float = 0.0, hold: float = 1e12) -> None:
        """Factorise J' W J. A rotation that position priors leave open is given `hold`."""
        system, dof, last = self.system, self.dof, self._factorized
        if last and last[1:] == (damping, hold) and np.array_equal(last[0], poses):
            return
        self._factorized = None
        values = _kernels.hessian(system.pattern, self.measurements, self.rows, poses, dof)
        for fit in georeference.fit_components(self.measurements, self.rows, poses, dof == 3):
            axes = se3.rotate(se3.conjugate_quaternion(poses[fit.root, 3:]), fit.loose)
            turns = 1 if dof == 3 else 3
            values[system.block(fit.root)[-turns:, -turns:]] += (
                hold * (axes.T @ axes)[-turns:, -turns:]
            )
        system.factorize(values, damping)
        self._factorized = poses.copy(), damping, hold

    def solve(self, right: Floats) -> Floats:
        return self.system.solve(right[None])[0]


def minimize(problem: Problem, poses: Floats, tolerance: float, steps: int) -> tuple[Point, bool]:
    """The best point found, never worse than `poses`, and whether it is a minimum."""
    point = problem.at(poses)
    history: deque[tuple[Floats, Floats, float]] = deque(maxlen=_MEMORY)
    promises: list[float] = []
    damping, age = 0.0, -1  # age: steps taken with the present factor
    for _ in range(steps):
        if point.cost <= NEGLIGIBLE:
            return point, True
        if age < 0:
            problem.factorize(point.poses, damping)
            history.clear()
            age, promises = 0, []
        step = _step(problem, point.gradient, history)
        promise = -inner(step, point.gradient)
        if promise <= tolerance * point.cost + NEGLIGIBLE:
            if damping == 0:
                return point, True
            damping, age = 0.0, -1
            continue
        promises.append(promise)

        better, length = _search(problem, point, step, promise, 1 if age else 4)
        if better is None:
            if age == 0:
                if damping > 1:
                    return point, True
                damping = max(100 * damping, 1e-8)
            age = -1
            continue
        change = better.gradient - point.gradient
        curvature = length * inner(step, change)
        if curvature > 0:
            history.append((length * step, change, curvature))
        point, age = better, age + 1
        slow = (
            age >= 3
            and promises[-1] > 0.1 * promises[-3]
            and problem.system.pattern.ordering.coupled
        )
        if slow or length < 1:
            age = -1
            if length == 1:
                damping = damping / 100 if damping > 1e-9 else 0.0
    return point, False


def _step(
    problem: Problem, gradient: Floats, history: deque[tuple[Floats, Floats, float]]
) -> Floats:
    """The two-loop recursion, around a solve with the factor."""
    step, shares = -gradient, []
    for moved, change, curvature in reversed(history):
        shares.append(inner(moved, step) / curvature)
        step -= shares[-1] * change
    step = problem.solve(step)
    for moved, change, curvature in history:
        step += (shares.pop() - inner(change, step) / curvature) * moved
    return step


def _search(
    problem: Problem, point: Point, step: Floats, promise: float, tries: int
) -> tuple[Point | None, float]:
    length = 1.0
    for _ in range(tries):
        trial = problem.at(_kernels.retract(point.poses, step, length))
        if trial.cost < point.cost - 1e-4 * length * promise:
            return trial, length
        length /= 3
    return None, 0.0
