"""rtabmap_msgs/MapGraph: RTAB-Map's links, and where its odometry frame is among them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.fleet.config import Config
from dq_sync_ros.fleet.inputs.links import Links, stamp_of
from dq_sync_ros.fleet.inputs.validation import Validator
from dq_sync_ros.fleet.problems import Problems
from dq_sync_ros.fleet.transforms import (
    UNUSED_VARIANCE,
    keyframe_name,
    pose_of_pose,
    pose_of_transform,
)
from dq_sync_ros.io import names
from dq_sync_ros.io.graph import odometry_trust
from dq_sync_ros.records import Edge, Frame, Gravity, Pose, PositionEdge, Prior, Record

_NEIGHBOURS, _CLOSURES, _PRIOR, _LANDMARK, _GRAVITY = (0, 6), (1, 2, 3, 4), 7, 8, 9
_KINDS = {*_NEIGHBOURS, *_CLOSURES, _PRIOR, _LANDMARK, _GRAVITY}
# A gravity link's information is a placeholder. This is RTAB-Map's Optimizer/GravitySigma.
_GRAVITY_SIGMA = 0.3
_AS_NEAR = 0.5  # metres, within which the newest of several nodes counts as the nearest
_ANCHORS = 100


class RtabmapInput:
    def __init__(self, config: Config, problems: Problems, put: Callable[[Record], None]) -> None:
        self.anchors: tuple[tuple[str, Pose], ...] = ()
        """The nodes that the robot has been at, last first, with their poses in its odometry."""
        self._config, self._put = config, put
        self._links, self._valid = Links(config, problems, put), Validator(config, problems)
        self._last_message = b""

    def reset(self) -> None:
        self._links.reset()
        self.anchors, self._last_message = (), b""

    def is_new(self, message: bytes) -> bool:
        """Whether a serialised message differs from the last, and is worth unpacking."""
        last, self._last_message = self._last_message, message
        return message != last

    def add(self, graph: Any) -> None:
        """Anything with the message's fields."""
        pairs = zip(map(int, graph.poses_id), graph.poses, strict=False)
        nodes = {key: pose_of_pose(pose) for key, pose in pairs if key > 0}
        placed = {key for link in graph.links for key in (link.from_id, link.to_id) if key > 0}
        # The map starts at the oldest node, which has no link until the robot moves.
        if first := min(placed or nodes, default=0):
            self._put(Frame(self._name(first)))
        for link in graph.links:
            ends = self._name(link.from_id), self._name(link.to_id)
            convert = self._record if link.type in _KINDS else None
            pose = pose_of_transform(link.transform)
            self._links.take(ends, link.type, pose, link.information, convert)
        if self._config.rtabmap_odom_frame and (known := nodes.keys() & {first, *placed}):
            self._anchor(nodes, known, self._valid.pose(pose_of_transform(graph.map_to_odom)))

    def _anchor(self, nodes: dict[int, Pose], known: set[int], map_to_odom: Pose) -> None:
        """Tie the odometry to the graph where the robot is, as the two maps differ least there.

        The highest node is the robot. In localisation mode, or while it stands, that has no link.
        """
        robot = self._valid.pose(nodes[max(nodes)])[:3]
        distances = {key: math.dist(nodes[key][:3], robot) for key in known}
        reach = min(distances.values()) + _AS_NEAR
        key = max(known, key=lambda key: (distances[key] <= reach, key))
        in_odom = se3.between(map_to_odom, self._valid.pose(nodes[key]))
        self.anchors = ((self._name(key), tuple(in_odom.tolist())), *self.anchors[: _ANCHORS - 1])

    def _name(self, key: int) -> str:
        return keyframe_name(self._config.rtabmap_robot, key) if key >= 0 else f"landmark_{-key}"

    def _record(
        self, source: str, target: str, kind: int, pose: Pose, information: np.ndarray
    ) -> Record:
        stamp = stamp_of(kind)
        if kind == _GRAVITY:  # The pose is the node's attitude in a level frame.
            up = se3.rotation_matrix(np.array(pose[3:]))[2]
            return Gravity(source, tuple(up.tolist()), _GRAVITY_SIGMA, stamp)
        position_only = (information.diagonal()[3:] * UNUSED_VARIANCE <= 1 + 1e-6).all()
        if kind == _PRIOR:
            if position_only:
                return Prior(source, pose[:3], None, stamp, information=information[:3, :3])
            return Prior(source, pose[:3], pose[3:], stamp, information=information)
        if kind == _LANDMARK:
            if names.keyframe(target):
                # RTAB-Map has turned the sighting round, and left its information as it was.
                source, target, pose = target, source, tuple(se3.invert(pose).tolist())
            if position_only:
                return PositionEdge(source, target, pose[:3], stamp, None, information[:3, :3])
        trusted = odometry_trust(source, target) if kind in _NEIGHBOURS else False
        return Edge(source, target, pose, stamp, information=information, trusted=trusted)
