"""How well each measurement, and each run, agrees with all the others.

Everything here is whitened, as in `marginals`: A is the uncertainty between a row's ends. Exact
values would take a solve for each row. Instead, the accepted rows are given simulated noise, and
the spread of the residuals that it causes is measured, all from one factorisation.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats, Ints
from dq_sync_ros.core.estimation.covariance import OPEN, PLANAR_AXES
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.kernels import _kernels
from dq_sync_ros.core.rejection.events import Runs
from dq_sync_ros.core.rejection.sources import Misses, Traits

SAMPLES = 48  # of simulated noise; they give each statistic to about 20 %
_BATCH_NUMBERS = 4_000_000  # the size of a working array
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


def surprise(errors: Floats, covariances: Floats) -> tuple[Floats, Floats]:
    """r' Cov^-1 r and the log determinant, for each row."""
    ridge = 1e-14 * np.trace(covariances, axis1=1, axis2=2)[:, None, None] * np.eye(errors.shape[1])
    solved = np.linalg.solve(covariances + ridge, errors[..., None])[..., 0]
    chi2, spread = np.abs((errors * solved).sum(axis=1)), np.linalg.slogdet(covariances)[1]
    return np.where(chi2 < _BEYOND_DOUBT, chi2, _BEYOND_DOUBT), np.nan_to_num(spread).clip(
        -500, 500
    )


def outer(samples: Floats) -> Floats:
    """The sum of x x' over the last axis of (m, dof, k) samples."""
    return samples @ samples.transpose(0, 2, 1)


class Assessment:
    """The statistics of the rows of `traits`, and of the accepted runs that have several.

    `order` has all rows that may be accepted. Each gets the same noise whatever is accepted, so
    that verdicts do not flicker.
    """

    def __init__(
        self, estimate: Estimate, traits: Traits, misses: Misses, runs: Runs, order: Ints
    ) -> None:
        measurements, rows = estimate.measurements, traits.rows
        self.estimate, self.traits, self.misses, self.runs = estimate, traits, misses, runs
        self.dof = dof = measurements.dof
        self.accepted, self.apart = estimate.accepted()[rows], estimate.apart(rows)
        self.problem = estimate.problem(dof)
        self.problem.factorize(estimate.poses, hold=OPEN)
        self._remaining = -self.problem.solve(self.problem.at(estimate.poses).gradient).ravel()
        self._errors, self._jacobian = self._residuals(rows)

        self.held = np.flatnonzero(np.bincount(runs.label, self.accepted) > 1)
        pooling, to_motion = self._pool()
        self._covariances, pooled = self._simulate(order, pooling)
        self._own = own = traits.variance(measurements)
        self.statistic, self.widening = np.full(len(rows), np.inf), np.zeros(len(rows))
        out = ~self.accepted & ~self.apart
        self.statistic[out], self.widening[out] = surprise(
            self._errors[out] / np.sqrt(own[out, None]),
            np.eye(dof) + self._covariances[out] / own[out, None, None],
        )
        inside = self.accepted
        self.statistic[inside], self.widening[inside], _ = _left_out(
            self._errors[inside], self._covariances[inside], own[inside]
        )
        errors = (pooling @ self._errors.ravel()).reshape(-1, dof)
        self.run_statistic, self.run_widening, offsets = _left_out(
            errors, pooled, np.bincount(runs.label, own)[self.held].astype(float)
        )
        shifts = (to_motion @ offsets[..., None])[:, : 2 if dof == 3 else 3, 0]
        self.run_miss: Floats = np.linalg.norm(shifts, axis=1)

    def solve(self, forces: Floats) -> Floats:
        """H^-1 forces, for (frames * dof, k) columns."""
        right = np.ascontiguousarray(forces.T).reshape(forces.shape[1], -1, self.dof)
        return np.ascontiguousarray(self.problem.system.solve(right).reshape(len(right), -1).T)

    def twists(self, frames: Ints, poses: Floats) -> Floats:
        """(m, 6, SAMPLES) errors of the ends of unaccepted rows, were they at `poses`."""
        adjoints = se3.adjoint(poses)
        own = self._twists[np.searchsorted(self._ends, frames)]
        return (adjoints[:, :, PLANAR_AXES] if self.dof == 3 else adjoints) @ own

    def response(self, row: int) -> Floats:
        """The step of all frames, if a row were accepted."""
        errors, jacobian = self._residuals(np.array([row], np.intc))
        response = self.solve(jacobian.T.toarray())
        force = np.linalg.lstsq(np.eye(self.dof) + jacobian @ response, errors[0], rcond=None)[0]
        return response @ force

    def strain(self, response: Floats) -> Floats:
        """How hard a `response` pulls each accepted row, for its spread."""
        pulled, strain = (
            (self._jacobian @ response).reshape(-1, self.dof),
            np.zeros(len(self.apart)),
        )
        strain[self.accepted] = surprise(pulled[self.accepted], self._covariances[self.accepted])[0]
        return strain

    def cost_of_adding(self, at: int, without: Ints) -> tuple[Floats, Floats]:
        """A row's statistic and widening, were the accepted ones `without` taken out."""
        dof, own = self.dof, self._own[at]
        errors, jacobian = self._residuals(self.traits.rows[np.r_[at, without]])
        shared = jacobian @ self.solve(jacobian.T.toarray())
        slack = (1 + _ROUNDING) * np.eye(len(shared) - dof) - shared[dof:, dof:]
        gain = np.linalg.lstsq(slack, shared[dof:, :dof], rcond=None)[0].T
        error = (errors[0] + gain @ errors[1:].ravel()) / np.sqrt(own)
        covariance = np.eye(dof) + (shared[:dof, :dof] + gain @ shared[dof:, :dof]) / own
        return surprise(error[None], covariance[None])

    def _residuals(self, rows: Ints) -> tuple[Floats, sparse.csr_matrix]:
        """At the optimum, which the estimate may not have quite reached."""
        errors, jacobian = whitened(self.estimate, rows, self.dof)
        return errors + (jacobian @ self._remaining).reshape(errors.shape), jacobian

    def _pool(self) -> tuple[sparse.csr_matrix, Floats]:
        """What makes one whitened residual of each held run's, and what makes a twist of that.

        The error that a run shares is a rigid motion of all its observers.
        """
        dof, estimate, label = self.dof, self.estimate, self.runs.label
        members = np.flatnonzero(np.isin(label, self.held))
        traits, run = self.traits.take(members), np.searchsorted(self.held, label[members])
        sizes = np.bincount(run, minlength=len(self.held))
        adding = sparse.csr_matrix(
            (np.ones(len(run)), (run, np.arange(len(run)))), (len(sizes), len(run))
        )
        poses = estimate.poses[traits.observer]
        poses[:, :3] -= (adding @ self.misses.point[members] / sizes[:, None])[run]
        carry = se3.adjoint(se3.invert(poses))
        carry[~traits.oriented, :, 3:] = 0
        measurements = estimate.measurements
        _, by_source, by_target = _kernels.linearize(measurements, traits.rows, estimate.poses, dof)
        forward = (traits.observer == measurements.target[traits.rows])[:, None, None]
        carry = carry[:, PLANAR_AXES][:, :, PLANAR_AXES] if dof == 3 else carry
        shared = np.where(forward, by_target, by_source) @ carry

        squares = (shared.transpose(0, 2, 1) @ shared).reshape(len(run), dof * dof)
        values, axes = np.linalg.eigh((adding @ squares).reshape(-1, dof, dof))
        live = values > 1e-12 * values[:, -1:]
        to_motion = axes * np.where(live, np.maximum(values, 1e-300) ** -0.5, 0)[:, None, :]
        blocks, each = shared @ to_motion[run], np.arange(dof)
        to = np.broadcast_to((dof * run)[:, None, None] + each, blocks.shape)
        of = np.broadcast_to((dof * members)[:, None, None] + each[:, None], blocks.shape)
        shape = dof * len(sizes), self._errors.size
        self._dead = ~live[:, :, None] * np.eye(dof)
        return sparse.csr_matrix((blocks.ravel(), (to.ravel(), of.ravel())), shape), to_motion

    def _simulate(self, order: Ints, pooling: sparse.csr_matrix) -> tuple[Floats, Floats]:
        """A for each row outside, I - A for each inside, and I - A for each held run."""
        estimate, dof, inside, rows = self.estimate, self.dof, self.accepted, self.traits.rows
        measurements = estimate.measurements
        _, jacobian = whitened(estimate, estimate.rows, dof)
        self._ends = np.union1d(self.traits.observer[~inside], self.traits.anchor[~inside])
        self._twists = np.empty((len(self._ends), dof, SAMPLES), np.float32)
        place = np.zeros(measurements.size, np.intp)
        place[order] = np.arange(len(order))
        noise = np.frombuffer(
            np.random.default_rng(0).bytes(len(order) * dof * SAMPLES // 8), np.uint8
        )
        noise = noise.reshape(len(order), dof, -1)

        sums, pooled = np.zeros((len(rows), dof, dof)), np.zeros((len(self.held), dof, dof))
        batches = min(SAMPLES // 8, 1 + SAMPLES * max(jacobian.shape) // _BATCH_NUMBERS)
        for part in np.array_split(np.arange(SAMPLES // 8), batches):
            signs = 2 * np.unpackbits(noise[:, :, part], axis=2).view(np.int8) - 1
            count = signs.shape[2]
            steps = self.solve(jacobian.T @ signs[place[estimate.rows]].reshape(-1, count))
            residuals = (self._jacobian @ steps).reshape(-1, dof, count)
            residuals[inside] -= signs[place[rows[inside]]]
            sums += outer(residuals)
            pooled += outer((pooling @ residuals.reshape(-1, count)).reshape(-1, dof, count))
            first = 8 * part[0]
            self._twists[:, :, first : first + count] = steps.reshape(-1, dof, count)[self._ends]

        # Diagonal blocks alone cannot tell that an edge is the only one between two parts.
        floor = (_ROUNDING if self.problem.coupled else 0.1) * np.eye(dof)
        unbiased = SAMPLES - dof - 1  # for the inverse, which is what is used
        return sums / unbiased + floor * inside[
            :, None, None
        ], pooled / unbiased + floor + self._dead


def _left_out(errors: Floats, covariances: Floats, own: Floats) -> tuple[Floats, Floats, Floats]:
    """The statistic, widening and residual that accepted rows would have, each if it were not.

    `covariances` are I - A, and `own` is the variance of the error that each is allowed.
    """
    values, axes = np.linalg.eigh(covariances)
    values = values.clip(_ROUNDING, None)
    along = np.einsum("mab,ma->mb", axes, errors) / values
    beyond = 1 / values - 1  # A, with the row outside
    variances = own[:, None] + np.where(own[:, None] < 1, beyond.clip(0), beyond)
    statistic = np.nan_to_num((along**2 / variances).sum(axis=1)).clip(0, _BEYOND_DOUBT)
    widening = np.log(variances / own[:, None]).sum(axis=1).clip(0)
    return statistic, widening, np.einsum("mab,mb->ma", axes, along)
