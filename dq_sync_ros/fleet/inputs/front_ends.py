"""The graph messages of RTAB-Map, and of Kimera and Hydra."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.errors import InputError
from dq_sync_ros.fleet.config import Config
from dq_sync_ros.fleet.inputs.validation import Validator
from dq_sync_ros.fleet.problems import Problems
from dq_sync_ros.fleet.transforms import (
    UNUSED_VARIANCE,
    keyframe_name,
    pose_of_pose,
    pose_of_transform,
)
from dq_sync_ros.records import Edge, Pose, Prior, Record, Removal

_RTABMAP_NEIGHBOURS = (0, 6)
_RTABMAP_CLOSURES = (1, 2, 3, 4, 8)
_RTABMAP_PRIOR = 7
_ODOMETRY, _CLOSURE, _LANDMARK, _REJECTED = range(4)


class FrontEnds:
    """These front ends send their whole graph again and again, with no stamp that stays.

    So an edge's type serves as its stamp: one edge of each type for a pair, whose new value
    replaces the old.
    """

    def __init__(self, config: Config, problems: Problems, put: Callable[[Record], None]) -> None:
        self.rtabmap_anchor: tuple[tuple[str, Pose], ...] = ()
        """RTAB-Map's newest nodes, newest first, with their poses in its odometry frame."""
        self._config, self._problems, self._put = config, problems, put
        self._valid = Validator(config, problems)
        self._seen: dict[Hashable, tuple[tuple[str, str], int]] = {}
        self._last_map_graph = b""

    def reset(self) -> None:
        self._seen.clear()
        self.rtabmap_anchor, self._last_map_graph = (), b""

    def is_new_map_graph(self, data: bytes) -> bool:
        """Whether a serialised MapGraph differs from the last, and is worth unpacking."""
        last, self._last_map_graph = self._last_map_graph, data
        return data != last

    def add_map_graph(self, graph: Any) -> None:
        """Anything with the fields of an rtabmap_msgs/MapGraph."""
        for link in graph.links:
            pose = pose_of_transform(link.transform)
            ends = (self._rtabmap_name(link.from_id), self._rtabmap_name(link.to_id))
            self._take(ends, link.type, pose, link.information, self._rtabmap_record)
        nodes = sorted(zip(graph.poses_id, graph.poses, strict=False), key=lambda node: -node[0])
        if self._config.rtabmap_odom_frame and nodes and nodes[0][0] > 0:
            map_to_odom = self._valid.pose(pose_of_transform(graph.map_to_odom))
            in_odom = se3.between(map_to_odom, self._valid.pose(pose_of_pose(nodes[0][1])))
            newest = self._rtabmap_name(nodes[0][0]), tuple(in_odom.tolist())
            self.rtabmap_anchor = (newest, *self.rtabmap_anchor[:99])

    def _rtabmap_name(self, key: int) -> str:
        return keyframe_name(self._config.rtabmap_robot, key) if key >= 0 else f"landmark_{-key}"

    def _rtabmap_record(
        self, source: str, target: str, kind: int, pose: Pose, information: np.ndarray
    ) -> Record | None:
        if kind == _RTABMAP_PRIOR:
            if (information.diagonal()[3:] * UNUSED_VARIANCE <= 1 + 1e-6).all():
                return Prior(source, pose[:3], None, kind + 1, information=information[:3, :3])
            return Prior(source, pose[:3], pose[3:], kind + 1, information=information)
        if kind not in _RTABMAP_NEIGHBOURS + _RTABMAP_CLOSURES:
            return None
        trusted = kind in _RTABMAP_NEIGHBOURS and self._config.trust_odometry
        return Edge(source, target, pose, kind + 1, information=information, trusted=trusted)

    def add_pose_graph(self, graph: Any) -> None:
        """Anything with the fields of a pose_graph_tools_msgs/PoseGraph."""
        for edge in graph.edges:
            source = keyframe_name(f"robot{edge.robot_from}", edge.key_from)
            target = keyframe_name(f"robot{edge.robot_to}", edge.key_to)
            if edge.type == _LANDMARK:
                target = f"landmark_{edge.key_to}"
            pose = pose_of_pose(edge.pose)
            self._take((source, target), edge.type, pose, edge.covariance, self._kimera_record)

    def _kimera_record(
        self, source: str, target: str, kind: int, pose: Pose, covariance: np.ndarray
    ) -> Record | None:
        if kind == _REJECTED:
            ends, _ = self._seen.pop(_key((source, target), _CLOSURE), ((source, target), 0))
            return Removal(*ends, _CLOSURE + 1)
        if kind not in (_ODOMETRY, _CLOSURE, _LANDMARK):
            return None
        self._seen.pop(_key((source, target), _REJECTED), None)
        trusted = kind == _ODOMETRY and self._config.trust_odometry
        return Edge(source, target, pose, kind + 1, covariance, trusted=trusted)

    def _take(
        self,
        ends: tuple[str, str],
        kind: int,
        pose: Pose,
        matrix: np.ndarray,
        convert: Callable[..., Record | None],
    ) -> None:
        """Queue a link unless it is known: unchanged, or as its own mirror image."""
        key, value = _key(ends, kind), hash(np.array(pose).tobytes() + matrix.tobytes())
        known = self._seen.get(key)
        if known is not None and (known[0] != ends or known[1] == value):
            return
        self._seen[key] = ends, value
        try:
            record = convert(*ends, kind, self._valid.pose(pose), matrix.reshape(6, 6))
            if record is None:
                self._problems.ignore(f"link of type {kind}")
            else:
                self._put(record)
        except InputError as error:
            if error.reason == "queue full":
                del self._seen[key]
            self._problems.refuse(f"the link {ends[0]} -> {ends[1]}", error)


def _key(ends: tuple[str, str], kind: int) -> Hashable:
    return min(ends), max(ends), kind
