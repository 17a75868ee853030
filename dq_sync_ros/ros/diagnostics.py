"""The node's state on /diagnostics."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Sequence

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from dq_sync_ros.ros.clouds import ScanStore
from dq_sync_ros.ros.fleet import Fleet, Robot
from dq_sync_ros.ros.journal import Journal
from dq_sync_ros.ros.layout import frame_of
from dq_sync_ros.ros.parameters import Config
from dq_sync_ros.ros.problems import Problems
from dq_sync_ros.ros.transport import advertise
from dq_sync_ros.ros.waiting import WaitingRoom
from dq_sync_ros.ros.worker import Worker

OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR

# How long a problem raises the level. Its count stays.
_RECENT_SECONDS = 30.0
_RIVAL_SECONDS = 5.0


class Diagnostics:
    def __init__(
        self,
        node: Node,
        config: Config,
        problems: Problems,
        worker: Worker,
        fleet: Fleet,
        scans: ScanStore,
        waiting: Sequence[WaitingRoom],
    ) -> None:
        self.publisher = advertise(node, DiagnosticArray, "/diagnostics", 10)
        self._node, self._config, self._problems = node, config, problems
        self._worker, self._fleet, self._scans, self._waiting = worker, fleet, scans, waiting

    def publish(self, rejections: Sequence[tuple[str, float]]) -> None:
        # The solver comes first, so that "idle" never stands beside figures from before it.
        statuses = [self._solver(), self._graph(rejections), self._input()]
        if self._worker.journal:
            statuses.append(self._database(self._worker.journal))
        message = DiagnosticArray(status=statuses + list(map(self._robot, self._fleet.robots)))
        message.header.stamp = self._node.get_clock().now().to_msg()
        self.publisher.publish(message)

    def _solver(self) -> DiagnosticStatus:
        worker = self._worker
        state = "paused" if worker.paused else "idle" if worker.idle else "solving"
        values: dict[str, object] = {"state": state, "queue depth": worker.depth}
        values |= {f"{stage} time (s)": f"{took:.6f}" for stage, took in worker.seconds.items()}
        values["errors"] = self._problems.counts("errors").total()
        age, error = self._problems.latest("errors")
        if error:
            values["last error"] = error
        if age < _RECENT_SECONDS:
            return self._status("solver", ERROR, error, values)
        return self._status("solver", WARN if worker.paused else OK, state, values)

    def _graph(self, rejections: Sequence[tuple[str, float]]) -> DiagnosticStatus:
        summary = self._worker.solution.summary
        values: dict[str, object] = {
            "frames": summary.frames,
            "edges": summary.edges,
            "priors": summary.priors,
            "components": summary.components,
            "cost": f"{summary.cost:.6g}",
            "scans": len(self._scans),
            "scan points": self._scans.points,
            "waiting for votes": summary.waiting,
            "rejected": summary.rejected,
        }
        for edge, chi2 in rejections:
            values.setdefault(f"rejected: {edge}", f"disagrees with the graph, chi2 {chi2:.4g}")
        text = f"{summary.frames} frames, {summary.edges} edges, {summary.rejected} rejected"
        return self._status("graph", OK, text, values)

    def _input(self) -> DiagnosticStatus:
        values: dict[str, object] = {"waiting for odometry": sum(map(len, self._waiting))}
        for kind in ("refused", "lost", "mended", "ignored"):
            counts = self._problems.counts(kind)
            if kind == "mended":
                counts += Counter(self._worker.solution.summary.mended)
            values[kind] = counts.total()
            values |= {f"{kind}: {reason}": count for reason, count in sorted(counts.items())}
        age, problem = min(self._problems.latest(kind) for kind in ("refused", "lost"))
        if age < _RECENT_SECONDS:
            return self._status("input", WARN, problem, values)
        return self._status("input", OK, "no recent problem", values)

    def _database(self, journal: Journal) -> DiagnosticStatus:
        values: dict[str, object] = {
            "file": journal.recorder.path,
            "unwritten": len(journal.backlog) if journal.failure else 0,
            "failed writes": self._problems.counts("failed writes").total(),
        }
        if journal.recorder.is_deleted:
            return self._status("database", ERROR, "the file has been deleted", values)
        level = ERROR if journal.failure else OK
        return self._status("database", level, journal.failure or "recording", values)

    def _robot(self, robot: Robot) -> DiagnosticStatus:
        name, now = f"robot {robot.name}".strip(), robot.track.now
        values: dict[str, object] = {"topic": robot.odom_topic, "segments": robot.track.segments}
        if robot.heard is None:
            return self._status(name, WARN, "silent: no odometry yet", values)
        snapshot, map_frame = self._worker.solution.snapshot, self._config.map_frame
        if now and (keyframe := now.anchor(snapshot)):
            values["keyframe"] = keyframe.name
            values["root"] = frame_of(snapshot, snapshot.index(keyframe.name), map_frame)
        rival = robot.tree.rivals.get(robot.odom_frame, -math.inf)
        if self._config.tf_publish and time.monotonic() - rival < _RIVAL_SECONDS:
            text = f"another node publishes {map_frame} -> {robot.odom_frame} too"
            self._problems.ignore("second publisher", f"TF will flicker: {text}.")
            return self._status(name, ERROR, text, values)
        if (silence := time.monotonic() - robot.heard) > self._config.odometry_timeout:
            return self._status(name, WARN, f"silent for {silence:.0f} s", values)
        if robot.lost:
            return self._status(name, WARN, "tracking lost", values)
        if values.get("root") != map_frame:
            return self._status(name, WARN, "not joined to the map", values)
        return self._status(name, OK, "in the map", values)

    def _status(
        self, name: str, level: bytes, text: str, values: dict[str, object]
    ) -> DiagnosticStatus:
        return DiagnosticStatus(
            level=level,
            name=f"{self._node.get_name()}: {name}",
            message=text,
            hardware_id=self._node.get_fully_qualified_name(),
            values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
        )
