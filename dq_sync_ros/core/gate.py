"""The quick judgement of new measurements, before they can move anything."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dq_sync_ros.core import _kernels, se3
from dq_sync_ros.core.arrays import Flags, Ints
from dq_sync_ros.core.assessment import Posterior, own_spread
from dq_sync_ros.core.calibration import Calibration
from dq_sync_ros.core.estimate import Estimate
from dq_sync_ros.core.frames import Frames

_MOST_DOUBTFUL = 32  # beyond which judging the whole graph is quicker
_RECENT = 64  # rejected edges that a new one is compared with


class Verdicts(NamedTuple):
    passed: Flags
    close_call: bool  # one passed only for the estimate's uncertainty, or failed by little


def screen(estimate: Estimate, rows: Ints, calibration: Calibration) -> Verdicts | None:
    """Judge measurements within components. None if there are too many to judge one by one."""
    measurements = estimate.measurements
    # What fits within its own noise fits all the more with the estimate's uncertainty added.
    chi2 = _kernels.chi2(measurements, rows, estimate.poses)
    passed = chi2 <= calibration.floor
    if passed.all():
        return Verdicts(passed, False)
    calibration, own = calibration.on_map(estimate), own_spread(measurements, rows, calibration.dof)
    passed = chi2 <= calibration.limits(own, 0.0)
    doubtful = np.flatnonzero(~passed)
    if len(doubtful) == 0:
        return Verdicts(passed, False)
    if len(doubtful) > _MOST_DOUBTFUL:
        return None
    posterior = Posterior(estimate, calibration.dof)
    added, widening = np.array([posterior.cost_of_adding(row) for row in rows[doubtful]]).T
    excess = added / calibration.limits(own[doubtful], widening)
    passed[doubtful] = excess <= 1
    return Verdicts(passed, bool(((excess > 0.5) & (excess < 2)).any()))


def echoes(estimate: Estimate, frames: Frames, row: int, limit: float) -> bool:
    """Whether a rejected edge asks for much the same correction as an earlier rejected one."""
    measurements, poses = estimate.measurements, estimate.poses
    rows = np.flatnonzero(~estimate.accepted()[: row + 1])[-_RECENT:]
    if measurements.position_only[row]:
        return True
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
