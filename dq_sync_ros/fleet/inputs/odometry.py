"""Odometry messages: checked, and cut into keyframes."""

from __future__ import annotations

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
from dq_sync_ros.records import Pose, Record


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

    def add(self, name: str, message: Transform, twist_covariance: Floats | None = None) -> None:
        """Follow the robot of that name. Raises InputError for a message that is wrong."""
        robot = self._roster[name]
        robot.heard = self._clock.steady()
        self._roster.start_discovery()
        robot.lost = all(
            stated is not None and stated[0, 0] == UNUSED_VARIANCE
            for stated in (message.covariance, twist_covariance)
        )
        if robot.lost:
            robot.track.break_off()
            return
        pose = self._flattened(self._valid.pose(message.pose))
        odom_frame = self._valid.frame(message.parent)
        base_frame = self._valid.frame(message.child or "base_link")
        stamp = message.stamp or self._clock.stamp()
        if robot.track.is_late(stamp):
            self._problems.ignore("late odometry")
            return
        robot.odom_frame, robot.tree.bases[robot.name] = odom_frame, base_frame
        if keyframe := robot.track.add(stamp, odom_frame, pose):
            self._put(keyframe)
            if keyframe.step is None and keyframe.number:
                self._problems.log.warning(
                    f"The odometry on {robot.odom_topic} starts a new segment at {keyframe.name}, "
                    "which joins the map when an edge connects it."
                )
        for listener in self.listeners:
            listener()

    def _flattened(self, pose: Pose) -> Pose:
        return tuple(se3.flatten(np.array(pose)).tolist()) if self._config.planar else pose
