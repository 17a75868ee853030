"""The interface of `_cholmod` on SciPy's SuperLU, for installations without SuiteSparse."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from dq_sync_ros.core.arrays import Floats, Ints


def _symmetric(starts: Ints, indices: Ints, values: Floats) -> sparse.csc_matrix:
    size = len(starts) - 1
    stored = sparse.csc_matrix((values, indices, starts), shape=(size, size))
    return (sparse.tril(stored) + sparse.tril(stored, -1).T).tocsc()


def _decompose(matrix: sparse.csc_matrix, ordering: str = "NATURAL") -> SuperLU:
    return splu(matrix, ordering, diag_pivot_thresh=0.0, options={"SymmetricMode": True})


class Factor:
    def __init__(self, starts: Ints, indices: Ints, supernodal: bool) -> None:
        self._layout = starts, indices

    def factorize(self, values: Floats) -> bool:
        self._matrix = _symmetric(*self._layout, values)
        try:
            self._lu = _decompose(self._matrix)
        except RuntimeError:  # exactly singular
            return False
        return bool((self._lu.U.diagonal() > 0).all())

    def update(self, starts: Ints, indices: Ints, values: Floats) -> int:
        shape = self._matrix.shape[0], len(starts) - 1
        columns = sparse.csc_matrix((values, indices, starts), shape=shape)
        self._matrix = (self._matrix + columns @ columns.T).tocsc()
        self._lu = _decompose(self._matrix)
        return int(self._lu.L.nnz)

    def solve(self, rows: Floats) -> None:
        rows[:] = self._lu.solve(rows.T).T


def elimination_order(starts: Ints, indices: Ints) -> tuple[Ints, float, float]:
    # SciPy orders only as part of a factorisation, so give it values that cannot fail.
    values = np.ones(len(indices))
    values[starts[:-1]] = len(starts)
    lu = _decompose(_symmetric(starts, indices, values), "MMD_AT_PLUS_A")
    heights = np.diff(lu.L.indptr).astype(float)
    return np.argsort(lu.perm_c), float(heights.sum()), float(heights @ heights)
