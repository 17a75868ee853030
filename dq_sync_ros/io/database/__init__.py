"""The node's database: an SQLite file with every record that changed its graph, in order.

This module reads one as a graph file. docs/storage.md describes the format.
"""

from __future__ import annotations

from dataclasses import replace

from dq_sync_ros import Synchronizer
from dq_sync_ros.io.builder import Options
from dq_sync_ros.io.database import replay, schema
from dq_sync_ros.io.database.recording import Recording, opened
from dq_sync_ros.io.graph import PoseGraph, graph_of
from dq_sync_ros.io.source import Source
from dq_sync_ros.records import KeyframeTimes

NAME = "dq_sync's database"


def recognises(source: Source) -> bool:
    return source.head.startswith(schema.MAGIC)


def read(source: Source, options: Options) -> PoseGraph:
    """The graph since the last reset, less what was removed or replaced."""
    schema.check_header(source.path, source.head)
    if not source.path.is_file():
        raise source.error("a database cannot be read from a pipe; name the file itself")
    times = KeyframeTimes()
    with opened(source.path) as recording:
        sync = Synchronizer(planar=bool(recording.planar))
        replay.load(recording, sync, times.take)
        warnings = _warnings(recording)
    return replace(graph_of(sync, str(source.path), times.seconds), warnings=warnings)


def _warnings(recording: Recording) -> list[str]:
    if not recording.last_reset:
        return []
    return [f"{recording.path}: skipped all before the reset with the id {recording.last_reset}"]
