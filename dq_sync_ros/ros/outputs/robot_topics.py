"""What is published of each robot: its keyframes, and its pose in the map."""

from __future__ import annotations

from collections.abc import Sequence

from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from rclpy.node import Node

from dq_sync_ros import Snapshot
from dq_sync_ros.fleet import wire
from dq_sync_ros.fleet.fleet import Fleet
from dq_sync_ros.fleet.transforms import Transform
from dq_sync_ros.records import Keyframe, Record
from dq_sync_ros.ros.middleware.publishers import advertise, latched

KEYFRAMES_KEPT = 1000


def robot_topic(robot: str, name: str) -> str:
    return f"~/{robot}/{name}" if robot else f"~/{name}"


class RobotTopics:
    def __init__(self, node: Node, fleet: Fleet) -> None:
        self._fleet = fleet
        self._keyframes = advertise(node, TransformStamped, "~/keyframes", latched(KEYFRAMES_KEPT))
        self._poses = {
            robot.name: advertise(
                node, PoseWithCovarianceStamped, robot_topic(robot.name, "pose"), latched()
            )
            for robot in fleet.roster.robots
        }

    def has_subscribers(self) -> bool:
        """Whether anyone needs the robots' covariances."""
        return any(publisher.get_subscription_count() for publisher in self._poses.values())

    def announce_keyframes(self, records: Sequence[Record]) -> None:
        for new in records:
            if isinstance(new, Keyframe):
                transform = Transform(new.stamp, new.odom_frame, new.name, new.pose)
                self._keyframes.publish(wire.write_transform(transform))

    def publish_poses(self, snapshot: Snapshot) -> None:
        for robot, publisher in self._poses.items():
            if publisher.get_subscription_count() and (
                now := self._fleet.poses.of(robot, snapshot)
            ):
                message = wire.Writer().header(now.stamp, now.frame)
                publisher.publish(message.doubles(now.pose).doubles(now.covariance).done())
