"""The quick judgement of new measurements, before they can move anything."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.graph.frames import WORLD, Frames
from dq_sync_ros.core.kernels import _kernels
from dq_sync_ros.core.rejection.assessment import (
    Assessment,
    Posterior,
    log_determinant,
    mahalanobis,
    own_spread,
)
from dq_sync_ros.core.rejection.calibration import Calibration

_MOST_DOUBTFUL = 32  # beyond which a search of the whole graph is the better judge
_SOLVED_SINGLY = 16  # beyond which sampling is quicker
_NEARBY = 6  # frames
_RECENT = 64  # rejected edges that a new one is compared with


class Verdicts(NamedTuple):
    passed: Flags
    close_call: bool  # one passed only for the estimate's uncertainty, or failed by little


def screen(estimate: Estimate, rows: Ints, calibration: Calibration) -> Verdicts | None:
    """Judge measurements within components. None if they cannot be judged one by one.

    What fits with too little uncertainty fits all the more with all of it. So the tests free ever
    more frames, and only an edge that fails them all costs a factorisation of the whole graph.
    """
    measurements, dof = estimate.measurements, calibration.dof
    passed = _kernels.chi2(measurements, rows, estimate.poses) <= calibration.floor
    if passed.all():
        return Verdicts(passed, False)
    calibration, own = calibration.on_map(estimate), own_spread(measurements, rows, dof)
    # Edges that each fit only for the estimate's uncertainty may contradict each other.
    several = bool(np.count_nonzero(~passed) > 1)

    def judge(costs: Floats) -> Floats:
        """Pass those of the rest that fit. Returns their costs over their limits."""
        excess = costs[0] / calibration.limits(own[~passed], costs[1])
        passed[~passed] = excess <= 1
        return excess

    if np.count_nonzero(~passed) <= _MOST_DOUBTFUL:
        judge(np.transpose([_cost_nearby(estimate, dof, row) for row in rows[~passed]]))
        if passed.all():
            return Verdicts(passed, False)
    if (costs := _costs_lately(estimate, rows[~passed], dof)) is not None:
        judge(costs)
        if passed.all():
            return Verdicts(passed, several)
    if np.count_nonzero(~passed) > _MOST_DOUBTFUL:
        return None
    excess = judge(_costs(estimate, rows[~passed], dof))
    close_call = np.count_nonzero(excess <= 1) > 1 or ((excess > 0.5) & (excess < 2)).any()
    return Verdicts(passed, bool(close_call))


def _costs(estimate: Estimate, rows: Ints, dof: int) -> Floats:
    """What each measurement would add to the optimal chi2, and the widening, in two rows."""
    if len(rows) > _SOLVED_SINGLY:
        state = Assessment(estimate, rows)
        return np.array([state.statistic, state.widening])
    return np.transpose(list(map(Posterior(estimate, dof).cost_of_adding, rows)))


def _costs_lately(estimate: Estimate, rows: Ints, dof: int) -> Floats | None:
    """`_costs`, if only the frames since the oldest end may move. None if those are too many."""
    measurements = estimate.measurements
    source, target = measurements.source[rows], measurements.target[rows]
    first = min(np.where(source == WORLD, target, source).min(), target.min()) - _NEARBY
    if first < estimate.size / 2:
        return None
    inside = estimate.rows[np.maximum(*estimate.matrix.ends) >= first]
    part = measurements.excerpt(np.concatenate([inside, rows]))
    if part.position_only.any():  # which rotations they leave open depends on the whole graph
        return None
    frames = np.unique(np.concatenate([[WORLD], part.source, part.target]))
    part.source[:], part.target[:] = np.searchsorted(frames, [part.source, part.target])
    window, numbers = Estimate(part, len(frames)), np.arange(part.size, dtype=np.intc)
    window.poses[:] = estimate.poses[frames]
    window.root[(frames >= first) & (estimate.root[frames] != frames)] = WORLD  # roots are held
    window.matrix.append(part, numbers[: len(inside)], window.poses)
    return _costs(window, numbers[len(inside) :], dof)


def _cost_nearby(estimate: Estimate, dof: int, row: int) -> tuple[float, float]:
    """One edge's `_costs`, if only the frames named around its ends may move."""
    measurements, place = estimate.measurements, np.full(estimate.size, -1)
    for end in measurements.source[row], measurements.target[row]:
        place[max(end - _NEARBY, 0) : end + _NEARBY // 2] = 0
    patch = np.flatnonzero(place == 0)
    place[patch] = np.where(estimate.root[patch] == patch, -1, np.arange(len(patch)))
    source, target = estimate.matrix.ends
    rows = np.append(estimate.rows[(place[source] >= 0) | (place[target] >= 0)], np.intc(row))
    errors, by_source, by_target = _kernels.linearize(measurements, rows, estimate.poses, dof)
    blocks, each = np.zeros((len(rows), dof, len(patch) + 1, dof)), np.arange(len(rows))
    blocks[each, :, place[measurements.source[rows]]] = by_source  # the last block takes the rest
    blocks[each, :, place[measurements.target[rows]]] = by_target
    jacobian = blocks[:, :, :-1].reshape(len(rows) * dof, -1)
    old, new = jacobian[:-dof], jacobian[-dof:]
    information = old.T @ old
    information[np.diag_indices_from(information)] += 1e-12 * information.diagonal() + 1e-6
    covariance = np.eye(dof) + new @ np.linalg.solve(information, new.T)
    return mahalanobis(errors[-1:], covariance[None])[0], float(log_determinant(covariance))


def echoes(estimate: Estimate, frames: Frames, row: int, limit: float) -> bool:
    """Whether a rejected edge asks for much the same correction as an earlier rejected one."""
    measurements, poses = estimate.measurements, estimate.poses
    rows = np.flatnonzero(~estimate.accepted()[: row + 1])[-_RECENT:]
    if measurements.position_only[row] or estimate.problem(measurements.dof).loose:
        return True  # there is no telling, as the rotation is open
    source, target = measurements.source[rows], measurements.target[rows]
    motions = se3.compose(
        se3.compose(poses[source], measurements.pose[rows]), se3.invert(poses[target])
    )
    backwards = frames.backwards(source, target)
    motions = np.where((backwards != backwards[-1])[:, None], se3.invert(motions), motions)
    motions[-1] = se3.IDENTITY
    moved = se3.between(poses[source[-1]], se3.compose(motions, poses[target[-1]]))
    errors = se3.log(se3.between(measurements.pose[row], moved))
    chi2 = np.einsum("ma,ab,mb->m", errors, measurements.information[row], errors)
    return bool((chi2[:-1] < max(0.01 * chi2[-1], 2 * limit)).any())
