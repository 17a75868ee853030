"""The topics for RViz, drawn by a thread of their own, and only for those who listen."""

from __future__ import annotations

import copy
import time
from concurrent.futures import Future, wait

import numpy as np
from nav_msgs.msg import Path
from rclpy.node import Node
from rclpy.publisher import Publisher

from dq_sync_ros import Edges, Snapshot
from dq_sync_ros.fleet import wire
from dq_sync_ros.fleet.config import TOPIC_NAME
from dq_sync_ros.fleet.fleet import Fleet
from dq_sync_ros.fleet.outputs.selection import frame_of, path_rows, poses_of
from dq_sync_ros.fleet.outputs.verdicts import describe_edge, worst_rejected
from dq_sync_ros.fleet.solving.worker import Solution
from dq_sync_ros.ros.middleware.loop import Loop
from dq_sync_ros.ros.middleware.publishers import advertise, latched
from dq_sync_ros.ros.outputs.pictures import Pictures
from dq_sync_ros.ros.outputs.robot_topics import RobotTopics, robot_topic
from dq_sync_ros.ros.outputs.view import View

MAX_PATH_TOPICS = 64
MAX_REJECTIONS_LISTED = 20

# Drawing takes at most this share of the time, however large the graph.
_SHARE = 0.2
_LONGEST_REST = 10.0
_PATIENCE = 0.1
# Reading the edges is dear. For diagnostics alone, this keeps it to about 1 % of the time.
_EDGES_A_SECOND = 25_000


class Views:
    def __init__(
        self, node: Node, fleet: Fleet, robots: RobotTopics, diagnostics: Publisher
    ) -> None:
        self.loop = Loop("views", self._step)
        self.rejections: list[tuple[str, float]] = []
        """The worst of the rejected edges, each with its chi2, for diagnostics."""
        self._node, self._config, self._problems = node, fleet.config, fleet.problems
        self._worker, self._poses, self._robot_topics = fleet.worker, fleet.poses, robots
        self._pictures = Pictures(node, fleet)
        self._diagnostics = View(diagnostics)
        self._paths: dict[str, View] = {}
        self._solution: Solution | None = None
        self._version = self._measured = 0
        self._marginals: Future[None] | None = None
        self._measure_at = self._list_at = 0.0

    def offer_paths(self, robots: tuple[str, ...]) -> None:
        """Advertise a path for each robot that has none yet. To be run by the executor."""
        for robot in robots[:MAX_PATH_TOPICS]:
            if robot not in self._paths and (not robot or TOPIC_NAME.fullmatch(robot[:100])):
                topic = robot_topic(robot[:100], "path")
                view = View(advertise(self._node, Path, topic, latched()))
                self._paths = {**self._paths, robot: view}

    def _step(self) -> float:
        start, solution = time.monotonic(), self._worker.solution
        if solution is not self._solution:
            self._solution, self._version = solution, self._version + 1
        for draw in (self._draw_cloud, self._draw_graph, self._draw_robots, self._draw_paths):
            with self._problems.survive("Drawing"):
                draw(solution)
        spent = time.monotonic() - start
        return max(1 / self._config.views_rate - spent, min(spent / _SHARE - spent, _LONGEST_REST))

    def _graph(self) -> tuple[Snapshot, Edges]:
        """Read from a copy, which holds up updates for a fifth of the time that reading takes."""
        sync = self._worker.ask(copy.copy).result()
        return sync.snapshot(), sync.edges()

    def _draw_robots(self, solution: Solution) -> None:
        watched = self._pictures.robots.is_watched()
        if watched or self._robot_topics.has_subscribers():
            self._measure()
        if watched:
            self._pictures.draw_robots(solution.snapshot)

    def _measure(self) -> None:
        """Keep the robots' marginals current, without waiting for the refinement that they need."""
        now = time.monotonic()
        if self._marginals is not None:
            if not self._marginals.done():
                return
            finished, self._marginals = self._marginals, None
            finished.result()
        if self._measured != self._version and now >= self._measure_at:

            def rest(_: object) -> None:
                self._measure_at = now + min((time.monotonic() - now) / _SHARE, _LONGEST_REST)

            self._measured, self._marginals = (
                self._version,
                self._worker.ask_refined(self._poses.measure),
            )
            self._marginals.add_done_callback(rest)
            wait([self._marginals], _PATIENCE)

    def _draw_graph(self, solution: Solution) -> None:
        pictures = self._pictures
        while pictures.clicks:
            pictures.rule_on_click(*self._graph())
        if not solution.summary.rejected:
            self.rejections = []
        may_list = solution.summary.rejected and time.monotonic() >= self._list_at
        to_list = may_list and self._diagnostics.is_due(self._version)
        to_draw = pictures.graph.is_due(self._version)
        if to_list or to_draw:
            snapshot, edges = self._graph()
            self._list_rejections(snapshot, edges)
            if to_draw:
                pictures.draw_graph(snapshot, edges)
        pictures.repeat_graph()
        pictures.aim_camera()

    def _list_rejections(self, snapshot: Snapshot, edges: Edges) -> None:
        map_frame = self._config.map_frame
        self._list_at = time.monotonic() + min(len(edges) / _EDGES_A_SECOND, _LONGEST_REST)
        self.rejections = [
            (describe_edge(snapshot, edges, row, map_frame), float(edges.chi2[row]))
            for row in worst_rejected(edges, MAX_REJECTIONS_LISTED)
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
        self._pictures.draw_cloud(solution.snapshot, self._version)

    def _now(self) -> int:
        return self._node.get_clock().now().nanoseconds
