"""The names of the frames, and what they say about robots and keyframes."""

from __future__ import annotations

import re
from collections.abc import Iterable
from numbers import Integral

import numpy as np

from dq_sync_ros.errors import InputError

WORLD = 0  # The frame of the priors. It has no name, and the named frames count from 1.
MAX_NAME_LENGTH = 255
_KEYFRAME = re.compile(r"(?:(.+)/)?([0-9]{1,19})", re.DOTALL)


def tidy(name: object) -> str:
    """The name without leading slashes. An integer stands for its digits."""
    if not isinstance(name, str):
        if not isinstance(name, Integral) or isinstance(name, bool):
            raise InputError(f"a frame's name must be a string, not {name!r}", "bad name")
        name = str(name)
    plain = str(name).lstrip("/")
    if not plain:
        raise InputError("a frame's name is empty", "empty name")
    if len(plain) > MAX_NAME_LENGTH:
        raise InputError(
            f"the frame name {plain[:20]!r}... has {len(plain)} characters; "
            f"the limit is {MAX_NAME_LENGTH}",
            "name too long",
        )
    return plain


class Frames:
    """Append-only lists, indexed by frame."""

    def __init__(self) -> None:
        self.names: list[str] = [""]
        self.index: dict[str, int] = {}
        self.robots: dict[str, int] = {}
        self.robot: list[int] = [-1]  # index into `robots`, or -1 for a plain frame
        self.number: list[int] = [-1]  # keyframe number, or -1
        self._columns = np.zeros((2, 0), np.int64)

    def __len__(self) -> int:
        return len(self.names)

    def find(self, name: object) -> int:
        index = self.index.get(tidy(name))
        if index is None:
            raise InputError(f"there is no frame {name!r}", "unknown frame")
        return index

    def look_up(self, names: Iterable[object], fresh: dict[str, int]) -> tuple[list[int], int]:
        """The indices of names, and how many needed tidying.

        Names not yet known go into `fresh`, with the index that `extend` will give them.
        """
        indices: list[int] = []
        mended, known = 0, self.index.get
        for name in names:
            index = (known(name) or fresh.get(name)) if isinstance(name, str) else None
            if index is None:
                try:
                    plain = tidy(name)
                except InputError as error:
                    error.row = len(indices)
                    raise
                mended += isinstance(name, str) and plain != name
                index = known(plain) or fresh.setdefault(plain, len(self.names) + len(fresh))
            indices.append(index)
        return indices, mended

    def extend(self, fresh: dict[str, int]) -> None:
        for name in fresh:
            match = _KEYFRAME.fullmatch(name)
            if match and (number := int(match[2])) < 2**63:
                self.robot.append(self.robots.setdefault(match[1] or "", len(self.robots)))
                self.number.append(number)
            else:
                self.robot.append(-1)
                self.number.append(-1)
        self.names.extend(fresh)
        self.index.update(fresh)

    def consecutive(self, sources: list[int], targets: list[int]) -> list[bool]:
        """Which pairs are consecutive keyframes of one robot."""
        robot, number = self.robot, self.number
        return [
            abs(number[i] - number[j]) == 1 and robot[i] == robot[j]
            for i, j in zip(sources, targets, strict=True)
        ]

    def columns(self) -> np.ndarray:
        """`robot` and `number` as the rows of a read-only array."""
        done = self._columns.shape[1]
        if done < len(self):
            self._columns = np.hstack([self._columns, [self.robot[done:], self.number[done:]]])
            self._columns.flags.writeable = False
        return self._columns

    def backwards(self, source: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Which edges run against one fixed order: by robot, then by keyframe, then by age."""
        robot, number = self.columns()
        keys = [key[source] - key[target] for key in (robot, number)]
        return np.where(keys[0], keys[0], np.where(keys[1], keys[1], source - target)) > 0
