"""The chi2 that a true edge may add, and its calibration to the noise that a graph really has."""

from __future__ import annotations

import numpy as np

from dq_sync_ros.core import se3
from dq_sync_ros.core.assessment import Assessment
from dq_sync_ros.core.settings import Settings

# Quantiles of the chi2 distribution, by its degrees of freedom.
_ONE_IN_A_MILLION = {3: 30.66, 6: 38.26}
_LOWER_QUARTILE = {3: 1.213, 6: 3.455}

_ENOUGH = 25  # edges, to tell anything about the noise


def stated(dof: int, settings: Settings) -> float:
    """The limit if the edges' information is right."""
    return _ONE_IN_A_MILLION[dof] * settings.rejection_scale


def calibrated(state: Assessment, settings: Settings) -> float:
    limit = stated(state.dof, settings)
    measurements, poses = state.estimate.measurements, state.estimate.poses
    rows = state.rows[~state.apart]
    ends = se3.between(poses[measurements.source[rows]], poses[measurements.target[rows]])
    gaps = se3.between(measurements.pose[rows], ends)
    near = (gaps[:, :3] ** 2).sum(axis=1) < 0.01 * state.variances().sum()
    near &= measurements.position_only[rows] | (np.abs(gaps[:, 6]) > np.cos(0.25))
    statistics = state.statistic[~state.apart][near]
    if len(statistics) < max(_ENOUGH, len(rows) / 50):
        return limit
    return limit * max(1.0, float(np.quantile(statistics, 0.25)) / _LOWER_QUARTILE[state.dof])
