"""Subscriptions that keep up with bursts."""

from __future__ import annotations

import importlib
import math
import time
from collections.abc import Callable
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message
from rclpy.validate_topic_name import validate_topic_name

from dq_sync_ros.errors import InputError
from dq_sync_ros.fleet.problems import Problems
from dq_sync_ros.fleet.topics import Delivery, Route
from dq_sync_ros.ros.middleware.compat import TF_DEPTH, events
from dq_sync_ros.ros.middleware.publishers import LOSSLESS, latched

_DRAIN_SECONDS = 0.02
_RECHECK_SECONDS = 1.0
_SCAN_DEPTH = 50


def message_type(name: str) -> type:
    package, _, kind = name.split("/")
    try:
        return getattr(importlib.import_module(f"{package}.msg"), kind)
    except ImportError:
        raise InputError(f"an input is enabled that needs the package {package}") from None


def deserialize(data: bytes, name: str) -> Any:
    return deserialize_message(data, message_type(name))


class Subscriber:
    """Gives each of the fleet's routes the bytes of its messages."""

    def __init__(self, node: Node, problems: Problems) -> None:
        self._node = node
        self._problems = problems
        self._drains: list[Callable[[float], None]] = []

    def follow(self, route: Route) -> None:
        to = message_type(route.type), route.topic, route.take
        match route.delivery:
            case Delivery.EDGES:
                self.lossless(*to)
            case Delivery.ODOMETRY:
                self.any_reliability(*to, LOSSLESS)
            case Delivery.SCANS:
                self.any_reliability(*to, QoSProfile(depth=_SCAN_DEPTH))
            case Delivery.TF:
                self.subscribe(*to, TF_DEPTH)
            case Delivery.STATIC_TF:
                self.subscribe(*to, latched(TF_DEPTH))
            case Delivery.LATEST:
                self.subscribe(*to, latched())
                self.subscribe(*to, 1)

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
            callback(data)
            # A turn of the executor costs as much as fifty messages, so take all that are there.
            drain(_DRAIN_SECONDS)

        def drain(seconds: float) -> None:
            deadline = time.monotonic() + seconds
            with subscription.handle:
                while time.monotonic() < deadline:
                    taken = subscription.handle.take_message(kind, True)
                    if taken is None:
                        break
                    callback(taken[0])

        handlers = handlers or events.SubscriptionEventCallbacks(use_default_callbacks=False)
        subscription = self._node.create_subscription(
            kind, topic, hear, qos, raw=True, event_callbacks=handlers
        )
        self._drains.append(drain)

    def _resolved(self, topic: str) -> str:
        validate_topic_name(topic)  # Its error, unlike the resolver's, shows the name.
        return self._node.resolve_topic_name(topic)
