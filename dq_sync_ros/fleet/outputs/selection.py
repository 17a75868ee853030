"""Selections from a snapshot that TF and the views share."""

from __future__ import annotations

import numpy as np

from dq_sync_ros import Snapshot
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.fleet.transforms import root_frame


def poses_of(snapshot: Snapshot, rows: int | np.ndarray) -> Floats:
    return np.concatenate([snapshot.xyz[rows], snapshot.xyzw[rows]], axis=-1)


def frame_of(snapshot: Snapshot, row: int, map_frame: str) -> str:
    """The frame that a row's pose is given in."""
    return root_frame(map_frame, snapshot.frames[snapshot.root[row]], bool(snapshot.in_map[row]))


def newest_frames(snapshot: Snapshot, rows: np.ndarray, limit: int) -> np.ndarray:
    """At most `limit` of the rows: plain frames first, then each robot's newest keyframes.

    A row that is left out stays out as frames are added, so it need not be offered again.
    """
    if len(rows) <= limit:
        return rows
    rows = rows[np.lexsort((-snapshot.number[rows], snapshot.robot[rows]))]
    robot = snapshot.robot[rows]
    age = np.where(robot < 0, -1, np.arange(len(rows)) - np.searchsorted(robot, robot))
    return np.sort(rows[np.argsort(age, kind="stable")[:limit]])


def path_rows(snapshot: Snapshot, robot: int) -> np.ndarray:
    """A robot's keyframes in order: those in the map or, if none is, those with its newest."""
    rows = np.flatnonzero(snapshot.robot == robot)
    rows = rows[np.argsort(snapshot.number[rows], kind="stable")]
    in_map = snapshot.in_map[rows]
    if in_map.any() or not len(rows):
        return rows[in_map]
    return rows[snapshot.root[rows] == snapshot.root[rows[-1]]]
