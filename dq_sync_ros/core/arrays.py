"""Array types, and a table of columns that grows in place."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[Any]
Flags = NDArray[np.bool_]


def where(mask: Flags) -> Ints:
    """The indices of a mask, in the integer type that the kernels take."""
    return np.flatnonzero(mask).astype(np.intc)


def inner(a: Floats, b: Floats) -> float:
    """The sum of the products. BLAS would wake its threads for this, at ten times the cost."""
    return float(np.einsum("i,i->", a.ravel(), b.ravel()))


class Table:
    """Parallel arrays, one attribute each, of which the first `size` rows are in use."""

    COLUMNS: ClassVar[dict[str, tuple[Any, tuple[int, ...]]]]  # name: type, shape of a row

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

    def keep(self, rows: Ints, first: int = 0) -> None:
        """Of the rows from `first` on, keep only these."""
        self.size = first + len(rows)
        for name in self.COLUMNS:
            column = getattr(self, name)
            column[first : self.size] = column[rows]
