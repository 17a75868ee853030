"""The tables of a database, and how records become their rows.

Files of version 1 exist, so every release has to read these tables as they stand.
"""

from __future__ import annotations

import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.errors import FileError
from dq_sync_ros.records import Defaults, Edge, Keyframe, Prior, Record, Removal, Scan

MAGIC = b"SQLite format 3\0"
HEADER_SIZE = 100
APPLICATION_ID = int.from_bytes(b"DQSY", "big")
VERSION = 1

Row = tuple[Any, ...]

_POSITION = "x REAL NOT NULL, y REAL NOT NULL, z REAL NOT NULL"
_POSE = f"{_POSITION}, qx REAL NOT NULL, qy REAL NOT NULL, qz REAL NOT NULL, qw REAL NOT NULL"
TABLES = f"""
CREATE TABLE settings (id INTEGER PRIMARY KEY, planar INTEGER NOT NULL,
  translation_sigma REAL NOT NULL, rotation_sigma REAL NOT NULL);
CREATE TABLE edges (id INTEGER PRIMARY KEY, source TEXT NOT NULL, target TEXT NOT NULL,
  stamp INTEGER, {_POSE},
  covariance BLOB, information BLOB, trusted INTEGER);
CREATE TABLE priors (id INTEGER PRIMARY KEY, frame TEXT NOT NULL,
  stamp INTEGER, {_POSITION}, qx REAL, qy REAL, qz REAL, qw REAL,
  covariance BLOB, information BLOB, offset_x REAL, offset_y REAL, offset_z REAL);
CREATE TABLE removals (id INTEGER PRIMARY KEY, source TEXT, target TEXT NOT NULL, stamp INTEGER);
CREATE TABLE keyframes (id INTEGER PRIMARY KEY, frame TEXT NOT NULL, robot TEXT NOT NULL,
  number INTEGER NOT NULL, segment INTEGER NOT NULL, stamp INTEGER NOT NULL,
  odom_frame TEXT NOT NULL, {_POSE});
CREATE TABLE scans (id INTEGER PRIMARY KEY, frame TEXT NOT NULL, sensor TEXT NOT NULL,
  points BLOB NOT NULL);
CREATE INDEX scans_by_frame ON scans (frame, sensor);
CREATE TABLE resets (id INTEGER PRIMARY KEY);
CREATE TABLE judged (last_id INTEGER NOT NULL);
CREATE TABLE rejections (source TEXT, target TEXT NOT NULL,
  stamp INTEGER, {_POSE});
"""
_TYPES = {"INTEGER": int, "REAL": float, "TEXT": str, "BLOB": bytes}


class Rejection(NamedTuple):
    """An edge, or with no `source` a prior, that the solution does not rest on."""

    source: str | None
    target: str
    stamp: int | float | None
    pose: tuple[float, ...]


def check_header(path: Path, head: bytes) -> None:
    """Refuse by its first bytes a file that is not ours, before SQLite can touch it."""
    if not head.startswith(MAGIC):
        raise FileError(f"{path}: this is not a database of dq_sync, nor any SQLite file")
    if len(head) < HEADER_SIZE:
        raise damaged(path, "it is cut off within its header")
    if int.from_bytes(head[68:72], "big") != APPLICATION_ID:
        raise FileError(f"{path}: this SQLite file is not a database of dq_sync")
    check_version(path, int.from_bytes(head[60:64], "big"))


def check_version(path: Path, version: int) -> None:
    if version > VERSION:
        raise FileError(
            f"{path}: the database has the format version {version}, which is newer than this "
            f"release's {VERSION}; upgrade dq_sync_ros"
        )
    if version < 1:
        raise damaged(path, f"its format version is {version}")


def damaged(path: Path, cause: object) -> FileError:
    return FileError(f"{path}: the database is damaged: {cause}")


@cache
def columns(table: str) -> dict[str, tuple[type, ...]]:
    """The names of a table's columns, and the types that each may hold."""
    with closing(sqlite3.connect(":memory:")) as model:
        model.executescript(TABLES)
        return {
            name: (_TYPES[kind],) if required else (_TYPES[kind], type(None))
            for _, name, kind, required, *_ in model.execute(f"PRAGMA table_info({table})")
        }


def rows_of(record: Record) -> Iterator[tuple[str, Row]]:
    """The table and the values, less the id, of each row that a record makes."""
    if isinstance(record, Edge):
        source, target, pose, stamp, covariance, information, trusted = record
        noise = _blob(covariance), _blob(information)
        yield "edges", (source, target, stamp, *pose, *noise, trusted)
    elif isinstance(record, Prior):
        frame, xyz, xyzw, stamp, covariance, information, offset = record
        noise, turn = (_blob(covariance), _blob(information)), _or_nulls(xyzw, 4)
        yield "priors", (frame, stamp, *xyz, *turn, *noise, *_or_nulls(offset, 3))
    elif isinstance(record, Keyframe):
        if record.step is not None:
            yield from rows_of(record.step)
        yield "keyframes", (*record[:6], *record.pose)
    elif isinstance(record, Scan):
        yield "scans", (record.frame, record.sensor, record.points.astype("<f4").tobytes())
    elif isinstance(record, Removal):
        yield "removals", record
    elif isinstance(record, Defaults):
        yield "settings", record
    else:
        yield "resets", ()


def _blob(matrix: Floats | None) -> bytes | None:
    return None if matrix is None else np.asarray(matrix, "<f8").tobytes()


def _or_nulls(values: Sequence[float] | None, count: int) -> Sequence[float | None]:
    return (None,) * count if values is None else values


def _matrix(blob: bytes | None, size: int) -> Floats | None:
    if blob is not None and len(blob) != 8 * size**2:
        raise ValueError(f"a {size} by {size} matrix has {len(blob)} bytes")
    return None if blob is None else np.frombuffer(blob, "<f8").reshape(size, size)


def _unless_null(values: Row) -> Row | None:
    return None if values.count(None) == len(values) else values


def _edge(row: Row) -> Edge:
    source, target, stamp = row[:3]
    covariance, information, trusted = row[10:]
    noise = _matrix(covariance, 6), _matrix(information, 6)
    return Edge(
        source, target, row[3:10], stamp, *noise, trusted if trusted is None else trusted > 0
    )


def _prior(row: Row) -> Prior:
    xyzw = _unless_null(row[5:9])
    covariance, information = (_matrix(blob, 6 if xyzw else 3) for blob in row[9:11])
    return Prior(row[0], row[2:5], xyzw, row[1], covariance, information, _unless_null(row[11:]))


def _keyframe(row: Row) -> Keyframe:
    name, robot, number, segment, stamp, odom_frame = row[:6]
    return Keyframe(name, robot, number, segment, stamp, odom_frame, row[6:], step=None)


def _scan(row: Row) -> Scan:
    frame, sensor, blob = row
    if len(blob) % 12 or not np.isfinite(points := np.frombuffer(blob, "<f4")).all():
        raise ValueError("a scan is not made of finite points")
    return Scan(frame, sensor, points.reshape(-1, 3))


RECORD_OF: dict[str, Callable[[Row], Record]] = {
    "settings": lambda row: Defaults(row[0] > 0, row[1], row[2]),
    "edges": _edge,
    "priors": _prior,
    "removals": lambda row: Removal(*row),
    "keyframes": _keyframe,
    "scans": _scan,
}
"""The inverse of `rows_of`, for the tables that make up a graph. Each may raise ValueError."""
