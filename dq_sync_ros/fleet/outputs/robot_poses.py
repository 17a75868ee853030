"""Each robot's current pose in the map, with its covariance."""

from __future__ import annotations

import math
from typing import NamedTuple

from dq_sync_ros import Snapshot, Synchronizer
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.fleet import geodesy
from dq_sync_ros.fleet.config import Config
from dq_sync_ros.fleet.inputs.gps import GpsInput
from dq_sync_ros.fleet.outputs.selection import frame_of, poses_of
from dq_sync_ros.fleet.robots.roster import Roster
from dq_sync_ros.fleet.robots.track import odometry_covariance
from dq_sync_ros.fleet.solving.worker import Solution
from dq_sync_ros.fleet.transforms import carry, to_fixed_axes
from dq_sync_ros.fleet.wire import Fix
from dq_sync_ros.records import Keyframe


class RobotPose(NamedTuple):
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


class RobotPoses:
    """Marginals cost a factorisation, so they are found seldom and carried on by odometry."""

    def __init__(self, config: Config, roster: Roster, gps: GpsInput) -> None:
        self._gps = gps
        self._config, self._roster = config, roster
        self._marginals: dict[str, _Marginal] = {}

    def measure(self, sync: Synchronizer) -> None:
        """To be run by the worker."""
        snapshot, marginals = sync.snapshot(), {}
        for robot in self._roster.robots:
            if (now := robot.track.now) and (keyframe := now.anchor(snapshot)):
                frame = frame_of(snapshot, snapshot.index(keyframe.name), self._config.map_frame)
                marginals[robot.name] = _Marginal(keyframe, frame, sync.covariance(keyframe.name))
        self._marginals = marginals

    def current(self, snapshot: Snapshot) -> list[RobotPose]:
        found = (self.of(robot.name, snapshot) for robot in self._roster.robots)
        return [pose for pose in found if pose is not None]

    def of(self, name: str, snapshot: Snapshot) -> RobotPose | None:
        robot = self._roster[name]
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
        return RobotPose(robot.name, now.stamp, frame, pose, to_fixed_axes(covariance, pose))

    def fix_of(self, name: str, solution: Solution) -> Fix | None:
        """Where a robot is on Earth, if priors tie it to a map that has an origin."""
        origin, now = self._gps.origin, self.of(name, solution.snapshot)
        if not (origin and now and solution.summary.priors and now.frame == self._config.map_frame):
            return None
        place = geodesy.from_enu(now.pose[:3], origin)
        covariance = geodesy.turned(now.covariance[:3, :3], origin, place)
        place = place if self._gps.has_altitude else (*place[:2], math.nan)
        return Fix(now.stamp, self._roster[name].base_frame, 0, place, covariance)
