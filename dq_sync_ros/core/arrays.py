"""Array types, and a table of columns that grows in place."""

from __future__ import annotations

from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import NDArray

from dq_sync_ros.core.kernels._kernels import inner as inner

Floats = NDArray[np.float64]
Ints = NDArray[Any]
Flags = NDArray[np.bool_]
Rows = TypeVar("Rows", bound="Table")


def where(mask: Flags) -> Ints:
    """The indices of a mask, in the integer type that the kernels take."""
    return np.flatnonzero(mask).astype(np.intc)


def surviving(rows: Ints, new_rows: Ints) -> Ints:
    """Rows by their numbers after a compaction, less those that it dropped."""
    rows = new_rows[rows]
    return rows[rows >= 0]


class Table:
    """Parallel arrays, one attribute each, of which the first `size` rows are in use."""

    COLUMNS: ClassVar[dict[str, tuple[Any, tuple[int, ...]]]]  # name: type, shape of a row
    CONSTANT: ClassVar[tuple[str, ...]] = ()  # columns whose rows never change in place

    def __init__(self) -> None:
        self.size = 0
        self._capacity = 0
        self.reserve(1)

    def reserve(self, rows: int) -> None:
        """Make room for `rows` in all. Doubling keeps the cost of a row constant."""
        if rows <= self._capacity:
            return
        capacity = max(rows, 2 * self._capacity)
        for name, (dtype, shape) in self.COLUMNS.items():
            column = np.zeros((capacity, *shape), dtype)
            if self.size:
                column[: self.size] = getattr(self, name)[: self.size]
            setattr(self, name, column)
        self._capacity = capacity

    def copy(self: Rows) -> Rows:
        """A table with its own columns and containers, which shares what those refer to.

        It has no room to spare, so the rows of `CONSTANT` columns serve both until it grows.
        """
        twin = object.__new__(type(self))
        for name, value in vars(self).items():
            if name in self.COLUMNS:
                value = value[: max(self.size, 1)]
            own = isinstance(value, np.ndarray | list | dict) and name not in self.CONSTANT
            setattr(twin, name, value.copy() if own else value)
        twin._capacity = self.size
        return twin

    def keep(self, rows: Ints, first: int = 0) -> None:
        """Of the rows from `first` on, keep only these."""
        for name in () if first else self.CONSTANT:
            setattr(self, name, getattr(self, name).copy())
        self.size = first + len(rows)
        for name in self.COLUMNS:
            column = getattr(self, name)
            column[first : self.size] = column[rows]
