"""The parts of the fleet, wired together."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from dq_sync_ros.fleet.clock import Clock
from dq_sync_ros.fleet.config import Config
from dq_sync_ros.fleet.inputs.detections import MarkerInput
from dq_sync_ros.fleet.inputs.edges import EdgeInput
from dq_sync_ros.fleet.inputs.gps import GpsInput
from dq_sync_ros.fleet.inputs.initial_pose import InitialPoseInput
from dq_sync_ros.fleet.inputs.kimera import KimeraInput
from dq_sync_ros.fleet.inputs.odometry import OdometryInput
from dq_sync_ros.fleet.inputs.rtabmap import RtabmapInput
from dq_sync_ros.fleet.inputs.scans import ScanInput
from dq_sync_ros.fleet.outputs.corrections import Corrections
from dq_sync_ros.fleet.outputs.health import Health
from dq_sync_ros.fleet.outputs.notices import Notices
from dq_sync_ros.fleet.outputs.robot_poses import RobotPoses
from dq_sync_ros.fleet.outputs.scan_store import ScanStore
from dq_sync_ros.fleet.problems import Log, Problems
from dq_sync_ros.fleet.robots.roster import Roster
from dq_sync_ros.fleet.solving.journal import Journal
from dq_sync_ros.fleet.solving.worker import Solution, Worker
from dq_sync_ros.records import KeyframeTimes


class Fleet:
    """Measurements go to the inputs, and the outputs are made from the worker's solution.

    The inputs belong to one thread. The node runs `worker.step` on another; with no threads,
    `settle` does the worker's work.
    """

    def __init__(self, config: Config, clock: Clock, log: Log) -> None:
        self.config, self.clock = config, clock
        self.problems = problems = Problems(log, clock)
        journal = Journal(Path(config.database), problems, clock) if config.database else None
        self.worker = worker = Worker(config, problems, clock, journal)
        self.roster = roster = Roster(config, problems, clock)

        self.odometry = OdometryInput(config, problems, clock, roster, worker.put)
        self.edges = EdgeInput(config, problems, clock, roster, worker.put)
        self.scans = ScanInput(config, problems, clock, roster, worker.put)
        self.rtabmap = RtabmapInput(config, problems, worker.put)
        self.kimera = KimeraInput(config, problems, worker.put)
        waiting = self.edges.waiting
        self.gps = GpsInput(config, problems, roster, waiting, worker.put)
        self.markers = MarkerInput(config, problems, roster, waiting)
        self.clicks = InitialPoseInput(config, problems, roster, waiting, self.odometry, worker)
        self._waiting = [self.edges.waiting, self.scans.waiting]
        self.odometry.listeners.append(self.tick)

        self.scan_store, self.times = ScanStore(config), KeyframeTimes()
        self.corrections = Corrections(config, clock, roster, self.rtabmap)
        self.poses = RobotPoses(config, roster, self.gps)
        self.notices = Notices(config, problems, roster, self.clicks)
        self.health = Health(
            config, problems, clock, worker, roster, self.scan_store, self._waiting
        )
        worker.sinks += [self.scan_store.take, self.times.take]

    def resume(self) -> None:
        """Before any input, restore what the database holds, if there is one."""
        if journal := self.worker.journal:
            robots = {robot.name for robot in self.roster.robots}
            handover, anchors = journal.peek(self.config.planar, robots)
            for each in (self.odometry, self.gps, self.clicks):
                each.take_over(handover)
            self.worker.resume(anchors)
            self.roster.continue_after(handover.numbering, self.worker.solution.snapshot)

    def tick(self) -> None:
        """Do what the passing of time asks for. To be called a few times a second."""
        for room in self._waiting:
            room.retry()

    def settle(self) -> Solution:
        """On this thread, bring the solution to the optimum of all that is queued."""
        self.tick()
        self.worker.settle()
        return self.worker.solution

    def configure(self, settings: dict[str, Any]) -> None:
        """Follow a change of `config`, with the Synchronizer's settings that were part of it."""
        if settings:
            self.worker.configure(settings)

    def forget(self) -> None:
        """Empty the inputs, as goes with the worker's `reset`."""
        for each in (self.roster, self.gps, self.markers, self.clicks, self.rtabmap, self.kimera):
            each.reset()
        for room in self._waiting:
            room.clear()

    def end_input(self) -> None:
        """No more will come: take what can be taken of all that waits, and refuse the rest."""
        self.roster.end_discovery()
        for room in self._waiting:
            room.flush()

    def close(self) -> None:
        """Write all that is queued to the database. Raises FileError if any of it is lost."""
        self.worker.close()
