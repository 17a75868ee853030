"""Sparse positive definite systems with a block of unknowns for each frame."""

from __future__ import annotations

import logging
from functools import cache
from typing import Any

import numpy as np

from dq_sync_ros.core.arrays import Floats, Ints
from dq_sync_ros.core.kernels import _kernels, blas
from dq_sync_ros.core.kernels._kernels import Pattern
from dq_sync_ros.errors import SolveError

# The mean height of the factor's columns, in blocks, above which BLAS beats loops over blocks.
_SUPERNODAL_FROM = 100
# Multiples of the diagonal that are added in turn, until rounding no longer spoils a pivot.
_RESCUES = (0.0, 1e-14, 1e-11, 1e-8, 1e-4, 1.0)


@cache
def cholmod() -> Any:
    """The module that binds CHOLMOD, or None."""
    try:
        from dq_sync_ros.core.kernels import _cholmod
    except ImportError:
        logging.getLogger("dq_sync_ros").warning(
            "CHOLMOD is not available, so large and densely linked graphs are solved more slowly. "
            "For full speed, install SuiteSparse (libsuitesparse-dev) and reinstall dq_sync_ros."
        )
        return None
    blas.warn_if_slow(_cholmod.__file__)
    return _cholmod


class System:
    """A matrix of `dof`-by-`dof` blocks on a pattern, whose values are stored by scalar columns."""

    def __init__(self, pattern: Pattern, dof: int) -> None:
        self.pattern, self.dof = pattern, dof
        heavy = pattern.flops > _SUPERNODAL_FROM * pattern.fill and cholmod()
        self._factor = (_Supernodal if heavy else _kernels.Cholesky)(pattern, dof)

    @property
    def diagonal(self) -> Ints:
        """Where the diagonal lies among the values, in the order of elimination."""
        return _columns(self.pattern, self.dof, slice(None), np.arange(self.dof)).ravel()

    def blocks(self, frames: Ints) -> Ints:
        """Where the diagonal blocks of free frames lie among the values, as (m, dof, dof)."""
        columns = _columns(self.pattern, self.dof, self.pattern.place[frames], 0)
        return columns[:, None, :] + np.arange(self.dof)[:, None]

    def definite(self, values: Floats) -> bool:
        """Factorise the matrix as it is. False if a pivot is not positive."""
        return self._factor.factorize(values, 0.0)

    def factorize(self, values: Floats, damping: float = 0.0) -> None:
        """Factorise the matrix plus `damping` times its diagonal."""
        self._values = values
        for rescue in _RESCUES:
            self._damping = damping + rescue
            if self._factor.factorize(values, self._damping):
                return
        raise SolveError("the graph's equations could not be factorised; the last poses stand")

    def solve(self, right: Floats) -> Floats:
        """Solve for k right-hand sides, (k, frames, dof) or (k, frames). Held frames get zero."""
        return self._factor.solve(right)

    def by_blocks(self) -> _kernels.Cholesky:
        """The last factor, in the form that gives its determinant and parts of its inverse."""
        if not isinstance(self._factor, _kernels.Cholesky):
            self._factor = _kernels.Cholesky(self.pattern, self.dof)
            self.factorize(self._values, self._damping)
        return self._factor


class _Supernodal:
    """CHOLMOD's factor, with the interface of `Cholesky`."""

    def __init__(self, pattern: Pattern, dof: int) -> None:
        self._order = pattern.order
        self._diagonal = _columns(pattern, dof, slice(None), np.arange(dof)).ravel()
        self._factor = cholmod().Factor(*_kernels.expand(pattern.starts, pattern.indices, dof))

    def factorize(self, values: Floats, damping: float) -> bool:
        if damping:
            values = values.copy()
            values[self._diagonal] *= 1 + damping
        return self._factor.factorize(values)

    def solve(self, right: Floats) -> Floats:
        ordered, solution = right.take(self._order, axis=1), np.zeros(right.shape)
        self._factor.solve(ordered.reshape(len(right), -1))
        solution[:, self._order] = ordered
        return solution


def _columns(pattern: Pattern, dof: int, places: Ints | slice, rows: Ints | int) -> Ints:
    """Where `rows` of the scalar columns of some places lie among the values, as (m, dof)."""
    starts = pattern.starts.astype(np.int64)
    first, height = starts[:-1][places, None], np.diff(starts)[places, None]
    return dof * (dof * first + height * np.arange(dof)) + rows
