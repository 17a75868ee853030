"""Selections from a snapshot that TF and the views share."""

from __future__ import annotations

import numpy as np

from dq_sync_ros import Snapshot
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.ros.conventions import root_frame


def poses_of(snapshot: Snapshot, rows: int | np.ndarray) -> Floats:
    return np.concatenate([snapshot.xyz[rows], snapshot.xyzw[rows]], axis=-1)


def frame_of(snapshot: Snapshot, row: int, map_frame: str) -> str:
    """The frame that a row's pose is given in."""
    return root_frame(map_frame, snapshot.frames[snapshot.root[row]], bool(snapshot.in_map[row]))


def newest_frames(snapshot: Snapshot, limit: int) -> np.ndarray:
    """The rows of at most `limit` frames: plain ones first, then each robot's newest keyframes."""
    if len(snapshot.frames) <= limit:
        return np.arange(len(snapshot.frames))
    plain = np.flatnonzero(snapshot.robot < 0)[:limit]
    room = limit - len(plain)
    if not room:
        return plain
    newest, ranks = [], []
    for robot in range(len(snapshot.robots)):
        rows = np.flatnonzero(snapshot.robot == robot)
        numbers = snapshot.number[rows]
        # Nearly always in order already, which a stable sort sees at once.
        newest.append(rows[np.argsort(numbers, kind="stable")[: -room - 1 : -1]])
        ranks.append(np.arange(len(newest[-1])))
    chosen = np.concatenate(newest)[np.argsort(np.concatenate(ranks), kind="stable")[:room]]
    return np.sort(np.concatenate([plain, chosen]))


def path_rows(snapshot: Snapshot, robot: int) -> np.ndarray:
    """A robot's keyframes in order: those in the map or, if none is, those with its newest."""
    rows = np.flatnonzero(snapshot.robot == robot)
    rows = rows[np.argsort(snapshot.number[rows], kind="stable")]
    in_map = snapshot.in_map[rows]
    if in_map.any() or not len(rows):
        return rows[in_map]
    return rows[snapshot.root[rows] == snapshot.root[rows[-1]]]
