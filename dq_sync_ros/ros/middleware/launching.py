"""What the launch file decides about the node's database, and about starting it again."""

from __future__ import annotations

import os
import secrets
import time
from pathlib import Path

from dq_sync_ros.fleet import parameter_files

REFUSED, WRONG_USAGE, CRASHED = 1, 2, 70
"""Exit statuses. The last is EX_SOFTWARE."""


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
    named = parameter_files.read(parameter_file, node).get("database", "")
    if not isinstance(named, str):
        raise ValueError(f"{parameter_file}: database must be a file's name, not {named!r}")
    return named
