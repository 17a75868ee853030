"""The best of two minima of chi2. They differ in a few places, and each may be right in some."""

from __future__ import annotations

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.core.certificate.relaxation import representatives
from dq_sync_ros.core.estimation import dqgpm
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.kernels import _kernels

_DIFFERENT = 0.3  # radians between two minima's turns along an edge


def spliced(best: Estimate, other: Estimate) -> Floats | None:
    """Poses shaped like `best`, but like `other` in the places where that is better, if any."""
    measurements, rows = best.measurements, best.rows
    source, target = measurements.source[rows], measurements.target[rows]
    whole = ~(measurements.position_only[rows] | measurements.gravity[rows])
    ours, theirs = (se3.between(each.poses[source], each.poses[target]) for each in (best, other))
    agreement = np.abs((ours[:, 3:] * theirs[:, 3:]).sum(axis=1))
    differ = whole & (agreement < np.cos(_DIFFERENT / 2))
    place = representatives(source[differ], target[differ], np.arange(best.size))
    saved = np.subtract(*(_kernels.chi2(measurements, rows, each.poses) for each in (best, other)))
    savings = np.bincount(place[np.r_[source, target]], np.r_[saved, saved])
    taken = differ & (savings[place[source]] > 0)
    if not taken.any():
        return None
    shape = measurements.excerpt(rows)
    shape.pose[whole] = np.where(taken[:, None], theirs, ours)[whole]
    return Estimate.from_cold(
        shape, np.arange(len(rows), dtype=np.intc), best.size, dqgpm.ROUGH
    ).poses
