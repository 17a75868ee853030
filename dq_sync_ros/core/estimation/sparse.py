"""Sparse positive definite systems with a block of unknowns for each frame."""

from __future__ import annotations

import logging
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from dq_sync_ros.core.arrays import Flags, Floats, Ints, where
from dq_sync_ros.core.kernels import _kernels
from dq_sync_ros.errors import SolveError

# Flops for each entry of the factor, above which dense kernels beat sparse ones.
_SUPERNODAL_FROM = 45
# Multiples of the diagonal that are added in turn, until rounding no longer spoils a pivot.
_RESCUES = (0.0, 1e-14, 1e-11, 1e-8, 1e-4, 1.0)


@cache
def backend() -> Any:
    """The module that factorises."""
    try:
        from dq_sync_ros.core.kernels import _cholmod
    except ImportError:
        from dq_sync_ros.core.kernels import _superlu

        logging.getLogger("dq_sync_ros").warning(
            "CHOLMOD is not available, so dq_sync_ros uses SciPy's slower SuperLU. "
            "For full speed, install SuiteSparse (libsuitesparse-dev) and reinstall dq_sync_ros."
        )
        return _superlu
    return _cholmod


class Ordering(NamedTuple):
    """The frames that may move, in the order of their elimination."""

    frames: Ints
    fill: float  # entries in the scalar factor
    flops: float
    coupled: bool  # False to keep only the diagonal blocks


def order_frames(source: Ints, target: Ints, free: Flags, coupled: bool = True) -> Ordering:
    frames = where(free)
    unordered = Ordering(frames, len(frames), len(frames), coupled)
    if not coupled or len(frames) == 0:
        return unordered
    pattern = Pattern(source, target, unordered, len(free))
    order, fill, flops = backend().elimination_order(pattern.starts, pattern.indices)
    return Ordering(frames[order], fill, flops, coupled)


class Pattern:
    """The blocks of the lower triangle that a set of edges fills.

    `spare` frames, which do not exist yet, are given the last places.
    """

    def __init__(
        self, source: Ints, target: Ints, ordering: Ordering, frames: int, spare: int = 0
    ) -> None:
        self.ordering = ordering
        self.order = np.concatenate([ordering.frames, np.arange(frames, frames + spare)])
        self.place = np.full(frames + spare, -1, np.intc)  # -1 for a frame that is held
        self.place[self.order] = np.arange(len(self.order))
        self.held = np.flatnonzero(self.place < 0)
        first = self.place[source] if ordering.coupled else np.full(len(source), -1, np.intc)
        self.starts, self.indices, self.slot = _kernels.lower_triangle(
            len(self.order), first, self.place[target]
        )


class System:
    """A matrix of `dof`-by-`dof` blocks on a pattern. The symbolic analysis is done once."""

    def __init__(self, pattern: Pattern, dof: int) -> None:
        self.pattern, self.dof = pattern, dof
        self._starts, indices = _kernels.expand(pattern.starts, pattern.indices, dof)
        self.diagonal = self._starts[:-1] + np.arange(len(self._starts) - 1) % dof
        ordering = pattern.ordering
        supernodal = dof * ordering.flops > _SUPERNODAL_FROM * ordering.fill
        # With no frame free there is nothing to factorise, and no backend takes an empty matrix.
        self.factor: Any = (
            backend().Factor(self._starts, indices, supernodal) if len(indices) else None
        )

    def blocks(self, frames: Ints) -> Ints:
        """Where the diagonal blocks of free frames lie among the values, as (m, dof, dof)."""
        axes = np.arange(self.dof)
        return (
            self._starts[self.pattern.place[frames, None, None] * self.dof + axes] + axes[:, None]
        )

    def factorize(self, values: Floats, damping: float = 0.0) -> None:
        """Factorise the matrix plus `damping` times its diagonal."""
        diagonal = values[self.diagonal]
        for rescue in _RESCUES:
            values[self.diagonal] = diagonal * (1 + damping + rescue)
            if self.factor is None or self.factor.factorize(values):
                return
        raise SolveError("the graph's equations could not be factorised; the last poses stand")

    def solve(self, right: Floats) -> Floats:
        """Solve for k right-hand sides, (k, frames, dof) or (k, frames). Held frames get zero."""
        if self.factor is None:
            return np.zeros_like(right)
        pattern, frames = self.pattern, right.shape[1]
        ordered = right.take(pattern.order, axis=1, mode="clip")
        ordered[:, len(pattern.order) - (len(pattern.place) - frames) :] = 0  # still spare
        self.factor.solve(ordered.reshape(len(right), -1))
        solution = ordered.take(pattern.place[:frames], axis=1, mode="clip")
        solution[:, pattern.held] = 0
        return solution
