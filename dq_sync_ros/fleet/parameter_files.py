"""ROS's parameter files, read without ROS."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import yaml

_WILDCARDS = {"*": r"/\w+", "**": r"(/\w+)*"}


class _Loader(yaml.SafeLoader):
    """Takes 1e-3 for a number, as ROS does, though YAML 1.1 wants a point in it."""


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), "-+.0123456789"
)


def value_of(text: str) -> Any:
    """The value of `-p NAME:=TEXT`."""
    return yaml.load(text, _Loader) if text.strip() else ""


def read(path: str, node: str) -> dict[str, Any]:
    """The parameters that a file gives the node of this full name, by their dotted names."""
    values: dict[str, Any] = {}
    with open(path, "rb") as stream:
        for name, parameters in _sections(yaml.load(stream, _Loader), ""):
            parts = (_WILDCARDS.get(p, f"/{re.escape(p)}") for p in name.split("/") if p)
            if re.fullmatch("".join(parts), node) and isinstance(parameters, dict):
                values.update(_flattened(parameters, ""))
    return values


def _sections(tree: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Each node's parameters. Its name may be spread over several levels."""
    for key, value in tree.items() if isinstance(tree, dict) else ():
        if key == "ros__parameters":
            yield name, value
        else:
            yield from _sections(value, f"{name}/{key}")


def _flattened(tree: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
