"""Refinement: minimise the sum of r' W r with each edge's full information.

It is Gauss-Newton, but a factorisation costs as much as ten gradients. So each factor serves for
as long as it makes good progress, as the seed of limited-memory BFGS steps, which also pick up
the curvature that Gauss-Newton leaves out under heavy noise.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dq_sync_ros.core.arrays import Floats, Ints, inner
from dq_sync_ros.core.estimation.gauge import STIFF, Holds
from dq_sync_ros.core.estimation.sparse import System
from dq_sync_ros.core.graph.measurements import Measurements
from dq_sync_ros.core.kernels import _kernels

_NEGLIGIBLE = 1e-18  # a cost that rounding explains
_FLAT = 1e-7  # a share of the cost that rounding may hide, far from the origin
_LONG = 1e-3  # the share of the cost that a long step promises
_FAR = 0.03  # and one that leaves its factor's lever arms out of date
_SHORT, _SOFT = 1e-5, 10_000  # a step that cannot tear a map of up to so many frames
_LENGTHS = (1.0, 1 / 3, 1 / 9, 1 / 27)
# On a chain of 100,000 poses, rounding hides the softest bends from the factor, and progress
# never quite ends. So it stops when this many factors have gained less than this share.
_STALL, _STALLED = 3, 1e-5
_MEMORY = 8

Move = Callable[[Floats, Floats, float], Floats]  # poses, step, length


class Effort(NamedTuple):
    tolerance: float  # the share of the cost that a further step may promise
    steps: int


ROUGH = Effort(1e-4, 30)  # enough to judge edges by
ONLINE: Effort = Effort(1e-9, 100)
FINAL = Effort(1e-12, 500)


class Point(NamedTuple):
    poses: Floats
    cost: float
    gradient: Floats  # (frames, dof), half the cost's


class Problem:
    """The least-squares problem of a set of measurements."""

    def __init__(
        self,
        measurements: Measurements,
        rows: Ints,
        pattern: _kernels.Pattern,
        dof: int,
        holds: Holds,
    ) -> None:
        self.measurements, self.rows, self.dof = measurements, rows, dof
        self.coupled = pattern.coupled
        # The steps that a factor is given to gain a digit: more, the dearer a new one is.
        self.patience = int(min(max(pattern.flops * dof**3 / (8000 * (len(rows) + 1)), 2), 6))
        self.system = System(pattern, dof)
        self._factorized: tuple[Floats, float, float] | None = None
        self.holds, self.loose = holds, bool(np.count_nonzero(holds.loose))

    def at(self, poses: Floats) -> Point:
        return Point(poses, *_kernels.gradient(self.measurements, self.rows, poses, self.dof))

    def factorize(self, poses: Floats, damping: float = 0.0, hold: float = STIFF) -> None:
        """Factorise J' W J. Each loose rotation is given the information `hold`."""
        system, last = self.system, self._factorized
        if last and last[1:] == (damping, hold) and np.array_equal(last[0], poses):
            return
        self._factorized = None
        values = _kernels.hessian(system.pattern, self.measurements, self.rows, poses, self.dof)
        if len(self.holds.frames):
            np.add.at(values, system.blocks(self.holds.frames), self.holds.blocks(self.dof, hold))
        system.factorize(values, damping)
        self._factorized = poses.copy(), damping, hold

    def solve(self, right: Floats) -> Floats:
        return self.system.solve(right[None])[0]


class _QuasiNewton:
    """Steps from one factor, corrected by what the steps tried with it have shown."""

    def __init__(self, problem: Problem, poses: Floats, damping: float) -> None:
        problem.factorize(poses, damping)
        self._problem = problem
        self._history: deque[tuple[Floats, Floats, float]] = deque(maxlen=_MEMORY)
        self._promises: list[float] = []

    @property
    def fresh(self) -> bool:
        return not self._promises

    def worn(self, promise: float) -> bool:
        """Whether a new factor would be cheaper than going on with this one."""
        promises, patience = self._promises, self._problem.patience
        if self.fresh or not self._problem.coupled:
            return False
        slow = len(promises) > patience and promise > promises[-patience] / 10
        return slow or promise > promises[0]

    def step(self, gradient: Floats) -> Floats:
        step, shares = -gradient, []
        for moved, change, curvature in reversed(self._history):
            shares.append(inner(moved, step) / curvature)
            step -= shares[-1] * change
        step = self._problem.solve(step)
        for moved, change, curvature in self._history:
            step += (shares.pop() - inner(change, step) / curvature) * moved
        return step

    def learn(self, moved: Floats, change: Floats, promise: float) -> None:
        self._promises.append(promise)
        if (curvature := inner(moved, change)) > 0:
            self._history.append((moved, change, curvature))


def minimize(problem: Problem, poses: Floats, effort: Effort, stride: Move) -> tuple[Point, bool]:
    """The best point found, never worse than `poses`, and whether it is a minimum.

    `stride` is a dearer and more exact `retract`, for the steps that may be long.
    """
    point, model, damping = problem.at(poses), None, 0.0
    costs: list[float] = []  # at each factorisation
    for _ in range(effort.steps):
        if point.cost <= _NEGLIGIBLE:
            return point, True
        if model is None:
            if len(costs) >= _STALL and costs[-_STALL] - point.cost < _STALLED * point.cost:
                return point, True
            costs.append(point.cost)
            model = _QuasiNewton(problem, point.poses, damping)
        step, fresh = model.step(point.gradient), model.fresh
        promise = -inner(step, point.gradient)
        if promise <= effort.tolerance * point.cost + _NEGLIGIBLE:
            if damping == 0:
                return point, True
            model, damping = None, 0.0
            continue
        if model.worn(promise):
            model, damping = None, damping / 100 if damping > 1e-9 else 0.0
            continue

        long, far = promise > _LONG * point.cost, promise > _FAR * point.cost
        exact = long or (fresh and (promise > _SHORT * point.cost or len(poses) > _SOFT))
        for length in _LENGTHS[: None if fresh else 1]:
            trial = problem.at((stride if exact else _kernels.retract)(point.poses, step, length))
            if better := trial.cost < point.cost - 1e-4 * length * promise:
                break
        # A short step that overshoots still shows the curvature along it.
        model.learn(length * step, trial.gradient - point.gradient, promise)
        if better:
            point = trial
        elif promise <= _FLAT * point.cost or damping > 1:
            return point, True
        elif fresh:
            damping = max(100 * damping, 1e-8)
        useful = better or (problem.patience > 2 and not long)
        if length < 1 or (far and problem.coupled) or not useful:
            model = None
    return point, False
