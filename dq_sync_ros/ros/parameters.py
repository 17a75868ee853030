"""The parameters of sync_node: one typed configuration, declared to ROS and kept up to date.

A field `tf_rate` of the group `tf` is the parameter `tf.rate`.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from dataclasses import Field, dataclass, field, fields
from typing import Any

from rcl_interfaces.msg import (
    FloatingPointRange,
    IntegerRange,
    ParameterDescriptor,
    SetParametersResult,
)
from rclpy.exceptions import ParameterException
from rclpy.node import Node
from rclpy.parameter import Parameter

from dq_sync_ros.errors import InputError
from dq_sync_ros.io.names import keyframe
from dq_sync_ros.ros.conventions import check_name

_GROUPS = "pose_graph_tools|rtabmap|tf|keyframes|odometry|noise|cloud|views|limits"
TOPIC_NAME = re.compile(r"[A-Za-z]\w*(/[A-Za-z]\w*)*", re.ASCII)


def _tunable(default: Any, text: str, *limits: float, solver: str = "") -> Any:
    """A parameter that may change while running. `solver` names its Synchronizer setting."""
    return field(default=default, metadata={"text": text, "limits": limits, "solver": solver})


def _fixed(default: Any, text: str, *limits: float, solver: str = "") -> Any:
    about = {"text": text, "limits": limits, "solver": solver, "fixed": True}
    return field(default=default, metadata=about)


@dataclass
class Config:
    map_frame: str = _fixed("map", "Root of the broadcast tree")
    robots: tuple[str, ...] = _fixed((), "Robots whose odometry is followed, on /<robot>/odom")
    odom_topic: str = _fixed("", "Follow one robot that has no name, on this topic")

    database: str = _fixed("", "SQLite file to record to and resume from")
    export_folder: str = _fixed("", "Where ~/export writes; by default beside the database")

    planar: bool = _fixed(False, "Keep every frame in the plane z = 0", solver="planar")
    robust: bool = _tunable(True, "Reject false closures and priors", solver="robust")
    trust_odometry: bool = _tunable(
        True, "Never reject an edge between consecutive keyframes", solver="trust_odometry"
    )
    merge_votes: int = _tunable(
        1, "Agreeing edges needed before two robots merge", 1, 1000, solver="merge_votes"
    )
    rejection_scale: float = _tunable(
        1.0, "Multiplies the rejection threshold", 1e-3, 1e6, solver="rejection_scale"
    )
    refinement: bool = _tunable(
        True, "Refine to the full-covariance optimum; false: DQGPM alone", solver="refinement"
    )
    refine_tolerance: float = _tunable(
        0.1,
        "Refine at once when the cost may be this share above the optimum",
        1e-6,
        100.0,
        solver="refine_tolerance",
    )
    noise_translation: float = _tunable(
        0.1, "Deviation of an edge with no covariance, m", 1e-6, 1e3, solver="translation_sigma"
    )
    noise_rotation: float = _tunable(
        0.05, "Deviation of an edge with no covariance, rad", 1e-6, 10.0, solver="rotation_sigma"
    )

    keyframes_distance: float = _tunable(0.5, "Cut a keyframe after this distance, m", 1e-3, 1e4)
    keyframes_angle: float = _tunable(0.5, "Cut a keyframe after this turn, rad", 1e-3, 3.0)
    odometry_translation_noise: float = _tunable(
        0.05, "Odometry's deviation after one metre or radian, m", 1e-6, 100.0
    )
    odometry_rotation_noise: float = _tunable(
        0.02, "Odometry's deviation after one metre or radian, rad", 1e-6, 10.0
    )
    odometry_max_jump: float = _tunable(
        5.0, "A step this much longer than the robot's pace explains is a reset, m", 0.01, 1e9
    )
    odometry_wait: float = _tunable(
        30.0, "How long an edge or scan waits for late odometry or TF, s", 0.0, 3600.0
    )
    odometry_timeout: float = _tunable(
        2.0, "Report a robot as silent after this long, s", 0.1, 3600.0
    )

    tf_publish: bool = _tunable(True, "Broadcast on TF")
    tf_rate: float = _tunable(20.0, "Broadcasts a second between updates", 0.1, 1000.0)
    tf_max_frames: int = _tunable(
        500, "Frames broadcast: plain frames first, then the newest keyframes", 0, 10_000_000
    )
    tf_tolerance: float = _tunable(0.2, "How far ahead map -> odom is dated, s", 0.0, 60.0)

    views_rate: float = _tunable(2.0, "Most redraws a second of the topics for RViz", 0.01, 30.0)
    cloud_voxel: float = _tunable(0.1, "Voxel size of scans and of the map cloud, m", 1e-4, 100.0)
    cloud_max_points: int = _tunable(
        2_000_000, "Points kept of all scans together", 1000, 100_000_000
    )

    rtabmap_topic: str = _fixed("", "Take the links of this rtabmap_msgs/MapGraph topic")
    rtabmap_robot: str = _fixed("", "The robot whose keyframes RTAB-Map's nodes become")
    rtabmap_odom_frame: str = _fixed("", "Broadcast map -> this frame in RTAB-Map's stead")
    pose_graph_tools_topics: tuple[str, ...] = _fixed(
        (), "Take the edges of these pose_graph_tools_msgs/PoseGraph topics"
    )

    limits_frames: int = _fixed(5_000_000, "Most frames", 2, 10**8, solver="max_frames")
    limits_edges: int = _fixed(20_000_000, "Most edges", 1, 10**8, solver="max_edges")
    limits_queue: int = _fixed(2_000_000, "Most edges queued for the solver", 1, 2**31 - 1)
    limits_scan_points: int = _fixed(5_000_000, "Most points in one scan", 1, 2**31 - 1)

    def solver_settings(self) -> dict[str, Any]:
        return {
            entry.metadata["solver"]: getattr(self, entry.name)
            for entry in fields(self)
            if entry.metadata["solver"]
        }


@dataclass(frozen=True)
class RobotConfig:
    name: str
    odom_topic: str
    tf_topic: str


PARAMETERS = {re.sub(f"^({_GROUPS})_", r"\1.", entry.name): entry for entry in fields(Config)}


def _descriptor(entry: Field) -> ParameterDescriptor:
    descriptor = ParameterDescriptor(
        description=entry.metadata["text"],
        read_only=entry.metadata.get("fixed", False),
        # So that `10` serves for 10.0, and a list may be empty. `_converted` checks the type.
        dynamic_typing=isinstance(entry.default, float | tuple),
    )
    if entry.metadata["limits"]:
        low, high = entry.metadata["limits"]
        if isinstance(entry.default, float):
            descriptor.floating_point_range = [FloatingPointRange(from_value=low, to_value=high)]
        else:
            descriptor.integer_range = [IntegerRange(from_value=low, to_value=high, step=1)]
    return descriptor


def _converted(name: str, value: Any) -> Any:
    """A parameter's value as its field's type."""
    entry = PARAMETERS[name]
    if isinstance(entry.default, tuple):
        names = [value] if isinstance(value, str) else [] if value is None else value
        if not isinstance(names, list) or not all(isinstance(item, str) for item in names):
            raise InputError(f"the parameter {name} must be a list of strings, not {value!r}")
        return tuple(dict.fromkeys(names))
    if isinstance(entry.default, float) and type(value) is int:
        value = float(value)
    if type(value) is not type(entry.default):
        raise InputError(f"the parameter {name} must be of type {entry.type}, not {value!r}")
    if (limits := entry.metadata["limits"]) and not limits[0] <= value <= limits[1]:
        raise InputError(f"the parameter {name} must be from {limits[0]} to {limits[1]}")
    return value


def declare(node: Node, name: str, default: Any, text: str | ParameterDescriptor) -> Any:
    """Declare a parameter, read-only unless a descriptor says otherwise, and return its value."""
    if isinstance(text, str):
        number = isinstance(default, float)
        text = ParameterDescriptor(description=text, read_only=True, dynamic_typing=number)
    try:
        return node.declare_parameter(name, default, text).value
    except ParameterException as error:
        raise InputError(f"the parameter {name} is wrong: {error}") from None


def declare_config(node: Node) -> Config:
    config = Config()
    for name, entry in PARAMETERS.items():
        default = [] if isinstance(entry.default, tuple) else entry.default
        value = declare(node, name, default, _descriptor(entry))
        setattr(config, entry.name, _converted(name, value))
    config.map_frame = config.map_frame.lstrip("/")
    check_name(config.map_frame)
    if keyframe(config.map_frame):
        raise InputError(f"the parameter map_frame names a keyframe, {config.map_frame}")
    config.database, config.export_folder = (
        path and os.path.abspath(os.path.expanduser(path))
        for path in (config.database, config.export_folder)
    )
    return config


def declare_robots(node: Node, config: Config) -> list[RobotConfig]:
    robots = []
    if config.odom_topic or "" in config.robots:
        robots.append(RobotConfig("", config.odom_topic or "/odom", "/tf"))
    for name in dict.fromkeys(name.strip("/") for name in config.robots if name):
        if not TOPIC_NAME.fullmatch(name):
            raise InputError(f"the robot name {name!r} must be usable in a topic name")
        odom = declare(node, f"{name}.odom_topic", f"/{name}/odom", "The robot's odometry")
        tf = declare(node, f"{name}.tf_topic", "/tf", "Where the robot's own frames are")
        robots.append(RobotConfig(name, odom, tf))
    return robots


def follow_changes(node: Node, config: Config, changed: Callable[[dict[str, Any]], None]) -> None:
    """Keep `config` current, and pass on the Synchronizer settings among each change."""

    def on_set(parameters: list[Parameter]) -> SetParametersResult:
        try:
            values = {
                p.name: _converted(p.name, p.value) for p in parameters if p.name in PARAMETERS
            }
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        settings = {}
        for name, value in values.items():
            setattr(config, PARAMETERS[name].name, value)
            if setting := PARAMETERS[name].metadata["solver"]:
                settings[setting] = value
        changed(settings)
        return SetParametersResult(successful=True)

    node.add_on_set_parameters_callback(on_set)
