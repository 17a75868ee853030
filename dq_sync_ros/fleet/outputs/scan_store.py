"""Point clouds as arrays: filtering, and the store of all scans."""

from __future__ import annotations

import threading
from collections.abc import Sequence

import numpy as np

from dq_sync_ros import Snapshot
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.fleet.config import Config
from dq_sync_ros.records import Record, Reset, Scan

_BITS = 21
# What a scan costs besides its points, counted in points.
_OVERHEAD = 30


def voxel_filter(points: np.ndarray, voxel: float) -> np.ndarray:
    """One of the (n, 3) points from each voxel."""
    # Cells two million voxels apart share a key, which at worst drops a point.
    cells = np.floor(points / voxel).astype(np.int64) & (1 << _BITS) - 1
    keys = cells[:, 0] << 2 * _BITS | cells[:, 1] << _BITS | cells[:, 2]
    return points[np.unique(keys, return_index=True)[1]]


class ScanStore:
    """Scans in their own frames, so that the map follows every correction. Thread-safe."""

    def __init__(self, config: Config) -> None:
        self.version = 0
        self.points = 0
        self._config = config
        self._lock = threading.Lock()
        self._scans: dict[tuple[str, str], np.ndarray] = {}
        self._random = np.random.default_rng(0)

    def __len__(self) -> int:
        return len(self._scans)

    def take(self, records: Sequence[Record]) -> None:
        with self._lock:
            for record in records:
                if isinstance(record, Scan):
                    self._store((record.frame, record.sensor), record.points)
                elif isinstance(record, Reset):
                    self._scans.clear()
                    self.points = 0
                    self.version += 1
            while self.points + _OVERHEAD * len(self) > self._config.cloud_max_points:
                self._thin()

    def merged(self, snapshot: Snapshot) -> np.ndarray:
        """The scans of the frames that are in the map, as one filtered cloud."""
        with self._lock:
            scans = list(self._scans.items())
        placed = [(snapshot.index(key[0]), points) for key, points in scans if key[0] in snapshot]
        placed = [(row, points) for row, points in placed if snapshot.in_map[row]]
        if not placed:
            return np.empty((0, 3))
        rotations = se3.rotation_matrix(snapshot.xyzw[[row for row, _ in placed]])
        parts = [
            points @ rotation.T + snapshot.xyz[row]
            for (row, points), rotation in zip(placed, rotations, strict=True)
        ]
        return voxel_filter(np.concatenate(parts), self._config.cloud_voxel)

    def _store(self, key: tuple[str, str], points: np.ndarray) -> None:
        self.points += len(points) - len(self._scans.pop(key, ()))
        if len(points):
            self._scans[key] = points
        self.version += 1

    def _thin(self) -> None:
        """Halve the larger scans. New ones, still whole, are thinned before the old again."""
        average = self.points / len(self)
        if average <= _OVERHEAD:
            for key in list(self._scans)[::2]:
                self._store(key, np.empty((0, 3)))
            return
        for key, points in self._scans.items():
            if len(points) >= average:
                kept = self._random.permutation(len(points))[: len(points) // 2]
                self._scans[key] = points[kept]
                self.points -= len(points) - len(kept)
        self.version += 1
