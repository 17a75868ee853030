"""The names of the frames, and what they say about robots and keyframes."""

from __future__ import annotations

from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from dq_sync_ros.core.arrays import Ints, Table
from dq_sync_ros.core.kernels import _kernels
from dq_sync_ros.errors import InputError

WORLD = 0  # The frame of the priors. It has no name, and the named frames count from 1.
MAX_NAME_LENGTH = 255


def tidy(name: object, row: int | None = None) -> str:
    """The name without leading slashes. An integer stands for its digits."""
    if type(name) is not int and (not isinstance(name, str | Integral) or isinstance(name, bool)):
        raise InputError(f"a frame's name must be a string, not {name!r}", "bad name", row)
    plain = str(name).lstrip("/")
    if not plain:
        raise InputError("a frame's name is empty", "empty name", row)
    if len(plain) > MAX_NAME_LENGTH:
        message = f"a frame's name has {len(plain)} characters; the limit is {MAX_NAME_LENGTH}"
        raise InputError(message, "name too long", row)
    return plain


class Frames(Table):
    """One row a frame. Rows never change once they are there."""

    COLUMNS: ClassVar[dict[str, tuple[Any, tuple[int, ...]]]] = {
        "robot": (np.int64, ()),  # index into `robots`, or -1 for a plain frame
        "number": (np.int64, ()),  # of the keyframe, or -1
    }
    robot: Ints
    number: Ints

    def __init__(self) -> None:
        super().__init__()
        self.names: list[str] = [""]
        self.index: dict[str, int] = {}
        self.robots: dict[str, int] = {}
        self.size, self.robot[WORLD], self.number[WORLD] = 1, -1, -1

    def __len__(self) -> int:
        return self.size

    def find(self, name: object) -> int:
        index = (self.index.get(name) if type(name) is str else None) or self.index.get(tidy(name))
        if index is None:
            raise InputError(f"there is no frame {name!r}", "unknown frame")
        return index

    def look_up(self, names: list[Any], fresh: dict[str, int]) -> tuple[Ints, int]:
        """The indices of names, and how many needed tidying.

        Names not yet known go into `fresh`, with the index that `extend` will give them.
        """
        return _kernels.look_up(names, self.index, fresh, MAX_NAME_LENGTH, tidy)

    def extend(self, fresh: dict[str, int]) -> None:
        self.reserve(self.size + len(fresh))
        _kernels.parse_keyframes(fresh, self.robots, self.robot, self.number)
        self.names.extend(fresh)
        self.index.update(fresh)
        self.size += len(fresh)
