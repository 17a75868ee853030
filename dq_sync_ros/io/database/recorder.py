"""Writing a database. What has been written when a call returns outlives the process."""

from __future__ import annotations

import fcntl
import json
import os
import sqlite3
import stat
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import chain
from pathlib import Path

from dq_sync_ros.errors import FileError
from dq_sync_ros.io.database import schema
from dq_sync_ros.io.database.anchors import Anchor
from dq_sync_ros.io.database.checkpoint import Checkpoint
from dq_sync_ros.io.database.recording import Recording, connect, explained
from dq_sync_ros.io.database.schema import Row
from dq_sync_ros.records import Record

# Every statement gives up the interpreter's lock, and a busy node is slow to hand it back.
_ROWS_AT_ONCE = 256
_LOG_BYTES = 2**26  # to which SQLite's log shrinks again after a burst


class Recorder:
    """The one writer of a file, which is created if it is missing or empty.

    An existing database is only claimed at first. It stays as it is until `continue_after`.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.last_id = self._last_reset = 0
        self._connection: sqlite3.Connection | None = None
        with ExitStack() as undo, explained(path, "write"):
            # It stays open: closing any descriptor of the file would drop SQLite's locks on it.
            self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            undo.callback(os.close, self._descriptor)
            self._claim()
            self._create_if_empty()
            undo.pop_all()

    @property
    def is_deleted(self) -> bool:
        return not os.fstat(self._descriptor).st_nlink

    def continue_after(self, recording: Recording) -> None:
        """Start to write, once the file has been read and closed. An old one is migrated."""
        self.last_id, self._last_reset = recording.last_id, recording.last_reset
        with explained(self.path, "write"):
            self._connection = connection = connect(self.path, "mode=rw")
            # Readers do not hold up a write-ahead log, and a commit does not wait for the disk.
            connection.execute("PRAGMA journal_mode = WAL")
            connection.execute("PRAGMA synchronous = NORMAL")
            connection.execute(f"PRAGMA journal_size_limit = {_LOG_BYTES}")
            if recording.version < schema.VERSION:
                with connection:  # In the log, half a migration is none, to a mere reader too.
                    connection.executescript(schema.migration(recording.version))
        with self._transaction() as connection:
            # Rows may have been deleted by hand, and their ids must not pass for judged.
            connection.execute("UPDATE judged SET last_id = min(last_id, ?)", (self.last_id,))
        connection.execute("PRAGMA busy_timeout = 100")

    def append(self, records: Iterable[Record]) -> None:
        """All of the records or, with a FileError, none."""
        tables = defaultdict[str, list[Row]](list)
        scans: dict[Row, Row] = {}
        last_id, last_reset = self.last_id, self._last_reset
        for table, row in chain.from_iterable(map(schema.rows_of, records)):
            last_id += 1
            if table == "scans":
                scans[row[0], row[1], last_reset] = (last_id, *row)
            else:
                tables[table].append((last_id, *row))
                last_reset = last_id if table == "resets" else last_reset
        tables["scans"] = list(scans.values())
        with self._transaction() as connection:
            # A fixed lidar would fill the disk with scans that have been replaced.
            replaced = "DELETE FROM scans WHERE frame = ? AND sensor = ? AND id > ?"
            connection.executemany(replaced, list(scans))
            if last_reset != self._last_reset:
                connection.execute("DELETE FROM anchors")
            for table, rows in tables.items():
                _insert(connection, table, rows)
        self.last_id, self._last_reset = last_id, last_reset

    def set_checkpoint(self, checkpoint: Checkpoint) -> None:
        last_id, rejections, solved = checkpoint
        poses: list[Row] = []
        if solved is not None:
            names = json.dumps(list(solved.frames), separators=(",", ":"))
            poses = [(names, solved.poses.astype("<f8").tobytes(), solved.chi2)]
        self._replace(
            judged=[(last_id,)],
            rejections=[(*row[:3], *row.pose) for row in rejections],
            poses=poses,
        )

    def set_anchors(self, anchors: Sequence[Anchor]) -> None:
        self._replace(anchors=[(*anchor[:2], *anchor.pose) for anchor in anchors])

    def close(self) -> None:
        if self._connection is not None:
            with suppress(sqlite3.Error):  # Leaves a single file, unless someone is reading it.
                self._connection.execute("PRAGMA journal_mode = DELETE")
            self._connection.close()
        os.close(self._descriptor)

    def _replace(self, **tables: Sequence[Row]) -> None:
        with self._transaction() as connection:
            for table, rows in tables.items():
                connection.execute(f"DELETE FROM {table}")
                _insert(connection, table, rows)

    def _claim(self) -> None:
        if not stat.S_ISREG(os.fstat(self._descriptor).st_mode):
            raise FileError(f"cannot write {self.path}: a database has to be an ordinary file")
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            cause = "the database is locked by another node, which records to it"
            raise FileError(f"cannot write {self.path}: {cause}") from None
        real = self.path.resolve()
        if head := os.pread(self._descriptor, schema.HEADER_SIZE, 0):
            schema.check_header(self.path, head)
        elif os.path.exists(log := f"{real}-wal") and os.path.getsize(log):
            cause = f"{log} holds records of an earlier file of that name; move or delete it"
            raise FileError(f"cannot write {self.path}: {cause}")
        if os.path.exists(f"{real}-journal"):  # A writer died. Any read finishes its rollback.
            with closing(connect(self.path, "mode=rw")) as connection:
                connection.execute("PRAGMA user_version")

    def _create_if_empty(self) -> None:
        if not os.fstat(self._descriptor).st_size:
            with closing(connect(self.path, "mode=rw")) as connection:
                connection.executescript(schema.migration(0))

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        assert self._connection is not None
        with explained(self.path, "write"), self._connection as connection:
            connection.execute("BEGIN IMMEDIATE")
            yield connection


def _insert(connection: sqlite3.Connection, table: str, rows: Sequence[Row]) -> None:
    columns = schema.columns(table)
    statement = f"INSERT INTO {table} ({', '.join(columns)}) VALUES "
    blanks = f"({','.join('?' * len(columns))})"
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        part = rows[start : start + _ROWS_AT_ONCE]
        connection.execute(statement + ",".join([blanks] * len(part)), list(chain(*part)))
