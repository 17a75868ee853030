"""The robots whose odometry is followed, and where their frames are among the keyframes."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from nav_msgs.msg import Odometry
from rclpy.node import Node

from dq_sync_ros import Snapshot
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.errors import InputError
from dq_sync_ros.io import names
from dq_sync_ros.records import Pose, Record
from dq_sync_ros.ros import wire
from dq_sync_ros.ros.border import Border
from dq_sync_ros.ros.compat import TF_TOPIC
from dq_sync_ros.ros.conventions import UNUSED_VARIANCE
from dq_sync_ros.ros.parameters import Config, RobotConfig
from dq_sync_ros.ros.problems import Problems
from dq_sync_ros.ros.track import Track, odometry_covariance
from dq_sync_ros.ros.transport import LOSSLESS, Subscriber
from dq_sync_ros.ros.tree import ForeignTree

_USUAL_FRAMES = ("base_link", "base_footprint", "odom")
_DISCOVERY_SECONDS = 2.0
_HIGHEST_NUMBER = 2**61  # to count on from


class NotYet(Exception):
    """The odometry or transform that would place a frame has not come. The text says which."""


class Place(NamedTuple):
    """A frame, as a frame of the graph and a pose in it. Those of the graph have no `offset`."""

    frame: str
    offset: Floats | None = None
    drift: Floats | None = None
    """The covariance that odometry has gathered since `frame`, on its axes."""
    sensor: str = ""


class Robot:
    def __init__(self, own: RobotConfig, config: Config, tree: ForeignTree) -> None:
        self.name, self.odom_topic, self.tf_topic = own.name, own.odom_topic, own.tf_topic
        self.track = Track(own.name, config)
        self.tree = tree
        self.odom_frame = tree.bases[self.name] = ""
        self.heard: float | None = None
        self.lost = False

    @property
    def base_frame(self) -> str:
        return self.tree.bases[self.name]

    def own_name(self, name: str) -> str:
        """`r1/base_link` may stand for r1's `base_link`, where its frames have no prefix."""
        if not self.name or name in (self.base_frame, self.odom_frame) or name in self.tree.parents:
            return name
        return name.removeprefix(f"{self.name}/")

    def carries(self, name: str, rigidly: bool) -> bool:
        frame = self.own_name(name)
        if not self.base_frame or frame in (self.base_frame, self.odom_frame):
            return bool(self.base_frame)
        line = self.tree.lineage(frame, static=rigidly and not self.prefixes(name))
        return self.tree.body(self.base_frame) in line

    def prefixes(self, name: str) -> bool:
        return bool(self.name) and name.startswith(f"{self.name}/")

    def may_carry(self, name: str) -> bool:
        """Whether a frame looks like this robot's, though odometry and TF have yet to show it."""
        line = self.tree.lineage(name, static=True)
        usual = not self.base_frame and any(frame in _USUAL_FRAMES for frame in line)
        return usual or any(map(self.prefixes, line))


class Fleet:
    """Calls its `listeners` whenever odometry has come."""

    def __init__(
        self,
        node: Node,
        config: Config,
        robots: list[RobotConfig],
        problems: Problems,
        put: Callable[[Record], None],
    ) -> None:
        self.listeners: list[Callable[[], None]] = []
        self._clock, self._logger = node.get_clock(), node.get_logger()
        self._config, self._problems, self._put = config, problems, put
        self._border = Border(config, problems)
        self._first_heard = 0.0
        subscriber = Subscriber(node, problems)
        topics = {TF_TOPIC, *(robot.tf_topic for robot in robots)}
        self.trees = {topic: ForeignTree(subscriber, topic, config.map_frame) for topic in topics}
        self.robots = [Robot(own, config, self.trees[own.tf_topic]) for own in robots]
        for robot in self.robots:
            follow = partial(self._follow, robot)
            subscriber.any_reliability(Odometry, robot.odom_topic, follow, LOSSLESS)

    def reset(self) -> None:
        for robot in self.robots:
            robot.track.reset()

    def continue_after(self, numbering: dict[str, tuple[int, int]], snapshot: Snapshot) -> None:
        """Keep clear of the keyframe numbers and segments of earlier runs, and of a graph's."""
        for robot in self.robots:
            robot.track.continue_after(*numbering.get(robot.name, (-1, 0)))
            if robot.name in snapshot.robots:
                numbers = snapshot.number[snapshot.robot == snapshot.robots.index(robot.name)]
                highest = numbers[numbers < _HIGHEST_NUMBER].max(initial=-1)
                robot.track.continue_after(int(highest), 0)

    def place(self, name: str, stamp: int, observed: bool = False) -> Place:
        """Where a frame is at a stamp. Raises NotYet while that cannot be told.

        A marker detector often puts what it sees on TF, below its camera. So an `observed` frame
        counts as part of a robot only if it is fixed to it, or has its prefix.
        """
        if not self.robots or names.keyframe(name):
            return Place(name)
        carriers = [robot for robot in self.robots if robot.carries(name, rigidly=observed)]
        if len(carriers) > 1:
            raise InputError(
                f"{name} is a frame of several robots; write {carriers[-1].name}/{name}",
                "ambiguous frame",
            )
        if carriers:
            return self._place_on(carriers[0], carriers[0].own_name(name), stamp)
        for robot in self.robots:
            if robot.may_carry(name):
                if robot.base_frame:
                    raise NotYet(f"a transform from {robot.base_frame} to {name}")
                raise NotYet(f"odometry on {robot.odom_topic}")
        if not observed and name != self._config.map_frame and self._still_discovering():
            raise NotYet(f"TF to say whether {name} is a robot's sensor")
        return Place(name)

    def _still_discovering(self) -> bool:
        """Whether the first message is so fresh that those of other topics may be on their way."""
        self._first_heard = self._first_heard or time.monotonic()
        grace = min(_DISCOVERY_SECONDS, self._config.odometry_wait / 2)
        return time.monotonic() < self._first_heard + grace

    def _place_on(self, robot: Robot, frame: str, stamp: int) -> Place:
        found = robot.track.at(stamp)
        if found is None:
            raise NotYet(f"odometry on {robot.odom_topic} up to {stamp / wire.SECOND:.3f}")
        keyframe, pose = found
        step = se3.between(keyframe.pose, pose)
        drift = odometry_covariance(step, self._config)
        if frame == robot.base_frame:
            return Place(keyframe.name, step, drift)
        if frame == robot.odom_frame:
            return Place(keyframe.name, se3.invert(keyframe.pose), drift, frame)
        mount = robot.tree.lookup(robot.base_frame, frame, stamp)
        if mount is None:
            raise NotYet(f"a transform from {robot.base_frame} to {frame}")
        return Place(keyframe.name, se3.compose(step, mount), drift, frame)

    def _follow(self, robot: Robot, data: bytes) -> None:
        message, twist_covariance = wire.read_odometry(data)
        robot.heard = time.monotonic()
        self._first_heard = self._first_heard or robot.heard
        assert message.covariance is not None
        robot.lost = message.covariance[0, 0] == twist_covariance[0, 0] == UNUSED_VARIANCE
        if robot.lost:
            robot.track.break_off()
            return
        pose = self._flattened(self._border.pose(message.pose))
        odom_frame = self._border.frame(message.parent)
        base_frame = self._border.frame(message.child or "base_link")
        stamp = message.stamp or self._clock.now().nanoseconds
        if robot.track.is_late(stamp):
            self._problems.ignore("late odometry")
            return
        robot.odom_frame, robot.tree.bases[robot.name] = odom_frame, base_frame
        if keyframe := robot.track.add(stamp, odom_frame, pose):
            self._put(keyframe)
            if keyframe.step is None and keyframe.number:
                self._logger.warning(
                    f"The odometry on {robot.odom_topic} starts a new segment at {keyframe.name}, "
                    "which joins the map when an edge connects it."
                )
        for listener in self.listeners:
            listener()

    def _flattened(self, pose: Pose) -> Pose:
        return tuple(se3.flatten(np.array(pose)).tolist()) if self._config.planar else pose
