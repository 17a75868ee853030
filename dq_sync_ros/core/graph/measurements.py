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
_REPEAT = int(_kernels.Enrolled.REPEAT)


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
    odometry: bool = False  # even between frames that are not consecutive keyframes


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
        "odometry": (bool, ()),  # between consecutive keyframes, or stated to be odometry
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
    CONSTANT = "pose", "information", "offset", "stamp"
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
        self.withdrawn: list[Ints] = []  # removed rows that the solver has not seen to
        self.partial = False  # there has been gravity, or a position-only row
        self.incidence = _kernels.Incidence()
        self.dof = 3  # while every measurement lies in the plane, and otherwise 6
        self._frames = frames
        self._slots = np.full(16, -1, np.intc)  # a hash table of rows, by identity
        self._fused: OrderedDict[int, int] = OrderedDict()  # identity: digest

    def alive(self) -> Ints:
        return where(self.count[: self.size] > 0)

    def usable(self) -> Ints:
        """The rows that are neither removed nor rejected by an operator."""
        return where((self.count[: self.size] > 0) & (self.ruling[: self.size] >= 0))

    def trusted(self, rows: Ints | slice | int, trust_odometry: bool) -> Flags:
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
        self._make_room(last)
        new = slice(first, last)
        self.source[new], self.target[new] = batch.source, batch.target
        self.pose[new], self.information[new] = batch.pose, batch.information
        self.position_only[new], self.offset[new] = batch.position_only, batch.offset
        self.gravity[new], self.ruling[new] = batch.gravity, 0
        self.trust[new], self.count[new], self.gain[new] = batch.trust, count, 1.0
        if not _kernels.describe(self, self._frames, first, batch.stamps, batch.noise_given):
            self.dof = 6
        if batch.odometry:
            self.odometry[new] = True
        if self._fused:
            known = map(self._fused.get, self.identity[new].tolist())
            self.count[new] *= np.array(list(map(ne, known, self.digest[new].tolist())), bool)

        replaced = _kernels.enrol(self, self._frames, first, last, self._slots)
        self.size = last
        self.partial |= batch.gravity or bool(np.count_nonzero(batch.position_only))
        self._withdraw(replaced)
        kept = self.count[new].astype(bool)
        if np.count_nonzero(kept) < len(kept):
            self.keep(first + np.flatnonzero(kept), first)
            self._slots[self.slot[first : self.size]] = np.arange(first, self.size)
        return np.arange(first, self.size, dtype=np.intc), kept

    def add_plain(self, edge: _kernels.PlainEdge) -> bool:
        """`add` for the one edge that was last read. If it is new, it is the last row."""
        self._make_room(self.size + 1)
        replaced = edge.write(self, self._frames, self._slots)
        if replaced >= 0:
            self._withdraw(np.array([replaced], np.intc))
        self.size += (new := replaced != _REPEAT)
        return new

    def twin(self, frames: Frames) -> Measurements:
        """An independent table, for a copy of the frames."""
        twin = self.copy()
        twin._frames, twin.incidence = frames, _kernels.Incidence()
        return twin

    def excerpt(self, rows: Ints) -> Measurements:
        """A copy of some rows, to compute with. Nothing may be added to it."""
        part = Measurements(self._frames)
        for name in self.COLUMNS:
            setattr(part, name, getattr(self, name)[rows])
        part.size, part.dof, part.partial = len(rows), self.dof, self.partial
        return part

    def components(self, rows: Ints, frames: int) -> tuple[Ints, int]:
        """Each frame's root in the graph of `rows`, and the most edges to a root."""
        root, ring = np.empty((2, frames), np.intc)
        return root, _kernels.spanning_forest(self, rows, np.empty((frames, 7)), root, ring)

    def replacing(self, rows: Ints, others: Ints) -> Flags:
        """Which rows are the successors of `others`, with the same frames and stamp."""
        known = set(self.identity[others].tolist())
        return np.array([each in known for each in self.identity[rows].tolist()], bool)

    def rows_at(self, frame: int) -> Ints:
        """The rows with an end at a frame, removed ones too, in time that depends on them alone."""
        return self.incidence.rows_at(self, len(self._frames), frame)

    def find(self, source: int, target: int, stamp: Stamp, gravity: bool = False) -> Ints:
        """The rows between two frames, either way round: all, or those with one stamp."""
        rows = self.rows_at(target)
        rows = rows[self.source[rows] + self.target[rows] == source + target]
        rows = rows[(self.count[rows] > 0) & (self.gravity[rows] == gravity)]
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
        self._withdraw(rows)

    def compact(self) -> Ints:
        """Drop the removed rows. Returns each old row's new number, or -1."""
        alive, renumbered = self.alive(), np.full(self.size, -1, np.intc)
        renumbered[alive] = np.arange(len(alive))
        self.keep(alive)
        self._rehash(self.size)
        self.withdrawn, self.incidence = [], _kernels.Incidence()
        self.removed, self.dof = 0, 3 if self.planar[: self.size].all() else 6
        return renumbered

    def _withdraw(self, rows: Ints) -> None:
        if len(rows):
            self.removed += len(rows)
            self.withdrawn.append(rows)

    def _make_room(self, rows: int) -> None:
        self.reserve(rows)
        if 2 * rows > len(self._slots):
            self._rehash(rows)

    def _rehash(self, rows: int) -> None:
        self._slots = np.full(1 << (2 * rows + 8).bit_length(), -1, np.intc)
        _kernels.enrol(self, self._frames, 0, self.size, self._slots)


class Excerpt(Measurements):
    """Some rows, between frames with numbers of their own. A column is copied at its first use."""

    def __init__(self, whole: Measurements, rows: Ints, source: Ints, target: Ints) -> None:
        self._whole, self._rows, self.source, self.target = whole, rows, source, target
        self.size, self.dof, self.partial, self.removed = len(rows), whole.dof, whole.partial, 0
        self.incidence = _kernels.Incidence()

    def __getattr__(self, name: str) -> Any:
        if name not in self.COLUMNS:
            raise AttributeError(name)
        column = vars(self)[name] = getattr(self._whole, name).take(self._rows, axis=0)
        return column
