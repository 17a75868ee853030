"""ROS's command-line arguments: parameters, files of them, and remapping."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

_NAME = "dq_sync"
_RULE = re.compile(r"(?:(\w+):(?!=))?([^:\s]+):=(.*)", re.S)


def add_to(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("bags, with the node's own arguments").add_argument
    # One list, since the last value of a parameter wins, wherever it came from.
    setting: dict[str, Any] = {"dest": "parameters", "action": "append", "default": []}
    add("-p", "--param", type=_rule, metavar="NAME:=VALUE", help="set a parameter", **setting)
    add("--params-file", type=Path, metavar="FILE", help="set those of a YAML file", **setting)
    add(
        "-r",
        "--remap",
        type=_rule,
        action="append",
        default=[],
        metavar="FROM:=TO",
        help="take the node's input FROM, such as '~/scans', from the bag's topic TO",
    )
    add("--ros-args", action="store_true", help=argparse.SUPPRESS)


def _rule(text: str) -> re.Match[str]:
    if not (match := _RULE.fullmatch(text)):
        raise argparse.ArgumentTypeError(f"{text!r} has no := between a name and its value")
    return match


class Names:
    """The node's name, and the topic that each of its inputs is remapped to."""

    def __init__(self, rules: Sequence[re.Match[str]]) -> None:
        self.name = _NAME  # until a rule renames it
        self.name = self._first(rules, "__node", "__name") or _NAME
        self._namespace = f"/{self._first(rules, '__ns').strip('/')}".rstrip("/")
        self.node = f"{self._namespace}/{self.name}"
        pairs = [pair for pair in self.own(rules) if not pair[0].startswith("__")]
        self.remapped = {self._expanded(old): self._expanded(new) for old, new in pairs[::-1]}

    def own(self, rules: Sequence[re.Match[str]]) -> list[tuple[str, str]]:
        """Both sides of the rules that are not for another node."""
        return [(rule[2], rule[3]) for rule in rules if rule[1] in (None, self.name)]

    def is_the_nodes(self, topic: str) -> bool:
        """Whether a topic is below a node of this name, in any namespace."""
        return f"/{self.name}/" in topic

    def resolved(self, topic: str) -> str:
        return self.remapped.get(self._expanded(topic), self._expanded(topic))

    def _first(self, rules: Sequence[re.Match[str]], *keys: str) -> str:
        return next((new for old, new in self.own(rules) if old in keys), "")

    def _expanded(self, topic: str) -> str:
        if topic.startswith("~"):
            return self.node + topic[1:]
        return topic if topic.startswith("/") else f"{self._namespace}/{topic}"
