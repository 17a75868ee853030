"""Algorithms 1 and 2 of Zhao, Zhu and So (ICML 2026), as printed.

These are the reference that the solver is tested against. They suit small, well connected graphs
whose quaternion signs agree; for anything else use `Synchronizer`. The paper's unknowns are the
inverses of the frames' poses, so that an edge from i to j measures C_ij = x_i x_j^*.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dq_sync_ros.core.algebra.dual_quaternion import (
    ONE,
    conjugate,
    from_pose,
    multiply,
    normalize,
    project,
    to_pose,
)
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.errors import InputError

__all__ = [
    "HermitianMatrix",
    "conjugate",
    "dqgpm",
    "from_pose",
    "multiply",
    "normalize",
    "power_iteration",
    "project",
    "to_pose",
]

# _PRODUCTS[a, b] is the product of the a-th and the b-th unit of the algebra.
_PRODUCTS = multiply(np.eye(8)[:, None], np.eye(8)[None, :])


class HermitianMatrix:
    """A sparse n-by-n matrix with C_ij = w z and C_ji = w z^* for each entry z, and C_ii = 1."""

    def __init__(
        self,
        n: int,
        rows: ArrayLike,
        columns: ArrayLike,
        entries: ArrayLike,
        weights: ArrayLike | None = None,
    ) -> None:
        weighted = np.asarray(entries, dtype=np.float64).reshape(-1, 8)
        if weights is not None:
            weighted = weighted * np.asarray(weights)[:, None]
        i, j, diagonal = np.asarray(rows, int), np.asarray(columns, int), np.arange(n)
        places = np.concatenate([i, j, diagonal]), np.concatenate([j, i, diagonal])
        values = np.concatenate([weighted, conjugate(weighted), np.tile(ONE, (n, 1))])
        # One real matrix for each of the eight coefficients.
        self._parts = [sparse.csr_matrix((part, places), shape=(n, n)) for part in values.T]

    def __matmul__(self, x: Floats) -> Floats:
        return np.sum(
            [part @ x @ table for part, table in zip(self._parts, _PRODUCTS, strict=True)], axis=0
        )


def _unit_vector(y: Floats) -> Floats:
    """y divided by its 2-norm, which is a dual number."""
    real, dual = y[:, :4], y[:, 4:]
    norm = np.linalg.norm(real)
    if norm == 0:
        raise InputError("the start has no real part along the dominant eigenvector")
    return np.hstack([real, dual - real * np.vdot(real, dual) / norm**2]) / norm


def power_iteration(
    matrix: HermitianMatrix, start: Floats, iterations: int = 1000, tolerance: float = 1e-5
) -> Floats:
    """Algorithm 1: the dominant eigenvector, of squared norm n, from an (n, 8) start.

    It stops early once a step is shorter than `tolerance`.
    """
    w = _unit_vector(start)
    for _ in range(iterations):
        w, previous = _unit_vector(matrix @ w), w
        if np.linalg.norm(w - previous) < tolerance:
            break
    return np.sqrt(len(w)) * w


def dqgpm(
    matrix: HermitianMatrix, start: Floats, iterations: int = 1000, tolerance: float = 1e-9
) -> Floats:
    """Algorithm 2: x <- Pi(C x), from the projection of an (n, 8) start.

    It stops early once a step changes no number by `tolerance`.
    """
    x = project(start)
    for _ in range(iterations):
        x, previous = project(matrix @ x), x
        if np.abs(x - previous).max() < tolerance:
            break
    return x
