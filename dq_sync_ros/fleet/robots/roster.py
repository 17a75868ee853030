"""The robots whose odometry is followed, and where their frames are among the keyframes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from dq_sync_ros import Snapshot
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.errors import InputError
from dq_sync_ros.fleet.clock import SECOND, Clock
from dq_sync_ros.fleet.config import TF_TOPIC, Config
from dq_sync_ros.fleet.problems import Problems
from dq_sync_ros.fleet.robots.robot import Robot
from dq_sync_ros.fleet.robots.tf_tree import ForeignTree
from dq_sync_ros.fleet.robots.track import odometry_covariance
from dq_sync_ros.io import names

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
    in_odom: Sequence[float] = (0.0, 0.0, 0.0)
    """Its position in the robot's odometry frame."""


class Roster:
    """The robots, and the TF topics that their frames are on."""

    def __init__(self, config: Config, problems: Problems, clock: Clock) -> None:
        self._config, self._problems, self._clock = config, problems, clock
        self._first_heard = math.inf
        topics = dict.fromkeys([TF_TOPIC, *(robot.tf_topic for robot in config.followed)])
        self.trees = {
            topic: ForeignTree(config.map_frame, config.markers_frames, problems, clock)
            for topic in topics
        }
        self.robots = [Robot(own, config, self.trees[own.tf_topic]) for own in config.followed]
        self._by_name = {robot.name: robot for robot in self.robots}

    def __getitem__(self, name: str) -> Robot:
        return self._by_name[name]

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
        if not self.robots or names.keyframe(name) or self._is_loose_marker(name):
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
                if not robot.base_frame:
                    raise NotYet(f"odometry on {robot.odom_topic}")
                if not self._still_discovering():
                    self._check_base(robot, name)
                raise NotYet(f"a transform from {robot.base_frame} to {name}")
        if not observed and name != self._config.map_frame:
            if self._still_discovering():
                raise NotYet(f"TF to say whether {name} is a robot's sensor")
            for robot in self.robots:
                if name in robot.tree.parents:
                    self._check_base(robot, name)
        return Place(name)

    def place_antenna(self, robot: Robot, name: str, stamp: int) -> Place:
        """`place` for a frame that is known to be a robot's. Without TF, it is at the base."""
        if not robot.base_frame:
            raise NotYet(f"odometry on {robot.odom_topic}")
        if name and name != robot.odom_frame and robot.carries(name, rigidly=False):
            return self._place_on(robot, robot.own_name(name), stamp)
        if name and self._still_discovering():
            raise NotYet(f"TF to say where {name} is")
        if name:
            self._problems.warn_once(
                f"TF does not say where {name} is on {robot.base_frame}, so the fixes on "
                f"{robot.gps_topic} are taken to be of {robot.base_frame} itself."
            )
        return self._place_on(robot, robot.base_frame, stamp)

    def _is_loose_marker(self, name: str) -> bool:
        matches = self.trees[TF_TOPIC].is_marker(name)
        return matches and not any(name in tree.parents for tree in self.trees.values())

    def _check_base(self, robot: Robot, name: str) -> None:
        if robot.base_frame and robot.base_frame not in robot.tree:
            self._problems.warn_once(
                f"{name} cannot be tied to the robot: {robot.base_frame}, the child_frame_id on "
                f"{robot.odom_topic}, is not on TF, and {name} is not below {robot.odom_frame}. "
                f"If it is on the robot, publish a transform from {robot.base_frame} to it."
            )

    def start_discovery(self) -> None:
        """A message has come. If it is the first, those of other topics may be on their way."""
        self._first_heard = min(self._first_heard, self._clock.steady())

    def end_discovery(self) -> None:
        self._first_heard = -math.inf

    def _still_discovering(self) -> bool:
        self.start_discovery()
        grace = min(_DISCOVERY_SECONDS, self._config.odometry_wait / 2)
        return self._clock.steady() < self._first_heard + grace

    def _place_on(self, robot: Robot, frame: str, stamp: int) -> Place:
        found = robot.track.at(stamp)
        if found is None:
            raise NotYet(f"odometry on {robot.odom_topic} up to {stamp / SECOND:.3f}")
        keyframe, pose = found
        step = se3.between(keyframe.pose, pose)
        drift = odometry_covariance(step, self._config)
        if frame == robot.base_frame:
            return Place(keyframe.name, step, drift, in_odom=pose[:3])
        if frame == robot.odom_frame:
            return Place(keyframe.name, se3.invert(keyframe.pose), drift, frame)
        if robot.base_frame in robot.tree:
            start, mount = step, robot.tree.lookup(robot.base_frame, frame, stamp)
        else:
            start = se3.invert(keyframe.pose)
            mount = robot.tree.lookup_below(robot.odom_frame, frame, stamp)
        if mount is None:
            raise NotYet(f"a transform from {robot.base_frame} to {frame}")
        offset = se3.compose(start, mount)
        in_odom = se3.transform(keyframe.pose, offset[:3]).tolist()
        return Place(keyframe.name, offset, drift, frame, in_odom)
