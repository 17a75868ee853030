"""Start the node, and on request RViz, a graph file's replay or the simulated fleet."""

from __future__ import annotations

import difflib
import math
import os
import sys
from pathlib import Path
from typing import Any

from ament_index_python.packages import get_package_share_directory, get_packages_with_prefixes
from launch.actions import DeclareLaunchArgument, EmitEvent, GroupAction, LogInfo, OpaqueFunction
from launch.events import matches_action
from launch.events.process import ProcessExited, ShutdownProcess
from launch.logging import get_logger, launch_config
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue
from rclpy.exceptions import NameValidationException
from rclpy.validate_topic_name import validate_topic_name

from dq_sync_ros.fleet import parameter_files
from dq_sync_ros.fleet.config import Config
from dq_sync_ros.ros.middleware import launching
from dq_sync_ros.ros.nodes import rviz
from dq_sync_ros.tools import simulator
from launch import Action, LaunchContext, LaunchDescription

PACKAGE = "dq_sync_ros"
CONFIG = os.path.join(get_package_share_directory(PACKAGE), "config")
NAME = "dq_sync"
RESPAWN = {"respawn": True, "respawn_delay": 1.0}

ARGUMENTS = {
    "sync_params_file": ("", "The node's parameters; by default config/sync.yaml"),
    "params_file": ("", "The same, under a name that Nav2 uses too; sync_params_file wins"),
    "namespace": ("", "Namespace of all the nodes"),
    "use_sim_time": ("false", "Follow /clock"),
    "robots": ("", "Robots to follow, such as r1,r2"),
    "odom_topic": ("", "Follow a single robot on this topic, such as /odom"),
    "gps_topic": ("", "That robot's NavSatFix topic, such as /fix"),
    "database": ("", "The file to record to and resume from; by default a new one"),
    "record": ("true", "false: no database"),
    "rviz": ("false", "Start RViz"),
    "graph": ("", "A graph file to replay"),
    "information": ("g2o", "g2o or gtsam: how a 3D g2o file's information is read"),
    "replay_rate": ("500", "Edges replayed a second; 0 sends them all at once"),
    "simulate": ("false", "Start three simulated robots"),
}
LAUNCH_SETTINGS = (
    "launch-prefix",
    "launch-prefix-filter",
    "emulate_tty",
    "sigterm_timeout",
    "sigkill_timeout",
)
RVIZ_TOPICS = ("graph", "robots", "cloud", "clicks")


def is_true(values: dict[str, str], name: str) -> bool:
    if values[name].lower() not in ("true", "false", "1", "0"):
        raise ValueError(f"{name} must be true or false, not {values[name]!r}")
    return values[name].lower() in ("true", "1")


def existing_file(values: dict[str, str], name: str) -> str:
    path = os.path.abspath(os.path.expanduser(values[name]))
    if not os.path.isfile(path):
        raise FileNotFoundError(f"{name}: there is no file {path}")
    return path


def parameter_file(values: dict[str, str]) -> str:
    for name in ("sync_params_file", "params_file"):
        if values[name]:
            return existing_file(values, name)
    return os.path.join(CONFIG, "sync.yaml")


def node_name(values: dict[str, str]) -> str:
    namespace = values["namespace"]
    if not namespace.startswith("/"):
        namespace = f"{values.get('ros_namespace', '')}/{namespace}"
    return "".join(f"/{part}" for part in f"{namespace}/{NAME}".split("/") if part)


def stated_parameters(values: dict[str, str]) -> dict[str, Any]:
    return parameter_files.read(parameter_file(values), node_name(values))


def check_names(context: LaunchContext) -> None:
    """Refuse a misspelt argument. A file that includes this one has arguments of its own."""
    ours = [word for word in sys.argv if os.path.basename(word) == os.path.basename(__file__)]
    if not any(
        PACKAGE in sys.argv or os.path.realpath(word) == os.path.realpath(__file__) for word in ours
    ):
        return
    for name in (argument.partition(":=")[0] for argument in context.argv):
        if name not in (*ARGUMENTS, *LAUNCH_SETTINGS):
            if near := difflib.get_close_matches(name, ARGUMENTS, 1, cutoff=0.75):
                raise ValueError(f"there is no argument {name}; did you mean {near[0]}?")
            get_logger(PACKAGE).warning(
                f"There is no argument {name}. The node's parameters go in sync_params_file."
            )


def check_values(values: dict[str, str]) -> None:
    for name in ("namespace", "odom_topic", "gps_topic"):
        try:
            if values[name].strip("/"):
                validate_topic_name(values[name].rstrip("/"))
        except NameValidationException:
            raise ValueError(f"{name} must be a ROS name, not {values[name]!r}") from None
    if values["information"] not in ("g2o", "gtsam"):
        raise ValueError(f"information must be g2o or gtsam, not {values['information']!r}")
    try:
        rate = float(values["replay_rate"])
    except ValueError:
        rate = math.nan
    if not rate >= 0:
        raise ValueError(f"replay_rate must be a number from 0 up, not {values['replay_rate']!r}")
    if is_true(values, "rviz") and "rviz2" not in get_packages_with_prefixes():
        raise ValueError("rviz is true, but the package rviz2 is not installed")


def sync_overrides(values: dict[str, str]) -> dict[str, object]:
    """Only arguments that were given take the place of the file's parameters."""
    overrides: dict[str, object] = {}
    robots = [name.strip(" '\"") for name in values["robots"].strip("[]").split(",")]
    robots = [name for name in robots if name]
    if is_true(values, "simulate"):
        robots += simulator.ROBOTS
        overrides["merge_votes"] = max(
            stated_parameters(values).get("merge_votes", 1), simulator.MERGE_VOTES
        )
    if robots:
        overrides["robots"] = robots
    overrides.update((name, values[name]) for name in ("odom_topic", "gps_topic") if values[name])
    return overrides


def choose_database(values: dict[str, str]) -> str:
    """The argument's file, else the parameter file's, else a new one."""
    if not is_true(values, "record"):
        if values["database"]:
            raise ValueError("database names a file, but record is false")
        return ""
    named = values["database"] or launching.named_database(
        parameter_file(values), node_name(values)
    )
    return os.path.abspath(os.path.expanduser(named or launching.new_database()))


def prepare_rviz(values: dict[str, str]) -> tuple[str, float]:
    """A configuration file among the launch's logs, and the distance of its view."""
    stated = stated_parameters(values)
    distance = float(stated.get("views.distance", Config.views_distance))
    if distance and values["graph"]:
        distance = rviz.distance_for_graph(existing_file(values, "graph"), values["information"])
    elif distance and is_true(values, "simulate"):
        distance = rviz.distance_for_simulation()
    map_frame = stated.get("map_frame", Config.map_frame)
    file = Path(launch_config.log_dir, node_name(values).strip("/").replace("/", ".") + ".rviz")
    file.write_text(rviz.configured(Path(CONFIG, "sync.rviz").read_text(), map_frame, distance))
    return str(file), distance


def fail_on_error(event: ProcessExited, context: LaunchContext) -> None:
    """An exception is the only way to end a launch with a status other than zero."""
    if event.returncode and not context.is_shutdown:
        raise RuntimeError(f"{event.process_name} could not run; its reason is above")


def end_unless_crashed(event: ProcessExited, context: LaunchContext) -> list[Action]:
    """`respawn` alone would loop for ever on a node that refuses its parameters or its file."""
    if context.is_shutdown or launching.has_crashed(event.returncode):
        return []
    fail_on_error(event, context)
    return [EmitEvent(event=ShutdownProcess(process_matcher=matches_action(event.action)))]


def nodes(context: LaunchContext) -> list[Action]:
    values = context.launch_configurations
    check_names(context)
    check_values(values)
    clock = {"use_sim_time": True} if is_true(values, "use_sim_time") else {}

    def node(executable: str, *parameters: object, package: str = PACKAGE, **more: object) -> Node:
        return Node(
            package=package,
            executable=executable,
            namespace=values["namespace"],
            parameters=[entry for entry in (*parameters, clock) if entry],
            output="screen",
            **more,
        )

    database = choose_database(values)
    overrides = {**sync_overrides(values), "database": ParameterValue(database, value_type=str)}
    if is_true(values, "rviz"):
        rviz_file, overrides["views.distance"] = prepare_rviz(values)
    parameters = parameter_file(values), overrides
    started = [
        LogInfo(msg=f"The database is {database}" if database else "Nothing is recorded."),
        node("sync_node", *parameters, name=NAME, on_exit=end_unless_crashed, **RESPAWN),
    ]
    if values["graph"]:
        replay = {
            "graph": ParameterValue(existing_file(values, "graph"), value_type=str),
            "information": values["information"],
            "rate": float(values["replay_rate"]),
        }
        started.append(node("replay_node", replay, on_exit=fail_on_error))
    if is_true(values, "simulate"):
        started.append(node("simulator_node", on_exit=fail_on_error))
    if is_true(values, "rviz"):
        started.append(
            node(
                "rviz2",
                package="rviz2",
                arguments=["-d", rviz_file],
                remappings=[(f"/dq_sync/{name}", f"dq_sync/{name}") for name in RVIZ_TOPICS],
            )
        )
    return started


def generate_launch_description() -> LaunchDescription:
    declarations = [
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, (default, text) in ARGUMENTS.items()
    ]
    # Included launch files share their arguments, unless a group keeps them in.
    return LaunchDescription([GroupAction([*declarations, OpaqueFunction(function=nodes)])])
