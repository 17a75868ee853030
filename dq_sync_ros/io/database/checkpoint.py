"""What a database keeps of the solution, so that a node need not find it again."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dq_sync_ros import Edges, Synchronizer
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.graph.checks import Stamp

# A fused row's measurements fit less well than it does, and are inliers all the same.
_CHI2_MARGIN, _LEAST_CHI2 = 2.0, 30.0


class Rejection(NamedTuple):
    """What the solution does not rest on: an edge, a prior with no `source`, or gravity.

    That has its frame at both ends, and its `up` as the position.
    """

    source: str | None
    target: str
    stamp: Stamp
    pose: tuple[float, ...]


class Poses(NamedTuple):
    frames: Sequence[str]
    poses: Floats
    """(n, 7), each in the map or in the root of its component."""
    chi2: float
    """The largest of any accepted measurement that is not trusted."""

    def of(self, frames: Sequence[str]) -> Floats | None:
        """None unless all are known."""
        known = {name: row for row, name in enumerate(self.frames)}
        rows = [known.get(name, -1) for name in frames]
        return None if -1 in rows else self.poses[rows]


class Checkpoint(NamedTuple):
    """The solution of the records up to `last_id`. Version 1 kept no poses."""

    last_id: int
    rejections: Sequence[Rejection]
    poses: Poses | None = None

    @classmethod
    def of(cls, sync: Synchronizer, last_id: int) -> Checkpoint:
        edges, snapshot = sync.edges(), sync.snapshot()
        worst = float(edges.chi2[edges.accepted & ~edges.trusted].max(initial=0))
        poses = Poses(snapshot.frames, np.hstack([snapshot.xyz, snapshot.xyzw]), worst)
        rejections = [
            rejection
            for table in _tables(sync, edges)
            for rejection in table.named(snapshot.frames, np.flatnonzero(~table.accepted))
        ]
        return cls(last_id, rejections, poses)

    def warm_start(self, sync: Synchronizer) -> None:
        """Give these verdicts and poses to a Synchronizer that has just been given the records."""
        frames = sync.snapshot().frames
        accepted, gravity = (self._unlisted(table, frames) for table in _tables(sync, sync.edges()))
        poses = self.poses.of(frames) if self.poses else None
        sync._warm_start(accepted, poses, gravity)
        if self.poses and poses is not None:
            # Outliers that had been fused or dropped are not listed. The poses give them away.
            edges, limit = sync.edges(), max(_CHI2_MARGIN * self.poses.chi2, _LEAST_CHI2)
            if (outliers := edges.accepted & ~edges.trusted & (edges.chi2 > limit)).any():
                sync._warm_start(accepted & ~outliers, poses, gravity)

    def _unlisted(self, table: _Table, frames: Sequence[str]) -> Flags:
        listed = defaultdict[tuple, list](list)
        for rejection in self.rejections:
            listed[rejection[:3]].append(rejection.pose)
        targets = [frames.index(key[1]) for key in listed if key[1] in frames]
        rows = np.flatnonzero(np.isin(table.target, targets))
        unlisted = np.ones(len(table.target), bool)
        for row, measured in zip(rows, table.named(frames, rows), strict=True):
            if poses := listed.get(measured[:3]):
                # A measurement with no stamp is known by its value.
                nearest = np.abs(np.subtract(poses, measured.pose)).max(axis=1).min()
                unlisted[row] = measured.stamp is None and nearest > 1e-12
        return unlisted


class _Table(NamedTuple):
    """The edges and priors, or the gravity measurements, in the terms of a `Rejection`."""

    source: Ints
    target: Ints
    stamps: list[Stamp]
    xyz: Floats
    xyzw: Floats
    accepted: Flags

    def named(self, frames: Sequence[str], rows: Ints) -> list[Rejection]:
        poses = np.hstack([self.xyz[rows], self.xyzw[rows]]).tolist()
        ends = self.source[rows].tolist(), self.target[rows].tolist()
        return [
            Rejection(frames[i] if i >= 0 else None, frames[j], self.stamps[row], tuple(pose))
            for row, i, j, pose in zip(rows.tolist(), *ends, poses, strict=True)
        ]


def _tables(sync: Synchronizer, edges: Edges) -> tuple[_Table, _Table]:
    up = sync.gravity()
    unturned = np.broadcast_to(se3.IDENTITY[3:], (len(up), 4))
    return (
        _Table(edges.source, edges.target, edges.stamps, edges.xyz, edges.xyzw, edges.accepted),
        _Table(up.frame, up.frame, up.stamps, up.up, unturned, up.accepted),
    )
