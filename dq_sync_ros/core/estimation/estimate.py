"""Poses and components for one set of accepted measurements, and the ways to improve them."""

from __future__ import annotations

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Floats, Ints, Table, inner, surviving
from dq_sync_ros.core.estimation import chordal, dqgpm, placement, refinement
from dq_sync_ros.core.estimation.gauge import NO_HOLDS, Gauge
from dq_sync_ros.core.estimation.matrix import MeasurementMatrix
from dq_sync_ros.core.estimation.sparse import System
from dq_sync_ros.core.graph.frames import WORLD
from dq_sync_ros.core.graph.measurements import Measurements
from dq_sync_ros.core.kernels import _kernels
from dq_sync_ros.errors import SolveError

_WORTH_FACTORISING = 1000  # edges, up to which a factor is cheap however it fills in
_PLAIN_STEPS = 40  # after which a graph that looked dense is factorised after all
_DIVERGED = "the solve diverged; the last good poses stand"
_MOST_STEPS = 200  # that a backlog remembers


class Backlog(NamedTuple):
    """The rows that only DQGPM has seen."""

    rows: tuple[Ints, ...] = ()
    rise: float = 0.0  # of the cost
    size: int = 0  # of the largest window that they took

    def plus(self, rows: Ints, rise: float, size: int) -> Backlog:
        return Backlog((*self.rows[-_MOST_STEPS:], rows), self.rise + rise, max(self.size, size))


class Estimate(Table):
    """One row a frame. A component's root is its oldest frame that is no point. See `Gauge`."""

    COLUMNS: ClassVar[dict[str, tuple[Any, tuple[int, ...]]]] = {
        "_poses": (np.float64, (7,)),
        "_root": (np.intc, ()),
        "_ring": (np.intc, ()),  # the next frame of the same component, in a circle
    }
    _poses: Floats
    _root: Ints
    _ring: Ints

    waiting: Ints = np.empty(0, np.intc)  # position-only rows that cannot join yet
    optimum = 0.0  # a lower bound on the least cost: the last refined one, which edges only raise
    tolerance = math.inf  # that a refinement reached, if nothing has changed since
    backlog = Backlog()
    waste = 0.5  # the share of a backlog's rise that Gauss-Newton has lately taken back
    strained = False  # some part is known to be far from its optimum
    dense = False  # plain steps converge fast, and a factor would fill in
    _centred = True  # the matrix's entries are DQGPM's own, or those of the present poses
    # These are found when they are needed.
    _cost: float | None = None
    _cycles: int | None = None
    _pattern: _kernels.Pattern | None = None
    _laplacian: System | None = None
    _problem: refinement.Problem | None = None

    def __init__(self, measurements: Measurements, frames: int) -> None:
        super().__init__()
        self.measurements = measurements
        self.matrix = MeasurementMatrix()
        self.gauge = Gauge(measurements)
        self.tolerance = 0.0
        self.grow(frames)

    @classmethod
    def from_cold(
        cls,
        measurements: Measurements,
        rows: Ints,
        frames: int,
        effort: dqgpm.Effort,
        known: Floats | None = None,
    ) -> Estimate:
        """DQGPM's poses from the measurements alone, or else `known` ones as they are.

        It leaves out the rows that must wait.
        """
        self = cls(measurements, frames)
        rows = rows[measurements.ruling[rows] >= 0]
        partial = measurements.position_only[rows] | measurements.gravity[rows]
        relative = rows[~partial]
        self.gauge.orient(rows)
        depth = _kernels.spanning_forest(measurements, relative, self.poses, self.root, self._ring)
        self.matrix.append(measurements, relative, self.poses)
        cyclic = len(relative) > np.count_nonzero(self.root != np.arange(frames))
        self.dense = len(relative) > _WORTH_FACTORISING and _shallow(frames, len(relative), depth)
        if known is not None:
            self.poses[:], effort = se3.between(known[self.root], known), dqgpm.NONE
        elif cyclic:
            if not self.dense:  # in a shallow tree, the signs are right as they are
                chordal.relax_rotations(self.matrix, self.pattern(), self.poses, self.dof == 3)
            self.spread(relative, effort)
        if partial.any():
            placement.place(self, rows[partial], effort)
        return self if known is None else self.at(known)

    def copy(self, measurements: Measurements | None = None) -> Estimate:
        """An independent estimate, of the same measurements or of a copy of them."""
        twin = super().copy()
        twin.measurements = measurements or self.measurements
        twin.matrix, twin.gauge = self.matrix.copy(), self.gauge.copy()
        twin.gauge._measurements = twin.measurements
        twin.forget_structure()
        return twin

    def at(self, poses: Floats) -> Estimate:
        """An unrefined copy at other poses."""
        twin = self.copy()
        twin._commit(poses)
        twin.tolerance, twin._centred = math.inf, False
        return twin

    @property
    def poses(self) -> Floats:
        return self._poses[: self.size]

    @property
    def root(self) -> Ints:
        return self._root[: self.size]

    @property
    def rows(self) -> Ints:
        """The accepted measurements."""
        return self.matrix.row[: self.matrix.size]

    @property
    def dof(self) -> int:
        """3 if the optimum lies in the plane, else 6."""
        return 3 if self.measurements.dof == 3 or self.measurements.planar[self.rows].all() else 6

    @property
    def cost(self) -> float:
        if self._cost is None:
            self._cost = _kernels.total_chi2(self.measurements, self.rows, self.poses)
        return self._cost

    @property
    def cycles(self) -> int:
        """How many rows there are beyond a spanning forest."""
        if self._cycles is None:
            forest = np.count_nonzero(self.root != np.arange(self.size))
            self._cycles = self.matrix.size - int(forest)
        return self._cycles

    @property
    def typical(self) -> float:
        """The chi2 that a cycle costs, whatever noise was stated."""
        return self.cost / max(self.cycles, 1)

    def accepted(self, rows: Ints | None = None) -> Flags:
        """Which of some rows, or of all, are accepted."""
        size = self.measurements.size
        return self.matrix.cover(size)[slice(size) if rows is None else rows] >= 0

    def apart(self, rows: Ints) -> Flags:
        """Which measurements have their ends in two components. Gravity has only one end."""
        measurements, root = self.measurements, self._root
        apart = root[measurements.source[rows]] != root[measurements.target[rows]]
        return apart & ~measurements.gravity[rows]

    def points(self) -> Flags:
        """Which frames have a position in a component, and no orientation."""
        return ~self.gauge.oriented[: self.size] & (self._ring[: self.size] != np.arange(self.size))

    def regroup(self, root: Ints) -> None:
        """Take other components, whose frames have been moved into place."""
        order = np.argsort(root, kind="stable")
        first = np.flatnonzero(np.diff(root[order], prepend=-1))
        following = np.roll(order, -1)
        following[np.roll(first, -1) - 1] = order[first]
        self.root[:], self._ring[order] = root, following
        self._cost = self._cycles = None
        self.forget_structure()

    def grow(self, frames: int) -> None:
        """Give each new frame a component of its own."""
        self.reserve(frames)
        self.gauge.reserve(frames)
        _kernels.set_apart(self, self.size, frames)
        self.size = self.gauge.size = frames
        self.forget_structure()

    def forget_structure(self) -> None:
        self._pattern = self._laplacian = self._problem = None

    def renumber(self, new_rows: Ints) -> None:
        """Follow a compaction. If an accepted row went, the components and poses are stale."""
        self.matrix.renumber(new_rows)
        self.waiting = surviving(self.waiting, new_rows)
        rows = tuple(surviving(each, new_rows) for each in self.backlog.rows)
        self.backlog, self._cost, self._cycles = self.backlog._replace(rows=rows), None, None
        self.forget_structure()

    def join(self, rows: Ints) -> Ints:
        """Accept the edges that join two components by a rigid move, or place a new point.

        Returns the rest.
        """
        self.matrix.make_room(len(rows), self.measurements)
        rest, self.matrix.size, tilted = _kernels.join(self, rows)
        if len(rest) < len(rows):
            self.forget_structure()
        if tilted:
            self._level()
        return rest

    def take(self, rows: Ints) -> Ints:
        """Accept gravity, and rows within components. Returns those that are yet to be spread."""
        if not len(rows):
            return rows
        measurements = self.measurements
        self.matrix.append(measurements, rows, self._poses)
        self._count(rows, 1)
        if not measurements.partial or not np.count_nonzero(gravity := measurements.gravity[rows]):
            return rows
        # DQGPM does not see gravity: it is met by a rigid turn, and by Gauss-Newton.
        chi2 = _kernels.chi2(measurements, rows[gravity], self.poses)
        if not self.gauge.admit(rows[gravity], chi2, self.root):
            self._level()
        return rows[~gravity]

    def release(self, rows: Ints) -> None:
        """Take out accepted rows that hold no component together. Nothing moves."""
        self.matrix.remove(rows)
        self._count(rows, -1)

    def moved(self, rise: float) -> None:
        """Note that some poses were set in place, and by how much that raised the cost."""
        if not math.isfinite(rise):
            raise SolveError(_DIVERGED)
        if self._cost is not None:
            self._cost = max(self._cost + rise, 0.0)
        self.tolerance, self._centred = math.inf, False

    def close(self, rows: Ints, effort: dqgpm.Effort) -> None:
        """`take` rows, and spread their errors through their whole components."""
        if not self._centred:
            self.matrix.recentre(self.poses)
            self._centred = True
        if len(rows := self.take(rows)):
            self.spread(rows, effort)

    def spread(self, rows: Ints, effort: dqgpm.Effort) -> None:
        """Run DQGPM from the present poses, in the components of `rows`."""
        if not effort.steps:
            return
        self.tolerance = math.inf
        limited = effort._replace(steps=_PLAIN_STEPS) if self.dense else effort
        poses, converged = dqgpm.iterate(
            self.matrix, self.laplacian(), self.poses, self._moving(rows), limited
        )
        self._commit(poses)
        if self.dense and not converged:
            self._give_up_plain_steps()
            self.spread(rows, effort)

    def refine(self, effort: refinement.Effort = refinement.ONLINE) -> bool:
        """Go to the full-covariance optimum, and make that DQGPM's fixed point.

        Returns whether it got there in the steps that it was given.
        """
        if effort.tolerance >= self.tolerance:
            return True
        limited = effort._replace(steps=_PLAIN_STEPS) if self.dense else effort
        self._centred = False
        point, converged = refinement.minimize(self.problem(), self.poses, limited, self._stride)
        self._commit(point.poses)
        if self.dense and not converged:
            self._give_up_plain_steps()
            return self.refine(effort)
        self.tolerance, self._cost = effort.tolerance, point.cost
        self.optimum = point.cost * (1 - effort.tolerance)
        self.backlog, self.strained = Backlog(), False
        return converged

    def pattern(self) -> _kernels.Pattern:
        if self._pattern is None:
            self._pattern = _kernels.Pattern(*self.matrix.ends, self._free(), not self.dense)
        return self._pattern

    def laplacian(self) -> System:
        if self._laplacian is None:
            self._laplacian = self.matrix.laplacian(self.pattern())
        return self._laplacian

    def problem(self, dof: int | None = None, exact: bool = False) -> refinement.Problem:
        """The least-squares problem. Unless `exact`, a dense graph's has only diagonal blocks."""
        if exact and self.dense:
            return self._new_problem(dof or 6, self.root != np.arange(self.size), True)
        dof = dof or self.dof
        if self._problem is None or self._problem.dof != dof:
            self._problem = self._new_problem(dof, None, not self.dense)
        return self._problem

    def _new_problem(self, dof: int, free: Flags | None, coupled: bool) -> refinement.Problem:
        """A problem in the frames `free`, or else the usual ones, and in level roots."""
        holds = NO_HOLDS
        if self.measurements.partial:
            tilting = self.gauge.tilting(self.root, dof)
            holds = self.gauge.holds(self.poses, self.points(), tilting)
            if tilting.any():
                free = (self._free() if free is None else free) | tilting
        ends = self.matrix.ends
        pattern = self.pattern() if free is None else _kernels.Pattern(*ends, free, coupled)
        return refinement.Problem(self.measurements, self.rows, pattern, dof, holds)

    def _count(self, rows: Ints, sign: int) -> None:
        """Keep the cost and the cycles up to date, as rows come or go."""
        if change := _kernels.total_chi2(self.measurements, rows, self._poses):
            self.tolerance = math.inf
        if self._cost is not None:
            self._cost = max(self._cost + sign * change, 0.0)
        if self._cycles is not None:
            self._cycles += sign * len(rows)
        self.forget_structure()

    def _moving(self, rows: Ints) -> Flags | None:
        touched = np.zeros(self.size, bool)
        touched[self._root[self.measurements.target[rows]]] = True
        return touched[self.root]

    def _level(self) -> None:
        self.gauge.turn_level(self.rows, self.poses, self.root)
        self.tolerance, self._cost = math.inf, None

    def _stride(self, poses: Floats, step: Floats, length: float) -> Floats:
        """Take a Gauss-Newton step edge by edge, and let DQGPM find the poses that go with that.

        Moving each pose on its own tears the edges apart by the product of how far the pose
        moves and how much the edge bends, which on a large map spoils a good step.
        """
        moved = _kernels.retract(poses, step, length)
        if self.dense:
            return moved
        _kernels.predict(self.matrix, poses, step, length)
        return dqgpm.iterate(self.matrix, self.laplacian(), moved, None, dqgpm.ROUGH)[0]

    def _free(self) -> Flags:
        """The frames that a step moves. Plain steps crawl if a root is held, so they hold none."""
        frames = np.arange(self.size)
        if self.dense:
            return (self._ring[: self.size] != frames) & (frames != WORLD)
        return self.root != frames

    def _give_up_plain_steps(self) -> None:
        self.dense = False
        self.forget_structure()

    def _commit(self, poses: Floats) -> None:
        self.poses[:], self._cost = self._finite(poses), None
        self.gauge.restore(self.poses, self.root)

    @staticmethod
    def _finite(poses: Floats) -> Floats:
        if not math.isfinite(inner(poses, poses)):
            raise SolveError(_DIVERGED)
        return poses


def looks_dense(measurements: Measurements, rows: Ints, frames: int) -> bool:
    return _shallow(frames, len(rows), measurements.components(rows, frames)[1])


def _shallow(frames: int, edges: int, depth: int) -> bool:
    """Whether a graph is as shallow as a random one with so many edges."""
    degree = 2 * edges / frames
    if frames < 50 or degree < (8 if frames < 500 else 4):
        return False
    return depth <= 2 + 1.5 * math.log(frames) / math.log(degree)
