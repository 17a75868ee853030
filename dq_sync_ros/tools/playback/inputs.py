"""Which of a bag's topics the fleet takes, and what to pass for it to take others."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence

from dq_sync_ros.errors import FileError
from dq_sync_ros.fleet import topics
from dq_sync_ros.fleet.topics import Route
from dq_sync_ros.io.bag.decoding import ENCODINGS
from dq_sync_ros.io.bag.messages import Topic
from dq_sync_ros.tools.playback.arguments import Names

_LOG = logging.getLogger(__name__)
_ADVICE = {
    topics.ODOMETRY: "-p odom_topic:={}",
    topics.FIX: "-p gps_topic:={}",
    topics.CLOUD: "-r '~/scans:={}'",
    topics.TRANSFORM: "-r '~/edges:={}'",
    topics.MAP_GRAPH: "-p rtabmap.topic:={}",
    topics.POSE_GRAPH: "-p pose_graph_tools.topics:={}",
}


def odometry_in(recorded: Mapping[str, Topic], names: Names) -> list[str]:
    """The topics of odometry. The node's own inputs have that type too, and are none."""
    taken = {new for old, new in names.remapped.items() if names.is_the_nodes(old)}
    return [
        name
        for name, topic in recorded.items()
        if topic.type == topics.ODOMETRY and topic.messages
        if name not in taken and not names.is_the_nodes(name)
    ]


class Inputs:
    """`routes` has, by the bag's topic, the routes that its messages take."""

    def __init__(
        self, recorded: Mapping[str, Topic], routes: Sequence[Route], names: Names
    ) -> None:
        self._recorded = {name: topic for name, topic in recorded.items() if topic.messages}
        self._wanted = [(names.resolved(route.topic), route) for route in routes]
        self._names = names
        self.routes: dict[str, list[Route]] = {}
        for name, route in self._wanted:
            topic = self._recorded.get(name)
            if topic and topic.type == route.type and topic.encoding in ENCODINGS:
                self.routes.setdefault(name, []).append(route)

    @property
    def counts(self) -> dict[str, int]:
        return {name: self._recorded[name].messages for name in self.routes}

    def unused(self) -> dict[str, str]:
        """What to pass for each topic that could be used, and is not. The node's own are not."""
        return {
            name: _ADVICE[topic.type].format(name)
            for name, topic in self._recorded.items()
            if topic.type in _ADVICE and name not in self.routes
            if not self._names.is_the_nodes(name)
        }

    def check(self, named: set[str]) -> None:
        """Warn of the topics that a rule, or a parameter's value in `named`, asks for in vain."""
        remapped, wanted = self._names.remapped, {name for name, _ in self._wanted}
        for old in (old for old, new in remapped.items() if new not in wanted):
            _LOG.warning("the node has no input %s to remap", old)
        for name, route in self._wanted:
            if route in self.routes.get(name, ()):
                continue
            if topic := self._recorded.get(name):
                _LOG.warning("%s is %s in %s, not %s", name, topic.type, topic.encoding, route.type)
            elif route.topic in named or name in remapped.values():
                _LOG.warning("the bag has no message on %s", name)

    def nothing_usable(self, bag: str) -> FileError:
        if not self._recorded:
            return FileError(f"{bag}: the bag has no messages")
        advice, width = self.unused(), max(map(len, self._recorded))
        for name in self._recorded:
            namespace, node, _ = name.partition(f"/{self._names.name}/")
            if node and f"{namespace}/{self._names.name}" != self._names.node:
                advice[name] = f"-r __ns:={namespace or '/'}"
        lines = [
            f"  {name:{width}}  {topic.type}, {topic.messages:,}  {advice.get(name, '')}".rstrip()
            for name, topic in self._recorded.items()
        ]
        if len(odometry_in(self._recorded, self._names)) > 1:
            lines.append("For several robots: -p robots:=[r1,r2] -p r1.odom_topic:=TOPIC ...")
        elif not advice:
            lines.append("It takes nav_msgs/Odometry by -p odom_topic:=TOPIC, or edges on ~/edges.")
        heading = f"{bag}: nothing in the bag is used. Its topics, and what to pass for them:"
        return FileError("\n".join([heading, *lines]))
