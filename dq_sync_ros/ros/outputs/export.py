"""The graph and its trajectories, written to a folder that appears whole or not at all."""

from __future__ import annotations

import threading
import time
from concurrent.futures import Future
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dq_sync_ros import Edges, FileError, Snapshot, Synchronizer, io
from dq_sync_ros.core.results import Gravity
from dq_sync_ros.fleet.fleet import Fleet
from dq_sync_ros.fleet.outputs.selection import path_rows
from dq_sync_ros.io import trajectory
from dq_sync_ros.io.output import new_folder
from dq_sync_ros.ros.middleware.launching import home_folder


class _Map(NamedTuple):
    snapshot: Snapshot
    edges: Edges
    gravity: Gravity
    times: dict[str, float]


class MapFolders:
    """The worker only takes a copy. A thread for each export writes it."""

    def __init__(self, fleet: Fleet) -> None:
        config, self._times = fleet.config, fleet.times
        self._planar, self._worker = config.planar, fleet.worker
        self._parent = Path(config.export_folder or home_folder())
        if config.database and not config.export_folder:
            self._parent = Path(config.database).parent
        self._running = threading.Lock()

    def start(self) -> Future[Path]:
        """Export all that is queued now. The result is the new folder."""
        done: Future[Path] = Future()
        if self._running.acquire(blocking=False):
            copy = self._worker.ask_refined(self._copy)
            threading.Thread(
                target=self._run, args=(copy, done), name="export", daemon=True
            ).start()
        else:
            done.set_exception(FileError("another export is being written"))
        return done

    def _copy(self, sync: Synchronizer) -> _Map:
        return _Map(sync.snapshot(), sync.edges(), sync.gravity(), dict(self._times.seconds))

    def _run(self, copy: Future[_Map], done: Future[Path]) -> None:
        try:
            with new_folder(self._parent / time.strftime("export-%Y%m%d-%H%M%S")) as folder:
                self._write(folder.draft, copy.result())
        except Exception as error:
            self._running.release()
            done.set_exception(error)
        else:
            self._running.release()
            done.set_result(folder.path)

    def _write(self, folder: Path, copy: _Map) -> None:
        snapshot, edges, gravity, times = copy
        if not snapshot.frames:
            raise FileError("the graph is empty")
        io.write_g2o(folder / "graph.g2o", snapshot, edges, planar=self._planar, gravity=gravity)
        # One file is in one frame of reference, so it holds what the robot's path shows.
        stems = trajectory.file_stems(snapshot.robots)
        parts = {stem: path_rows(snapshot, robot) for robot, stem in enumerate(stems)}
        for stem, rows in (parts or {"frames": np.flatnonzero(snapshot.in_map)}).items():
            stamps = trajectory.stamps_of(rows, snapshot, times)
            io.write_tum(folder / f"{stem}.tum", stamps, snapshot.xyz[rows], snapshot.xyzw[rows])
