"""What the readers return, whatever the format."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import numpy as np

from dq_sync_ros import Edges, Synchronizer
from dq_sync_ros.core.arrays import Flags, Floats
from dq_sync_ros.core.graph.checks import ODOMETRY, Trust
from dq_sync_ros.errors import FileError, InputError
from dq_sync_ros.io.names import is_step
from dq_sync_ros.io.source import place

Stamp = int | float | None
Origin = tuple[str, int | None]  # the file, and the line if the format has lines

_SURE_DIGITS = 18


@dataclass(frozen=True, eq=False)
class Poses:
    """Named poses. `xyzw` is None if the file has positions alone."""

    frames: list[str]
    xyz: Floats
    xyzw: Floats | None
    of_scans: bool = False  # whether the frames are named after the files of scans
    points: dict[str, Floats] = field(default_factory=dict)  # the positions of landmarks


@dataclass(frozen=True, eq=False)
class Prior:
    """The arguments of `Synchronizer.add_prior`."""

    frame: str
    xyz: Floats
    xyzw: Floats | None
    information: Floats
    offset: Floats | None = None
    stamp: Stamp = None
    trusted: bool = False
    origin: Origin = ("", None)


class Up(NamedTuple):
    """The arguments of `Synchronizer.add_gravity`."""

    frame: str
    up: Sequence[float]
    sigma: float
    stamp: Stamp = None
    trusted: bool = False


class Ruling(NamedTuple):
    """The arguments of `Synchronizer.overrule`."""

    source: str | None
    target: str
    accept: bool
    stamp: Stamp


@dataclass(eq=False)
class PoseGraph:
    """Edges, one row each in the order of the files, and what else the files said."""

    sources: list[str]
    targets: list[str]
    xyz: Floats  # (m, 3)
    xyzw: Floats  # (m, 4), unit
    information: Floats  # (m, 6, 6) as Synchronizer takes it; all zero stands for default noise
    stamps: list[Stamp]
    trusted: list[Trust]  # None leaves it to the frames' names
    origins: list[Origin]
    frames: list[str]  # all of them; the first is the map's origin unless there are priors
    priors: list[Prior] = field(default_factory=list)
    vertices: dict[str, Floats] = field(default_factory=dict)  # x y z qx qy qz qw, as stated
    fixed: list[str] = field(default_factory=list)  # held at their vertices by trusted priors
    ids: dict[str, int] = field(default_factory=dict)  # the files' own ids of the frames
    times: dict[str, float] = field(default_factory=dict)  # seconds, where the files know them
    planar: bool = False  # whether every measurement is a 2D one
    warnings: list[str] = field(default_factory=list)
    # (m,) which edges are a position alone, with its information on the source's axes
    position_only: Flags = field(default_factory=lambda: np.zeros(0, bool))
    offset: Floats = field(default_factory=lambda: np.zeros((0, 3)))  # of the point so located
    points: dict[str, Floats] = field(default_factory=dict)  # x y z, as stated
    gravity: list[Up] = field(default_factory=list)
    rulings: list[Ruling] = field(default_factory=list)
    long_steps: set[frozenset[str]] = field(default_factory=set)  # odometry that skips numbers
    skipped: int = 0  # measurements that could not be used

    def __post_init__(self) -> None:
        if not len(self.position_only):
            self.position_only = np.zeros(len(self.sources), bool)
        if not len(self.offset):
            self.offset = np.zeros((len(self.sources), 3))

    def add_to(self, sync: Synchronizer) -> None:
        """Add the frames, the measurements and the rulings to a Synchronizer."""
        for frame in self.frames:
            sync.add_frame(frame)
        start, trusted = 0, self.trusted
        if self.long_steps and not sync.settings.trust_odometry:
            rated = zip(
                map(frozenset, zip(self.sources, self.targets, strict=True)), trusted, strict=True
            )
            trusted = [None if pair in self.long_steps else trust for pair, trust in rated]
        # One call takes one kind of edge, and cannot mix None with true and false.
        for kind, run in groupby(zip(trusted, self.position_only.tolist(), strict=True)):
            rows = slice(start, start + len(list(run)))
            self._add_edges(sync, rows, *kind)
            start = rows.stop
        for prior in self.priors:
            try:
                sync.add_prior(
                    prior.frame,
                    prior.xyz,
                    prior.xyzw,
                    prior.information,
                    prior.stamp,
                    offset=prior.offset,
                    trusted=prior.trusted,
                )
            except InputError as error:
                raise FileError(f"{place(*prior.origin)}: {error}") from None
        for up in self.gravity:
            sync.add_gravity(*up[:4], trusted=up.trusted)
        for ruling in self.rulings:
            sync.overrule(*ruling)

    def _add_edges(self, sync: Synchronizer, rows: slice, trusted: Trust, bare: bool) -> None:
        information = self.information[rows, :3, :3] if bare else self.information[rows]
        try:
            sync.add_edges(
                self.sources[rows],
                self.targets[rows],
                self.xyz[rows],
                None if bare else self.xyzw[rows],
                information if information.any() else None,
                self.stamps[rows],
                offset=self.offset[rows] if bare else None,
                trusted=trusted,
            )
        except InputError as error:
            if error.row is None:
                raise
            raise FileError(f"{place(*self.origins[rows.start + error.row])}: {error}") from None


def graph_of(sync: Synchronizer, file: str, times: Mapping[str, float]) -> PoseGraph:
    """All that a Synchronizer was given, which came from `file`."""
    frames, edges, gravity = list(sync.snapshot().frames), sync.edges(), sync.gravity()
    rows, names = np.flatnonzero(edges.source >= 0), [*frames, None]  # a prior's source is -1
    priors = np.flatnonzero(edges.source < 0).tolist()
    ups = gravity.up.tolist(), gravity.sigma.tolist(), gravity.stamps, gravity.trusted.tolist()
    return PoseGraph(
        sources=[frames[end] for end in edges.source[rows].tolist()],
        targets=[frames[end] for end in edges.target[rows].tolist()],
        xyz=edges.xyz[rows],
        xyzw=edges.xyzw[rows],
        information=edges.information[rows],
        stamps=[edges.stamps[row] for row in rows.tolist()],
        trusted=[_trust(edges, row, frames) for row in rows.tolist()],
        origins=[(file, None)] * len(rows),
        frames=frames,
        priors=[_prior(edges, row, frames, file) for row in priors],
        times=dict(times),
        planar=sync.settings.planar,
        position_only=edges.position_only[rows],
        offset=edges.offset[rows],
        gravity=list(map(Up, [frames[frame] for frame in gravity.frame], *ups)),
        rulings=[
            Ruling(
                names[edges.source[row]], frames[edges.target[row]], ruling > 0, edges.stamps[row]
            )
            for row, ruling in enumerate(edges.ruling.tolist())
            if ruling
        ],
    )


def odometry_trust(source: str, target: str) -> Trust:
    """The `trusted` that makes an edge odometry, which follows the setting `trust_odometry`."""
    # Longer numbers may be too large for a keyframe's, which leaves their frames plain.
    short = all(len(name.rpartition("/")[2]) <= _SURE_DIGITS for name in (source, target))
    return None if short and is_step(source, target) else ODOMETRY


def _trust(edges: Edges, row: int, frames: Sequence[str]) -> Trust:
    if stated := edges.stated_trust[row]:
        return bool(stated > 0)
    if edges.odometry[row]:
        return odometry_trust(frames[edges.source[row]], frames[edges.target[row]])
    return None


def _prior(edges: Edges, row: int, frames: Sequence[str], file: str) -> Prior:
    bare, information = edges.position_only[row], edges.information[row]
    return Prior(
        frames[edges.target[row]],
        edges.xyz[row],
        None if bare else edges.xyzw[row],
        information[:3, :3] if bare else information,
        edges.offset[row] if bare else None,
        edges.stamps[row],
        bool(edges.stated_trust[row] > 0),
        (file, None),
    )
