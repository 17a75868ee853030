"""pose_graph_tools_msgs/PoseGraph, as Kimera and Hydra send it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from dq_sync_ros.fleet.config import Config
from dq_sync_ros.fleet.inputs.links import Links, stamp_of
from dq_sync_ros.fleet.problems import Problems
from dq_sync_ros.fleet.transforms import keyframe_name, pose_of_pose
from dq_sync_ros.io.graph import odometry_trust
from dq_sync_ros.records import Edge, Pose, Prior, Record, Removal

_ODOMETRY, _CLOSURE, _LANDMARK, _REJECTED_CLOSURE, _PRIOR, _REJECTED_PRIOR = 0, 1, 2, 3, 7, 8
_REJECTS = {_REJECTED_CLOSURE: _CLOSURE, _REJECTED_PRIOR: _PRIOR}
_REJECTED_AS = {kind: rejected for rejected, kind in _REJECTS.items()}
_KINDS = {_ODOMETRY, _LANDMARK, *_REJECTS, *_REJECTED_AS}


class KimeraInput:
    def __init__(self, config: Config, problems: Problems, put: Callable[[Record], None]) -> None:
        self._links = Links(config, problems, put)

    def reset(self) -> None:
        self._links.reset()

    def add(self, graph: Any) -> None:
        """Anything with the message's fields."""
        for edge in graph.edges:
            source = keyframe_name(f"robot{edge.robot_from}", edge.key_from)
            target = keyframe_name(f"robot{edge.robot_to}", edge.key_to)
            if edge.type == _LANDMARK:
                target = f"landmark_{edge.key_to}"
            pose, convert = pose_of_pose(edge.pose), self._record if edge.type in _KINDS else None
            self._links.take((source, target), edge.type, pose, edge.covariance, convert)

    def _record(
        self, source: str, target: str, kind: int, pose: Pose, matrix: np.ndarray
    ) -> Record:
        if kind in _REJECTS:
            self._links.forget((source, target), _REJECTS[kind])
            start = None if kind == _REJECTED_PRIOR else source
            return Removal(start, target, stamp_of(_REJECTS[kind]))
        if kind in _REJECTED_AS:
            self._links.forget((source, target), _REJECTED_AS[kind])
        # It is copied from a factor of GTSAM: on the target's axes like ours, but rotation first.
        covariance = np.roll(matrix, (3, 3), (0, 1)) if matrix.any() else None
        if kind == _PRIOR:
            return Prior(target, pose[:3], pose[3:], stamp_of(kind), covariance)
        trusted = odometry_trust(source, target) if kind == _ODOMETRY else False
        return Edge(source, target, pose, stamp_of(kind), covariance, trusted=trusted)
