"""Subscriptions that keep up with bursts, and publishers that lose nothing."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any

from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.publisher import Publisher
from rclpy.qos import DurabilityPolicy, HistoryPolicy, QoSProfile, ReliabilityPolicy
from rclpy.validate_topic_name import validate_topic_name

from dq_sync_ros.errors import InputError
from dq_sync_ros.ros.problems import Problems
from dq_sync_ros.ros.process import Process

try:
    from rclpy import event_handler as events
except ImportError:  # Humble
    from rclpy import qos_event as events  # type: ignore[no-redef]

LOSSLESS = QoSProfile(history=HistoryPolicy.KEEP_ALL, depth=0)

_DRAIN_SECONDS = 0.02
_RECHECK_SECONDS = 1.0
_PATIENCE_SECONDS = 5.0


def latched(depth: int = 1) -> QoSProfile:
    return QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def advertise(node: Node, kind: type, topic: str, qos: QoSProfile | int) -> Publisher:
    """A publisher with no event handlers, each of which would slow every turn of the executor."""
    no_events = events.PublisherEventCallbacks(use_default_callbacks=False)
    return node.create_publisher(kind, topic, qos, event_callbacks=no_events)


class Subscriber:
    """Gives callbacks each message's bytes. What they refuse or raise is counted, not fatal."""

    def __init__(self, node: Node, problems: Problems) -> None:
        self._node = node
        self._problems = problems
        self._drains: list[Callable[[float], None]] = []

    def drain(self, seconds: float) -> None:
        """Deliver what the middleware has received, taking at most so long for each topic."""
        for drain in self._drains:
            drain(seconds)

    def lossless(self, kind: type, topic: str, callback: Callable[[bytes], None]) -> None:
        """For edges: reliable, and any that the middleware loses all the same are counted."""
        name = self._resolved(topic)

        def count_lost(info: Any) -> None:
            self._problems.lose(name, info.total_count_change)

        handlers = events.SubscriptionEventCallbacks(message_lost=count_lost)
        try:
            self.subscribe(kind, topic, callback, LOSSLESS, handlers)
        except events.UnsupportedEventTypeError:
            self.subscribe(kind, topic, callback, LOSSLESS)

    def any_reliability(
        self, kind: type, topic: str, callback: Callable[[bytes], None], qos: QoSProfile
    ) -> None:
        """For sensors: all that a reliable publisher sends, and what arrives of any other.

        A reliable subscription never hears a best-effort publisher, and a best-effort one drops
        what a reliable publisher would send again. So there are two.
        """
        name = self._resolved(topic)
        needed, checked = True, -math.inf

        def best_effort(data: bytes) -> None:
            nonlocal needed, checked
            if time.monotonic() - checked > _RECHECK_SECONDS:
                publishers = self._node.get_publishers_info_by_topic(name)
                kinds = {publisher.qos_profile.reliability for publisher in publishers}
                needed, checked = kinds != {ReliabilityPolicy.RELIABLE}, time.monotonic()
            if needed:
                callback(data)

        self.subscribe(kind, topic, callback, qos)
        unreliable = QoSProfile(
            history=qos.history, depth=qos.depth, reliability=ReliabilityPolicy.BEST_EFFORT
        )
        self.subscribe(kind, topic, best_effort, unreliable)

    def subscribe(
        self,
        kind: type,
        topic: str,
        callback: Callable[[bytes], None],
        qos: QoSProfile | int,
        handlers: Any = None,
    ) -> None:
        def hear(data: bytes) -> None:
            self._deliver(topic, callback, data)
            # A turn of the executor costs as much as fifty messages, so take all that are there.
            drain(_DRAIN_SECONDS)

        def drain(seconds: float) -> None:
            deadline = time.monotonic() + seconds
            with subscription.handle:
                while time.monotonic() < deadline:
                    taken = subscription.handle.take_message(kind, True)
                    if taken is None:
                        break
                    self._deliver(topic, callback, taken[0])

        handlers = handlers or events.SubscriptionEventCallbacks(use_default_callbacks=False)
        subscription = self._node.create_subscription(
            kind, topic, hear, qos, raw=True, event_callbacks=handlers
        )
        self._drains.append(drain)

    def _resolved(self, topic: str) -> str:
        validate_topic_name(topic)  # Its error, unlike the resolver's, shows the name.
        return self._node.resolve_topic_name(topic)

    def _deliver(self, topic: str, callback: Callable[[bytes], None], data: bytes) -> None:
        try:
            callback(data)
        except InputError as error:
            self._problems.refuse(f"a message on {topic}", error)
        except Exception as error:
            self._problems.fail(f"Reading {topic}", error)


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
