"""What the launch file decides about the node's database, and about starting it again."""

from __future__ import annotations

import os
import re
import secrets
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

REFUSED, WRONG_USAGE, CRASHED = 1, 2, 70
"""Exit statuses. The last is EX_SOFTWARE."""

_WILDCARDS = {"*": r"/\w+", "**": r"(/\w+)*"}


def has_crashed(status: int) -> bool:
    """False if the node was asked to end, or would only refuse to start again."""
    return status not in (0, REFUSED, WRONG_USAGE)


def home_folder() -> Path:
    return Path(os.environ.get("ROS_HOME") or "~/.ros", "dq_sync").expanduser().absolute()


def new_database() -> Path:
    """A name under the ROS home that no other launch has."""
    home_folder().mkdir(parents=True, exist_ok=True)
    return home_folder() / f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(3)}.db"


def named_database(parameter_file: str, node: str) -> str:
    """The database that a parameter file gives the node of this full name, or ""."""
    named = ""
    with open(parameter_file, "rb") as stream:
        for name, parameters in _sections(yaml.safe_load(stream), ""):
            parts = (_WILDCARDS.get(p, f"/{re.escape(p)}") for p in name.split("/") if p)
            if re.fullmatch("".join(parts), node) and isinstance(parameters, dict):
                named = parameters.get("database", named)
    if not isinstance(named, str):
        raise ValueError(f"{parameter_file}: database must be a file's name, not {named!r}")
    return named


def _sections(tree: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Each node's parameters. Its name may be spread over several levels."""
    for key, value in tree.items() if isinstance(tree, dict) else ():
        if key == "ros__parameters":
            yield name, value
        else:
            yield from _sections(value, f"{name}/{key}")
