"""Poses and components for one set of accepted measurements, and the ways to improve them."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Floats, Ints, Table
from dq_sync_ros.core.estimation import chordal, dqgpm, georeference, refinement
from dq_sync_ros.core.estimation.matrix import Laplacian, MeasurementMatrix
from dq_sync_ros.core.estimation.sparse import Ordering, order_frames
from dq_sync_ros.core.graph.frames import WORLD
from dq_sync_ros.core.graph.measurements import Measurements
from dq_sync_ros.core.kernels import _kernels
from dq_sync_ros.errors import SolveError

_WORTH_FACTORISING = 1000  # edges, up to which a factor is cheap however it fills in
_PLAIN_STEPS = 40  # after which a graph that looked dense is factorised after all


class Estimate(Table):
    """One row a frame. Each component's oldest frame, its root, is at the identity."""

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
        """DQGPM's poses from the measurements alone."""
        self = cls(measurements, frames)
        located = measurements.position_only[rows]
        relative = rows[~located]
        depth = _kernels.spanning_forest(measurements, relative, self.poses, self.root, self._ring)
        self.matrix.append(measurements, relative, self.poses)
        if len(relative) > np.count_nonzero(self.root != np.arange(frames)):  # there are cycles
            self._dense = len(relative) > _WORTH_FACTORISING and _shallow(
                frames, len(relative), depth
            )
            if not self._dense:  # in a shallow tree, the signs are right as they are
                chordal.relax_rotations(self.matrix, self._order(), self.poses, self.dof == 3)
            self.spread(relative, effort)
        if located.any():
            planar = bool(measurements.planar[rows].all())
            for fit in georeference.fit_components(measurements, rows, self.poses, planar):
                members = self.root == fit.root
                self.poses[members] = se3.compose(fit.motion, self.poses[members])
            priors = self.join(rows[located])
            self.close(priors, effort)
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
        """Which measurements have their ends in two components."""
        return (
            self._root[self.measurements.source[rows]] != self._root[self.measurements.target[rows]]
        )

    def grow(self, frames: int) -> None:
        """Give each new frame a component of its own."""
        self.reserve(frames)
        new = slice(self.size, frames)
        self._poses[new] = se3.IDENTITY
        self._root[new] = self._ring[new] = np.arange(self.size, frames)
        self.size, self._problem = frames, None

    def renumber(self, new_rows: Ints) -> None:
        """Follow a compaction of the measurements. The poses are stale until they are replaced."""
        self.rows[:] = new_rows[self.rows]
        self.matrix.keep(np.flatnonzero(self.rows >= 0))
        self._ordering = self._laplacian = self._problem = self._cost = None

    def join(self, rows: Ints) -> Ints:
        """Accept the measurements that join two components, by a rigid move. Returns the rest."""
        joined = _kernels.join(self.measurements, rows, self._poses, self._root, self._ring)
        if np.count_nonzero(joined):
            self.matrix.append(self.measurements, rows[joined], self._poses)
            self._problem = None
        return rows[~joined]

    def close(self, rows: Ints, effort: dqgpm.Effort) -> None:
        """Accept measurements that close cycles, and spread their errors."""
        if len(rows):
            self.matrix.append(self.measurements, rows, self._poses)
            self._problem = None
            self.spread(rows, effort)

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
            ordering = order_frames(*self.matrix.ends, self.root != np.arange(self.size))
            return refinement.Problem(self.measurements, self.rows, ordering, self.poses, dof or 6)
        dof = dof or self.dof
        if self._problem is None or self._problem.dof != dof:
            self._problem = refinement.Problem(
                self.measurements, self.rows, self._order(), self.poses, dof
            )
        return self._problem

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
        if self._dense:
            poses = se3.between(poses[self.root], poses)
            poses[self.root] = se3.IDENTITY
        self.poses[:] = poses


def looks_dense(measurements: Measurements, rows: Ints, frames: int) -> bool:
    return _shallow(frames, len(rows), measurements.components(rows, frames)[1])


def _shallow(frames: int, edges: int, depth: int) -> bool:
    """Whether a graph is as shallow as a random one with so many edges."""
    degree = 2 * edges / frames
    if frames < 50 or degree < (8 if frames < 500 else 4):
        return False
    return depth <= 2 + 1.5 * math.log(frames) / math.log(degree)
