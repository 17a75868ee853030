"""PyFactorGraph's text: g2o's tags, but with a time first, names for ids, and covariances.

A name is a letter and a number. The letter is the robot, or L for a landmark.
"""

from __future__ import annotations

import re

from dq_sync_ros.io import names
from dq_sync_ros.io.builder import Options
from dq_sync_ros.io.graph import PoseGraph
from dq_sync_ros.io.source import Source, shown
from dq_sync_ros.io.tagged.measurements import edges, priors, vertices
from dq_sync_ros.io.tagged.noise import covariance
from dq_sync_ros.io.tagged.reader import Reader
from dq_sync_ros.io.tagged.tables import QUATERNION, SE2, XY, XYZ, Record, Table

NAME = "PyFG"

_RECORDS = {
    "VERTEX_SE2": Record(vertices, "p", SE2),
    "VERTEX_SE3:QUAT": Record(vertices, "p", QUATERNION),
    "VERTEX_XY": Record(vertices, "l", XY),
    "VERTEX_XYZ": Record(vertices, "l", XYZ),
    "EDGE_SE2": Record(edges, "pp", SE2, covariance),
    "EDGE_SE3:QUAT": Record(edges, "pp", QUATERNION, covariance),
    "EDGE_SE2_XY": Record(edges, "pp", XY, covariance),
    "EDGE_SE3_XYZ": Record(edges, "pp", XYZ, covariance),
    "VERTEX_SE2:PRIOR": Record(priors, "p", SE2, covariance),
    "VERTEX_SE3:QUAT:PRIOR": Record(priors, "p", QUATERNION, covariance),
    "VERTEX_XY:PRIOR": Record(priors, "p", XY, covariance),
    "VERTEX_XYZ:PRIOR": Record(priors, "p", XYZ, covariance),
}
_LINE = re.compile(r"(VERTEX|EDGE)_[\w:]+\s+([-+.,\de]+\s+)?[A-Z]\d+\s+\S+\s+[-+.,\d]", re.I)
_NAME = re.compile(r"([A-Z])([0-9]{1,14})", re.I | re.A)


class _Reader(Reader):
    def take(self, table: Table, line: int, fields: list[str]) -> None:
        source, count = self.builder.source, len(table.record.ids)
        timed = table.record.ids != "l"  # all but a landmark's vertex
        wanted = timed + count + table.width
        if len(fields) != wanted:
            cause = f"{table.tag} takes {wanted} values, but the line has {len(fields)}"
            raise source.error(cause, line)
        keys = [self._key(name, line) for name in fields[timed : timed + count]]
        table.append(line, [*map(str, keys), *fields[timed + count :]])
        if timed and table.record.use is vertices:
            self.builder.times.setdefault(names.name_of(keys[0]), *source.numbers(fields[:1], line))

    def _key(self, name: str, line: int) -> int:
        """GTSAM's key for the letter and the number, which `A12` shares with the frame `A/12`."""
        if not (match := _NAME.fullmatch(name)):
            raise self.builder.source.error(f"{shown(name)} is no name such as A12 or L3", line)
        letter, number = match[1].upper(), int(match[2])
        key = ord(letter) << 56 | number
        if letter == "L":
            self.context.names[key] = f"L{number}"
        return key


def recognises(source: Source) -> bool:
    return any(_LINE.match(line) for line in source.opening)


def read(source: Source, options: Options) -> PoseGraph:
    graph = _Reader(source, options, _RECORDS).gather().build()
    graph.ids.clear()  # the keys were ours, and g2o could not load them
    return graph
