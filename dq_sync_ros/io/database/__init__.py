"""The node's database: an SQLite file with every record that changed its graph, in order.

This module reads one as a graph file. docs/storage.md describes the format.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dq_sync_ros import Edges, Synchronizer
from dq_sync_ros.io import names
from dq_sync_ros.io.builder import Options
from dq_sync_ros.io.database import replay, schema
from dq_sync_ros.io.database.recording import Recording, opened
from dq_sync_ros.io.graph import PoseGraph, Prior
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
        sync = Synchronizer(planar=bool(recording.planar), trust_odometry=False)
        replay.load(recording, sync, times.take)
        warnings = _warnings(recording)
    frames, edges, path = list(sync.snapshot().frames), sync.edges(), str(source.path)
    rows, priors = np.flatnonzero(edges.source >= 0), np.flatnonzero(edges.source < 0).tolist()
    sources, targets = (
        [frames[end] for end in ends[rows].tolist()] for ends in (edges.source, edges.target)
    )
    return PoseGraph(
        sources=sources,
        targets=targets,
        xyz=edges.xyz[rows],
        xyzw=edges.xyzw[rows],
        information=edges.information[rows],
        stamps=[edges.stamps[row] for row in rows.tolist()],
        trusted=_trust(sync, edges, rows.tolist(), frames),
        origins=[(path, None)] * len(rows),
        frames=frames,
        priors=[_prior(edges, row, frames, path) for row in priors],
        times=times.seconds,
        planar=sync.settings.planar,
        warnings=warnings,
    )


def _warnings(recording: Recording) -> list[str]:
    if not recording.last_reset:
        return []
    return [f"{recording.path}: skipped all before the reset with the id {recording.last_reset}"]


def _trust(
    sync: Synchronizer, edges: Edges, rows: list[int], frames: Sequence[str]
) -> list[bool | None]:
    """Each edge's `trusted` as it was stated, told by whether `trust_odometry` has a say."""
    sync.configure(trust_odometry=True)
    by_name = sync.edges().trusted

    def stated(row: int) -> bool | None:
        if edges.trusted[row] or by_name[row]:
            return bool(edges.trusted[row]) or None
        step = names.is_step(frames[edges.source[row]], frames[edges.target[row]])
        return False if step else None

    return list(map(stated, rows))


def _prior(edges: Edges, row: int, frames: Sequence[str], path: str) -> Prior:
    frame, xyz, stamp = frames[edges.target[row]], edges.xyz[row], edges.stamps[row]
    if edges.position_only[row]:
        information = edges.information[row, :3, :3]
        return Prior(frame, xyz, None, information, edges.offset[row], stamp, origin=(path, None))
    return Prior(
        frame, xyz, edges.xyzw[row], edges.information[row], None, stamp, origin=(path, None)
    )
