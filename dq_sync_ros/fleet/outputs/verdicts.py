"""Edges as an operator sees them: their kinds and names, and what a click on one means."""

from __future__ import annotations

from typing import cast

import numpy as np

from dq_sync_ros import Edges, InputError, Snapshot
from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.fleet.outputs.scene import Scene
from dq_sync_ros.records import Ruling

# Dots and labels are drawn above their edges, and a click lands on top of them.
_FLATTEN = np.array([1.0, 1.0, 0.25])
_RULINGS_REACH = 4


def is_odometry(snapshot: Snapshot, edges: Edges) -> Flags:
    source, target = edges.source, edges.target
    robot = snapshot.robot[target]
    same_robot = (source >= 0) & (robot >= 0) & (snapshot.robot[source] == robot)
    steps = same_robot & (edges.odometry | edges.trusted) & ~edges.position_only
    return steps & edges.accepted & (edges.ruling == 0)


def describe_edge(snapshot: Snapshot, edges: Edges, row: int, map_frame: str) -> str:
    source = edges.source[row]
    start = map_frame if source < 0 else snapshot.frames[source]
    return f"{start} -> {snapshot.frames[edges.target[row]]}"


def worst_rejected(edges: Edges, limit: int) -> Ints:
    rows = np.flatnonzero(~edges.accepted & ~edges.waiting)
    return rows[np.argsort(-edges.chi2[rows], kind="stable")[:limit]]


def rulings_for_click(scene: Scene, edges: Edges, point: Floats, reach: float) -> list[Ruling]:
    """Reverse the verdict on the nearest edge that is not odometry, or undo the ruling on it.

    Edges of one pair of frames share a line. Those with the same verdict are ruled on together.
    """
    snapshot = scene.snapshot
    rows = np.flatnonzero(scene.drawn(edges) & ~is_odometry(snapshot, edges))
    distances = _distances(scene.ends(edges, rows) * _FLATTEN, point * _FLATTEN)
    # A ruling has to be easy to undo, among other edges and by its label too.
    distances[edges.ruling[rows] != 0] /= _RULINGS_REACH
    if not (distances <= reach).any():
        raise InputError(f"no closure or prior is within {reach:.2g} m", "nothing clicked")
    rows = rows[distances <= distances.min() + 1e-6 * reach]
    best = rows[np.argmax(2 * (edges.ruling[rows] != 0) + edges.accepted[rows])]
    for column in (edges.source, edges.target, edges.ruling, edges.accepted):
        rows = rows[column[rows] == column[best]]
    source = None if edges.source[best] < 0 else snapshot.frames[edges.source[best]]
    accept = None if edges.ruling[best] else not edges.accepted[best]
    stamps = dict.fromkeys(cast("int | None", edges.stamps[row]) for row in rows)
    return [Ruling(source, snapshot.frames[edges.target[best]], accept, stamp) for stamp in stamps]


def _distances(segments: Floats, point: Floats) -> Floats:
    offset, along = point - segments[:, 0], segments[:, 1] - segments[:, 0]
    share = (offset * along).sum(axis=1) / np.maximum((along * along).sum(axis=1), 1e-18)
    return np.linalg.norm(offset - share.clip(0, 1)[:, None] * along, axis=1)
