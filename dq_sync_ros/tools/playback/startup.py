"""The node that a command line describes: its parameters and its names."""

from __future__ import annotations

import logging
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from dq_sync_ros.errors import FileError, InputError
from dq_sync_ros.fleet import parameter_files
from dq_sync_ros.tools.playback.arguments import Names

_LOG = logging.getLogger(__name__)
_TRAJECTORIES = ("odom_topic", "robots", "rtabmap.topic", "pose_graph_tools.topics")


class Startup(NamedTuple):
    values: dict[str, Any]
    names: Names
    may_choose: bool  # odometry, as no parameter says where keyframes come from


def of(
    settings: Sequence[re.Match[str] | Path],
    rules: Sequence[re.Match[str]],
    overrides: Mapping[str, Any],
) -> Startup:
    names, values, typed = Names(rules), dict[str, Any](), set[str]()
    for setting in settings:
        if isinstance(setting, Path):
            values |= _from_file(setting, names.node)
        else:
            for name, text in names.own([setting]):
                values[name] = _from_text(name, text)
                typed.add(name)
    said = any(name in typed or values.get(name) for name in _TRAJECTORIES)
    return Startup({**values, **overrides}, names, not said)


def _from_file(path: Path, node: str) -> dict[str, Any]:
    try:
        values = parameter_files.read(str(path), node)
    except OSError as error:
        raise FileError(f"cannot read {path}: {error.strerror}") from None
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise FileError(f"{path} is not YAML: {' '.join(str(error).split())}") from None
    if not values:
        _LOG.warning("%s has no ros__parameters for %s, or for /**", path, node)
    return values


def _from_text(name: str, text: str) -> Any:
    try:
        return parameter_files.value_of(text)
    except (yaml.YAMLError, ValueError):
        raise InputError(f"the value of {name}, {text!r}, is not YAML; quote it") from None
