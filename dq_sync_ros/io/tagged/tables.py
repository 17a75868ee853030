"""Lines of the kind `TAG id... number...`, as g2o and TORO have them, gathered into tables."""

from __future__ import annotations

from array import array
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.io import names, notation
from dq_sync_ros.io.builder import Builder
from dq_sync_ros.io.source import Source


@dataclass
class Context:
    """What the tables of one file share."""

    builder: Builder
    scale: Floats  # turns a 3D g2o information matrix into radians
    names: dict[int, str]  # by id
    offsets: dict[int, Floats] = field(default_factory=dict)  # sensors' poses in their frames

    def name(self, key: int) -> str:
        name = self.names.get(key)
        if name is None:
            name = self.names[key] = names.name_of(key)
        self.builder.ids[name] = key
        return name


@dataclass(frozen=True)
class Record:
    """One kind of line: ids, values, and perhaps the upper triangle of an information matrix."""

    use: Callable[[Table, Context], None]
    ids: int
    values: int
    size: int = 0  # of the information matrix
    identity: tuple[float, ...] = ()  # the entries that mean identity, if not in the usual order


class Table:
    """All the lines of a file that have one tag."""

    def __init__(self, tag: str, record: Record) -> None:
        self.tag, self.record = tag, record
        self.lines: list[int] = []
        self.uninformed: list[int] = []  # the lines that leave their information out
        self._ids: list[int] = []
        self._numbers = array("d")
        self._identity = record.identity or np.eye(record.size)[np.triu_indices(record.size)]
        self._width = record.values + len(self._identity)

    def append(self, source: Source, line: int, fields: list[str]) -> None:
        ids, values = self.record.ids, self.record.values
        if len(fields) not in (ids + values, ids + self._width):
            wanted = f"{ids + self._width} values"
            if self.record.size:
                wanted += f", or {ids + values} without information"
            raise source.error(f"{self.tag} takes {wanted}, but the line has {len(fields)}", line)
        self.lines.append(line)
        self._ids.extend([source.whole_number(key, line) for key in fields[:ids]])
        self._numbers.extend(source.numbers(fields[ids:], line))
        if len(fields) < ids + self._width:
            self._numbers.extend(self._identity)
            self.uninformed.append(line)

    def ids(self, column: int) -> list[int]:
        return self._ids[column :: self.record.ids]

    def frames(self, column: int, context: Context) -> list[str]:
        return list(map(context.name, self.ids(column)))

    @property
    def values(self) -> Floats:
        return self._array()[:, : self.record.values]

    @property
    def entries(self) -> Floats:
        """The information's entries, as they stand in the lines."""
        return self._array()[:, self.record.values :]

    @property
    def information(self) -> Floats:
        return notation.from_upper(self.entries, self.record.size)

    def _array(self) -> Floats:
        return np.frombuffer(self._numbers).reshape(len(self.lines), self._width)


def planar_vertices(table: Table, context: Context) -> None:
    poses = notation.from_planar(table.values)
    context.builder.add_vertices(table.lines, table.frames(0, context), poses)


def planar_edges(table: Table, context: Context, order: list[int], other: list[int]) -> None:
    """2D edges, whose entries taken in `order` are the upper triangle.

    Files that were converted by renaming the tags have the `other` format's order. That shows
    when every matrix has a zero on its diagonal one way, and none has the other way.
    """
    stated, swapped = (notation.from_upper(table.entries[:, o], 3) for o in (order, other))
    weighs = [(np.diagonal(m, axis1=1, axis2=2) > 0).all(axis=1) for m in (stated, swapped)]
    if weighs[1].all() and not weighs[0].any():
        stated = swapped
        for line in table.lines:
            context.builder.note(f"read {{}} of {table.tag} with its information reordered", line)
    context.builder.add_edges(
        table.lines,
        table.frames(0, context),
        table.frames(1, context),
        notation.from_planar(table.values),
        notation.widen(stated, notation.PLANE),
        planar=True,
    )


G2O_ORDER = [0, 1, 2, 3, 4, 5]  # xx xy xt yy yt tt
TORO_ORDER = [0, 1, 4, 2, 5, 3]  # xx xy yy tt xt yt
