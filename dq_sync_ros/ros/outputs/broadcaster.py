"""TF, from a thread of its own: right after each update, and at a steady rate between them."""

from __future__ import annotations

import time

import numpy as np
from rclpy.node import Node

from dq_sync_ros.fleet import wire
from dq_sync_ros.fleet.clock import SECOND
from dq_sync_ros.fleet.config import TF_TOPIC
from dq_sync_ros.fleet.fleet import Fleet
from dq_sync_ros.fleet.outputs.tf_frames import TfFrames
from dq_sync_ros.fleet.outputs.tf_schedule import TfSchedule
from dq_sync_ros.fleet.solving.worker import Solution
from dq_sync_ros.ros.middleware import compat
from dq_sync_ros.ros.middleware.loop import Loop

# Every TF listener on the network unpacks all that we send. So each frame sent costs this many
# seconds of rest, of which a burst may owe a few.
_REST_PER_FRAME = 5e-5
_BURST = 0.25


class Broadcaster:
    def __init__(self, node: Node, fleet: Fleet) -> None:
        self.loop = Loop("tf", self._step)
        self._fleet, self._config = fleet, fleet.config
        self._schedule = TfSchedule(fleet.config, fleet.clock, TfFrames(fleet.config, fleet.roster))
        self._publishers = {topic: compat.tf_publisher(node, topic) for topic in fleet.roster.trees}
        self._shown: Solution | None = None
        self._steady_at = self._rested_at = 0.0
        self._odom_stamp = self._listeners = 0
        self._odom_due = False

    def keep_ahead(self) -> None:
        """Broadcast early if ROS time has used up half of the lead, as in a fast replay."""
        lead = self._config.tf_tolerance * SECOND
        if lead and not 0 <= self._fleet.clock.stamp() - self._odom_stamp <= lead / 2:
            self._odom_due = True
            self.loop.wake()

    def _step(self) -> float:
        now, solution = time.monotonic(), self._fleet.worker.solution
        steady, changed = now >= self._steady_at, solution is not self._shown
        if steady:
            self._steady_at = now + 1 / self._config.tf_rate
        # Simulated time is zero until the first /clock, and tf2 reads zero as "the latest".
        if self._config.tf_publish and self._fleet.clock.stamp():
            with self._fleet.problems.survive("Broadcasting"):
                if steady or changed or self._odom_due:
                    self._send_corrections(solution)
                if (steady or changed) and now >= self._rested_at:
                    self._send_frames(solution)
        resting = solution is not self._shown and now < self._rested_at
        wake_at = min(self._steady_at, self._rested_at) if resting else self._steady_at
        return wake_at - time.monotonic()

    def _send_corrections(self, solution: Solution) -> None:
        self._odom_due, self._odom_stamp = False, self._fleet.clock.stamp()
        for (topic, ahead), found in self._fleet.corrections.dated(solution.snapshot).items():
            links = [(correction.parent, correction.odom_frame) for correction in found]
            poses = np.array([correction.pose for correction in found])
            self._send(topic, wire.PackedTransforms(links, poses), ahead)

    def _send_frames(self, solution: Solution) -> None:
        before, self._listeners = (
            self._listeners,
            self._publishers[TF_TOPIC].get_subscription_count(),
        )
        self._shown, sent = solution, 0
        for frames, stamp in self._schedule.due(solution, newcomer=self._listeners > before):
            self._send(TF_TOPIC, frames, stamp)
            sent += len(frames)
        rest = min(_REST_PER_FRAME * sent, 2 * _BURST)
        self._rested_at = max(self._rested_at, time.monotonic() - _BURST) + rest

    def _send(self, topic: str, packed: wire.PackedTransforms, stamp: int) -> None:
        self._fleet.roster.trees[topic].own_stamps.appendleft(stamp)
        self._publishers[topic].publish(packed.stamped(stamp))
