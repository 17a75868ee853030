"""Which topic leads to which of the fleet's inputs, for the node and for a bag alike."""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple

from dq_sync_ros.errors import InputError
from dq_sync_ros.fleet import wire
from dq_sync_ros.fleet.fleet import Fleet
from dq_sync_ros.fleet.problems import Problems
from dq_sync_ros.fleet.robots.tf_tree import ForeignTree
from dq_sync_ros.fleet.transforms import Transform

TRANSFORM = "geometry_msgs/msg/TransformStamped"
TRANSFORMS = "tf2_msgs/msg/TFMessage"
ODOMETRY = "nav_msgs/msg/Odometry"
CLOUD = "sensor_msgs/msg/PointCloud2"
FIX = "sensor_msgs/msg/NavSatFix"
POSE = "geometry_msgs/msg/PoseWithCovarianceStamped"
MAP_GRAPH = "rtabmap_msgs/msg/MapGraph"
POSE_GRAPH = "pose_graph_tools_msgs/msg/PoseGraph"

Deserialize = Callable[[bytes, str], Any]
"""From a message's bytes and its type's name to an object with the message's fields."""


class Delivery(Enum):
    """What a subscription has to keep."""

    EDGES = auto()
    """Every message, with those that are lost counted."""
    STREAM = auto()
    """Every message of a robot's sensor, which is expected to send."""
    COMMANDS = auto()
    """Every one of an operator's few messages."""
    SCANS = auto()
    TF = auto()
    STATIC_TF = auto()
    LATEST = auto()
    """The newest message, latched or not."""


class Route(NamedTuple):
    topic: str
    """As written in the parameters: `~/edges` is still to be expanded and remapped."""
    type: str
    delivery: Delivery
    take: Callable[[bytes], None]
    """Takes a message in CDR. What is refused or goes wrong is counted, and never raised."""


def routes(fleet: Fleet, deserialize: Deserialize) -> list[Route]:
    """Every input, TF and odometry first. Only the front ends' messages need `deserialize`."""
    return [
        route._replace(take=partial(_guarded, fleet.problems, route))
        for route in (*_robots(fleet), *_measurements(fleet), *_front_ends(fleet, deserialize))
    ]


def _guarded(problems: Problems, route: Route, data: bytes) -> None:
    try:
        try:
            route.take(data)
        except struct.error:
            raise InputError(f"it is no whole {route.type}", "malformed message") from None
    except Exception as error:
        problems.catch(f"a message on {route.topic}", f"Reading {route.topic}", error)


def _robots(fleet: Fleet) -> Iterator[Route]:
    def tf(tree: ForeignTree, static: bool, data: bytes) -> None:
        tree.hear(wire.read_transforms(data), static)

    def odometry(robot: str, data: bytes) -> None:
        fleet.odometry.add(robot, *wire.read_odometry(data))

    def fix(robot: str, data: bytes) -> None:
        fleet.gps.add(robot, wire.read_fix(data))

    def click(robot: str | None, data: bytes) -> None:
        fleet.clicks.add(robot, wire.read_pose(data))

    for topic, tree in fleet.roster.trees.items():
        yield Route(f"{topic}_static", TRANSFORMS, Delivery.STATIC_TF, partial(tf, tree, True))
        yield Route(topic, TRANSFORMS, Delivery.TF, partial(tf, tree, False))
    for robot in fleet.roster.robots:
        yield Route(robot.odom_topic, ODOMETRY, Delivery.STREAM, partial(odometry, robot.name))
        if robot.gps_topic:
            yield Route(robot.gps_topic, FIX, Delivery.STREAM, partial(fix, robot.name))
        if robot.name:
            topic = f"/{robot.name}/initialpose"
            yield Route(topic, POSE, Delivery.COMMANDS, partial(click, robot.name))
    if robots := fleet.roster.robots:
        unnamed = None if robots[0].name else ""
        yield Route("/initialpose", POSE, Delivery.COMMANDS, partial(click, unnamed))


def _measurements(fleet: Fleet) -> Iterator[Route]:
    edges = fleet.edges

    def batch(data: bytes) -> None:
        for edge in wire.read_transforms(data):
            edges.add_edge(edge)

    def pose(data: bytes) -> Transform:
        return wire.read_odometry(data)[0]

    def ruling(accept: bool | None, data: bytes) -> None:
        edges.overrule(wire.read_transform(data), accept)

    for topic, kind, take in (
        ("~/edges", TRANSFORM, lambda data: edges.add_edge(wire.read_transform(data))),
        ("~/edges_with_covariance", ODOMETRY, lambda data: edges.add_edge(pose(data))),
        ("~/edge_batches", TRANSFORMS, batch),
        ("~/positions", ODOMETRY, lambda data: edges.add_position(pose(data))),
        ("~/removals", TRANSFORM, lambda data: edges.remove(wire.read_transform(data))),
    ):
        yield Route(topic, kind, Delivery.EDGES, take)
    for name, accept in (("trust", True), ("reject", False), ("undo", None)):
        yield Route(f"~/rulings/{name}", TRANSFORM, Delivery.COMMANDS, partial(ruling, accept))
    yield Route(
        "~/scans", CLOUD, Delivery.SCANS, lambda data: fleet.scans.add(wire.read_cloud(data))
    )


def _front_ends(fleet: Fleet, deserialize: Deserialize) -> Iterator[Route]:
    def map_graph(data: bytes) -> None:
        if fleet.rtabmap.is_new(data):
            fleet.rtabmap.add(deserialize(data, MAP_GRAPH))

    def pose_graph(data: bytes) -> None:
        fleet.kimera.add(deserialize(data, POSE_GRAPH))

    if fleet.config.rtabmap_topic:
        yield Route(fleet.config.rtabmap_topic, MAP_GRAPH, Delivery.LATEST, map_graph)
    for topic in fleet.config.pose_graph_tools_topics:
        yield Route(topic, POSE_GRAPH, Delivery.EDGES, pose_graph)
