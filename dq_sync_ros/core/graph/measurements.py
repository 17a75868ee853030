"""Every edge and prior as it was measured, and the rules that tell when two are the same."""

from __future__ import annotations

from collections import OrderedDict
from operator import ne
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Floats, Ints, Table, where
from dq_sync_ros.core.graph.checks import Stamp
from dq_sync_ros.core.graph.frames import Frames
from dq_sync_ros.core.kernels import _kernels

_FUSED_REMEMBERED = 4096  # measurements that are still known as repeats after they were fused


class Batch(NamedTuple):
    """Checked measurements. Each array has a row for each of them, or broadcasts to that."""

    source: Ints
    target: Ints
    pose: Floats
    information: Floats
    noise_given: bool
    stamps: list[Stamp]
    trust: Ints | int = 0
    position_only: Flags | bool = False
    offset: Floats | float = 0.0
    gravity: bool = False


class Measurements(Table):
    """Rows in order of arrival. A removed row stays, marked, until `compact`."""

    COLUMNS: ClassVar[dict[str, tuple[Any, tuple[int, ...]]]] = {
        "source": (np.intc, ()),  # WORLD for a prior, and for gravity
        "target": (np.intc, ()),
        "pose": (np.float64, (7,)),
        "information": (np.float64, (6, 6)),
        "position_only": (bool, ()),
        "offset": (np.float64, (3,)),  # the point of the target that a position-only row locates
        "gravity": (bool, ()),  # the row's pose is then a rotation that takes the measured up to z
        "stamp": (object, ()),
        "odometry": (bool, ()),
        "trust": (np.int8, ()),  # as `checks.trust` gives it
        "ruling": (np.int8, ()),  # an operator's: 1 to accept, -1 to reject, or 0
        "count": (np.int64, ()),  # measurements fused in the row, or 0 once it is removed
        "digest": (np.uint64, ()),  # a hash of the frames and the value
        "identity": (np.uint64, ()),  # a hash of the frames and the stamp, or else the digest
        "slot": (np.intc, ()),  # its place in the hash table
        "weight": (np.float64, ()),  # the one number by which DQGPM weighs it
        "planar": (bool, ()),
        "gain": (np.float64, ()),  # rejection's factor on `information` and `weight`
    }
    source: Ints
    target: Ints
    pose: Floats
    information: Floats
    position_only: Flags
    offset: Floats
    gravity: Flags
    stamp: Ints
    odometry: Flags
    trust: Ints
    ruling: Ints
    count: Ints
    digest: Ints
    identity: Ints
    slot: Ints
    weight: Floats
    planar: Flags
    gain: Floats

    def __init__(self, frames: Frames) -> None:
        super().__init__()
        self.removed = 0
        self.dof = 3  # while every measurement lies in the plane, and otherwise 6
        self._frames = frames
        self._slots = np.full(16, -1, np.intc)  # a hash table of rows, by identity
        self._fused: OrderedDict[int, int] = OrderedDict()  # identity: digest

    def alive(self) -> Ints:
        return where(self.count[: self.size] > 0)

    def usable(self) -> Ints:
        """The rows that are neither removed nor rejected by an operator."""
        return where((self.count[: self.size] > 0) & (self.ruling[: self.size] >= 0))

    def trusted(self, rows: Ints | slice, trust_odometry: bool) -> Flags:
        stated = self.trust[rows] + 3 * self.ruling[rows]
        return (stated + self.odometry[rows] if trust_odometry else stated) > 0

    def rank(self, rows: Ints | slice, dof: int) -> Ints:
        """How many of the `dof` numbers of each row's residual are not always zero."""
        position, gravity = (2, 0) if dof == 3 else (3, 2)
        return np.select([self.position_only[rows], self.gravity[rows]], [position, gravity], dof)

    def up(self, rows: Ints) -> Floats:
        """What rows of gravity measured: the map's z on their frames' axes."""
        return se3.rotate(se3.conjugate_quaternion(self.pose[rows, 3:]), (0.0, 0.0, 1.0))

    def add(self, batch: Batch, count: int = 1) -> tuple[Ints, Flags]:
        """Store what is new in a batch, removing what that replaces.

        Returns the new rows, and which of the batch's they are.
        """
        first, last = self.size, self.size + len(batch.source)
        self.reserve(last)
        if 2 * last > len(self._slots):
            self._rehash(last)
        new = slice(first, last)
        self.source[new], self.target[new] = batch.source, batch.target
        self.pose[new], self.information[new] = batch.pose, batch.information
        self.position_only[new], self.offset[new] = batch.position_only, batch.offset
        self.gravity[new], self.ruling[new] = batch.gravity, 0
        self.trust[new], self.count[new], self.gain[new] = batch.trust, count, 1.0
        if not _kernels.describe(self, self._frames, first, last, batch.noise_given):
            self.dof = 6
        _kernels.identify(self, first, batch.stamps)
        if self._fused:
            known = map(self._fused.get, self.identity[new].tolist())
            self.count[new] *= np.array(list(map(ne, known, self.digest[new].tolist())), bool)

        dropped, replaced = _kernels.enrol(self, first, last, self._slots)
        self.size, self.removed = last, self.removed + replaced
        kept = self.count[new].astype(bool)
        if dropped:
            self.keep(first + np.flatnonzero(kept), first)
            self._slots[self.slot[first : self.size]] = np.arange(first, self.size)
        return np.arange(first, self.size, dtype=np.intc), kept

    def excerpt(self, rows: Ints) -> Measurements:
        """A copy of some rows, to compute with. Nothing may be added to it."""
        part = Measurements(self._frames)
        for name in self.COLUMNS:
            setattr(part, name, getattr(self, name)[rows])
        part.size, part.dof = len(rows), self.dof
        return part

    def components(self, rows: Ints, frames: int) -> tuple[Ints, int]:
        """Each frame's root in the graph of `rows`, and the most edges to a root."""
        root, ring = np.empty((2, frames), np.intc)
        return root, _kernels.spanning_forest(self, rows, np.empty((frames, 7)), root, ring)

    def find(self, source: int, target: int, stamp: Stamp, gravity: bool = False) -> Ints:
        """The rows between two frames, either way round: all, or those with one stamp."""
        i, j = self.source[: self.size], self.target[: self.size]
        pair = ((i == source) & (j == target)) | ((i == target) & (j == source))
        rows = where(pair & (self.count[: self.size] > 0) & (self.gravity[: self.size] == gravity))
        return (
            rows if stamp is None else rows[np.array([s == stamp for s in self.stamp[rows]], bool)]
        )

    def remove(self, rows: Ints, fused: bool = False) -> None:
        """Mark rows as removed. Those that were `fused` into another still count as repeats."""
        if fused:
            recent = rows[-_FUSED_REMEMBERED:]
            self._fused.update(
                zip(self.identity[recent].tolist(), self.digest[recent].tolist(), strict=True)
            )
            while len(self._fused) > _FUSED_REMEMBERED:
                self._fused.popitem(last=False)
        elif (self.count[rows] > 1).any():
            self._fused.clear()
        self.count[rows] = 0
        self.removed += len(rows)

    def compact(self) -> Ints:
        """Drop the removed rows. Returns each old row's new number, or -1."""
        alive, renumbered = self.alive(), np.full(self.size, -1, np.intc)
        renumbered[alive] = np.arange(len(alive))
        self.keep(alive)
        self._rehash(self.size)
        self.removed, self.dof = 0, 3 if self.planar[: self.size].all() else 6
        return renumbered

    def _rehash(self, rows: int) -> None:
        self._slots = np.full(1 << (2 * rows + 8).bit_length(), -1, np.intc)
        _kernels.enrol(self, 0, self.size, self._slots)
