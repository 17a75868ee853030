"""The node: edges and odometry in, synchronized frames out.

The executor checks each message and queues it as a record. The worker applies the records, writes
them to the database, updates, and hands over a solution; a copy of its graph is refined beside it.
TF and the views each publish the latest from a thread of their own.
"""

from __future__ import annotations

import gc
import math
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

from rclpy.clock import Clock, ClockType
from rclpy.node import Node

from dq_sync_ros.fleet.fleet import Fleet
from dq_sync_ros.fleet.topics import routes
from dq_sync_ros.ros.inputs import parameters, silence
from dq_sync_ros.ros.inputs.services import Services
from dq_sync_ros.ros.inputs.subscriber import Subscriber, deserialize
from dq_sync_ros.ros.middleware import process
from dq_sync_ros.ros.middleware.loop import Loop
from dq_sync_ros.ros.middleware.memory import Heap, share_one_heap
from dq_sync_ros.ros.outputs.broadcaster import Broadcaster
from dq_sync_ros.ros.outputs.diagnostics import Diagnostics
from dq_sync_ros.ros.outputs.robot_topics import RobotTopics
from dq_sync_ros.ros.outputs.views import Views

_CHORES_PERIOD = 0.1
_DIAGNOSTICS_PERIOD = 0.5
_SILENCE_SECONDS = 5.0
_STOP_SECONDS = 1.0
_DRAIN_SECONDS = 3.0
# Python's default of 5 ms is how long a thread waits for a busy one after every call into ROS.
_SWITCH_SECONDS = 0.001


class NodeClock:
    def __init__(self, node: Node) -> None:
        self._clock = node.get_clock()

    def steady(self) -> float:
        return time.monotonic()

    def stamp(self) -> int:
        return self._clock.now().nanoseconds


class SyncNode:
    """A fleet, with its topics and its threads."""

    def __init__(self, node: Node) -> None:
        self._node = node
        config = parameters.declare_config(node)
        self.fleet = fleet = Fleet(config, NodeClock(node), node.get_logger())
        self._solving = Loop("worker", fleet.worker.step, fleet.worker.drain)
        self._subscriber = Subscriber(node, fleet.problems)
        for route in routes(fleet, deserialize):
            self._subscriber.follow(route)
        self._services = Services(node, fleet)

        self._tf = Broadcaster(node, fleet)
        self._robots = RobotTopics(node, fleet)
        self._diagnostics = Diagnostics(node, fleet.health)
        self._views = Views(node, fleet, self._robots, self._diagnostics.publisher)
        self._views.offer_paths(tuple(robot.name for robot in config.followed))

        fleet.worker.refiner.spawn = _in_background
        fleet.resume()  # Meanwhile, the middleware keeps what comes for the subscriptions above.
        fleet.worker.wake = self._solving.wake
        fleet.worker.sinks.append(self._robots.announce_keyframes)
        fleet.worker.listeners.append(self._tf.loop.wake)
        fleet.odometry.listeners.insert(0, self._tf.keep_ahead)
        parameters.follow_changes(node, config, self._reconfigure)
        self._silence_at = time.monotonic() + _SILENCE_SECONDS
        self._heap = Heap()
        self._every(_CHORES_PERIOD, self._do_chores)
        self._every(_DIAGNOSTICS_PERIOD, self._report)

    def start(self) -> None:
        for loop in (self._solving, self._tf.loop, self._views.loop):
            loop.start()

    def stop(self) -> None:
        if self.fleet.config.database:
            self._subscriber.drain(_DRAIN_SECONDS)
            self.fleet.end_input()
        for loop in (self._views.loop, self._tf.loop, self._solving):
            loop.stop(_STOP_SECONDS)
        self.fleet.close()

    def _every(self, seconds: float, task: Callable[[], None]) -> None:
        def run() -> None:
            with self.fleet.problems.survive("A periodic task"):
                task()

        # Not ROS time, which may stand still or jump.
        self._node.create_timer(seconds, run, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def _do_chores(self) -> None:
        solution = self.fleet.worker.solution
        self._services.answer_finished()
        self.fleet.tick()
        self._views.offer_paths(solution.snapshot.robots)
        self._robots.publish_poses(solution)
        self.fleet.notices.follow(solution)
        self._subscriber.check_publishers()
        if time.monotonic() > self._silence_at:
            self._silence_at = math.inf
            for line in silence.describe(self._node, self._subscriber.inputs):
                self.fleet.problems.log.warning(line)

    def _report(self) -> None:
        if self.fleet.worker.idle:
            self._heap.release()
        self._diagnostics.publish(self._views.rejections)

    def _reconfigure(self, settings: dict[str, Any]) -> None:
        self.fleet.configure(settings)
        self._tf.loop.wake()
        self._views.loop.wake()


def _in_background(job: Callable[[], None]) -> None:
    threading.Thread(target=job, name="refiner", daemon=True).start()


def _serve(running: process.Process) -> None:
    sys.setswitchinterval(_SWITCH_SECONDS)
    node = SyncNode(running.node)
    # A full garbage collection stops every thread. Spare it all that has been loaded so far.
    gc.freeze()
    node.start()
    name = running.node.get_fully_qualified_name()
    worker = node.fleet.worker
    try:
        if running.spin_until(lambda: worker.refusal or not worker.loading):
            if worker.refusal:
                raise worker.refusal
            running.node.get_logger().info(f"Ready for edges on {name}/edges.")
        running.spin_until(lambda: False)
    finally:
        node.stop()


def main() -> int:
    share_one_heap()
    return process.run("dq_sync", _serve)
