"""Inputs on which nothing comes, and the topics that may have been meant."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from rclpy.node import Node

from dq_sync_ros.fleet.topics import ODOMETRY, TRANSFORM, Delivery
from dq_sync_ros.ros.inputs.subscriber import Input

_MOST_LISTED = 10


def describe(node: Node, inputs: Sequence[Input]) -> Iterator[str]:
    """A line for each silent stream of a robot or, with no robots, one if no edge has come."""
    streams = [each for each in inputs if each.route.delivery is Delivery.STREAM]
    for each in streams:
        if not each.heard:
            yield f"Nothing has come on {each.topic}. {_published(node, each.route.type)}"
    sources = [each for each in inputs if each.route.delivery in (Delivery.EDGES, Delivery.LATEST)]
    if not streams and not any(each.heard for each in sources):
        edges = next(each.topic for each in sources if each.route.type == TRANSFORM)
        kinds = {ODOMETRY, TRANSFORM} | {e.route.type for e in sources if e.route.topic[0] != "~"}
        yield (
            f"No edge has come on {edges} or any other input, and no odometry is followed: set "
            f"odom_topic or robots for that. {_published(node, *sorted(kinds))}"
        )


def _published(node: Node, *kinds: str) -> str:
    own = node.resolve_topic_name("~/keyframes")
    topics = [
        topic
        for topic, types in sorted(node.get_topic_names_and_types())
        if topic != own and set(types) & set(kinds) and node.count_publishers(topic)
    ]
    wanted = " or ".join(kinds)
    if not topics:
        return f"Nobody publishes {wanted} in this ROS domain."
    return f"{wanted} is published on {', '.join(topics[:_MOST_LISTED])}."
