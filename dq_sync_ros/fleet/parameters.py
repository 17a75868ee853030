"""From parameters by name to a checked Config.

A field `tf_rate` of the group `tf` is the parameter `tf.rate`.
"""

from __future__ import annotations

import difflib
import math
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import fields
from typing import Any, NamedTuple

from dq_sync_ros.errors import InputError
from dq_sync_ros.fleet.config import GROUPS, TF_TOPIC, TOPIC_NAME, Config, RobotConfig
from dq_sync_ros.fleet.transforms import check_name
from dq_sync_ros.io.names import keyframe


class Spec(NamedTuple):
    default: Any
    text: str
    limits: tuple[Any, ...] = ()
    fixed: bool = True
    solver: str = ""
    """Its name among the Synchronizer's settings, if it is one."""


_OF_ROS = ("use_sim_time", "start_type_description_service", "qos_overrides.")

ValueOf = Callable[[str, Spec], Any]

PARAMETERS = {
    re.sub(f"^(?!gps_topic)({GROUPS})_", r"\1.", entry.name): Spec(entry.default, **entry.metadata)
    for entry in fields(Config)
    if entry.metadata
}


def from_values(values: Mapping[str, Any], warn: Callable[[str], object] = warnings.warn) -> Config:
    """The configuration of a node that is started with these parameters."""
    declared = []

    def value_of(name: str, spec: Spec) -> Any:
        declared.append(name)
        return values.get(name, spec.default)

    config = load(value_of)
    for warning in unknown(values, declared):
        warn(warning)
    return config


def load(value_of: ValueOf) -> Config:
    """The configuration, from a function that is asked once for each parameter."""

    def checked(name: str, spec: Spec) -> Any:
        return _converted(name, spec, value_of(name, spec))

    config = Config(**{_field(name): checked(name, spec) for name, spec in PARAMETERS.items()})
    config.map_frame = config.map_frame.lstrip("/")
    check_name(config.map_frame)
    if keyframe(config.map_frame):
        raise InputError(f"the parameter map_frame names a keyframe, {config.map_frame}")
    config.database, config.export_folder = (
        path and os.path.abspath(os.path.expanduser(path))
        for path in (config.database, config.export_folder)
    )
    config.followed = tuple(_robots(config, checked))
    return config


def change(config: Config, values: Mapping[str, Any]) -> dict[str, Any]:
    """Set all of these parameters or none. Returns the Synchronizer's settings among them."""
    known = {name: PARAMETERS[name] for name in values if name in PARAMETERS}
    checked = {name: _converted(name, spec, values[name]) for name, spec in known.items()}
    for name, value in checked.items():
        setattr(config, _field(name), value)
    return {spec.solver: checked[name] for name, spec in known.items() if spec.solver}


def unknown(given: Iterable[str], declared: Iterable[str]) -> list[str]:
    """A warning for each of the given names that is no parameter, with the nearest that is."""
    known, found = list(declared), []
    for name in given:
        if name not in known and not name.startswith(_OF_ROS):
            # The commonest slip in a file is the indentation, which leaves the last word right.
            regrouped = [other for other in known if other.endswith(f".{name.split('.')[-1]}")]
            nearest = difflib.get_close_matches(name, known, 1, 0.7) or regrouped
            hint = f"did you mean {nearest[0]}?" if nearest else "it has no effect."
            found.append(f"There is no parameter {name}: {hint}")
    return found


def _field(name: str) -> str:
    return name.replace(".", "_")


def _robots(config: Config, value_of: ValueOf) -> Iterator[RobotConfig]:
    named = dict.fromkeys(name.strip("/") for name in config.robots if name)
    unnamed = config.odom_topic or "" in config.robots
    if config.gps_topic and not unnamed and len(named) != 1:
        advice = "set <robot>.gps_topic for each" if named else "set odom_topic too"
        raise InputError(f"the parameter gps_topic is for the odometry of one robot: {advice}")
    if unnamed:
        yield RobotConfig("", config.odom_topic or "/odom", TF_TOPIC, config.gps_topic)
    for name in named:
        if not TOPIC_NAME.fullmatch(name):
            raise InputError(f"the robot name {name!r} must be usable in a topic name")
        odom = value_of(f"{name}.odom_topic", Spec(f"/{name}/odom", "The robot's odometry"))
        tf = value_of(f"{name}.tf_topic", Spec(TF_TOPIC, "Where the robot's own frames are"))
        gps = value_of(f"{name}.gps_topic", Spec("", "The robot's NavSatFix messages"))
        yield RobotConfig(name, odom, tf, gps or ("" if unnamed else config.gps_topic))


def _converted(name: str, spec: Spec, value: Any) -> Any:
    """A parameter's value as its field's type."""
    if name == "gps.origin":
        return _origin(value)
    if isinstance(spec.default, tuple):
        names = [value] if isinstance(value, str) else [] if value is None else value
        if not isinstance(names, list | tuple) or not all(isinstance(n, str) for n in names):
            raise InputError(f"the parameter {name} must be a list of strings, not {value!r}")
        return tuple(dict.fromkeys(names))
    kind = type(spec.default)
    if kind is float and type(value) is int:
        value = float(value)
    if type(value) is not kind:
        raise InputError(f"the parameter {name} must be of type {kind.__name__}, not {value!r}")
    if spec.limits and not spec.limits[0] <= value <= spec.limits[1]:
        raise InputError(f"the parameter {name} must be from {spec.limits[0]} to {spec.limits[1]}")
    return value


def _origin(value: Any) -> tuple[float, ...]:
    numbers = list(value) if isinstance(value, Iterable) else [] if value is None else [value]
    if numbers and not (
        len(numbers) in (2, 3)
        and all(isinstance(number, int | float) and math.isfinite(number) for number in numbers)
        and abs(numbers[0]) <= 90
        and abs(numbers[1]) <= 360
    ):
        raise InputError(
            f"the parameter gps.origin must be [latitude, longitude, altitude], not {value!r}"
        )
    return tuple(map(float, numbers))
