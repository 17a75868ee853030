"""The topics for RViz, drawn by a thread of their own, and only for those who listen."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from nav_msgs.msg import Path
from rclpy.node import Node
from rclpy.publisher import Publisher
from sensor_msgs.msg import PointCloud2
from visualization_msgs.msg import MarkerArray

from dq_sync_ros import Edges, Snapshot, Synchronizer
from dq_sync_ros.fleet import wire
from dq_sync_ros.fleet.config import TOPIC_NAME
from dq_sync_ros.fleet.fleet import Fleet
from dq_sync_ros.fleet.outputs.selection import frame_of, path_rows, poses_of
from dq_sync_ros.fleet.solving.worker import Solution
from dq_sync_ros.ros.middleware import compat
from dq_sync_ros.ros.middleware.loop import Loop
from dq_sync_ros.ros.middleware.publishers import advertise, latched
from dq_sync_ros.ros.outputs import markers
from dq_sync_ros.ros.outputs.robot_topics import RobotTopics, robot_topic

T = TypeVar("T")

MAX_PATH_TOPICS = 64
MAX_REJECTIONS_LISTED = 20

# Drawing takes at most this share of the time, however large the graph.
_SHARE = 0.2
_LONGEST_REST = 10.0


class _View:
    """A publisher that knows whether its subscribers have seen the current version."""

    def __init__(self, publisher: Publisher) -> None:
        self.publisher = publisher
        self._subscribers = 0
        self._version: object = None

    def is_due(self, version: object) -> bool:
        before, self._subscribers = self._subscribers, self.publisher.get_subscription_count()
        due = self._subscribers > 0 and (self._subscribers > before or version != self._version)
        if due:
            self._version = version
        return due


class Views:
    def __init__(
        self, node: Node, fleet: Fleet, robots: RobotTopics, diagnostics: Publisher
    ) -> None:
        self.loop = Loop("views", self._step)
        self.rejections: list[tuple[str, float]] = []
        """The worst of the rejected edges, each with its chi2, for diagnostics."""
        self._node, self._config, self._problems = node, fleet.config, fleet.problems
        self._worker, self._poses, self._scans = fleet.worker, fleet.poses, fleet.scan_store
        self._robot_topics = robots
        self._graph = _View(advertise(node, MarkerArray, "~/graph", latched()))
        self._robots = _View(advertise(node, MarkerArray, "~/robots", latched()))
        self._cloud = _View(advertise(node, PointCloud2, "~/cloud", latched()))
        self._diagnostics = _View(diagnostics)
        self._paths: dict[str, _View] = {}
        self._solution: Solution | None = None
        self._version = self._measured = 0

    def offer_paths(self, robots: tuple[str, ...]) -> None:
        """Advertise a path for each robot that has none yet. To be run by the executor."""
        for robot in robots[:MAX_PATH_TOPICS]:
            if robot not in self._paths and (not robot or TOPIC_NAME.fullmatch(robot[:100])):
                topic = robot_topic(robot[:100], "path")
                view = _View(advertise(self._node, Path, topic, latched()))
                self._paths = {**self._paths, robot: view}

    def _step(self) -> float:
        start, solution = time.monotonic(), self._worker.solution
        if solution is not self._solution:
            self._solution, self._version = solution, self._version + 1
        for draw in (self._draw_robots, self._draw_graph, self._draw_paths, self._draw_cloud):
            with self._problems.survive("Drawing"):
                draw(solution)
        spent = time.monotonic() - start
        return max(1 / self._config.views_rate - spent, min(spent / _SHARE - spent, _LONGEST_REST))

    def _ask(self, function: Callable[[Synchronizer], T]) -> T:
        return self._worker.ask(function).result()

    def _draw_robots(self, solution: Solution) -> None:
        watched = self._robots.publisher.get_subscription_count() > 0
        if self._measured != self._version and (watched or self._robot_topics.has_subscribers()):
            self._measured = self._version
            self._worker.ask_refined(self._poses.measure).result()
        if watched:
            snapshot = solution.snapshot
            shapes = [
                shape
                for estimate in self._poses.current(snapshot)
                for shape in markers.draw_estimate(snapshot, estimate)
            ]
            self._robots.publisher.publish(markers.write_markers(shapes, self._config.map_frame))

    def _draw_graph(self, solution: Solution) -> None:
        if not solution.summary.rejected:
            self.rejections = []
        to_list = solution.summary.rejected and self._diagnostics.is_due(self._version)
        to_draw = self._graph.is_due(self._version)
        if not (to_list or to_draw):
            return
        snapshot, edges = self._ask(lambda sync: (sync.snapshot(), sync.edges()))
        self._list_rejections(snapshot, edges)
        if to_draw:
            shapes = list(markers.draw_graph(snapshot, edges, self._config.map_frame))
            self._graph.publisher.publish(markers.write_markers(shapes, self._config.map_frame))

    def _list_rejections(self, snapshot: Snapshot, edges: Edges) -> None:
        map_frame = self._config.map_frame
        self.rejections = [
            (markers.describe_edge(snapshot, edges, row, map_frame), float(edges.chi2[row]))
            for row in markers.worst_rejected(edges, MAX_REJECTIONS_LISTED)
        ]

    def _draw_paths(self, solution: Solution) -> None:
        snapshot, map_frame = solution.snapshot, self._config.map_frame
        for robot, view in self._paths.items():
            if view.is_due(self._version):
                rows = np.empty(0, np.intp)
                if robot in snapshot.robots:
                    rows = path_rows(snapshot, snapshot.robots.index(robot))
                frame = frame_of(snapshot, rows[0], map_frame) if len(rows) else map_frame
                view.publisher.publish(
                    wire.write_path(self._now(), frame, poses_of(snapshot, rows))
                )

    def _draw_cloud(self, solution: Solution) -> None:
        version = (self._version if len(self._scans) else 0, self._scans.version)
        if self._cloud.is_due((version, self._config.cloud_voxel)):
            points = self._scans.merged(solution.snapshot)
            cloud = compat.create_cloud(self._now(), self._config.map_frame, points)
            self._cloud.publisher.publish(cloud)

    def _now(self) -> int:
        return self._node.get_clock().now().nanoseconds
