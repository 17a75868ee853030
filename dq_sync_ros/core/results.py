"""Read-only views of a Synchronizer, which stay as they are when it moves on."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, overload

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.graph.checks import Stamp
from dq_sync_ros.core.graph.frames import WORLD, Frames
from dq_sync_ros.core.kernels import _kernels
from dq_sync_ros.core.rejection.findings import Finding
from dq_sync_ros.core.solver import Solver
from dq_sync_ros.errors import InputError

_FIRST = WORLD + 1  # public indices leave the world out


class _Names(Sequence[str]):
    """The names that an append-only list has now, without a copy."""

    def __init__(self, frames: Frames) -> None:
        self._names, self._index, self._count = frames.names, frames.index, len(frames) - _FIRST

    def __len__(self) -> int:
        return self._count

    @overload
    def __getitem__(self, at: int) -> str: ...
    @overload
    def __getitem__(self, at: slice) -> list[str]: ...
    def __getitem__(self, at: int | slice) -> str | list[str]:
        if isinstance(at, slice):
            return [self._names[_FIRST + k] for k in range(self._count)[at]]
        return self._names[_FIRST + range(self._count)[at]]

    def __iter__(self) -> Iterator[str]:
        return islice(self._names, _FIRST, _FIRST + self._count)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and self._index.get(name, len(self) + 1) <= len(self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    def __repr__(self) -> str:
        return repr(list(self))

    def index(self, name: Any, start: int = 0, stop: int | None = None) -> int:
        if name not in self or self._index[name] - _FIRST not in range(self._count)[start:stop]:
            raise InputError(f"there is no frame {name!r}", "unknown frame")
        return self._index[name] - _FIRST


class Added(int):
    """How many edges of a bulk call were new. The flags `new` say which."""

    new: Flags

    def __new__(cls, new: Flags) -> Added:
        self = super().__new__(cls, np.count_nonzero(new))
        self.new = new
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Added, (self.new,)


class _ReadOnly:
    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def _pad(self, rows: int, *optional: str) -> None:
        """Zeros for the columns that a caller left out, or did not cut to the others' length."""
        for name in optional:
            if len(column := getattr(self, name)) != rows:
                object.__setattr__(self, name, np.zeros(rows, column.dtype))


@dataclass(frozen=True, eq=False)
class Snapshot(_ReadOnly):
    """All poses. Frames are in the order of their first naming, so an index never changes."""

    frames: Sequence[str] = field(repr=False)
    xyz: Floats
    xyzw: Floats
    root: Ints  # the first frame of each frame's component, points aside
    in_map: Flags  # where false, the pose is in the frame `root`
    robots: tuple[str, ...]
    robot: Ints  # index into `robots`, or -1 for a plain frame
    number: Ints  # of the keyframe, or -1
    # only its position is measured, and its rotation is the identity
    point: Flags = field(default_factory=lambda: np.zeros(0, bool))

    def __post_init__(self) -> None:
        self._pad(len(self.xyz), "point")
        super().__post_init__()

    def __contains__(self, name: object) -> bool:
        return name in self.frames

    def index(self, name: str) -> int:
        return self.frames.index(name)

    def pose(self, name: str) -> tuple[Floats, Floats]:
        at = self.index(name)
        return self.xyz[at], self.xyzw[at]


@dataclass(frozen=True, eq=False)
class Edges(_ReadOnly):
    """All edges and priors, in order of arrival, with their verdicts."""

    source: Ints  # index of a frame, or -1 for a prior
    target: Ints
    stamps: list[Stamp] = field(repr=False)
    xyz: Floats
    xyzw: Floats
    information: Floats
    position_only: Flags
    offset: Floats  # the point of the target that a position-only row locates
    trusted: Flags
    accepted: Flags
    waiting: Flags  # neither accepted nor rejected: new, or too few to join two components
    chi2: Floats  # r' W r at the present poses
    count: Ints  # measurements fused in the row
    # 1 or -1 where `trusted` was given as True or False, else 0
    stated_trust: Ints = field(default_factory=lambda: np.zeros(0, np.int8))
    # 1 or -1 where `overrule` accepts or rejects the row, else 0
    ruling: Ints = field(default_factory=lambda: np.zeros(0, np.int8))
    # a pose between consecutive keyframes, or one that was given with `trusted="odometry"`
    odometry: Flags = field(default_factory=lambda: np.zeros(0, bool))

    def __post_init__(self) -> None:
        self._pad(len(self), "stated_trust", "ruling", "odometry")
        super().__post_init__()

    def __len__(self) -> int:
        return len(self.source)


@dataclass(frozen=True, eq=False)
class Gravity(_ReadOnly):
    """All gravity measurements, in order of arrival, with their verdicts."""

    frame: Ints
    stamps: list[Stamp] = field(repr=False)
    up: Floats  # unit vectors
    sigma: Floats
    trusted: Flags
    accepted: Flags
    waiting: Flags
    chi2: Floats

    def __len__(self) -> int:
        return len(self.frame)


@dataclass(frozen=True)
class Summary:
    frames: int
    edges: int  # measurements, counting those fused
    priors: int
    components: int
    rejected: int
    waiting: int
    cost: float  # chi2 of what is accepted
    mended: dict[str, int]  # untidy input, by what was wrong with it
    findings: tuple[Finding, ...] = ()
    gravity: int = 0  # measurements, which no other count includes


def snapshot(solver: Solver) -> Snapshot:
    poses, root = solver.estimate.poses[_FIRST:], solver.estimate.root[_FIRST:]
    anchored, point = root == WORLD, solver.estimate.points()[_FIRST:]
    first = root - _FIRST
    if anchored.any():
        first[anchored] = np.argmax(anchored * (2 - point))
    xyzw = poses[:, 3:].copy()
    xyzw[point] = se3.IDENTITY[3:]
    robot, number = (
        column[_FIRST : len(solver.frames)]
        for column in (solver.frames.robot, solver.frames.number)
    )
    return Snapshot(
        _Names(solver.frames),
        poses[:, :3].copy(),
        xyzw,
        first,
        anchored if anchored.any() else root == root[:1],
        tuple(solver.frames.robots),
        robot,
        number,
        point,
    )


def _standing(solver: Solver, gravity: bool = False) -> tuple[Ints, Flags, Flags]:
    """The edges and priors that stand, or else the gravity; which are accepted; which wait."""
    rows = solver.measurements.alive()
    rows = rows[solver.measurements.gravity[rows] == gravity]
    accepted = _accepted(solver)[rows]
    return rows, accepted, ~accepted & _waiting(solver, rows)


def _accepted(solver: Solver) -> Flags:
    measurements = solver.measurements
    return solver.estimate.accepted() & (measurements.ruling[: measurements.size] >= 0)


def _waiting(solver: Solver, rows: Ints) -> Flags:
    """Which rows wait, if they are not accepted."""
    new = np.zeros(solver.measurements.size, bool)
    for pending in solver.pending + solver.deferred:
        new[pending] = True
    return (solver.measurements.ruling[rows] >= 0) & (new[rows] | solver.estimate.apart(rows))


def _chi2(solver: Solver, rows: Ints) -> Floats:
    measurements = solver.measurements
    return _kernels.chi2(measurements, rows, solver.estimate.poses) / measurements.gain[rows]


def edges(solver: Solver) -> Edges:
    measurements = solver.measurements
    rows, accepted, waiting = _standing(solver)
    located, information = measurements.position_only[rows], measurements.information[rows]
    information[located, 3:, 3:] = 0
    return Edges(
        measurements.source[rows] - _FIRST,
        measurements.target[rows] - _FIRST,
        measurements.stamp[rows].tolist(),
        measurements.pose[rows, :3],
        measurements.pose[rows, 3:],
        information,
        located,
        measurements.offset[rows],
        measurements.trusted(rows, solver.settings.trust_odometry),
        accepted,
        waiting,
        _chi2(solver, rows),
        measurements.count[rows],
        measurements.trust[rows],
        measurements.ruling[rows],
        measurements.odometry[rows],
    )


def gravity(solver: Solver) -> Gravity:
    measurements = solver.measurements
    rows, accepted, waiting = _standing(solver, gravity=True)
    return Gravity(
        measurements.target[rows] - _FIRST,
        measurements.stamp[rows].tolist(),
        measurements.up(rows),
        measurements.information[rows, 3, 3] ** -0.5,
        measurements.trusted(rows, False),
        accepted,
        waiting,
        _chi2(solver, rows),
    )


def summary(solver: Solver) -> Summary:
    measurements, root = solver.measurements, solver.estimate.root
    count, gravity = (
        column[: measurements.size] for column in (measurements.count, measurements.gravity)
    )
    left_out = np.flatnonzero(~(_accepted(solver) | gravity))
    waiting = _waiting(solver, left_out)
    total, from_map = int(count.sum()), int(count @ (measurements.source[: len(count)] == WORLD))
    levels = int(count @ gravity)
    roots = np.count_nonzero(root == np.arange(len(root), dtype=root.dtype))
    return Summary(
        frames=len(root) - _FIRST,
        edges=total - from_map,
        priors=from_map - levels,
        components=int(roots) - (WORLD not in root[_FIRST:]),
        rejected=int(count[left_out[~waiting]].sum()),
        waiting=int(count[left_out[waiting]].sum()),
        cost=solver.estimate.cost,
        mended=dict(solver.mended),
        findings=solver.judge.findings,
        gravity=levels,
    )
