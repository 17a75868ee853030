"""The accepted measurements, the components that they make, and the books of their cost."""

from __future__ import annotations

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dq_sync_ros.core.arrays import Flags, Floats, Ints, Table, surviving
from dq_sync_ros.core.estimation.gauge import SATISFIED, Gauge
from dq_sync_ros.core.estimation.matrix import MeasurementMatrix
from dq_sync_ros.core.graph.measurements import Measurements
from dq_sync_ros.core.kernels import _kernels
from dq_sync_ros.errors import SolveError

DIVERGED = "the solve diverged; the last good poses stand"
_TURNED_AGAIN = 200  # frames, beyond which gravity that misses shows drift rather than a tilt
_MOST_STEPS = 200  # that a backlog remembers


class Backlog(NamedTuple):
    """The rows that only DQGPM has seen."""

    rows: tuple[Ints, ...] = ()
    rise: float = 0.0  # of the cost
    size: int = 0  # of the largest window that they took

    def plus(self, rows: Ints, rise: float, size: int) -> Backlog:
        return Backlog((*self.rows[-_MOST_STEPS:], rows), self.rise + rise, max(self.size, size))


class Components(Table):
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
    changed: list[Ints] | None = None  # the rows that came or went since, if that is all
    refined_size = 0  # the frames that there were then
    backlog = Backlog()
    waste = 0.5  # the share of a backlog's rise that Gauss-Newton has lately taken back
    strained = False  # some part is known to be far from its optimum
    _centred = True  # the matrix's entries are DQGPM's own, or those of the present poses
    # These are found when they are needed.
    _cost: float | None = None
    _cycles: int | None = None

    def __init__(self, measurements: Measurements, frames: int) -> None:
        super().__init__()
        self.measurements = measurements
        self.matrix = MeasurementMatrix()
        self.gauge = Gauge(measurements)
        self.tolerance = 0.0
        self.grow(frames)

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
        """Called when frames or accepted rows come or go."""

    def renumber(self, new_rows: Ints) -> None:
        """Follow a compaction. If an accepted row went, the components and poses are stale."""
        self.matrix.renumber(new_rows)
        self.waiting, self.changed = surviving(self.waiting, new_rows), None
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
        if self.size > _TURNED_AGAIN:
            chi2 = np.minimum(chi2, SATISFIED / 2)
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
            raise SolveError(DIVERGED)
        if self._cost is not None:
            self._cost = max(self._cost + rise, 0.0)
        self.tolerance, self._centred = math.inf, False

    def note_optimum(self, tolerance: float) -> None:
        """Note that the poses are at the optimum, to within that share of the cost."""
        self.tolerance, self.optimum = tolerance, self.cost * (1 - tolerance)
        self.changed, self.refined_size = [], self.size
        self.backlog, self.strained = Backlog(), False

    def _count(self, rows: Ints, sign: int) -> None:
        """Keep the cost and the cycles up to date, as rows come or go."""
        if change := _kernels.total_chi2(self.measurements, rows, self._poses):
            self.tolerance = math.inf
        if self._cost is not None:
            self._cost = max(self._cost + sign * change, 0.0)
        if self._cycles is not None:
            self._cycles += sign * len(rows)
        if self.changed is not None:
            self.changed.append(rows)
        self.forget_structure()

    def _level(self) -> None:
        self.gauge.turn_level(self.rows, self.poses, self.root)
        self.tolerance, self._cost, self.changed = math.inf, None, None
