"""The isotropic cost trace(X' M X), with the poses lifted to any rank p of at least d.

At rank p a frame has d orthonormal axes and a position in p dimensions. Poses are the case p = d.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dq_sync_ros.core.arrays import Floats, Ints, inner
from dq_sync_ros.core.certificate.terms import Terms
from dq_sync_ros.core.estimation.sparse import System
from dq_sync_ros.core.kernels._kernels import Pattern

TOLERANCE = 1e-4  # the share of the cost by which it may exceed its bound, and count as equal
# Rounding is forgiven too, up to the cost of an error of so many radians at every frame.
_FORGIVEN = 1e-5
_LARGEST_FACTOR = 2.5e8  # entries, of eight bytes


class Point(NamedTuple):
    """Lifted poses, whose positions are the best for their axes."""

    bases: Floats  # (n, p, p), orthogonal; the first d rows are the axes
    rows: Floats  # X, (n, d + 1, p)
    cost: float
    slope: Floats  # M X in each frame's basis, (n, d + 1, p)
    rounding: float  # what rounding in M and its factor may add to the cost of such poses
    tolerance: float  # how far below the cost a bound may lie, and still prove it

    @property
    def rank(self) -> int:
        return self.bases.shape[1]

    @property
    def multipliers(self) -> Floats:
        """Lagrange's, (n, d, d), for keeping the axes orthonormal."""
        d = self.rows.shape[1] - 1
        return (self.slope[:, :d, :d] + self.slope[:, :d, :d].swapaxes(1, 2)) / 2


class BlockMatrix:
    """A symmetric matrix to factorise, given as one block for each slot of a pattern."""

    def __init__(self, pattern: Pattern, size: int) -> None:
        self.system = System(pattern, size)
        self._diagonal = self.system.diagonal
        heights = np.diff(pattern.starts).astype(np.int64)
        first, height = np.repeat(pattern.starts[:-1], heights), np.repeat(heights, heights)
        corner = size * (first * np.int64(size - 1) + np.arange(len(first)))
        across = corner[:, None] + size * height[:, None] * np.arange(size)
        self._places = across[:, None, :] + np.arange(size)[:, None]

    def values(self, blocks: Floats) -> Floats:
        """The values for `system`. An unknown that the cost lacks is given a pivot of one."""
        values, diagonal = np.empty(blocks.size), self._diagonal
        values[self._places] = blocks
        values[diagonal[values[diagonal] == 0]] = 1
        return values


class Relaxation:
    def __init__(self, terms: Terms, frames: int) -> None:
        source, target, by_source, by_target = terms
        self.frames, self.d = frames, by_source.shape[1] - 1
        # Products go through the residuals, since M itself would lose them to cancellation.
        count, size = len(source), self.d + 1
        sides = np.stack([by_source, by_target], axis=1).reshape(-1, size, size)
        layout = np.column_stack([source, target]).ravel(), 2 * np.arange(count + 1)
        self.residuals = sparse.bsr_matrix((sides, *layout), (count * size, frames * size)).tocsr()
        self.residuals.eliminate_zeros()
        self._transposed = self.residuals.T

        self.pattern = pattern = Pattern(source, target, np.ones(frames, bool))
        self.own = pattern.starts[pattern.place]  # each frame's slot on the diagonal
        # The frames of each slot's row and column.
        self.ends = (
            pattern.order[pattern.indices],
            np.repeat(pattern.order, np.diff(pattern.starts)),
        )
        self.blocks = self._blocks(terms)  # of M
        self.diagonal = np.einsum("nkk->nk", self.blocks[self.own])
        self.used = self.diagonal[:, :-1] > 0  # the axes that count; a point has none

        # The gauge: each component may turn as a whole, and each that positions link may shift.
        moving = by_target[:, -1, -1] != 0
        firmest = np.argsort(-self.diagonal[:, :-1].min(axis=1), kind="stable")
        self.root = representatives(source, target, firmest)
        self.origin = representatives(source[moving], target[moving], np.arange(frames))
        stiffness = np.median(self.diagonal[:, :-1][self.used]) if self.used.any() else 0
        self._forgiven = _FORGIVEN**2 * frames * float(stiffness)

    @property
    def fits(self) -> bool:
        """Whether the factors take a bearable amount of memory."""
        return self.pattern.fill * (3 * self.d - 3) ** 2 <= _LARGEST_FACTOR

    @cached_property
    def matrix(self) -> BlockMatrix:
        """Room for a matrix like M."""
        return BlockMatrix(self.pattern, self.d + 1)

    def definite(self, multipliers: Floats, shift: float) -> bool:
        """Factorise M less the multipliers, plus a shift on the axes. False if it has no factor."""
        blocks, d = self.anchored(), self.d
        both = self.used[:, :, None] & self.used[:, None, :]
        blocks[self.own, :d, :d] += both * (shift * np.eye(d) - multipliers)
        return self.matrix.system.definite(self.matrix.values(blocks))

    def cost(self, rows: Floats) -> float:
        errors = self._errors(rows)
        return inner(errors, errors)

    def times(self, rows: Floats) -> Floats:
        """M X."""
        return (self._transposed @ self._errors(rows)).reshape(rows.shape)

    def at(self, bases: Floats, positions: Floats) -> Point:
        """The point with these bases. Of `positions`, only those of the origins are kept."""
        rows = np.concatenate([bases[:, : self.d], positions[:, None]], axis=1)
        rows[:, -1] -= self._laplacian.solve(self.times(rows)[:, -1].T).T
        errors = self._errors(rows)
        slope = (self._transposed @ errors).reshape(rows.shape) @ transposed(bases)
        cost, arms = inner(errors, errors), rows[:, -1] - rows[self.origin, -1]
        extent = self.diagonal[:, :-1].sum() + inner(self.diagonal[:, -1:] * arms, arms)
        rounding = float(np.finfo(float).eps * extent)
        tolerance = TOLERANCE * cost + min(4 * rounding, self._forgiven)
        return Point(bases, rows, cost, slope, rounding, tolerance)

    def start(self, rows: Floats) -> Point:
        """The point of rank d with the rotations of these poses."""
        return self.at(np.ascontiguousarray(rows[:, :-1]), rows[:, -1])

    def anchored(self) -> Floats:
        """The blocks of M, with each origin tied to zero. That changes no minimum."""
        blocks = self.blocks.copy()
        blocks[self.own[np.unique(self.origin)], -1, -1] *= 2
        return blocks

    @cached_property
    def _laplacian(self) -> System:
        matrix = BlockMatrix(self.pattern, 1)
        matrix.system.factorize(matrix.values(self.anchored()[:, -1:, -1:]))
        return matrix.system

    def _errors(self, rows: Floats) -> Floats:
        return self.residuals @ rows.reshape(-1, rows.shape[2])

    def _blocks(self, terms: Terms) -> Floats:
        source, target, a, b = terms
        pattern, count = self.pattern, len(source)
        below = (pattern.place[source] < pattern.place[target])[:, None, None]
        pairs = (a, a), (b, b), (np.where(below, b, a), np.where(below, a, b))
        products = np.concatenate([transposed(left) @ right for left, right in pairs])
        slots = np.concatenate([self.own[source], self.own[target], pattern.slot[:count]])
        layout = np.ones(len(slots)), slots, np.arange(len(slots) + 1)
        sums = sparse.csc_matrix(layout, (len(pattern.indices), len(slots)))
        return (sums @ products.reshape(len(slots), -1)).reshape(-1, *a.shape[1:])


def transposed(matrices: Floats) -> Floats:
    """Each matrix's transpose, copied: NumPy multiplies small strided ones much more slowly."""
    return np.ascontiguousarray(matrices.swapaxes(-1, -2))


def representatives(source: Ints, target: Ints, frames: Ints) -> Ints:
    """For each frame, the one of its component that comes first in `frames`."""
    links = sparse.coo_matrix((np.ones(len(source)), (source, target)), (len(frames),) * 2)
    labels = csgraph.connected_components(links, directed=False)[1]
    return frames[np.unique(labels[frames], return_index=True)[1]][labels]
