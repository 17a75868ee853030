"""The tables of a database, and how records become their rows.

A version only ever adds tables and nullable columns, and a new file is made by the same steps that
migrate an old one. Files of every version exist, so no step may change.
"""

from __future__ import annotations

import json
import math
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.core.graph.checks import ODOMETRY, Trust
from dq_sync_ros.errors import FileError
from dq_sync_ros.io.database import packing
from dq_sync_ros.records import (
    Defaults,
    Edge,
    Frame,
    Gravity,
    Keyframe,
    Note,
    Origin,
    PositionEdge,
    Prior,
    Record,
    Removal,
    Ruling,
    Scan,
)

MAGIC = b"SQLite format 3\0"
HEADER_SIZE = 100
APPLICATION_ID = int.from_bytes(b"DQSY", "big")

Row = tuple[Any, ...]

_POSITION = "x REAL NOT NULL, y REAL NOT NULL, z REAL NOT NULL"
_POSE = f"{_POSITION}, qx REAL NOT NULL, qy REAL NOT NULL, qz REAL NOT NULL, qw REAL NOT NULL"
_VERSION_1 = f"""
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
INSERT INTO judged VALUES (0);
"""
_VERSION_2 = f"""
ALTER TABLE priors ADD COLUMN trusted INTEGER;
ALTER TABLE scans ADD COLUMN resolution REAL;
CREATE TABLE position_edges (id INTEGER PRIMARY KEY, source TEXT NOT NULL, target TEXT NOT NULL,
  stamp INTEGER, {_POSITION}, covariance BLOB, information BLOB, trusted INTEGER,
  offset_x REAL, offset_y REAL, offset_z REAL);
CREATE TABLE gravity (id INTEGER PRIMARY KEY, frame TEXT NOT NULL,
  stamp INTEGER, {_POSITION}, sigma REAL NOT NULL);
CREATE TABLE rulings (id INTEGER PRIMARY KEY, source TEXT, target TEXT NOT NULL,
  stamp INTEGER, accept INTEGER);
CREATE TABLE frames (id INTEGER PRIMARY KEY, frame TEXT NOT NULL);
CREATE TABLE origins (id INTEGER PRIMARY KEY,
  latitude REAL NOT NULL, longitude REAL NOT NULL, altitude REAL NOT NULL);
CREATE TABLE notes (id INTEGER PRIMARY KEY, subject TEXT NOT NULL, value TEXT NOT NULL);
CREATE TABLE poses (frames TEXT NOT NULL, poses BLOB NOT NULL, chi2 REAL NOT NULL);
CREATE TABLE anchors (frame TEXT NOT NULL, root TEXT, {_POSE});
"""
_STEPS = _VERSION_1, _VERSION_2
VERSION = len(_STEPS)

_ODOMETRY = 2  # in `edges.trusted`. Releases that do not know it read it as true.
_TYPES = {"INTEGER": int, "REAL": float, "TEXT": str, "BLOB": bytes}


def migration(version: int) -> str:
    """The one transaction that brings a file to today's version. An empty file has version 0."""
    return (
        f"BEGIN IMMEDIATE; {''.join(_STEPS[version:])}"
        f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {VERSION}; COMMIT;"
    )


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
def columns(table: str, version: int = VERSION) -> dict[str, tuple[type, ...]]:
    """The names of a table's columns, if it exists, and the types that each may hold."""
    with closing(sqlite3.connect(":memory:")) as model:
        model.executescript("".join(_STEPS[:version]))
        return {
            name: (_TYPES[kind],) if required else (_TYPES[kind], type(None))
            for _, name, kind, required, *_ in model.execute(f"PRAGMA table_info({table})")
        }


def rows_of(record: Record) -> Iterator[tuple[str, Row]]:
    """The table and the values, less the id, of each row that a record makes."""
    if isinstance(record, Edge):
        source, target, pose, stamp, covariance, information, trusted = record
        noise = _blob(covariance), _blob(information)
        trust = _ODOMETRY if trusted == ODOMETRY else trusted
        yield "edges", (source, target, stamp, *pose, *noise, trust)
    elif isinstance(record, PositionEdge):
        source, target, xyz, stamp, covariance, information, trusted, offset = record
        noise, point = (_blob(covariance), _blob(information)), _or_nulls(offset, 3)
        yield "position_edges", (source, target, stamp, *xyz, *noise, trusted, *point)
    elif isinstance(record, Gravity):
        yield "gravity", (record.frame, record.stamp, *record.up, record.sigma)
    elif isinstance(record, Prior):
        frame, xyz, xyzw, stamp, covariance, information, offset, trusted = record
        noise, turn = (_blob(covariance), _blob(information)), _or_nulls(xyzw, 4)
        yield "priors", (frame, stamp, *xyz, *turn, *noise, *_or_nulls(offset, 3), trusted)
    elif isinstance(record, Keyframe):
        if record.step is not None:
            yield from rows_of(record.step)
        yield "keyframes", (*record[:6], *record.pose)
    elif isinstance(record, Scan):
        yield "scans", (record.frame, record.sensor, *packing.pack(record.points))
    elif isinstance(record, Removal):
        yield "removals", record
    elif isinstance(record, Ruling):
        yield "rulings", (record.source, record.target, record.stamp, record.accept)
    elif isinstance(record, Frame):
        yield "frames", record
    elif isinstance(record, Origin):
        yield "origins", record
    elif isinstance(record, Note):
        yield "notes", (record.subject, json.dumps(record.value))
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


def _flag(value: int | None) -> bool | None:
    return None if value is None else value > 0


def _edge(row: Row) -> Edge:
    noise = _matrix(row[10], 6), _matrix(row[11], 6)
    trusted: Trust = ODOMETRY if row[12] == _ODOMETRY else _flag(row[12])
    return Edge(row[0], row[1], row[3:10], row[2], *noise, trusted)


def _position_edge(row: Row) -> PositionEdge:
    noise, offset = (_matrix(row[6], 3), _matrix(row[7], 3)), _unless_null(row[9:])
    return PositionEdge(row[0], row[1], row[3:6], row[2], *noise, _flag(row[8]), offset)


def _prior(row: Row) -> Prior:
    xyzw, offset = _unless_null(row[5:9]), _unless_null(row[11:14])
    covariance, information = (_matrix(blob, 6 if xyzw else 3) for blob in row[9:11])
    return Prior(row[0], row[2:5], xyzw, row[1], covariance, information, offset, bool(row[14]))


def _keyframe(row: Row) -> Keyframe:
    name, robot, number, segment, stamp, odom_frame = row[:6]
    if not (math.hypot(*row[6:9]) < math.inf and abs(math.hypot(*row[9:]) - 1) < 1e-3):
        raise ValueError(f"a keyframe has the pose {row[6:]}")
    return Keyframe(name, robot, number, segment, stamp, odom_frame, row[6:], step=None)


def _origin(row: Row) -> Origin:
    if not (abs(row[0]) <= 90 and np.isfinite(row).all()):
        raise ValueError(f"{row} is no place on the earth")
    return Origin(*row)


RECORD_OF: dict[str, Callable[[Row], Record]] = {
    "settings": lambda row: Defaults(row[0] > 0, row[1], row[2]),
    "edges": _edge,
    "position_edges": _position_edge,
    "priors": _prior,
    "gravity": lambda row: Gravity(row[0], row[2:5], row[5], row[1]),
    "removals": lambda row: Removal(*row),
    "rulings": lambda row: Ruling(row[0], row[1], _flag(row[3]), row[2]),
    "frames": lambda row: Frame(*row),
    "keyframes": _keyframe,
    "scans": lambda row: Scan(row[0], row[1], packing.unpack(row[2], row[3])),
    "origins": _origin,
    "notes": lambda row: Note(row[0], json.loads(row[1])),
}
"""The inverse of `rows_of`, for the tables that make up a graph. Each may raise ValueError."""
