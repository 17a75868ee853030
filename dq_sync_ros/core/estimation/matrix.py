"""The sparse dual-quaternion measurement matrix C, and the Laplacian that preconditions it."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

from dq_sync_ros.core.arrays import Flags, Floats, Ints, Table
from dq_sync_ros.core.estimation.sparse import Ordering, Pattern, System
from dq_sync_ros.core.graph.measurements import Measurements
from dq_sync_ros.core.kernels import _kernels

_UNUSED = 1e-30  # the diagonal of a frame that does not exist yet


class MeasurementMatrix(Table):
    """The accepted measurements, as a weighted Hermitian matrix that grows in place.

    Entry k stands for C[source, target] = weight * entry and for its conjugate across the
    diagonal. Entries of one pair add up.
    """

    COLUMNS: ClassVar[dict[str, tuple[Any, tuple[int, ...]]]] = {
        "source": (np.intc, ()),
        "target": (np.intc, ()),
        "entry": (np.float64, (8,)),
        "weight": (np.float64, ()),
        "row": (np.intc, ()),  # where the raw measurement is kept
    }
    source: Ints
    target: Ints
    entry: Floats
    weight: Floats
    row: Ints

    @property
    def ends(self) -> tuple[Ints, Ints]:
        return self.source[: self.size], self.target[: self.size]

    def append(self, measurements: Measurements, rows: Ints, poses: Floats) -> None:
        self.reserve(self.size + len(rows))
        _kernels.store_entries(self, self.size, measurements, rows, poses)
        self.size += len(rows)

    def recentre(self, poses: Floats) -> None:
        """Make `poses` the fixed point, so that DQGPM spreads only what comes after."""
        _kernels.recentre(self, poses)


class Laplacian:
    """The factor of a matrix's scalar graph Laplacian, which follows the matrix as it grows.

    It does not depend on the poses. New frames take spare places at its end, and each new edge is
    a rank-one update.
    """

    def __init__(self, matrix: MeasurementMatrix, ordering: Ordering, frames: int) -> None:
        spare = 64 + frames // 16 if ordering.coupled else 0
        pattern = Pattern(*matrix.ends, ordering, frames, spare)
        self._system = System(pattern, 1)
        values = _kernels.laplacian(pattern, matrix)
        values[len(values) - spare :] = _UNUSED
        self._system.factorize(values)
        self.coupled = ordering.coupled
        self._entries = matrix.size
        self._most_fill = 1.5 * ordering.fill + 8 * spare
        self._worn = not ordering.coupled

    def catch_up(self, matrix: MeasurementMatrix, free: Flags) -> bool:
        """Take in the matrix's new entries. False if it is better to factorise anew."""
        pattern, first = self._system.pattern, self._entries
        new = first + np.flatnonzero(matrix.weight[first : matrix.size])  # gravity has none
        count = len(new)
        if (
            self._worn
            or count > 64 + len(free) // 8
            or len(free) > len(pattern.place)
            or not np.array_equal(free, pattern.place[: len(free)] >= 0)
        ):
            return False
        self._entries = matrix.size
        if count:
            # Column k is sqrt(w) (e_i - e_j), less any end that is held.
            ends = np.stack(
                [pattern.place[matrix.source[new]], pattern.place[matrix.target[new]]], 1
            )
            ends.sort()
            present = ends >= 0
            values = np.sqrt(matrix.weight[new, None]) * [1.0, -1.0]
            starts = np.zeros(count + 1, np.intc)
            starts[1:] = present.cumsum()[1::2]
            fill = self._system.factor.update(starts, ends[present], values[present])
            self._worn = fill > self._most_fill
        return True

    def solve(self, pull: Floats) -> Floats:
        """L^-1 pull, for (k, frames) right-hand sides."""
        return self._system.solve(pull)
