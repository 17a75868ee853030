"""What is published of each robot: its keyframes, and its pose in the map."""

from __future__ import annotations

from collections.abc import Sequence

from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from rclpy.node import Node
from sensor_msgs.msg import NavSatFix

from dq_sync_ros.fleet import wire
from dq_sync_ros.fleet.fleet import Fleet
from dq_sync_ros.fleet.solving.worker import Solution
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
        on_earth = fleet.config.gps_origin or any(robot.gps_topic for robot in fleet.roster.robots)
        self._fixes = {
            robot: advertise(node, NavSatFix, robot_topic(robot, "fix"), latched())
            for robot in self._poses
            if on_earth
        }

    def has_subscribers(self) -> bool:
        """Whether anyone needs the robots' covariances."""
        publishers = [*self._poses.values(), *self._fixes.values()]
        return any(publisher.get_subscription_count() for publisher in publishers)

    def announce_keyframes(self, records: Sequence[Record]) -> None:
        for new in records:
            if isinstance(new, Keyframe):
                transform = Transform(new.stamp, new.odom_frame, new.name, new.pose)
                self._keyframes.publish(wire.write_transform(transform))

    def publish_poses(self, solution: Solution) -> None:
        poses = self._fleet.poses
        for robot, publisher in self._poses.items():
            if publisher.get_subscription_count() and (now := poses.of(robot, solution.snapshot)):
                message = wire.Writer().header(now.stamp, now.frame)
                publisher.publish(message.doubles(now.pose).doubles(now.covariance).done())
        for robot, publisher in self._fixes.items():
            if publisher.get_subscription_count() and (fix := poses.fix_of(robot, solution)):
                publisher.publish(wire.write_fix(fix))
