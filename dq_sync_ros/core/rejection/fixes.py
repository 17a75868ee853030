"""The real noise of a robot's position fixes. Many receivers state none, or far too little."""

from __future__ import annotations

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.core.graph.measurements import Measurements
from dq_sync_ros.core.rejection import sources
from dq_sync_ros.core.rejection.sources import Traits
from dq_sync_ros.core.rejection.tracks import Tracks

_STRETCH = 5.0  # metres of travel, over which fixes are compared with odometry
_SLIP = 0.03  # the share of that by which odometry is off
_ENOUGH = 6  # stretches
_MEDIAN = 2 * 0.455  # of the squared difference of two unit normals
_FAR = 3.0  # times the stated variance


def understatement(
    measurements: Measurements, fixes: Traits, tracks: Tracks, dead_reckoning: Floats
) -> dict[int, float]:
    """By robot, the real variance over the stated one: 1 unless it is far larger.

    It goes by distances, which need no heading, and by their median, which outliers leave alone.
    A robot that has too few fixes is left out.
    """
    found = {}
    for source in np.unique(fixes.source).tolist():
        own = fixes.take((fixes.source == source) & (tracks.track[fixes.observer] > 0))
        own = own.take(np.lexsort((tracks.travel[own.observer], tracks.track[own.observer])))
        track, travel = tracks.track[own.observer], tracks.travel[own.observer]
        key = track * (2 * travel.max(initial=0) + 1e6) + travel
        a = np.searchsorted(key, key - np.maximum(_STRETCH, own.shift) + 1e-4) - 1
        b = np.flatnonzero((a >= 0) & (track[a] == track))
        b = b[np.unique(a[b], return_index=True)[1]]  # a standing robot counts once
        if len(b) < _ENOUGH:
            continue
        a, axes = a[b], np.array([1, 1, own.shift_axes.min() == 3])
        driven = se3.transform(dead_reckoning[own.observer], measurements.offset[own.rows])
        here, there = (
            np.linalg.norm(points[a] - points[b], axis=1)
            for points in (driven, measurements.pose[own.rows, :3] * axes)
        )
        slip = np.abs(tracks.variance[own.observer[a], 0] - tracks.variance[own.observer[b], 0])
        excess = (here - there) ** 2 - slip - (_SLIP * here) ** 2
        ratio = float(np.median(excess / own.shift[b] ** 2)) / _MEDIAN
        found[sources.robot_of(source)] = 2.0 ** round(np.log2(ratio)) if ratio > _FAR else 1.0
    return found
