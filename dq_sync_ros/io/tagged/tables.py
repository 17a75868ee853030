"""Lines of the kind `TAG id... number...`, gathered into one table a tag."""

from __future__ import annotations

from array import array
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.io import names, notation
from dq_sync_ros.io.builder import Builder


class Shape(NamedTuple):
    """How a line states a pose or a position."""

    values: int
    axes: tuple[int, ...]  # those that it measures, of x y z rx ry rz
    poses: Callable[[Floats], Floats]

    @property
    def planar(self) -> bool:
        return 2 not in self.axes

    @property
    def oriented(self) -> bool:
        return 5 in self.axes


NOTHING = Shape(0, (), np.asarray)
XY = Shape(2, (0, 1), notation.from_positions)
XYZ = Shape(3, (0, 1, 2), notation.from_positions)
SE2 = Shape(3, (0, 1, 5), notation.from_planar)
EULER = Shape(6, tuple(range(6)), notation.from_euler)
QUATERNION = Shape(7, tuple(range(6)), np.asarray)


@dataclass(frozen=True)
class Record:
    """One kind of line: ids, values, and perhaps the upper triangle of a matrix of noise.

    `ids` has a letter for each id: p for a pose, l for a landmark, which is counted apart from the
    poses, e for either of them, and - for something that is no frame.
    """

    use: Callable[[Table], None]
    ids: str
    shape: Shape = NOTHING
    noise: Callable[[Table], Floats] | None = None  # gives the information over the shape's axes
    identity: tuple[float, ...] = ()  # the entries that mean identity, if not in the usual order


@dataclass
class Context:
    """What the tables of one file share."""

    builder: Builder
    scale: Floats  # turns a 3D g2o information matrix into radians
    names: dict[int, str]  # of the ids that are not named in the usual way
    poses: set[int] = field(default_factory=set)
    points: set[int] = field(default_factory=set)
    offsets: dict[int, Floats] = field(default_factory=dict)  # sensors' poses in their frames

    def name(self, key: int, landmark: bool) -> str:
        name = self.names.get(key) or (names.landmark_of if landmark else names.name_of)(key)
        self.builder.ids[name] = key
        return name


class Table:
    """All the lines of a file that have one tag."""

    def __init__(self, tag: str, record: Record, context: Context) -> None:
        self.tag, self.record, self.shape = tag, record, record.shape
        self.context, self.builder = context, context.builder
        self.lines: list[int] = []
        self.uninformed: list[int] = []  # the lines that leave their noise out
        self.link_types: dict[int, int] = {}  # by row: the digit that RTAB-Map ends a line with
        self._ids: list[int] = []
        self._numbers = array("d")
        size = len(self.shape.axes) if record.noise else 0
        self._identity = record.identity or np.eye(size)[np.triu_indices(size)]
        self.width = self.shape.values + len(self._identity)

    def append(self, line: int, fields: list[str]) -> None:
        source, ids, values = self.builder.source, len(self.record.ids), self.shape.values
        if len(fields) == ids + self.width + 1 and self.record.noise and _is_digit(fields[-1]):
            self.link_types[len(self.lines)] = int(fields.pop())
        if len(fields) not in (ids + values, ids + self.width):
            wanted = f"{ids + self.width} values"
            if self.record.noise:
                wanted += f", or {ids + values} without information"
            raise source.error(f"{self.tag} takes {wanted}, but the line has {len(fields)}", line)
        self.lines.append(line)
        self._ids.extend([source.whole_number(key, line) for key in fields[:ids]])
        self._numbers.extend(source.numbers(fields[ids:], line))
        if len(fields) < ids + self.width:
            self._numbers.extend(self._identity)
            self.uninformed.append(line)

    def ids(self, column: int) -> list[int]:
        return self._ids[column :: len(self.record.ids)]

    def frames(self, column: int) -> list[str]:
        context, role, keys = self.context, self.record.ids[column], self.ids(column)
        landmarks = set(keys) if role == "l" else set()
        if role == "e":  # an id may be both: a sighting means the point, and a prior the pose
            landmarks = context.points if column else context.points - context.poses
        found = {key: context.name(key, key in landmarks) for key in dict.fromkeys(keys)}
        return [found[key] for key in keys]

    @property
    def values(self) -> Floats:
        return self._array()[:, : self.shape.values]

    @property
    def entries(self) -> Floats:
        """The entries of the noise, as they stand in the lines."""
        return self._array()[:, self.shape.values :]

    @cached_property
    def poses(self) -> Floats:
        return self.builder.checked(self.lines, self.shape.poses(self.values))

    @cached_property
    def information(self) -> Floats:
        """(m, 6, 6), in radians."""
        assert self.record.noise
        return notation.widen(self.record.noise(self), self.shape.axes)

    def _array(self) -> Floats:
        return np.frombuffer(self._numbers).reshape(len(self.lines), self.width)


def _is_digit(field: str) -> bool:
    return len(field) == 1 and field in "0123456789"
