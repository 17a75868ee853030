"""Publishers that are cheap, and publishers that lose nothing."""

from __future__ import annotations

import time

from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.publisher import Publisher
from rclpy.qos import DurabilityPolicy, HistoryPolicy, QoSProfile

from dq_sync_ros.ros.middleware.compat import events
from dq_sync_ros.ros.middleware.process import Process

LOSSLESS = QoSProfile(history=HistoryPolicy.KEEP_ALL, depth=0)

_PATIENCE_SECONDS = 5.0


def latched(depth: int = 1) -> QoSProfile:
    return QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def advertise(node: Node, kind: type, topic: str, qos: QoSProfile | int) -> Publisher:
    """A publisher with no event handlers, each of which would slow every turn of the executor."""
    no_events = events.PublisherEventCallbacks(use_default_callbacks=False)
    return node.create_publisher(kind, topic, qos, event_callbacks=no_events)


class LosslessPublisher:
    """What it takes to lose nothing: KEEP_ALL, a wait before and after, and retries between."""

    def __init__(self, running: Process, kind: type, topic: str) -> None:
        self._running = running
        self._publisher = advertise(running.node, kind, topic, LOSSLESS)

    def wait_for_subscriber(self) -> bool:
        """False if the process was asked to end first."""
        patience = time.monotonic() + _PATIENCE_SECONDS
        count = self._publisher.get_subscription_count
        if self._running.spin_until(lambda: count() or time.monotonic() > patience) and not count():
            self._running.node.get_logger().info(
                f"Waiting for a subscriber to {self._publisher.topic_name}."
            )
        return self._running.spin_until(count)

    def send(self, message: bytes) -> None:
        while not self._running.stopping():
            try:
                return self._publisher.publish(message)
            except RuntimeError:  # A subscriber is too far behind.
                time.sleep(0.01)

    def flush(self) -> None:
        moment = Duration(seconds=0.1)
        self._running.spin_until(lambda: self._publisher.wait_for_all_acked(moment))
