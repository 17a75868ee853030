"""The quick judgement of new measurements, before they can move anything."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from dq_sync_ros.core import _kernels, se3
from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.assessment import Posterior, log_determinant, mahalanobis, own_spread
from dq_sync_ros.core.calibration import Calibration
from dq_sync_ros.core.estimate import Estimate
from dq_sync_ros.core.frames import Frames

_MOST_DOUBTFUL = 32  # beyond which judging the whole graph is quicker
_NEARBY = 6  # frames
_RECENT = 64  # rejected edges that a new one is compared with


class Verdicts(NamedTuple):
    passed: Flags
    close_call: bool  # one passed only for the estimate's uncertainty, or failed by little


def screen(estimate: Estimate, rows: Ints, calibration: Calibration) -> Verdicts | None:
    """Judge measurements within components. None if there are too many to judge one by one.

    What fits with too little uncertainty fits all the more with all of it, so two cheap tests
    settle most true edges, and only the rest cost a factorisation.
    """
    measurements, dof = estimate.measurements, calibration.dof
    passed = _kernels.chi2(measurements, rows, estimate.poses) <= calibration.floor
    doubtful = np.flatnonzero(~passed)
    if len(doubtful) == 0:
        return Verdicts(passed, False)
    if len(doubtful) > _MOST_DOUBTFUL:
        return None
    calibration, own = calibration.on_map(estimate), own_spread(measurements, rows, dof)

    def excess(cost_of_adding: Callable[[int], tuple[float, float]]) -> Floats:
        added, widening = np.array([cost_of_adding(row) for row in rows[doubtful]]).T
        return added / calibration.limits(own[doubtful], widening)

    passed[doubtful] = excess(partial(_cost_nearby, estimate, dof)) <= 1
    doubtful = np.flatnonzero(~passed)
    if len(doubtful) == 0:
        return Verdicts(passed, False)
    exact = excess(Posterior(estimate, dof).cost_of_adding)
    passed[doubtful] = exact <= 1
    return Verdicts(passed, bool(((exact > 0.5) & (exact < 2)).any()))


def _cost_nearby(estimate: Estimate, dof: int, row: int) -> tuple[float, float]:
    """As `Posterior.cost_of_adding`, but only the frames named around the edge's ends may move."""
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
