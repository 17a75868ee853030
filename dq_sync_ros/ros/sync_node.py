"""The node: edges and odometry in, synchronized frames out.

The executor checks each message and queues it as a record. The worker applies the records, writes
them to the database, solves, and hands over a solution. TF and the views each publish the latest
from a thread of their own.
"""

from __future__ import annotations

import gc
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from geometry_msgs.msg import TransformStamped
from rclpy.clock import Clock, ClockType
from rclpy.node import Node

from dq_sync_ros.records import Keyframe, Record
from dq_sync_ros.ros import parameters, process, wire
from dq_sync_ros.ros.broadcaster import Broadcaster
from dq_sync_ros.ros.clouds import ScanStore
from dq_sync_ros.ros.diagnostics import Diagnostics
from dq_sync_ros.ros.estimates import Estimates
from dq_sync_ros.ros.exports import Exports
from dq_sync_ros.ros.fleet import Fleet
from dq_sync_ros.ros.front_ends import FrontEnds
from dq_sync_ros.ros.inputs import EdgeInputs
from dq_sync_ros.ros.journal import Journal
from dq_sync_ros.ros.problems import Problems
from dq_sync_ros.ros.scans import ScanInput
from dq_sync_ros.ros.services import Services
from dq_sync_ros.ros.transport import Subscriber, advertise, latched
from dq_sync_ros.ros.views import Views
from dq_sync_ros.ros.worker import Worker

KEYFRAMES_KEPT = 1000

_CHORES_PERIOD = 0.1
_DIAGNOSTICS_PERIOD = 0.5
_STOP_SECONDS = 1.0
_DRAIN_SECONDS = 3.0
# Python's default of 5 ms is how long a thread waits for a busy one after every call into ROS.
_SWITCH_SECONDS = 0.001


class SyncNode:
    """The parts of the node, wired together."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self.config = config = parameters.declare_config(node)
        robots = parameters.declare_robots(node, config)
        self.problems = problems = Problems(node.get_logger())
        journal = Journal(Path(config.database), problems) if config.database else None
        worker = Worker(config.solver_settings(), config.limits_queue, problems, journal)
        subscriber, scans = Subscriber(node, problems), ScanStore(config)
        self.worker, self._subscriber = worker, subscriber

        self._keyframes = advertise(node, TransformStamped, "~/keyframes", latched(KEYFRAMES_KEPT))
        self.fleet = fleet = Fleet(node, config, robots, problems, worker.put)
        self._front_ends = FrontEnds(subscriber, config, problems, worker.put)
        self._tf = Broadcaster(node, config, problems, worker, fleet, self._front_ends)
        self._waiting = [
            EdgeInputs(subscriber, config, problems, fleet, worker.put).waiting,
            ScanInput(subscriber, config, problems, fleet, worker.put).waiting,
        ]
        self._estimates = Estimates(node, config, fleet)
        self._diagnostics = Diagnostics(node, config, problems, worker, fleet, scans, self._waiting)
        self._views = Views(
            node, config, problems, worker, self._estimates, scans, self._diagnostics.publisher
        )
        self._views.offer_paths(tuple(robot.name for robot in robots))
        exports = Exports(config, worker)
        self._services = Services(node, problems, worker, exports, self._forget)

        worker.sinks += [scans.take, exports.times.take]
        if journal:  # Meanwhile, the middleware keeps what comes for the subscriptions above.
            self._resume(journal)
        worker.sinks.append(self._announce_keyframes)
        worker.listeners.append(self._tf.loop.wake)
        fleet.listeners += [self._tf.keep_ahead, self._retry_waiting]
        parameters.follow_changes(node, config, self._reconfigure)
        self._every(_CHORES_PERIOD, self._do_chores)
        self._every(_DIAGNOSTICS_PERIOD, lambda: self._diagnostics.publish(self._views.rejections))

    def start(self) -> None:
        for thread in (self.worker, self._tf.loop, self._views.loop):
            thread.start()

    def stop(self) -> None:
        if self.worker.journal:
            self._subscriber.drain(_DRAIN_SECONDS)
        for thread in (self._views.loop, self._tf.loop, self.worker):
            thread.stop(_STOP_SECONDS)

    def _resume(self, journal: Journal) -> None:
        log = self._node.get_logger()
        log.info(f"Recording to {journal.recorder.path}")
        snapshot, summary, _ = self.worker.resume()
        self.fleet.continue_after(journal.numbering, snapshot)
        if summary.frames:
            log.info(f"Resumed {summary.frames} frames and {summary.edges} edges.")

    def _every(self, seconds: float, task: Callable[[], None]) -> None:
        def run() -> None:
            with self.problems.survive("A periodic task"):
                task()

        # Not ROS time, which may stand still or jump.
        self._node.create_timer(seconds, run, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def _do_chores(self) -> None:
        snapshot = self.worker.solution.snapshot
        self._services.answer_finished()
        self._retry_waiting()
        self._views.offer_paths(snapshot.robots)
        self._estimates.publish(snapshot)

    def _retry_waiting(self) -> None:
        for room in self._waiting:
            room.retry()

    def _announce_keyframes(self, records: Sequence[Record]) -> None:
        for new in records:
            if isinstance(new, Keyframe):
                transform = wire.Transform(new.stamp, new.odom_frame, new.name, new.pose)
                self._keyframes.publish(wire.write_transform(transform))

    def _reconfigure(self, settings: dict[str, Any]) -> None:
        if settings:
            self.worker.configure(settings)
        self._tf.loop.wake()
        self._views.loop.wake()

    def _forget(self) -> None:
        self.fleet.reset()
        self._front_ends.reset()
        for room in self._waiting:
            room.clear()


def _serve(running: process.Process) -> None:
    sys.setswitchinterval(_SWITCH_SECONDS)
    node = SyncNode(running.node)
    # A full garbage collection stops every thread. Spare it all that has been loaded so far.
    gc.freeze()
    node.start()
    name = running.node.get_fully_qualified_name()
    running.node.get_logger().info(f"Ready for edges on {name}/edges.")
    try:
        running.spin_until(lambda: False)
    finally:
        node.stop()


def main() -> int:
    return process.run("dq_sync", _serve)


if __name__ == "__main__":
    sys.exit(main())
