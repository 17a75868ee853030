"""Every edge and prior as it was measured, and the rules that tell when two are the same."""

from __future__ import annotations

from collections import deque
from collections.abc import Hashable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dq_sync_ros.core import _kernels
from dq_sync_ros.core.arrays import Flags, Floats, Ints, Table, where
from dq_sync_ros.core.checks import Stamp

_FUSED_REMEMBERED = 4096  # measurements that are still known as repeats after they were fused


class Batch(NamedTuple):
    """Checked measurements. Each array has a row for each of them, or broadcasts to that."""

    source: list[int]
    target: list[int]
    pose: Floats
    information: Floats
    noise_given: bool
    stamps: list[Stamp]
    trust: Ints | int = 0
    offset: Floats | None = None  # given for position priors alone


class Measurements(Table):
    """Rows in order of arrival. A removed row stays, marked, until `compact`."""

    COLUMNS: ClassVar[dict[str, tuple[Any, tuple[int, ...]]]] = {
        "source": (np.intc, ()),  # WORLD for a prior
        "target": (np.intc, ()),
        "pose": (np.float64, (7,)),
        "information": (np.float64, (6, 6)),
        "position_only": (bool, ()),
        "offset": (np.float64, (3,)),  # the point of the target that a position prior locates
        "stamp": (object, ()),
        "odometry": (bool, ()),
        "trust": (np.int8, ()),  # as `checks.trust` gives it
        "count": (np.int64, ()),  # measurements fused in the row, or 0 once it is removed
        "digest": (np.uint64, ()),  # a hash of the frames and the value
        "weight": (np.float64, ()),  # the one number by which DQGPM weighs it
        "planar": (bool, ()),
    }
    source: Ints
    target: Ints
    pose: Floats
    information: Floats
    position_only: Flags
    offset: Floats
    stamp: Ints
    odometry: Flags
    trust: Ints
    count: Ints
    digest: Ints
    weight: Floats
    planar: Flags

    def __init__(self) -> None:
        super().__init__()
        self.removed = 0
        self._row_of: dict[Hashable, int] = {}
        self._fused: dict[Hashable, int] = {}  # identity: digest
        self._fused_order: deque[Hashable] = deque()

    @property
    def dof(self) -> int:
        """3 if every measurement lies in the plane, else 6."""
        return 3 if self.planar[: self.size].all() else 6

    def alive(self) -> Ints:
        return where(self.count[: self.size] > 0)

    def trusted(self, rows: Ints | slice, trust_odometry: bool) -> Flags:
        if not trust_odometry:
            return self.trust[rows] > 0
        return self.trust[rows] + self.odometry[rows] > 0

    def add(self, batch: Batch, odometry: list[bool], count: int = 1) -> Ints:
        """Store what is new in a batch, removing what that replaces. Returns the new rows."""
        first = self.size
        new = slice(first, first + len(batch.source))
        self.reserve(new.stop)
        self.source[new], self.target[new], self.stamp[new] = (
            batch.source,
            batch.target,
            batch.stamps,
        )
        self.pose[new], self.information[new] = batch.pose, batch.information
        self.position_only[new] = batch.offset is not None
        self.offset[new] = 0 if batch.offset is None else batch.offset
        self.odometry[new], self.trust[new] = odometry, batch.trust
        self.count[new] = count
        _kernels.describe(self, new.start, new.stop, batch.noise_given)

        digests = self.digest[new].tolist()
        keys = _identities(batch.source, batch.target, batch.stamps, digests)
        rows = dict(zip(keys, range(new.start, new.stop), strict=True))  # the last of equals counts
        for key in [key for key in rows if key in self._row_of or key in self._fused]:
            old = self._row_of.get(key)
            if digests[rows[key] - first] == (
                self._fused[key] if old is None else self.digest[old]
            ):
                del rows[key]
            elif old is not None:
                self.remove(np.array([old]))
        if len(rows) == len(keys):
            self.size = new.stop
        else:
            self.keep(np.array(list(rows.values()), int), first)
            rows = dict(zip(rows, range(first, self.size), strict=True))
        self._row_of.update(rows)
        return np.arange(first, self.size, dtype=np.intc)

    def components(self, rows: Ints, frames: int) -> tuple[Ints, int]:
        """Each frame's root in the graph of `rows`, and the most edges to a root."""
        root, ring = np.empty((2, frames), np.intc)
        return root, _kernels.spanning_forest(self, rows, np.empty((frames, 7)), root, ring)

    def find(self, source: int, target: int, stamp: Stamp) -> Ints:
        """The rows between two frames, either way round: all, or those with one stamp."""
        if stamp is not None:
            keys = (source, target, stamp), (target, source, stamp)
            return np.array([self._row_of[key] for key in keys if key in self._row_of], np.intc)
        i, j = self.source[: self.size], self.target[: self.size]
        pair = ((i == source) & (j == target)) | ((i == target) & (j == source))
        return where(pair & (self.count[: self.size] > 0))

    def remove(self, rows: Ints, fused: bool = False) -> None:
        """Mark rows as removed. Those that were `fused` into another still count as repeats."""
        if not fused and (self.count[rows] > 1).any():
            self._fused.clear()
            self._fused_order.clear()
        for key, digest in zip(self._keys(rows), self.digest[rows].tolist(), strict=True):
            del self._row_of[key]
            if fused:
                if key not in self._fused:
                    self._fused_order.append(key)
                self._fused[key] = digest
        while len(self._fused_order) > _FUSED_REMEMBERED:
            del self._fused[self._fused_order.popleft()]
        self.count[rows] = 0
        self.removed += len(rows)

    def compact(self) -> Ints:
        """Drop the removed rows. Returns each old row's new number, or -1."""
        alive, renumbered = self.alive(), np.full(self.size, -1, np.intc)
        renumbered[alive] = np.arange(len(alive))
        self.keep(alive)
        self._row_of = {key: row for row, key in enumerate(self._keys(slice(self.size)))}
        self.removed = 0
        return renumbered

    def _keys(self, rows: Ints | slice) -> list[Hashable]:
        columns = self.source, self.target, self.stamp, self.digest
        return _identities(*(column[rows].tolist() for column in columns))


def _identities(
    sources: list[int], targets: list[int], stamps: list[Stamp], digests: list[int]
) -> list[Hashable]:
    """A measurement is known by its frames and stamp or, if it has no stamp, by its value."""
    return [
        digest if stamp is None else (source, target, stamp)
        for source, target, stamp, digest in zip(sources, targets, stamps, digests, strict=True)
    ]
