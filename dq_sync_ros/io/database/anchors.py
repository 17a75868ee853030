"""The few poses that map -> odom rests on, to show again before a large graph has been read."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from dq_sync_ros import Snapshot, Synchronizer
from dq_sync_ros.core.algebra import se3

_UNNOTICED = 1e-3  # metres and radians


class Anchor(NamedTuple):
    """The pose of a frame as the node last showed it: in the map, or in the frame `root`."""

    frame: str
    root: str | None
    pose: tuple[float, ...]


def anchors_of(snapshot: Snapshot, frames: Iterable[str]) -> list[Anchor]:
    """Those of some frames, after that of the map's first frame."""
    rows = [snapshot.index(name) for name in frames if name in snapshot]
    return [
        Anchor(
            snapshot.frames[row],
            None if snapshot.in_map[row] else snapshot.frames[snapshot.root[row]],
            (*snapshot.xyz[row].tolist(), *snapshot.xyzw[row].tolist()),
        )
        for row in dict.fromkeys([int(snapshot.in_map.argmax()), *rows] if rows else [])
    ]


def agree(anchors: Sequence[Anchor], others: Sequence[Anchor]) -> bool:
    """Whether no robot would notice the change from the ones to the others."""
    if not anchors or [anchor[:2] for anchor in anchors] != [other[:2] for other in others]:
        return False
    poses = (np.array([anchor.pose for anchor in each]) for each in (anchors, others))
    return bool(np.abs(se3.log(se3.between(*poses))).max() < _UNNOTICED)


def snapshot_of(anchors: Iterable[Anchor]) -> Snapshot:
    """One with just the anchors' frames and their roots. Raises InputError."""
    sync = Synchronizer(robust=False)
    for frame, root, pose in anchors:
        if root is None:
            sync.add_prior(frame, pose[:3], pose[3:])
        elif root == frame:
            sync.add_frame(frame)
        else:
            sync.add_edge(root, frame, pose[:3], pose[3:])
    sync.update()
    return sync.snapshot()
