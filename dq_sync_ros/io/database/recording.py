"""Reading a database, without changing it, also while a node writes to it."""

from __future__ import annotations

import glob
import heapq
import json
import os
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from dq_sync_ros.errors import FileError
from dq_sync_ros.io.database import schema
from dq_sync_ros.io.database.anchors import Anchor
from dq_sync_ros.io.database.checkpoint import Checkpoint, Poses, Rejection
from dq_sync_ros.io.database.schema import Row
from dq_sync_ros.records import Handover, Record

Numbered = tuple[int, Record]

BUSY_SECONDS = 3.0
_LAST_ID = 2**62  # leaves ids and keyframe numbers room to count on
_KEYFRAMES_HANDED_OVER = 16
_FARTHEST = 1e12  # metres
_NO_ROOM = 2**16  # bytes


@contextmanager
def explained(path: Path, action: str) -> Iterator[None]:
    """Turn what SQLite or the system raises into a FileError that names the cause."""
    try:
        yield
    except (sqlite3.OperationalError, OSError) as error:
        cause = getattr(error, "strerror", None) or str(error)
        if cause.startswith(("no such", "Could not decode", "unsupported file format")):
            raise schema.damaged(path, ascii(cause[:100])) from None
        if "locked" in cause:
            cause = "the database is locked by another program"
        elif action == "read" and "readonly" in cause:
            cause = "a write to it was cut short; a node or sqlite3 mends that on opening it"
        elif action == "write":
            with suppress(OSError):  # SQLite has several words for it
                cause = "the disk is full" if shutil.disk_usage(path).free < _NO_ROOM else cause
        raise FileError(f"cannot {action} {path}: {cause}") from None
    except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
        raise schema.damaged(path, ascii(str(error)[:100])) from None


def connect(path: Path, options: str) -> sqlite3.Connection:
    # As a URI, no file name has a special meaning.
    return sqlite3.connect(
        f"{path.resolve().as_uri()}?{options}",
        BUSY_SECONDS,
        isolation_level=None,
        check_same_thread=False,
        cached_statements=32,
        uri=True,
    )


@contextmanager
def opened(path: Path) -> Iterator[Recording]:
    with explained(path, "read"):
        real = path.resolve()
        # SQLite would have to make its log here, and cannot.
        frozen = not (os.access(real.parent, os.W_OK) or os.path.exists(f"{real}-wal"))
        with closing(connect(path, "immutable=1" if frozen else "mode=ro")) as connection:
            connection.execute("BEGIN")
            yield Recording(path, connection)


class Recording:
    """A database as it was when it was opened."""

    def __init__(self, path: Path, connection: sqlite3.Connection) -> None:
        self.path, self._execute = path, connection.execute
        self.version: int = self._execute("PRAGMA user_version").fetchone()[0]
        self._check()
        self.last_reset = self._last_id("resets")
        self.last_id = max(self.last_reset, *map(self._last_id, schema.RECORD_OF))
        settings = list(self._records("settings", "ORDER BY id"))
        self._inherited = [pair for pair in settings if pair[0] < self.last_reset][-1:]
        self.planar = settings[-1][1].planar if settings else None
        """As the last run had it."""

    def verify(self) -> None:
        """Read the whole file, and refuse it if SQLite finds it damaged."""
        if (verdict := self._execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
            raise schema.damaged(self.path, ascii(verdict.splitlines()[-1][:100]))

    def is_blank(self) -> bool:
        """Whether no measurement has come since the last reset."""
        tables = "edges", "position_edges", "priors", "gravity", "frames", "keyframes"
        return all(self._last_id(table) <= self.last_reset for table in tables)

    def names_keyframes_of(self, robot: str) -> bool:
        """Whether any record may do so. It is quick beside reading them."""
        pattern = f"{glob.escape(robot)}/[0-9]*" if robot else "[0-9]*"
        queries = (
            f"SELECT 1 FROM {table} WHERE {column} GLOB ?"
            for table in schema.RECORD_OF
            for column in schema.columns(table, self.version).keys() & {"source", "target", "frame"}
        )
        return any(self._execute(query, (pattern,)).fetchone() for query in queries)

    def records(self, after: int = 0, until: int = _LAST_ID) -> Iterator[Numbered]:
        """Of the records since the last reset, those in a range of ids, in order."""
        if not after:
            yield from self._inherited
        after = max(after, self.last_reset)
        clause = "WHERE id > ? AND id <= ? ORDER BY id"
        tables = (self._records(table, clause, after, until) for table in schema.RECORD_OF)
        yield from heapq.merge(*tables, key=itemgetter(0))

    def checkpoint(self) -> Checkpoint | None:
        """The last solution that was stored, if that was since the last reset."""
        last_id = max((row[0] for row in self._rows("judged")), default=0)
        if last_id <= self.last_reset:
            return None
        rejections = [
            Rejection(row[0], row[1], row[2], row[3:]) for row in self._rows("rejections")
        ]
        return Checkpoint(last_id, rejections, next(map(_poses, self._rows("poses")), None))

    def anchors(self) -> list[Anchor]:
        return [Anchor(row[0], row[1], row[2:]) for row in self._rows("anchors")]

    def handover(self) -> Handover:
        def since_reset(table: str, clause: str = "ORDER BY id", *values: object) -> list[Any]:
            found = self._records(table, f"WHERE id > ? {clause}", self.last_reset, *values)
            return [record for _, record in found]

        numbering, origins = self.numbering(), since_reset("origins")
        newest = f"AND robot = ? ORDER BY id DESC LIMIT {_KEYFRAMES_HANDED_OVER}"
        keyframes = {robot: since_reset("keyframes", newest, robot)[::-1] for robot in numbering}
        return Handover(
            numbering,
            {robot: last for robot, last in keyframes.items() if last},
            origins[-1] if origins else None,
            dict(since_reset("notes")),
        )

    def numbering(self) -> dict[str, tuple[int, int]]:
        """Each robot's highest keyframe number and segment, resets notwithstanding."""
        query = "SELECT robot, max(number), max(segment) FROM keyframes GROUP BY robot"
        found = {robot: (number, segment) for robot, number, segment in self._execute(query)}
        for counts in found.values():
            if not all(isinstance(count, int) and 0 <= count < _LAST_ID for count in counts):
                raise schema.damaged(self.path, f"keyframes are numbered {counts!a:.100}")
        return found

    def _check(self) -> None:
        schema.check_version(self.path, self.version)
        query = "SELECT name FROM sqlite_master WHERE type = 'table'"
        present = {name for (name,) in self._execute(query)}
        for table in (*schema.RECORD_OF, "resets", "judged", "rejections", "poses", "anchors"):
            if table not in present and schema.columns(table, self.version):
                raise schema.damaged(self.path, f"it has no table {table}")

    def _last_id(self, table: str) -> int:
        if not schema.columns(table, self.version):
            return 0
        last = self._execute(f"SELECT coalesce(max(id), 0) FROM {table}").fetchone()[0]
        if not (isinstance(last, int) and last < _LAST_ID):
            raise schema.damaged(self.path, f"{table} has the id {last!a:.40}")
        return last

    def _rows(self, table: str, clause: str = "", *values: object) -> Iterator[Row]:
        """Rows as today's version has them: what an older file lacks is empty or NULL."""
        columns, present = schema.columns(table), schema.columns(table, self.version)
        if not present:
            return
        selected = ", ".join(name if name in present else "NULL" for name in columns)
        sound = set()  # SQLite lets any column hold any type, so each mix of types is checked once.
        for row in self._execute(f"SELECT {selected} FROM {table} {clause}", values):
            if (types := tuple(map(type, row))) not in sound:
                for (name, allowed), value in zip(columns.items(), row, strict=True):
                    if type(value) not in allowed:
                        raise schema.damaged(self.path, f"{table}.{name} holds {value!a:.40}")
                sound.add(types)
            yield row

    def _records(self, table: str, clause: str, *values: object) -> Iterator[tuple[int, Any]]:
        record_of = schema.RECORD_OF[table]
        for row in self._rows(table, clause, *values):
            try:
                yield row[0], record_of(row[1:])
            except ValueError as error:
                raise schema.damaged(self.path, f"record {row[0]}: {error}") from None


def _poses(row: Row) -> Poses | None:
    """None if they are damaged, as they can be found again."""
    with suppress(ValueError, TypeError), np.errstate(all="ignore"):
        frames = list(map(str, json.loads(row[0])))
        poses = np.frombuffer(row[1], "<f8").reshape(len(frames), 7)
        unit = np.abs(np.linalg.norm(poses[:, 3:], axis=1) - 1) < 1e-6
        if unit.all() and (np.abs(poses) < _FARTHEST).all():
            return Poses(frames, poses, row[2])
    return None
