"""The topic that scans come in on."""

from __future__ import annotations

from array import array
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from rclpy.qos import QoSProfile
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import PointCloud2

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.graph.checks import MAX_DISTANCE
from dq_sync_ros.errors import InputError
from dq_sync_ros.records import Record, Scan
from dq_sync_ros.ros import compat, wire
from dq_sync_ros.ros.border import Border
from dq_sync_ros.ros.clouds import voxel_filter
from dq_sync_ros.ros.fleet import Fleet, NotYet, Place
from dq_sync_ros.ros.parameters import Config
from dq_sync_ros.ros.problems import Problems
from dq_sync_ros.ros.transport import Subscriber
from dq_sync_ros.ros.waiting import WaitingRoom

MAX_WAITING_SCANS = 100

_DEPTH = 50


def read_cloud(cloud: PointCloud2, max_points: int) -> np.ndarray:
    """A cloud's finite (n, 3) points."""
    count, row_bytes = cloud.width * cloud.height, cloud.width * cloud.point_step
    if count > max_points:
        raise InputError(f"it has {count} points, over the limit of {max_points}", "cloud too big")
    if not count:
        return np.empty((0, 3))
    fields = {field.name: field for field in cloud.fields}
    for axis in "xyz":
        if axis not in fields or fields[axis].datatype not in compat.FLOAT_TYPES:
            raise InputError(f"it has no floating-point field {axis}", "malformed cloud")
        size = np.dtype(compat.FLOAT_TYPES[fields[axis].datatype]).itemsize
        if fields[axis].offset + size > cloud.point_step:
            raise InputError(f"its field {axis} ends beyond point_step", "malformed cloud")
        fields[axis].count = 1
    stride = max(cloud.row_step, row_bytes) if cloud.height > 1 else row_bytes
    if len(cloud.data) < (needed := stride * cloud.height):
        raise InputError(f"it holds {len(cloud.data)} of {needed} bytes", "malformed cloud")
    if stride > row_bytes:
        rows = np.ndarray((cloud.height, row_bytes), np.uint8, cloud.data, 0, (stride, 1))
        cloud.data = array("B", rows.tobytes())
    cloud.fields = [fields[axis] for axis in "xyz"]
    points = compat.read_xyz(cloud)
    return points[(np.abs(points) <= MAX_DISTANCE).all(axis=1)]


class ScanInput:
    """Of a robot's sensor, only the first scan after each keyframe is kept."""

    def __init__(
        self,
        subscriber: Subscriber,
        config: Config,
        problems: Problems,
        fleet: Fleet,
        put: Callable[[Record], None],
    ) -> None:
        self.waiting = WaitingRoom(MAX_WAITING_SCANS, config, problems, put)
        self._config, self._fleet = config, fleet
        self._border = Border(config, problems)
        self._last_keyframe: dict[str, str] = {}
        subscriber.any_reliability(PointCloud2, "~/scans", self._on_scan, QoSProfile(depth=_DEPTH))

    def _on_scan(self, data: bytes) -> None:
        stamp, frame = wire.read_header(data)
        frame = self._border.parent(frame)
        if frame == self._config.map_frame:
            raise InputError(
                f"a scan in {frame} cannot follow corrections", "scan in the map frame"
            )
        # Most scans of a stream are not needed, and need not be unpacked to tell.
        with suppress(NotYet):
            if self._is_surplus(frame, self._fleet.place(frame, stamp)):
                return
        points = read_cloud(deserialize_message(data, PointCloud2), self._config.limits_scan_points)
        points = voxel_filter(points, self._config.cloud_voxel)
        self.waiting.admit(f"the scan of {frame!r}", partial(self._scan, frame, stamp, points))

    def _is_surplus(self, frame: str, place: Place) -> bool:
        return self._last_keyframe.get(frame) == place.frame

    def _scan(self, frame: str, stamp: int, points: np.ndarray) -> Scan | None:
        place = self._fleet.place(frame, stamp)
        if place.offset is not None:
            if self._is_surplus(frame, place):
                return None
            self._last_keyframe[frame] = place.frame
            points = se3.transform(place.offset, points)
        return Scan(place.frame, frame, points.astype(np.float32))
