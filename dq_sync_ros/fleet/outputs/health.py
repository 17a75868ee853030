"""How the solver, the graph, the inputs, the database and each robot are doing."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from dq_sync_ros.fleet.clock import Clock
from dq_sync_ros.fleet.config import Config
from dq_sync_ros.fleet.inputs.waiting import WaitingRoom
from dq_sync_ros.fleet.outputs.scan_store import ScanStore
from dq_sync_ros.fleet.outputs.selection import frame_of
from dq_sync_ros.fleet.problems import Problems
from dq_sync_ros.fleet.robots.robot import Robot
from dq_sync_ros.fleet.robots.roster import Roster
from dq_sync_ros.fleet.solving.journal import Journal
from dq_sync_ros.fleet.solving.worker import Worker

# How long a problem raises the level. Its count stays.
_RECENT_SECONDS = 30.0
_RIVAL_SECONDS = 5.0


class Level(IntEnum):
    OK = 0
    WARN = 1
    ERROR = 2


OK, WARN, ERROR = Level


class Status(NamedTuple):
    name: str
    level: Level
    text: str
    values: dict[str, object]


class Health:
    def __init__(
        self,
        config: Config,
        problems: Problems,
        clock: Clock,
        worker: Worker,
        roster: Roster,
        scans: ScanStore,
        waiting: Sequence[WaitingRoom],
    ) -> None:
        self._clock, self._config, self._problems = clock, config, problems
        self._worker, self._roster, self._scans, self._waiting = worker, roster, scans, waiting

    def report(self, rejections: Sequence[tuple[str, float]] = ()) -> list[Status]:
        """`rejections` are the rejected edges to name, each with its chi2."""
        # The solver comes first, so that "idle" never stands beside figures from before it.
        statuses = [self._solver(), self._graph(rejections), self._input()]
        if self._worker.journal:
            statuses.append(self._database(self._worker.journal))
        return statuses + list(map(self._robot, self._roster.robots))

    def _solver(self) -> Status:
        worker = self._worker
        state = "paused" if worker.paused else "idle" if worker.idle else "solving"
        values: dict[str, object] = {"state": state, "queue depth": worker.depth}
        values |= {
            f"{stage} time (s)": f"{took:.6f}" for stage, took in worker.schedule.seconds.items()
        }
        values["errors"] = self._problems.counts("errors").total()
        age, error = self._problems.latest("errors")
        if error:
            values["last error"] = error
        if age < _RECENT_SECONDS:
            return Status("solver", ERROR, error, values)
        return Status("solver", WARN if worker.paused else OK, state, values)

    def _graph(self, rejections: Sequence[tuple[str, float]]) -> Status:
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
        values |= {f"finding, {each.kind}: {each.subject}": each.text for each in summary.findings}
        age, notice = self._problems.latest("notices")
        if age < _RECENT_SECONDS:
            return Status("graph", WARN, notice, values)
        return Status("graph", OK, text, values)

    def _input(self) -> Status:
        values: dict[str, object] = {"waiting for odometry": sum(map(len, self._waiting))}
        for kind in ("refused", "lost", "mended", "ignored"):
            counts = self._problems.counts(kind)
            if kind == "mended":
                counts += Counter(self._worker.solution.summary.mended)
            values[kind] = counts.total()
            values |= {f"{kind}: {reason}": count for reason, count in sorted(counts.items())}
        age, problem = min(self._problems.latest(kind) for kind in ("refused", "lost"))
        if age < _RECENT_SECONDS:
            return Status("input", WARN, problem, values)
        return Status("input", OK, "no recent problem", values)

    def _database(self, journal: Journal) -> Status:
        values: dict[str, object] = {
            "file": journal.recorder.path,
            "unwritten": len(journal.backlog) if journal.failure else 0,
            "failed writes": self._problems.counts("failed writes").total(),
            "scans not recorded": journal.scans_left_out,
        }
        if journal.recorder.is_deleted:
            return Status("database", ERROR, "the file has been deleted", values)
        level = ERROR if journal.failure else WARN if journal.shortage else OK
        return Status("database", level, journal.failure or journal.shortage or "recording", values)

    def _robot(self, robot: Robot) -> Status:
        name, now = f"robot {robot.name}".strip(), robot.track.now
        values: dict[str, object] = {"topic": robot.odom_topic, "segments": robot.track.segments}
        if robot.heard is None:
            return Status(name, WARN, "silent: no odometry yet", values)
        snapshot, map_frame = self._worker.solution.snapshot, self._config.map_frame
        if now and (keyframe := now.anchor(snapshot)):
            values["keyframe"] = keyframe.name
            values["root"] = frame_of(snapshot, snapshot.index(keyframe.name), map_frame)
        rival = robot.tree.rivals.get(robot.odom_frame, -math.inf)
        if self._config.tf_publish and self._clock.steady() - rival < _RIVAL_SECONDS:
            text = f"another node publishes {map_frame} -> {robot.odom_frame} too"
            self._problems.ignore("second publisher", f"TF will flicker: {text}.")
            return Status(name, ERROR, text, values)
        if (silence := self._clock.steady() - robot.heard) > self._config.odometry_timeout:
            return Status(name, WARN, f"silent for {silence:.0f} s", values)
        if robot.lost:
            return Status(name, WARN, "tracking lost", values)
        for finding in self._worker.solution.summary.findings:
            if (finding.kind, finding.subject) == ("lost", robot.name):
                return Status(name, WARN, finding.text, values)
        if values.get("root") != map_frame:
            return Status(name, WARN, "not joined to the map", values)
        if robot.clock.differs:
            return Status(name, WARN, robot.clock.describe(), values)
        return Status(name, OK, "in the map", values)
