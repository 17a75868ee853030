"""Read-only views of a Synchronizer, which stay as they are when it moves on."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, overload

import numpy as np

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


class _ReadOnly:
    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False


@dataclass(frozen=True, eq=False)
class Snapshot(_ReadOnly):
    """All poses. Frames are in the order of their first naming, so an index never changes."""

    frames: Sequence[str] = field(repr=False)
    xyz: Floats
    xyzw: Floats
    root: Ints  # the first frame of each frame's component
    in_map: Flags  # where false, the pose is in the frame `root`
    robots: tuple[str, ...]
    robot: Ints  # index into `robots`, or -1 for a plain frame
    number: Ints  # of the keyframe, or -1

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
    offset: Floats  # the point of the target that a position prior locates
    trusted: Flags
    accepted: Flags
    waiting: Flags  # neither accepted nor rejected: new, or short of `merge_votes`
    chi2: Floats  # r' W r at the present poses
    count: Ints  # measurements fused in the row

    def __len__(self) -> int:
        return len(self.source)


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


def snapshot(solver: Solver) -> Snapshot:
    poses, root = solver.estimate.poses[_FIRST:], solver.estimate.root[_FIRST:]
    anchored = root == WORLD
    first = np.where(anchored, np.argmax(anchored) if len(root) else 0, root - _FIRST)
    robot, number = (
        column[_FIRST : len(solver.frames)]
        for column in (solver.frames.robot, solver.frames.number)
    )
    return Snapshot(
        _Names(solver.frames),
        poses[:, :3].copy(),
        poses[:, 3:].copy(),
        first,
        anchored if anchored.any() else root == _FIRST,
        tuple(solver.frames.robots),
        robot,
        number,
    )


def _verdicts(solver: Solver) -> tuple[Ints, Flags, Flags]:
    """The rows that stand, which of them are accepted, and which wait."""
    rows, new = solver.measurements.alive(), np.zeros(solver.measurements.size, bool)
    for pending in solver.pending:
        new[pending] = True
    accepted = solver.estimate.accepted()[rows]
    return rows, accepted, ~accepted & (new[rows] | solver.estimate.apart(rows))


def edges(solver: Solver) -> Edges:
    measurements = solver.measurements
    rows, accepted, waiting = _verdicts(solver)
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
        _kernels.chi2(measurements, rows, solver.estimate.poses) / measurements.gain[rows],
        measurements.count[rows],
    )


def summary(solver: Solver) -> Summary:
    measurements, root = solver.measurements, solver.estimate.root
    rows, accepted, waiting = _verdicts(solver)
    count, prior = measurements.count[rows], measurements.source[rows] == WORLD
    roots = np.count_nonzero(root == np.arange(len(root)))
    return Summary(
        frames=len(root) - _FIRST,
        edges=int(count[~prior].sum()),
        priors=int(count[prior].sum()),
        components=int(roots) - (WORLD not in root[_FIRST:]),
        rejected=int(count[~accepted & ~waiting].sum()),
        waiting=int(count[waiting].sum()),
        cost=solver.estimate.cost,
        mended=dict(solver.mended),
        findings=solver.judge.findings(solver.estimate),
    )
