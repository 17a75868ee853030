"""The sparse dual-quaternion measurement matrix C, and the Laplacian that preconditions it."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

from dq_sync_ros.core.arrays import Floats, Ints, Table
from dq_sync_ros.core.estimation.sparse import System
from dq_sync_ros.core.graph.measurements import Measurements
from dq_sync_ros.core.kernels import _kernels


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

    def __init__(self) -> None:
        super().__init__()
        self.entry_of: Ints = np.full(16, -1, np.intc)  # each row's entry, or -1; see `cover`

    @classmethod
    def of(cls, *columns: Any) -> MeasurementMatrix:
        """The matrix with these columns, and then `entry_of` and the size."""
        self = cls.__new__(cls)
        self.source, self.target, self.entry, self.weight, self.row, *rest = columns
        (self.entry_of, self.size), self._capacity = rest, len(self.row)
        return self

    @property
    def ends(self) -> tuple[Ints, Ints]:
        return self.source[: self.size], self.target[: self.size]

    def cover(self, rows: int) -> Ints:
        """`entry_of`, made long enough for so many rows."""
        if rows > len(self.entry_of):
            self.entry_of = np.concatenate([self.entry_of, np.full(rows, -1, np.intc)])
        return self.entry_of

    def make_room(self, entries: int, measurements: Measurements) -> None:
        self.reserve(self.size + entries)
        self.cover(measurements.size)

    def append(self, measurements: Measurements, rows: Ints, poses: Floats) -> None:
        self.make_room(len(rows), measurements)
        _kernels.store_entries(self, self.size, measurements, rows, poses)
        self.size += len(rows)

    def remove(self, rows: Ints) -> None:
        """The last entries take the places of those of `rows`."""
        self.size = _kernels.remove_entries(self, rows)

    def renumber(self, new_rows: Ints) -> None:
        """Follow a compaction of the measurements."""
        rows = self.row[: self.size]
        rows[:] = new_rows[rows]
        self.keep(np.flatnonzero(rows >= 0))
        self.entry_of.fill(-1)
        self.entry_of[self.row[: self.size]] = np.arange(self.size)

    def recentre(self, poses: Floats) -> None:
        """Make `poses` the fixed point, so that DQGPM spreads only what comes after."""
        _kernels.recentre(self, poses)

    def laplacian(self, pattern: _kernels.Pattern) -> System:
        """The factor of the scalar graph Laplacian. It does not depend on the poses."""
        system = System(pattern, 1)
        system.factorize(_kernels.laplacian(pattern, self))
        return system
