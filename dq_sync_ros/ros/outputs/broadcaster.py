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
from dq_sync_ros.fleet.solving.worker import Solution
from dq_sync_ros.ros.middleware import compat
from dq_sync_ros.ros.middleware.loop import Loop

# Every TF listener on the network unpacks all that we send. So after a broadcast that an update
# caused, the next waits this long for each frame.
_REST_PER_FRAME = 5e-5


class Broadcaster:
    def __init__(self, node: Node, fleet: Fleet) -> None:
        self.loop = Loop("tf", self._step)
        self._fleet, self._config = fleet, fleet.config
        self._frames = TfFrames(fleet.config, fleet.roster)
        self._publishers = {topic: compat.tf_publisher(node, topic) for topic in fleet.roster.trees}
        self._packed = wire.PackedTransforms([], [])
        self._shown: Solution | None = None
        self._steady_at = self._rested_at = 0.0
        self._odom_stamp = 0
        self._odom_due = False

    def keep_ahead(self) -> None:
        """Broadcast early if ROS time has used up half of the lead, as in a fast replay."""
        lead = self._config.tf_tolerance * SECOND
        if lead and not 0 <= self._fleet.clock.stamp() - self._odom_stamp <= lead / 2:
            self._odom_due = True
            self.loop.wake()

    def _step(self) -> float:
        now, solution = time.monotonic(), self._fleet.worker.solution
        changed = solution is not self._shown
        send_frames = now >= self._steady_at or (changed and now >= self._rested_at)
        if send_frames:
            self._steady_at = now + 1 / self._config.tf_rate
        with self._fleet.problems.survive("Broadcasting"):
            if send_frames or changed or self._odom_due:
                self._broadcast(solution, send_frames)
        if changed and send_frames:
            self._shown, self._rested_at = solution, now + _REST_PER_FRAME * len(self._packed)
        if changed and not send_frames:
            return min(self._steady_at, self._rested_at) - now
        return self._steady_at - time.monotonic()

    def _broadcast(self, solution: Solution, send_frames: bool) -> None:
        self._odom_due = False
        stamp = self._odom_stamp = self._fleet.clock.stamp()
        if send_frames and (frames := self._frames.changed(solution)):
            self._packed = wire.PackedTransforms(*frames)
        # Simulated time is zero until the first /clock, and tf2 reads zero as "the latest".
        if not (self._config.tf_publish and stamp):
            return
        for (topic, ahead), found in self._fleet.corrections.dated(solution.snapshot).items():
            links = [(correction.parent, correction.odom_frame) for correction in found]
            poses = np.array([correction.pose for correction in found])
            self._send(topic, wire.PackedTransforms(links, poses), ahead)
        if send_frames and len(self._packed):
            self._send(TF_TOPIC, self._packed, stamp)

    def _send(self, topic: str, packed: wire.PackedTransforms, stamp: int) -> None:
        self._fleet.roster.trees[topic].own_stamps.appendleft(stamp)
        self._publishers[topic].publish(packed.stamped(stamp))
