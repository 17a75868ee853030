"""Poses for one set of accepted measurements: from cold, by DQGPM, and by refinement."""

from __future__ import annotations

import math

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Floats, Ints, inner
from dq_sync_ros.core.estimation import chordal, dqgpm, placement, refinement
from dq_sync_ros.core.estimation.components import DIVERGED, Components
from dq_sync_ros.core.estimation.gauge import NO_HOLDS
from dq_sync_ros.core.estimation.sparse import System
from dq_sync_ros.core.graph.frames import WORLD
from dq_sync_ros.core.graph.measurements import Measurements
from dq_sync_ros.core.kernels import _kernels
from dq_sync_ros.errors import SolveError

_WORTH_FACTORISING = 1000  # edges, up to which a factor is cheap however it fills in
_PLAIN_STEPS = 40  # after which a graph that looked dense is factorised after all


class Estimate(Components):
    """Components, with the solvers that move them whole. `revision` moves them in part."""

    dense = False  # plain steps converge fast, and a factor would fill in
    shallow = False  # its pattern is one for marginals; see `Pattern`
    # These are made when they are needed.
    _pattern: _kernels.Pattern | None = None
    _laplacian: System | None = None
    _problem: refinement.Problem | None = None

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

    def refine(self, effort: refinement.Effort = refinement.ONLINE) -> None:
        """Go to the full-covariance optimum, and make that DQGPM's fixed point."""
        if effort.tolerance >= self.tolerance:
            return
        limited = effort._replace(steps=_PLAIN_STEPS) if self.dense else effort
        self._centred = False
        point, converged = refinement.minimize(self.problem(), self.poses, limited, self._stride)
        self._commit(point.poses)
        if self.dense and not converged:
            self._give_up_plain_steps()
            return self.refine(effort)
        self._cost = point.cost
        self.note_optimum(effort.tolerance)

    def reweigh(self) -> None:
        """Take note that the measurements' gains have changed. Nothing moves."""
        measurements, rows = self.measurements, self.rows
        weights = measurements.weight[rows] * measurements.gain[rows]
        self.matrix.weight[: len(rows)] = weights * ~measurements.gravity[rows]
        self._laplacian = self._problem = self._cost = self.changed = None
        self.tolerance, self.optimum = math.inf, 0.0

    def forget_structure(self) -> None:
        self._pattern = self._laplacian = self._problem = None

    def pattern(self) -> _kernels.Pattern:
        if self._pattern is None:
            self._pattern = self._new_pattern(self._free(), not self.dense)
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
        pattern = self.pattern() if free is None else self._new_pattern(free, coupled)
        return refinement.Problem(self.measurements, self.rows, pattern, dof, holds)

    def _new_pattern(self, free: Flags, coupled: bool) -> _kernels.Pattern:
        return _kernels.Pattern(*self.matrix.ends, free, coupled, self.shallow)

    def _moving(self, rows: Ints) -> Flags | None:
        touched = np.zeros(self.size, bool)
        touched[self._root[self.measurements.target[rows]]] = True
        return touched[self.root]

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
        self.poses[:], self._cost, self.changed = self._finite(poses), None, None
        self.gauge.restore(self.poses, self.root)

    @staticmethod
    def _finite(poses: Floats) -> Floats:
        if not math.isfinite(inner(poses, poses)):
            raise SolveError(DIVERGED)
        return poses


def _shallow(frames: int, edges: int, depth: int) -> bool:
    """Whether a graph is as shallow as a random one with so many edges."""
    degree = 2 * edges / frames
    if frames < 50 or degree < (8 if frames < 500 else 4):
        return False
    return depth <= 2 + 1.5 * math.log(frames) / math.log(degree)
