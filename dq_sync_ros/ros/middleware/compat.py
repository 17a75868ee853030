"""tf2_ros and sensor_msgs_py where they are installed, and the little we need of them where not.

Every ROS 2 installation has both. The ROS 2 wheels on PyPI have neither.
"""

from __future__ import annotations

from array import array

import numpy as np
from rclpy.node import Node
from rclpy.publisher import Publisher
from rclpy.time import Time
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

from dq_sync_ros.fleet.config import TF_TOPIC

try:
    import tf2_ros
except ImportError:
    tf2_ros = None
try:
    from sensor_msgs_py import point_cloud2
except ImportError:
    point_cloud2 = None
try:
    from rclpy import event_handler as events
except ImportError:  # Humble
    from rclpy import qos_event as events  # type: ignore[no-redef]

__all__ = ["TF_DEPTH", "create_cloud", "events", "tf_publisher"]

TF_DEPTH = 100


def tf_publisher(node: Node, topic: str) -> Publisher:
    """A publisher of TFMessage that takes packed bytes too."""
    if tf2_ros is not None and topic == TF_TOPIC:
        return tf2_ros.TransformBroadcaster(node).pub_tf
    return node.create_publisher(TFMessage, topic, TF_DEPTH)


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
