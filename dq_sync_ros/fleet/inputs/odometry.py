"""Odometry messages: checked, and cut into keyframes."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.fleet.clock import Clock
from dq_sync_ros.fleet.config import Config
from dq_sync_ros.fleet.inputs.validation import Validator
from dq_sync_ros.fleet.problems import Problems
from dq_sync_ros.fleet.robots.roster import Roster
from dq_sync_ros.fleet.transforms import UNUSED_VARIANCE, Transform
from dq_sync_ros.records import Gravity, Handover, Keyframe, Note, Pose, Record

_UP = (0.0, 0.0, 1.0)
_LOST = "tracking lost after "


class OdometryInput:
    """Calls its `listeners` whenever odometry has come."""

    def __init__(
        self,
        config: Config,
        problems: Problems,
        clock: Clock,
        roster: Roster,
        put: Callable[[Record], None],
    ) -> None:
        self.listeners: list[Callable[[], None]] = []
        self._config, self._problems, self._clock = config, problems, clock
        self._roster, self._put = roster, put
        self._valid = Validator(config, problems)
        self._tilt_drift: dict[str, float] = {}

    def take_over(self, handover: Handover) -> None:
        for robot in self._roster.robots:
            keyframes = handover.keyframes.get(robot.name)
            if keyframes and handover.notes.get(_LOST + robot.name) != keyframes[-1].name:
                robot.track.take_over(keyframes)

    def add(self, name: str, message: Transform, twist_covariance: Floats | None = None) -> None:
        """Follow the robot of that name. Raises InputError for a message that is wrong."""
        robot = self._roster[name]
        robot.heard = self._clock.steady()
        self._roster.start_discovery()
        was_lost, robot.lost = (
            robot.lost,
            all(
                stated is not None and stated[0, 0] == UNUSED_VARIANCE
                for stated in (message.covariance, twist_covariance)
            ),
        )
        if robot.lost:
            robot.track.break_off()
            if robot.track.now and not was_lost:
                self._put(Note(_LOST + robot.name, robot.track.now.keyframe.name))
            return
        pose = self._flattened(self._valid.pose(message.pose))
        odom_frame = self._valid.frame(message.parent)
        base_frame = self._valid.frame(message.child or "base_link")
        stamp = message.stamp or self._clock.stamp()
        if robot.track.is_late(stamp):
            self._problems.ignore("late odometry")
            return
        robot.name_frames(odom_frame, base_frame)
        if now := self._clock.stamp():  # Simulated time is zero until the first /clock.
            robot.clock.follow(stamp - now, robot.heard)
        if keyframe := robot.track.add(stamp, odom_frame, pose):
            self.queue(keyframe)
            if keyframe.step is None and keyframe.number:
                self._problems.log.warning(
                    f"The odometry on {robot.odom_topic} starts a new segment at {keyframe.name}, "
                    "which joins the map when an edge or an initial pose connects it."
                )
        for listener in self.listeners:
            listener()

    def queue(self, keyframe: Keyframe) -> None:
        """A new keyframe, with gravity whenever the steps since the last know less of the tilt.

        More would count one error many times: a slope that wheels do not feel, or a camera's drift.
        """
        self._put(keyframe)
        if self._config.planar or not self._config.odometry_level:
            return
        step, sigma = keyframe.step, self._config.odometry_tilt_noise
        drift = self._tilt_drift.get(keyframe.robot, 0.0)
        drift += math.inf if step is None or step.covariance is None else step.covariance[3, 3]
        if drift >= sigma**2:
            up = se3.rotate(se3.conjugate_quaternion(np.array(keyframe.pose[3:])), _UP)
            self._put(Gravity(keyframe.name, tuple(up.tolist()), sigma, keyframe.stamp or None))
            drift = 0.0
        self._tilt_drift[keyframe.robot] = drift

    def _flattened(self, pose: Pose) -> Pose:
        return tuple(se3.flatten(np.array(pose)).tolist()) if self._config.planar else pose
