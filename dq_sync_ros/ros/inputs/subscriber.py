"""Subscriptions that keep up with bursts, and hear publishers of either reliability."""

from __future__ import annotations

import importlib
import time
from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from typing import Any

from rclpy.node import Node
from rclpy.qos import HistoryPolicy, QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message
from rclpy.validate_topic_name import validate_topic_name

from dq_sync_ros.errors import InputError
from dq_sync_ros.fleet.problems import Problems
from dq_sync_ros.fleet.topics import Delivery, Route
from dq_sync_ros.ros.middleware.compat import TF_DEPTH, events
from dq_sync_ros.ros.middleware.publishers import LOSSLESS, latched

_DRAIN_SECONDS = 0.02
_UNPAIRED_KEPT = 50_000
_PROFILES = {
    Delivery.EDGES: [LOSSLESS],
    Delivery.STREAM: [LOSSLESS],
    Delivery.COMMANDS: [LOSSLESS],
    Delivery.SCANS: [QoSProfile(depth=50)],
    Delivery.TF: [QoSProfile(depth=TF_DEPTH)],
    Delivery.STATIC_TF: [latched(TF_DEPTH)],
    Delivery.LATEST: [latched(), QoSProfile(depth=1)],
}


def message_type(name: str) -> type:
    package, _, kind = name.split("/")
    try:
        return getattr(importlib.import_module(f"{package}.msg"), kind)
    except ImportError:
        raise InputError(f"an input is enabled that needs the package {package}") from None


def deserialize(data: bytes, name: str) -> Any:
    return deserialize_message(data, message_type(name))


class Input:
    """One route's subscription.

    A reliable subscription never hears a best-effort publisher, and a best-effort one drops what
    a reliable publisher would send again. So once there is a best-effort publisher there are
    both, and of a reliable publisher's two copies only the first is taken.
    """

    def __init__(self, route: Route, topic: str, qos: QoSProfile) -> None:
        self.route, self.topic, self.qos = route, topic, qos
        self.heard = self.doubled = False
        self._unpaired: OrderedDict[int, int] = OrderedDict()

    def take(self, reliable: bool, data: bytes) -> None:
        self.heard = True
        if not (self.doubled and self._is_copy(1 if reliable else -1, hash(data))):
            self.route.take(data)

    def _is_copy(self, side: int, key: int) -> bool:
        """Whether the other subscription has delivered more such messages than this one."""
        before = self._unpaired.pop(key, 0)
        if before + side:
            self._unpaired[key] = before + side
            if len(self._unpaired) > _UNPAIRED_KEPT:
                self._unpaired.popitem(last=False)
        return before * side < 0


class Subscriber:
    """Gives each of the fleet's routes the bytes of its messages."""

    def __init__(self, node: Node, problems: Problems) -> None:
        self.inputs: list[Input] = []
        self._node, self._problems = node, problems
        self._drains: list[Callable[[float], None]] = []

    def follow(self, route: Route) -> None:
        validate_topic_name(route.topic)  # Its error, unlike the resolver's, shows the name.
        topic = self._node.resolve_topic_name(route.topic)
        for qos in _PROFILES[route.delivery]:
            self.inputs.append(new := Input(route, topic, qos))
            try:
                self._subscribe(new, qos, count_lost=route.delivery is Delivery.EDGES)
            except events.UnsupportedEventTypeError:
                self._subscribe(new, qos)

    def check_publishers(self) -> None:
        """To be run by the executor a few times a second."""
        for each in self.inputs:
            for publisher in self._node.get_publishers_info_by_topic(each.topic):
                offered = publisher.qos_profile
                best_effort = offered.reliability == ReliabilityPolicy.BEST_EFFORT
                if best_effort and not each.doubled:
                    self._add_best_effort(each)
                # Cyclone DDS tells a publisher's history but not its losses; Fast DDS the reverse.
                shallow = offered.history == HistoryPolicy.KEEP_LAST
                if each.route.delivery is Delivery.EDGES and (best_effort or shallow):
                    how = "BEST_EFFORT" if best_effort else f"KEEP_LAST, {offered.depth} deep"
                    self._problems.warn_once(
                        f"A publisher on {each.topic} is {how}, so messages of a burst may vanish "
                        "uncounted. It needs RELIABLE and KEEP_ALL to lose none."
                    )

    def drain(self, seconds: float) -> None:
        """Deliver what the middleware has received, taking at most so long for each topic."""
        for drain in self._drains:
            drain(seconds)

    def _add_best_effort(self, to: Input) -> None:
        to.doubled, qos = True, to.qos
        self._subscribe(
            to,
            QoSProfile(
                history=qos.history,
                depth=qos.depth,
                durability=qos.durability,
                reliability=ReliabilityPolicy.BEST_EFFORT,
            ),
        )

    def _subscribe(self, to: Input, qos: QoSProfile, count_lost: bool = False) -> None:
        kind, take = message_type(to.route.type), partial(to.take, qos is to.qos)

        def hear(data: bytes) -> None:
            take(data)
            # A turn of the executor costs as much as fifty messages, so take all that are there.
            drain(_DRAIN_SECONDS)

        def drain(seconds: float) -> None:
            deadline = time.monotonic() + seconds
            with subscription.handle:
                while time.monotonic() < deadline:
                    taken = subscription.handle.take_message(kind, True)
                    if taken is None:
                        break
                    take(taken[0])

        def lost(info: Any) -> None:
            self._problems.lose(to.topic, info.total_count_change)

        handlers = events.SubscriptionEventCallbacks(
            message_lost=lost if count_lost else None, use_default_callbacks=False
        )
        subscription = self._node.create_subscription(
            kind, to.route.topic, hear, qos, raw=True, event_callbacks=handlers
        )
        self._drains.append(drain)
