"""How well each measurement agrees with all the others, given how uncertain they are.

Everything here is whitened: an edge's own noise is the identity. Let A = J H^-1 J' be the
uncertainty of the relative pose of its two ends. The residual of an edge outside the estimate has
the covariance I + A, and that of one inside has I - A. Either way, r' Cov^-1 r is what the edge
adds to the optimal chi2.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats, Ints
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.estimation.refinement import Problem
from dq_sync_ros.core.graph.measurements import Measurements
from dq_sync_ros.core.kernels import _kernels

SAMPLES = 48  # of simulated noise; they give each statistic to about 20 %
PLANAR_AXES = [0, 1, 5]
_BATCH_NUMBERS = 4_000_000  # the size of a working array
_OPEN = 0.1  # the information of a rotation that nothing fixes
_ROUNDING = 1e-9
_BEYOND_DOUBT = 1e100  # a chi2 that stands for any that overflowed


def whitened(estimate: Estimate, rows: Ints, dof: int) -> tuple[Floats, sparse.csr_matrix]:
    """The (m, dof) residuals, and their Jacobian by the steps of all frames."""
    measurements = estimate.measurements
    errors, by_source, by_target = _kernels.linearize(measurements, rows, estimate.poses, dof)
    ends = np.stack([measurements.source[rows], measurements.target[rows]], axis=1)
    columns = (dof * ends[:, :, None] + np.arange(dof, dtype=np.intc)).reshape(-1, 1, 2 * dof)
    values = np.concatenate([by_source, by_target], axis=2).ravel()
    columns = np.broadcast_to(columns, (len(rows), dof, 2 * dof))  # `repeat` would hold the GIL
    layout = columns.ravel(), np.arange(0, len(values) + 1, 2 * dof)
    return errors, sparse.csr_matrix((values, *layout), (errors.size, estimate.size * dof))


def mahalanobis(errors: Floats, covariances: Floats) -> Floats:
    """r' Cov^-1 r for each row."""
    ridge = 1e-14 * np.trace(covariances, axis1=1, axis2=2)[:, None, None] * np.eye(errors.shape[1])
    chi2 = (errors * np.linalg.solve(covariances + ridge, errors[..., None])[..., 0]).sum(axis=1)
    return np.where(np.abs(chi2) < _BEYOND_DOUBT, np.abs(chi2), _BEYOND_DOUBT)


def log_determinant(matrices: Floats) -> Floats:
    return np.clip(np.nan_to_num(np.linalg.slogdet(matrices)[1]), -500, 500)


def outer(samples: Floats) -> Floats:
    """The sum of x x' over the last axis of (m, dof, k) samples."""
    return samples @ samples.transpose(0, 2, 1)


def own_spread(measurements: Measurements, rows: Ints, dof: int) -> Floats:
    """The log determinant of each measurement's stated covariance."""
    axes = PLANAR_AXES if dof == 3 else range(6)
    return -log_determinant(measurements.information[rows][:, axes][:, :, axes])


class Posterior:
    """The linearised problem at an estimate."""

    def __init__(self, estimate: Estimate, dof: int, exact: bool = False) -> None:
        self.estimate, self.dof = estimate, dof
        self.problem: Problem = estimate.problem(dof, exact)
        self.problem.factorize(estimate.poses, hold=_OPEN)

    @cached_property
    def _remaining(self) -> Floats:
        """What is left of the way to the optimum, which residuals must be corrected for."""
        return -self.problem.solve(self.problem.at(self.estimate.poses).gradient).ravel()

    def solve(self, forces: Floats) -> Floats:
        """H^-1 forces, for (frames * dof, k) columns."""
        right = forces.T.reshape(forces.shape[1], -1, self.dof)
        return np.ascontiguousarray(self.problem.system.solve(right).reshape(len(right), -1).T)

    def residuals(self, rows: Ints) -> tuple[Floats, sparse.csr_matrix]:
        errors, jacobian = whitened(self.estimate, rows, self.dof)
        return errors + (jacobian @ self._remaining).reshape(errors.shape), jacobian

    def cost_of_adding(self, row: int, without: Ints | None = None) -> tuple[float, float]:
        """What a measurement would add to the optimal chi2, were the rows `without` taken out.

        The log determinant of I + A comes with it.
        """
        dof = self.dof
        rows = np.array([row] if without is None else [row, *without], np.intc)
        errors, jacobian = self.residuals(rows)
        shared = jacobian @ self.solve(jacobian.T.toarray())
        error, covariance = errors[0], np.eye(dof) + shared[:dof, :dof]
        if len(rows) > 1:
            slack = (1 + _ROUNDING) * np.eye(len(shared) - dof) - shared[dof:, dof:]
            gain = np.linalg.lstsq(slack, shared[dof:, :dof], rcond=None)[0].T
            error, covariance = (
                error + gain @ errors[1:].ravel(),
                covariance + gain @ shared[dof:, :dof],
            )
        added = mahalanobis(error[None], covariance[None])[0]
        return added / self.estimate.measurements.count[row], float(log_determinant(covariance))

    def marginal(self, frame: int) -> Floats:
        """A frame's 6-by-6 covariance, on its own axes."""
        own = slice(frame * self.dof, (frame + 1) * self.dof)
        forces = np.zeros((self.estimate.size * self.dof, self.dof))
        forces[own] = np.eye(self.dof)
        block, covariance = self.solve(forces)[own], np.zeros((6, 6))
        axes = PLANAR_AXES if self.dof == 3 else range(6)
        covariance[np.ix_(axes, axes)] = (block + block.T) / 2
        return covariance


class Assessment:
    """The statistics of many measurements at once, from one factorisation.

    Exact covariances would take a solve for each edge. Instead, the accepted edges are given
    simulated noise, and the spread of the residuals that it causes is measured.
    """

    def __init__(self, estimate: Estimate, rows: Ints) -> None:
        dof = estimate.measurements.dof
        self.estimate, self.rows, self.dof = estimate, rows, dof
        self.posterior = Posterior(estimate, dof)
        self.accepted = estimate.accepted()[rows]
        self.apart = estimate.apart(rows)
        self.errors, self._jacobian = self.posterior.residuals(rows)
        self.covariances = self._simulate()
        self.counts = estimate.measurements.count[rows]
        added = mahalanobis(self.errors, self.covariances) / self.counts
        self.statistic = np.where(self.apart, np.inf, added)  # for each measurement fused in a row
        self.own = own_spread(estimate.measurements, rows, dof)
        # The log determinant of I + A, as it would be with the edge outside the estimate.
        self.widening = log_determinant(self.covariances) * np.where(self.accepted, -1, 1)
        self.narrow = self.widening < 2 * dof  # in or out, the edge hardly moves the map

    def _simulate(self) -> Floats:
        estimate, dof, inside = self.estimate, self.dof, self.accepted
        measurements, outside = estimate.measurements, self.rows[~inside]
        _, jacobian = whitened(estimate, estimate.rows, dof)
        self._ends = np.union1d(measurements.source[outside], measurements.target[outside])
        self._twists = np.empty((len(self._ends), dof, SAMPLES), np.float32)

        random = np.random.default_rng(0)
        sums = np.zeros((len(self.rows), dof, dof))
        batches = min(SAMPLES // 4, 1 + SAMPLES * max(jacobian.shape) // _BATCH_NUMBERS)
        for batch in np.array_split(np.arange(SAMPLES), batches):
            # Each row gets the same noise whatever is accepted, so verdicts do not flicker.
            signs = random.integers(2, size=(measurements.size, dof, len(batch)), dtype=np.int8)
            noise = 2.0 * signs[estimate.rows].reshape(-1, len(batch)) - 1
            steps = self.posterior.solve(jacobian.T @ noise)
            residuals = (self._jacobian @ steps).reshape(-1, dof, len(batch))
            residuals[inside] -= 2 * signs[self.rows[inside]] - 1
            sums += outer(residuals)
            self._twists[:, :, batch] = steps.reshape(-1, dof, len(batch))[self._ends]

        # Diagonal blocks alone cannot tell that an edge is the only one between two parts.
        floor = _ROUNDING if self.posterior.problem.coupled else 0.1
        unbiased = sums / (SAMPLES - dof - 1)  # for the inverse, which is what is used
        return unbiased + np.where(inside, floor, 1.0)[:, None, None] * np.eye(dof)

    def twists(self, frames: Ints, poses: Floats) -> Floats:
        """(m, 6, SAMPLES) errors of the ends of unaccepted rows, were they at `poses`."""
        adjoints = se3.adjoint(poses)
        own = self._twists[np.searchsorted(self._ends, frames)]
        return (adjoints[:, :, PLANAR_AXES] if self.dof == 3 else adjoints) @ own

    def strain(self, row: int) -> Floats:
        """How hard each accepted row would be pulled, for its spread, if `row` were accepted."""
        errors, jacobian = self.posterior.residuals(np.array([row], np.intc))
        response = self.posterior.solve(jacobian.T.toarray())
        force = np.linalg.lstsq(np.eye(self.dof) + jacobian @ response, errors[0], rcond=None)[0]
        pulled = (self._jacobian @ (response @ force)).reshape(self.errors.shape)
        return np.where(self.accepted, mahalanobis(pulled, self.covariances), 0.0)
