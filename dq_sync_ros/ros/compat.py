"""tf2_ros and sensor_msgs_py where they are installed, and the little we need of them where not.

Every ROS 2 installation has both. The ROS 2 wheels on PyPI have neither.
"""

from __future__ import annotations

from array import array

import numpy as np
from geometry_msgs.msg import TransformStamped
from rclpy.node import Node
from rclpy.publisher import Publisher
from rclpy.serialization import deserialize_message
from rclpy.time import Time
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.records import Pose
from dq_sync_ros.ros import wire
from dq_sync_ros.ros.conventions import pose_of_transform
from dq_sync_ros.ros.history import History

try:
    import tf2_ros
except ImportError:
    tf2_ros = None
try:
    from sensor_msgs_py import point_cloud2
except ImportError:
    point_cloud2 = None

TF_TOPIC = "/tf"
TF_DEPTH = 100
FLOAT_TYPES = {PointField.FLOAT32: "f4", PointField.FLOAT64: "f8"}


def tf_publisher(node: Node, topic: str) -> Publisher:
    """A publisher of TFMessage that takes packed bytes too."""
    if tf2_ros is not None and topic == TF_TOPIC:
        return tf2_ros.TransformBroadcaster(node).pub_tf
    return node.create_publisher(TFMessage, topic, TF_DEPTH)


class Tf2Buffer:
    """Transforms by time, kept by tf2_ros."""

    def __init__(self) -> None:
        self._buffer = tf2_ros.Buffer()

    def add(self, transform: wire.Transform, static: bool) -> None:
        message = deserialize_message(wire.write_transform(transform), TransformStamped)
        store = self._buffer.set_transform_static if static else self._buffer.set_transform
        store(message, "dq_sync")

    def lookup(self, ancestor: str, frame: str, stamp: int) -> Pose | None:
        """The pose of a frame in one of its ancestors, if known. Stamp 0 means the latest."""
        try:
            found = self._buffer.lookup_transform(ancestor, frame, Time(nanoseconds=max(stamp, 0)))
        except tf2_ros.TransformException:
            return None
        return pose_of_transform(found.transform)


class PlainBuffer:
    """The same without tf2_ros."""

    _CAPACITY = 2000

    def __init__(self) -> None:
        self._links: dict[str, tuple[str, History, bool]] = {}

    def add(self, transform: wire.Transform, static: bool) -> None:
        link = self._links.get(transform.child)
        if static or link is None or link[0] != transform.parent:
            link = self._links[transform.child] = transform.parent, History(self._CAPACITY), static
        if not link[1] or transform.stamp >= link[1].end:
            link[1].append(transform.stamp, transform.pose)

    def lookup(self, ancestor: str, frame: str, stamp: int) -> Pose | None:
        pose = se3.IDENTITY
        for _ in range(len(self._links) + 1):
            if frame == ancestor:
                return tuple(pose.tolist())
            if frame not in self._links:
                break
            frame, history, static = self._links[frame]
            step = history.newest if static or not stamp else history.at(stamp)
            if step is None:
                break
            pose = se3.compose(step, pose)
        return None


def transform_buffer() -> Tf2Buffer | PlainBuffer:
    return PlainBuffer() if tf2_ros is None else Tf2Buffer()


def read_xyz(cloud: PointCloud2) -> np.ndarray:
    """The (n, 3) points of a well-formed cloud of unpadded rows, whose fields are x, y and z."""
    if point_cloud2 is not None:
        points = point_cloud2.read_points(cloud)
        return np.column_stack([points[axis] for axis in "xyz"])
    order, count = ">" if cloud.is_bigendian else "<", cloud.width * cloud.height
    return np.column_stack(
        [
            np.ndarray(
                count, order + FLOAT_TYPES[f.datatype], cloud.data, f.offset, (cloud.point_step,)
            )
            for f in cloud.fields
        ]
    )


def create_cloud(stamp: int, frame: str, points: np.ndarray) -> PointCloud2:
    """A cloud of (n, 3) points."""
    header = Header(stamp=Time(nanoseconds=stamp).to_msg(), frame_id=frame)
    points = np.ascontiguousarray(points, np.float32)
    if point_cloud2 is not None and len(points):
        return point_cloud2.create_cloud_xyz32(header, points)
    cloud = PointCloud2(header=header, height=1, width=len(points), point_step=12)
    cloud.row_step = points.nbytes
    cloud.fields = [
        PointField(name=axis, offset=4 * column, datatype=PointField.FLOAT32, count=1)
        for column, axis in enumerate("xyz")
    ]
    cloud.data = array("B", points.tobytes())
    return cloud
