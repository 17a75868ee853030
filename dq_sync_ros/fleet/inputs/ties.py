"""A measurement between places, as one between their frames of the graph."""

from __future__ import annotations

import math
import zlib
from collections.abc import Sequence

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.fleet.robots.roster import Place
from dq_sync_ros.fleet.transforms import carry
from dq_sync_ros.records import Pose, PositionEdge, Prior

_UNKNOWN_HEIGHT_VARIANCE = 1000.0**2


def identity(stamp: int, *places: Place) -> int | None:
    """The stamp that tells an edge from others between the same frames of the graph.

    Two cameras of a robot may see one marker at one instant, so each adds its own nanoseconds.
    """
    sensors = "".join(place.sensor for place in places)
    return stamp + zlib.crc32(sensors.encode()) % 100_000 if stamp else None


def pose(
    start: Place, end: Place, measured: Pose, covariance: Floats | None
) -> tuple[Pose, Floats | None]:
    """The covariance is on the target's axes."""
    tied = np.array(measured)
    if start.offset is not None:
        tied = se3.compose(start.offset, tied)
    if end.offset is not None:
        tied = se3.compose(tied, se3.invert(end.offset))
    if covariance is not None:
        if end.offset is not None and end.drift is not None:
            covariance = carry(covariance, end.offset) + end.drift
        if start.drift is not None:
            covariance = covariance + carry(start.drift, se3.invert(tied))
    return tuple(tied.tolist()), covariance


def position(place: Place, xyz: Sequence[float], covariance: Floats, stamp: int | None) -> Prior:
    """A position in the map. For a z that is NaN, the odometry's counts, and hardly at all."""
    if math.isnan(xyz[2]):
        xyz, covariance = (xyz[0], xyz[1], place.in_odom[2]), covariance.copy()
        covariance[2] = covariance[:, 2] = 0
        covariance[2, 2] = _UNKNOWN_HEIGHT_VARIANCE
    return Prior(place.frame, xyz, None, stamp, covariance + _drift(place), offset=_point(place))


def sighting(
    start: Place, end: Place, xyz: Sequence[float], covariance: Floats, stamp: int | None
) -> PositionEdge:
    """The position of one place on the axes of another."""
    if start.offset is not None and start.drift is not None:
        turn, seen = se3.rotation_matrix(start.offset[3:]), se3.transform(start.offset, xyz)
        from_there = np.concatenate([-seen, se3.IDENTITY[3:]])
        covariance = turn @ covariance @ turn.T + carry(start.drift, from_there)[:3, :3]
        xyz = tuple(seen.tolist())
    covariance = covariance + _drift(end)
    return PositionEdge(start.frame, end.frame, xyz, stamp, covariance, offset=_point(end))


def _point(place: Place) -> Sequence[float] | None:
    return None if place.offset is None else tuple(place.offset[:3].tolist())


def _drift(place: Place) -> Floats | float:
    """It is the same on every axis, so the keyframe's serve for any others."""
    return 0.0 if place.drift is None else place.drift[:3, :3]
