"""Each robot's current pose in the map, with its covariance."""

from __future__ import annotations

from typing import NamedTuple

from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.node import Node

from dq_sync_ros import Snapshot, Synchronizer
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.records import Keyframe
from dq_sync_ros.ros import wire
from dq_sync_ros.ros.conventions import carry, to_fixed_axes
from dq_sync_ros.ros.fleet import Fleet, Robot
from dq_sync_ros.ros.layout import frame_of, poses_of
from dq_sync_ros.ros.parameters import Config
from dq_sync_ros.ros.track import odometry_covariance
from dq_sync_ros.ros.transport import advertise, latched


def robot_topic(robot: str, name: str) -> str:
    return f"~/{robot}/{name}" if robot else f"~/{name}"


class Estimate(NamedTuple):
    robot: str
    stamp: int
    frame: str
    pose: Floats
    covariance: Floats
    """On the fixed axes of `frame`."""


class _Marginal(NamedTuple):
    keyframe: Keyframe
    frame: str
    covariance: Floats


class Estimates:
    """Marginals cost a factorisation, so they are found seldom and carried on by odometry."""

    def __init__(self, node: Node, config: Config, fleet: Fleet) -> None:
        self._config, self._robots = config, fleet.robots
        self._marginals: dict[str, _Marginal] = {}
        self._publishers = {
            robot.name: advertise(
                node, PoseWithCovarianceStamped, robot_topic(robot.name, "pose"), latched()
            )
            for robot in fleet.robots
        }

    def has_subscribers(self) -> bool:
        return any(publisher.get_subscription_count() for publisher in self._publishers.values())

    def measure(self, sync: Synchronizer) -> None:
        """To be run by the worker."""
        snapshot, marginals = sync.snapshot(), {}
        for robot in self._robots:
            if (now := robot.track.now) and (keyframe := now.anchor(snapshot)):
                frame = frame_of(snapshot, snapshot.index(keyframe.name), self._config.map_frame)
                marginals[robot.name] = _Marginal(keyframe, frame, sync.covariance(keyframe.name))
        self._marginals = marginals

    def current(self, snapshot: Snapshot) -> list[Estimate]:
        estimates = (self._estimate(robot, snapshot) for robot in self._robots)
        return [estimate for estimate in estimates if estimate is not None]

    def publish(self, snapshot: Snapshot) -> None:
        for robot in self._robots:
            publisher = self._publishers[robot.name]
            if publisher.get_subscription_count() and (found := self._estimate(robot, snapshot)):
                message = wire.Writer().header(found.stamp, found.frame)
                publisher.publish(message.doubles(found.pose).doubles(found.covariance).done())

    def _estimate(self, robot: Robot, snapshot: Snapshot) -> Estimate | None:
        now, marginal = robot.track.now, self._marginals.get(robot.name)
        if now is None or marginal is None or (anchor := now.anchor(snapshot)) is None:
            return None
        row = snapshot.index(anchor.name)
        frame = frame_of(snapshot, row, self._config.map_frame)
        if (frame, anchor.segment) != (marginal.frame, marginal.keyframe.segment):
            return None
        pose = se3.compose(poses_of(snapshot, row), se3.between(anchor.pose, now.pose))
        since = se3.between(now.pose, marginal.keyframe.pose)
        covariance = carry(marginal.covariance, since) + odometry_covariance(since, self._config)
        return Estimate(robot.name, now.stamp, frame, pose, to_fixed_axes(covariance, pose))
