"""Everything that changes the node's graph, as plain immutable values.

Records are in the Synchronizer's conventions, so that applying the same ones in the same order
gives the same graph. `apply` says whether a record changed anything, and raises InputError if it
is refused.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import compress, groupby
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.core.graph.checks import Trust
from dq_sync_ros.errors import InputError

if TYPE_CHECKING:
    from dq_sync_ros import Settings, Synchronizer

Pose = Sequence[float]
"""x y z qx qy qz qw"""

_BULK = 4


class Edge(NamedTuple):
    """The pose of `target` in `source`. Stamps are in nanoseconds."""

    source: str
    target: str
    pose: Pose
    stamp: int | None = None
    covariance: Floats | None = None
    information: Floats | None = None
    trusted: Trust = None

    def apply(self, sync: Synchronizer) -> bool:
        source, target, pose, stamp, covariance, information, trusted = self
        return sync.add_edge(
            source,
            target,
            pose[:3],
            pose[3:],
            information,
            stamp,
            covariance=covariance,
            trusted=trusted,
        )


def runs(records: Iterable[Record]) -> Iterator[list[Any]]:
    """The records in order, with edges together that state their noise and trust in one way."""
    return (list(run) for _, run in groupby(records, _form))


def _form(record: Record) -> object:
    if not isinstance(record, Edge):
        return None
    return record.covariance is None, record.information is None, record.trusted


def is_bulk(run: Sequence[Record]) -> bool:
    """Whether `apply_edges` takes a run, and is faster than going one by one."""
    return len(run) >= _BULK and isinstance(run[0], Edge)


def apply_edges(edges: Sequence[Edge], sync: Synchronizer) -> list[Edge]:
    """All or none of a run of edges. Returns those that were new."""
    sources, targets, poses, stamps, covariances, informations, trusted = zip(*edges, strict=True)
    table = np.array(poses)
    covariance, information = (
        None if matrices[0] is None else np.array(matrices)
        for matrices in (covariances, informations)
    )
    xyz, xyzw = table[:, :3], table[:, 3:]
    added = sync.add_edges(
        sources, targets, xyz, xyzw, information, stamps, covariance=covariance, trusted=trusted[0]
    )
    return list(compress(edges, added.new.tolist()))


class PositionEdge(NamedTuple):
    """The position in `source` of `target`, or of its point `offset`. The noise is 3 by 3."""

    source: str
    target: str
    xyz: Sequence[float]
    stamp: int | None = None
    covariance: Floats | None = None
    information: Floats | None = None
    trusted: bool | None = None
    offset: Sequence[float] | None = None

    def apply(self, sync: Synchronizer) -> bool:
        source, target, xyz, stamp, covariance, information, trusted, offset = self
        return sync.add_edge(
            source,
            target,
            xyz,
            None,
            information,
            stamp,
            covariance=covariance,
            trusted=trusted,
            offset=offset,
        )


class Prior(NamedTuple):
    """The pose of `frame` in the map or, without `xyzw`, the position of its point `offset`."""

    frame: str
    xyz: Sequence[float]
    xyzw: Sequence[float] | None
    stamp: int | None = None
    covariance: Floats | None = None
    information: Floats | None = None
    offset: Sequence[float] | None = None
    trusted: bool = False

    def apply(self, sync: Synchronizer) -> bool:
        frame, xyz, xyzw, stamp, covariance, information, offset, trust = self
        return sync.add_prior(
            frame,
            xyz,
            xyzw,
            information,
            stamp,
            covariance=covariance,
            offset=offset,
            trusted=trust,
        )


class Gravity(NamedTuple):
    """The map's z on the axes of `frame`, to `sigma` radians."""

    frame: str
    up: Sequence[float]
    sigma: float
    stamp: int | None = None

    def apply(self, sync: Synchronizer) -> bool:
        return sync.add_gravity(*self)


class Removal(NamedTuple):
    """Takes back an edge, or with no `source` a prior; with no `stamp`, all of them."""

    source: str | None
    target: str
    stamp: int | None = None

    def apply(self, sync: Synchronizer) -> bool:
        if self.source is None:
            return sync.remove_prior(self.target, self.stamp) > 0
        return sync.remove_edge(self.source, self.target, self.stamp) > 0


class Ruling(NamedTuple):
    """An operator accepts or rejects what a `Removal` would name, or with None takes that back."""

    source: str | None
    target: str
    accept: bool | None
    stamp: int | None = None

    def apply(self, sync: Synchronizer) -> bool:
        if not sync.overrule(*self):
            raise InputError("no edge has these frames and this stamp", "unknown edge")
        return True


class Frame(NamedTuple):
    """Names a frame that has no edge yet."""

    name: str

    def apply(self, sync: Synchronizer) -> bool:
        new = self.name not in sync
        sync.add_frame(self.name)
        return new


class Keyframe(NamedTuple):
    """A pose cut from a robot's odometry, with the `step` that led to it within its segment."""

    name: str
    robot: str
    number: int
    segment: int
    stamp: int
    odom_frame: str
    pose: Pose
    step: Edge | None

    def apply(self, sync: Synchronizer) -> bool:
        if self.step is None:
            sync.add_frame(self.name)
        else:
            self.step.apply(sync)
        return True


class Scan(NamedTuple):
    """(n, 3) float32 points in `frame`. A later scan of that frame and sensor replaces them."""

    frame: str
    sensor: str
    points: np.ndarray

    def apply(self, sync: Synchronizer) -> bool:
        return True


class Origin(NamedTuple):
    """Where the map's origin is on the WGS 84 ellipsoid, in degrees and metres."""

    latitude: float
    longitude: float
    altitude: float

    def apply(self, sync: Synchronizer) -> bool:
        return True


class Note(NamedTuple):
    """What the node must still know after a restart. The last `value` of a `subject` holds."""

    subject: str
    value: Any
    """Anything that JSON can hold."""

    def apply(self, sync: Synchronizer) -> bool:
        return True


class Defaults(NamedTuple):
    """The settings that decide what later measurements mean. `planar` holds for a whole graph."""

    planar: bool
    translation_sigma: float
    rotation_sigma: float

    @classmethod
    def of(cls, settings: Settings) -> Defaults:
        return cls(settings.planar, settings.translation_sigma, settings.rotation_sigma)

    def apply(self, sync: Synchronizer) -> bool:
        sync.configure(translation_sigma=self.translation_sigma, rotation_sigma=self.rotation_sigma)
        return True


class Reset(NamedTuple):
    """Forget all earlier records."""


Measurement = Edge | PositionEdge | Prior | Gravity
Record = Measurement | Removal | Ruling | Frame | Keyframe | Scan | Origin | Note | Defaults | Reset
ASIDES = Scan, Origin, Note
"""The kinds of record that leave the graph as it is."""
Sink = Callable[[Sequence[Record]], None]


class Handover(NamedTuple):
    """What a node needs of the runs before it, ahead of the graph and of any message."""

    numbering: dict[str, tuple[int, int]]
    """Each robot's highest keyframe number and segment, resets notwithstanding."""
    keyframes: dict[str, list[Keyframe]]
    """Each robot's last few since the reset, oldest first, without their steps."""
    origin: Origin | None
    notes: dict[str, Any]


class KeyframeTimes:
    """A sink that keeps the stamp of each keyframe."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    def take(self, records: Sequence[Record]) -> None:
        for record in records:
            if isinstance(record, Keyframe):
                self.seconds[record.name] = record.stamp / 10**9
            elif isinstance(record, Reset):
                self.seconds.clear()
