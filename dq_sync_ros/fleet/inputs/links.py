"""The links of a front end that sends its whole graph again and again, with no stamp that stays."""

from __future__ import annotations

from collections.abc import Callable, Hashable

import numpy as np

from dq_sync_ros.errors import InputError
from dq_sync_ros.fleet.config import Config
from dq_sync_ros.fleet.inputs.validation import Validator
from dq_sync_ros.fleet.problems import Problems
from dq_sync_ros.records import Pose, Record

Ends = tuple[str, str]
Convert = Callable[[str, str, int, Pose, np.ndarray], Record]
"""From a link's source, target, type, pose and 6x6 matrix to its record."""


def stamp_of(kind: int) -> int:
    """A link's type is its stamp: a pair has one link of each, whose new value replaces the old."""
    return kind + 1


class Links:
    def __init__(self, config: Config, problems: Problems, put: Callable[[Record], None]) -> None:
        self._problems, self._put = problems, put
        self._valid = Validator(config, problems)
        self._seen: dict[Hashable, tuple[Ends, int]] = {}

    def reset(self) -> None:
        self._seen.clear()

    def take(
        self, ends: Ends, kind: int, pose: Pose, matrix: np.ndarray, convert: Convert | None
    ) -> None:
        """Queue a link unless it is known: unchanged, or as its own mirror image."""
        key, value = _key(ends, kind), hash(np.array(pose).tobytes() + matrix.tobytes())
        known = self._seen.get(key)
        if known is not None and (known[0] != ends or known[1] == value):
            return
        self._seen[key] = ends, value
        try:
            if convert is None:
                self._problems.ignore(f"link of type {kind}")
            else:
                self._put(convert(*ends, kind, self._valid.pose(pose), matrix.reshape(6, 6)))
        except InputError as error:
            if error.reason == "queue full":
                del self._seen[key]
            self._problems.refuse(f"the link {ends[0]} -> {ends[1]}", error)

    def forget(self, ends: Ends, kind: int) -> None:
        """Have a link taken again when it next comes."""
        self._seen.pop(_key(ends, kind), None)


def _key(ends: Ends, kind: int) -> Hashable:
    return min(ends), max(ends), kind
