"""Descent to a local minimum of the relaxation at one rank.

Poses take Newton steps. Newton's matrix is Gauss-Newton's less the multipliers, and it is damped
by a multiple of the former, which leaves the soft bends of a long trajectory free. At a higher
rank its blocks would be several times as wide, so steps there need only a factor of M's size.
"""

from __future__ import annotations

import math
from collections import deque
from functools import partial

import numpy as np

from dq_sync_ros.core.arrays import Floats, inner
from dq_sync_ros.core.certificate.relaxation import BlockMatrix, Point, Relaxation, transposed

_STEPS, _LIFTED_STEPS = 200, 300
_MEMORY = 10  # of BFGS
_SHIFTS = 0.1 * 3.0 ** np.arange(20)  # to try in its preconditioner, in mean multipliers
_RENEWAL = 25  # steps that a preconditioner serves
# What a step may still promise, as a share of the certificate's tolerance.
_CONVERGED, _LIFTED_CONVERGED = 1e-6, 1e-4
_FRESH = 1e-2  # a factor serves for as long as each step promises this share of the last
_LEAST_DAMPING, _MOST_DAMPING = 1e-4, 1e3
_LENGTHS = 3.0 ** -np.arange(8)


def descend(relaxation: Relaxation, point: Point) -> Point:
    """A local minimum among poses, reached by steps that each lower the cost."""
    chart = _Chart(relaxation, point.rank)
    newton, damping, last = _Newton(relaxation, chart), _LEAST_DAMPING, 0.0
    for _ in range(_STEPS):
        enough = _CONVERGED * point.tolerance
        step, promise = newton.step(point) if last else (point.rows, math.inf)
        if promise > max(_FRESH * last, enough):
            damping = newton.factorize(point, damping)
            step, promise = newton.step(point)
        if not promise > enough:
            break
        (point, length), last = chart.search(point, step, promise), promise
        if not length:  # rounding hides what is left
            break
        damping = max(damping / 3, _LEAST_DAMPING) if length == 1 else damping * 2
    return point


def descend_lifted(relaxation: Relaxation, point: Point) -> Point:
    """The same at a higher rank, by limited-memory BFGS."""
    chart, matrix = _Chart(relaxation, point.rank), relaxation.matrix

    def precondition(gradient: Floats) -> Floats:
        right = (np.tensordot(gradient, chart.moves, 1) @ point.bases).transpose(2, 0, 1)
        solved = matrix.system.solve(np.ascontiguousarray(right)).transpose(1, 2, 0)
        return chart.coordinates(np.ascontiguousarray(solved) @ transposed(point.bases))

    history: deque[tuple[Floats, Floats, float]] = deque(maxlen=_MEMORY)
    gradient, scale = chart.coordinates(point.slope), 0.25
    for count in range(_LIFTED_STEPS):
        if count % _RENEWAL == 0:
            shift = point.cost / (relaxation.d * relaxation.frames)
            definite = partial(relaxation.definite, point.multipliers)
            # Twice the first shift that will do keeps the factor well away from singular.
            if not any(definite(k * shift) and definite(2 * k * shift) for k in _SHIFTS):
                break
        step, shares = -gradient, []
        for moved, change, curvature in reversed(history):
            shares.append(inner(moved, step) / curvature)
            step -= shares[-1] * change
        step = scale * precondition(step)
        for moved, change, curvature in history:
            step += (shares.pop() - inner(change, step) / curvature) * moved
        if not (promise := -inner(step, gradient)) > _LIFTED_CONVERGED * point.tolerance:
            break
        point, length = chart.search(point, step, promise)
        if not length:
            break
        change = chart.coordinates(point.slope) - gradient
        gradient = gradient + change
        if (curvature := length * inner(step, change)) > 0:
            history.append((length * step, change, curvature))
            scale = curvature / inner(change, precondition(change))
    return point


def turned(bases: Floats, spins: Floats) -> Floats:
    """Bases turned by the Cayley transforms of skew matrices."""
    return 2 * np.linalg.solve(np.eye(bases.shape[1]) - spins / 2, bases) - bases


class _Chart:
    """Steps in each frame's own basis, where they keep their meaning while the map bends."""

    def __init__(self, relaxation: Relaxation, rank: int) -> None:
        self._relaxation, d = relaxation, relaxation.d
        planes = [(k, r) for k in range(d) for r in range(k + 1, rank)]
        self.spins = np.zeros((len(planes), rank, rank))
        for unknown, (k, r) in enumerate(planes):
            self.spins[unknown, k, r], self.spins[unknown, r, k] = 1, -1
        self.moves = np.pad(self.spins[:, :d], ((0, 0), (0, 1), (0, 0)))  # of a frame's rows

    def coordinates(self, local: Floats) -> Floats:
        """How much of each move there is in (n, d + 1, p) rows, given in the frames' bases."""
        return local.reshape(len(local), -1) @ self.moves.reshape(len(self.moves), -1).T

    def search(self, point: Point, step: Floats, promise: float) -> tuple[Point, float]:
        """A lower point along a step, and the share of the step that led there, or else zero."""
        spins = np.tensordot(step, self.spins, 1)
        for length in _LENGTHS:
            trial = self._relaxation.at(turned(point.bases, length * spins), point.rows[:, -1])
            if trial.cost < point.cost - 0.1 * length * promise:
                return trial, length
        return point, 0.0


class _Newton:
    """Newton's equations for poses. The positions are unknowns too, which keeps them sparse."""

    def __init__(self, relaxation: Relaxation, chart: _Chart) -> None:
        self._relaxation, self._chart, d = relaxation, chart, relaxation.d
        self._turns = np.arange(len(chart.moves))
        shifts = np.pad(np.eye(d)[:, None], ((0, 0), (d, 0), (0, 0)))
        self._moves = np.concatenate([chart.moves, shifts])
        self._matrix = BlockMatrix(relaxation.pattern, len(self._moves))

    def factorize(self, point: Point, damping: float) -> float:
        """Factorise with at least this damping, and return what it took."""
        relaxation, matrix = self._relaxation, self._matrix
        row, column = relaxation.ends
        relative = point.bases[row] @ transposed(point.bases)[column]
        blocks = self._project(relaxation.anchored(), relative)
        roots = relaxation.own[np.unique(relaxation.root), None]
        blocks[roots, self._turns, self._turns] *= 2  # holds the gauge
        axes, own = self._moves[:, :-1], blocks[relaxation.own]
        bends = np.tensordot(point.multipliers, np.einsum("akr,blr->klab", axes, axes), 2)
        while damping < _MOST_DAMPING:
            blocks[relaxation.own] = own - bends / (1 + damping)
            if matrix.system.definite(matrix.values(blocks)):
                return damping
            damping = max(4 * damping, 1e-2)
        blocks[relaxation.own] = own
        matrix.system.factorize(matrix.values(blocks))
        return _MOST_DAMPING

    def step(self, point: Point) -> tuple[Floats, float]:
        """The step, and the fall in cost that it promises."""
        gradient = self._chart.coordinates(point.slope)
        right = np.pad(gradient, ((0, 0), (0, self._relaxation.d)))
        step = -self._matrix.system.solve(right[None])[0][:, self._turns]
        return step, -inner(step, gradient)

    def _project(self, blocks: Floats, relative: Floats) -> Floats:
        """Blocks of M as blocks over the unknowns, given each pair's relative basis."""
        unknown, row, column = np.nonzero(self._moves)
        signs = np.zeros((len(self._moves), len(unknown)))
        signs[unknown, np.arange(len(unknown))] = self._moves[unknown, row, column]
        products = blocks[:, row[:, None], row] * relative[:, column[:, None], column]
        return signs @ products @ signs.T
