"""Scans: unpacked, filtered, and tied to keyframes."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.graph.checks import MAX_DISTANCE
from dq_sync_ros.errors import InputError
from dq_sync_ros.fleet.clock import Clock
from dq_sync_ros.fleet.config import Config
from dq_sync_ros.fleet.inputs.validation import Validator
from dq_sync_ros.fleet.inputs.waiting import WaitingRoom
from dq_sync_ros.fleet.outputs.scan_store import voxel_filter
from dq_sync_ros.fleet.problems import Problems
from dq_sync_ros.fleet.robots.roster import NotYet, Place, Roster
from dq_sync_ros.fleet.wire import Cloud
from dq_sync_ros.records import Record, Scan

MAX_WAITING_SCANS = 100

_FLOAT_TYPES = {7: "f4", 8: "f8"}  # PointField.FLOAT32 and FLOAT64


def unpack_points(cloud: Cloud, max_points: int) -> np.ndarray:
    """A cloud's finite (n, 3) points."""
    count, row_bytes = cloud.width * cloud.height, cloud.width * cloud.point_step
    if count > max_points:
        raise InputError(f"it has {count} points, over the limit of {max_points}", "cloud too big")
    if not count:
        return np.empty((0, 3))
    fields = {field.name: field for field in cloud.fields}
    for axis in "xyz":
        if axis not in fields or fields[axis].datatype not in _FLOAT_TYPES:
            raise InputError(f"it has no floating-point field {axis}", "malformed cloud")
        size = np.dtype(_FLOAT_TYPES[fields[axis].datatype]).itemsize
        if fields[axis].offset + size > cloud.point_step:
            raise InputError(f"its field {axis} ends beyond point_step", "malformed cloud")
    stride = max(cloud.row_step, row_bytes) if cloud.height > 1 else row_bytes
    if len(cloud.data) < (needed := stride * cloud.height):
        raise InputError(f"it holds {len(cloud.data)} of {needed} bytes", "malformed cloud")
    order = ">" if cloud.is_bigendian else "<"
    shape, strides = (cloud.height, cloud.width), (stride, cloud.point_step)
    columns = (
        np.ndarray(shape, order + _FLOAT_TYPES[f.datatype], cloud.data, f.offset, strides)
        for f in map(fields.__getitem__, "xyz")
    )
    points = np.column_stack([column.ravel() for column in columns])
    return points[(np.abs(points) <= MAX_DISTANCE).all(axis=1)]


class ScanInput:
    """Of a robot's sensor, only the first scan after each keyframe is kept."""

    def __init__(
        self,
        config: Config,
        problems: Problems,
        clock: Clock,
        roster: Roster,
        put: Callable[[Record], None],
    ) -> None:
        self.waiting = WaitingRoom(MAX_WAITING_SCANS, config, problems, clock, put)
        self._config, self._roster = config, roster
        self._valid = Validator(config, problems)
        self._last_keyframe: dict[str, str] = {}

    def add(self, cloud: Cloud) -> None:
        """Raises InputError for a cloud that is wrong."""
        stamp, frame = cloud.stamp, self._valid.parent(cloud.frame)
        if frame == self._config.map_frame:
            raise InputError(
                f"a scan in {frame} cannot follow corrections", "scan in the map frame"
            )
        # Most scans of a stream are not needed, and need not be unpacked to tell.
        with suppress(NotYet):
            if self._is_surplus(frame, self._roster.place(frame, stamp)):
                return
        points = unpack_points(cloud, self._config.limits_scan_points)
        points = voxel_filter(points, self._config.cloud_voxel)
        self.waiting.admit(f"the scan of {frame!r}", partial(self._scan, frame, stamp, points))

    def _is_surplus(self, frame: str, place: Place) -> bool:
        return self._last_keyframe.get(frame) == place.frame

    def _scan(self, frame: str, stamp: int, points: np.ndarray) -> Scan | None:
        place = self._roster.place(frame, stamp)
        if place.offset is not None:
            if self._is_surplus(frame, place):
                return None
            self._last_keyframe[frame] = place.frame
            points = se3.transform(place.offset, points)
        return Scan(place.frame, frame, points.astype(np.float32))
