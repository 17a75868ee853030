"""Poses and components for one set of accepted measurements, and the ways to improve them."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Floats, Ints, Table
from dq_sync_ros.core.estimation import chordal, dqgpm, placement, refinement
from dq_sync_ros.core.estimation.gauge import Gauge
from dq_sync_ros.core.estimation.matrix import Laplacian, MeasurementMatrix
from dq_sync_ros.core.estimation.sparse import Ordering, order_frames
from dq_sync_ros.core.graph.frames import WORLD
from dq_sync_ros.core.graph.measurements import Measurements
from dq_sync_ros.core.kernels import _kernels
from dq_sync_ros.errors import SolveError

_WORTH_FACTORISING = 1000  # edges, up to which a factor is cheap however it fills in
_PLAIN_STEPS = 40  # after which a graph that looked dense is factorised after all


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

    def __init__(self, measurements: Measurements, frames: int) -> None:
        super().__init__()
        self.measurements = measurements
        self.matrix = MeasurementMatrix()
        self.gauge = Gauge(measurements)
        self.waiting: Ints = np.empty(0, np.intc)  # position-only rows that cannot join yet
        self.optimum = 0.0  # the cost at the last refinement: edges added since can only raise it
        self._tolerance = 0.0  # that it reached, or infinity once a cycle has been closed since
        self._dense = False  # plain steps converge fast, and a factor would fill in
        self._ordering: tuple[int, int, Ordering] | None = None  # with the entries and frames
        self._laplacian: Laplacian | None = None
        self._problem: refinement.Problem | None = None
        self._cost: float | None = 0.0
        self.grow(frames)

    @classmethod
    def from_cold(
        cls, measurements: Measurements, rows: Ints, frames: int, effort: dqgpm.Effort
    ) -> Estimate:
        """DQGPM's poses from the measurements alone. It leaves out the rows that must wait."""
        self = cls(measurements, frames)
        rows = rows[measurements.ruling[rows] >= 0]
        partial = measurements.position_only[rows] | measurements.gravity[rows]
        relative = rows[~partial]
        self.gauge.orient(rows)
        depth = _kernels.spanning_forest(measurements, relative, self.poses, self.root, self._ring)
        self.matrix.append(measurements, relative, self.poses)
        if len(relative) > np.count_nonzero(self.root != np.arange(frames)):  # there are cycles
            self._dense = len(relative) > _WORTH_FACTORISING and _shallow(
                frames, len(relative), depth
            )
            if not self._dense:  # in a shallow tree, the signs are right as they are
                chordal.relax_rotations(self.matrix, self._order(), self.poses, self.dof == 3)
            self.spread(relative, effort)
        if partial.any():
            placement.place(self, rows[partial], effort)
        return self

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
    def refined(self) -> bool:
        return self._tolerance < math.inf

    @property
    def cost(self) -> float:
        if self._cost is None:
            self._cost = float(_kernels.chi2(self.measurements, self.rows, self.poses).sum())
        return self._cost

    def accepted(self) -> Flags:
        mask = np.zeros(self.measurements.size, bool)
        mask[self.rows] = True
        return mask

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
        self._ordering = self._laplacian = self._problem = self._cost = None

    def grow(self, frames: int) -> None:
        """Give each new frame a component of its own."""
        self.reserve(frames)
        self.gauge.reserve(frames)
        new = slice(self.size, frames)
        self._poses[new] = se3.IDENTITY
        self._root[new] = self._ring[new] = np.arange(self.size, frames)
        self.size = self.gauge.size = frames
        self._problem = None

    def renumber(self, new_rows: Ints) -> None:
        """Follow a compaction of the measurements. The poses are stale until they are replaced."""
        self.rows[:], self.waiting = new_rows[self.rows], self.waiting[:0]
        self.matrix.keep(np.flatnonzero(self.rows >= 0))
        self._ordering = self._laplacian = self._problem = self._cost = None

    def join(self, rows: Ints) -> Ints:
        """Accept the edges that join two components by a rigid move, or place a new point.

        Returns the rest.
        """
        joined, tilted = _kernels.join(
            self.measurements, rows, self._poses, self._root, self._ring, self.gauge
        )
        if np.count_nonzero(joined):
            self.matrix.append(self.measurements, rows[joined], self._poses)
            self._problem = None
        if tilted:
            self._level()
        return rows[~joined]

    def close(self, rows: Ints, effort: dqgpm.Effort) -> None:
        """Accept gravity, and measurements that close cycles, and spread the errors of those."""
        if not len(rows):
            return
        measurements = self.measurements
        self.matrix.append(measurements, rows, self._poses)
        self._problem = None
        gravity = measurements.gravity[rows]
        if not gravity.all():
            self.spread(rows[~gravity], effort)
        if gravity.any():  # DQGPM does not see it: it is met by a rigid turn, and by refinement
            chi2 = _kernels.chi2(measurements, rows[gravity], self.poses)
            if not self.gauge.admit(rows[gravity], chi2, self.root):
                self._level()
            elif chi2.any():
                self._tolerance = math.inf
                self._cost = None if self._cost is None else self._cost + float(chi2.sum())

    def spread(self, rows: Ints, effort: dqgpm.Effort) -> None:
        """Run DQGPM from the present poses, in the components of `rows`."""
        self._tolerance, self._cost = math.inf, None
        touched = np.zeros(self.size, bool)
        touched[self._root[self.measurements.target[rows]]] = True
        limited = effort._replace(steps=_PLAIN_STEPS) if self._dense else effort
        poses, converged = dqgpm.iterate(
            self.matrix, self._preconditioner(), self.poses, touched[self.root], limited
        )
        self._commit(poses)
        if self._dense and not converged:
            self._give_up_plain_steps()
            self.spread(rows, effort)

    def refine(self, effort: refinement.Effort = refinement.ONLINE) -> None:
        """Go to the full-covariance optimum, and make that DQGPM's fixed point."""
        if effort.tolerance < self._tolerance:
            limited = effort._replace(steps=_PLAIN_STEPS) if self._dense else effort
            point, converged = refinement.minimize(
                self.problem(), self.poses, limited, self._stride
            )
            self._commit(point.poses)
            if self._dense and not converged:
                self._give_up_plain_steps()
                return self.refine(effort)
            self.matrix.recentre(self.poses)
            self._tolerance, self.optimum, self._cost = effort.tolerance, point.cost, point.cost

    def problem(self, dof: int | None = None, exact: bool = False) -> refinement.Problem:
        """The least-squares problem. Unless `exact`, a dense graph's has only diagonal blocks."""
        if exact and self._dense:
            return self._new_problem(dof or 6, self.root != np.arange(self.size), True)
        dof = dof or self.dof
        if self._problem is None or self._problem.dof != dof:
            self._problem = self._new_problem(dof, None, not self._dense)
        return self._problem

    def _new_problem(self, dof: int, free: Flags | None, coupled: bool) -> refinement.Problem:
        """A problem in the frames `free`, or else the usual ones, and in level roots."""
        tilting = self.gauge.tilting(self.root, dof)
        if free is None and not tilting.any():
            ordering = self._order()
        else:
            free = (self._free() if free is None else free) | tilting
            ordering = order_frames(*self.matrix.ends, free, coupled)
        holds = self.gauge.holds(self.poses, self.points(), tilting)
        return refinement.Problem(self.measurements, self.rows, ordering, self.poses, dof, holds)

    def _level(self) -> None:
        self.gauge.turn_level(self.rows, self.poses, self.root)
        self._tolerance, self._cost = math.inf, None

    def _stride(self, poses: Floats, step: Floats, length: float) -> Floats:
        """Take a Gauss-Newton step edge by edge, and let DQGPM find the poses that go with that.

        Moving each pose on its own tears the edges apart by the product of how far the pose
        moves and how much the edge bends, which on a large map spoils a good step.
        """
        moved = _kernels.retract(poses, step, length)
        if self._dense:
            return moved
        _kernels.predict(self.matrix, poses, step, length)
        everything = np.ones(self.size, bool)
        return dqgpm.iterate(self.matrix, self._preconditioner(), moved, everything, dqgpm.ROUGH)[0]

    def _free(self) -> Flags:
        """The frames that a step moves. Plain steps crawl if a root is held, so they hold none."""
        frames = np.arange(self.size)
        if self._dense:
            return (self._ring[: self.size] != frames) & (frames != WORLD)
        return self.root != frames

    def _order(self) -> Ordering:
        if self._ordering is None or self._ordering[:2] != (self.matrix.size, self.size):
            ordering = order_frames(*self.matrix.ends, self._free(), not self._dense)
            self._ordering = self.matrix.size, self.size, ordering
        return self._ordering[2]

    def _preconditioner(self) -> Laplacian:
        if self._laplacian is None or not self._laplacian.catch_up(self.matrix, self._free()):
            self._laplacian = Laplacian(self.matrix, self._order(), self.size)
        return self._laplacian

    def _give_up_plain_steps(self) -> None:
        self._dense = False
        self._ordering = self._laplacian = self._problem = None

    def _commit(self, poses: Floats) -> None:
        if not math.isfinite(poses.sum()):
            raise SolveError("the solve diverged; the last good poses stand")
        self.poses[:] = poses
        self.gauge.restore(self.poses, self.root)


def looks_dense(measurements: Measurements, rows: Ints, frames: int) -> bool:
    return _shallow(frames, len(rows), measurements.components(rows, frames)[1])


def _shallow(frames: int, edges: int, depth: int) -> bool:
    """Whether a graph is as shallow as a random one with so many edges."""
    degree = 2 * edges / frames
    if frames < 50 or degree < (8 if frames < 500 else 4):
        return False
    return depth <= 2 + 1.5 * math.log(frames) / math.log(degree)
