"""What a measurement is, whatever the estimate: its source, its observer and its stated noise."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.graph.frames import WORLD, Frames
from dq_sync_ros.core.graph.measurements import Measurements
from dq_sync_ros.core.rejection.tracks import Tracks

_UNUSED = np.array([99.0] * 3 + [np.pi] * 3)  # deviations that say nothing about an axis
_IN_PLANE = np.array([1, 1, 0, 0, 0, 1], bool)
_OF_POSITION = np.array([1, 1, 1, 0, 0, 0], bool)
_OF_GRAVITY = np.array([0, 0, 0, 1, 1, 0], bool)


class Kind(IntEnum):
    CLOSURES = 0  # between keyframes of one robot
    MEETINGS = 1  # between two robots
    SIGHTINGS = 2  # from a robot, of a frame that has no odometry
    FIXES = 3  # priors
    GRAVITY = 4
    ODOMETRY = 5  # where it is not trusted
    EDGES = 6  # any other


_PER_ROBOT = 2 * len(Kind)


class Traits(NamedTuple):
    """One entry for each of some rows."""

    rows: Ints
    source: Ints  # a number for each robot's measurements of one kind, oriented or not
    observer: Ints  # the end that moves with a robot; of two, the later
    anchor: Ints  # the other end
    fused: Ints  # measurements in the row
    shift: Floats  # the deviation along the loosest axis that is measured
    turn: Floats  # the same about an axis, or infinity if none is measured
    shift_axes: Ints  # how many are measured
    turn_axes: Ints
    sharpness: Floats  # the log of the stated density at its peak
    path: Floats  # travelled between the ends, or infinity
    restated: Floats  # the factor on the stated variance, that the deviations here include

    @property
    def kind(self) -> Ints:
        return self.source % _PER_ROBOT // 2

    @property
    def oriented(self) -> Flags:
        return self.turn_axes > 0

    @property
    def axes(self) -> Ints:
        return self.shift_axes + self.turn_axes

    def variance(self, measurements: Measurements) -> Floats:
        """Of one measurement's residual, as the estimate whitens it."""
        return measurements.gain[self.rows] * self.fused * self.restated

    def take(self, which: Ints | Flags) -> Traits:
        return Traits(*(column[which] for column in self))


class Misses(NamedTuple):
    """How each observer would have to move, on the map's axes, to meet its measurement."""

    point: Floats  # (m, 3), where the map has the point that is measured
    shift: Floats  # (m, 3), at that point
    turn: Floats  # (m, 3)

    def take(self, which: Ints | Flags) -> Misses:
        return Misses(*(column[which] for column in self))


def describe(
    measurements: Measurements,
    frames: Frames,
    tracks: Tracks,
    rows: Ints,
    restated: dict[int, float],
) -> Traits:
    """`restated` has, by robot, a factor on the variance of its position fixes."""
    source, target = measurements.source[rows], measurements.target[rows]
    mobile = tracks.track[source] > 0, tracks.track[target] > 0
    robots = frames.robot[source], frames.robot[target]
    swapped = np.where(mobile[0] == mobile[1], frames.backwards(source, target), mobile[0])
    observer, anchor = np.where(swapped, source, target), np.where(swapped, target, source)
    located, gravity = measurements.position_only[rows], measurements.gravity[rows]

    kind = np.full(len(rows), Kind.EDGES.value)
    kind[(mobile[0] != mobile[1]) | ((robots[0] < 0) != (robots[1] < 0))] = Kind.SIGHTINGS
    both = mobile[0] & mobile[1]
    kind[both] = np.where(robots[0] == robots[1], Kind.CLOSURES, Kind.MEETINGS)[both]
    kind[measurements.odometry[rows]] = Kind.ODOMETRY
    kind[source == WORLD] = Kind.FIXES
    kind[gravity] = Kind.GRAVITY
    robot = np.where((kind == Kind.MEETINGS) | (kind == Kind.EDGES), -1, frames.robot[observer])

    count = np.maximum(measurements.count[rows], 1)
    factor = np.ones(len(rows))
    for each, ratio in restated.items():
        factor[(kind == Kind.FIXES) & located & (robot == each)] = ratio
    sigmas = np.sqrt(count[:, None] / measurements.information[rows].diagonal(axis1=1, axis2=2))
    used = (sigmas < _UNUSED) & (_IN_PLANE | (measurements.dof == 6))
    used[located] &= _OF_POSITION
    used[gravity] &= _OF_GRAVITY
    sigmas *= np.sqrt(factor)[:, None]
    sigmas, turn_axes = np.where(used, sigmas, 0), used[:, 3:].sum(axis=1)
    return Traits(
        rows,
        (robot + 1) * _PER_ROBOT + 2 * kind + (turn_axes == 0),
        observer,
        anchor,
        count,
        sigmas[:, :3].max(axis=1, initial=1e-15),
        np.where(turn_axes > 0, sigmas[:, 3:].max(axis=1), np.inf),
        used[:, :3].sum(axis=1),
        turn_axes,
        -np.log(np.where(used, np.sqrt(2 * np.pi) * sigmas, 1)).sum(axis=1),
        np.where(kind == Kind.CLOSURES, tracks.path(source, target), np.inf),
        factor,
    )


def misses(measurements: Measurements, traits: Traits, poses: Floats) -> Misses:
    rows = traits.rows
    source, target = poses[measurements.source[rows]], poses[measurements.target[rows]]
    goal = se3.compose(source, measurements.pose[rows])
    point = se3.transform(target, measurements.offset[rows])
    turn = se3.multiply_quaternions(goal[:, 3:], se3.conjugate_quaternion(target[:, 3:]))
    turn = se3.log(np.hstack([np.zeros((len(rows), 3)), turn]))[:, 3:]
    forward = (traits.observer == measurements.target[rows])[:, None]
    sign, posed = np.where(forward, 1.0, -1.0), (traits.kind != Kind.GRAVITY)[:, None]
    return Misses(
        np.where(forward, point, goal[:, :3]),
        sign * posed * (goal[:, :3] - point),
        sign * (posed & traits.oriented[:, None]) * turn,
    )


def robot_of(source: int) -> int:
    return source // _PER_ROBOT - 1


def kind_of(source: int) -> Kind:
    return Kind(source % _PER_ROBOT // 2)


def canonical_order(measurements: Measurements, frames: Frames, rows: Ints) -> Ints:
    """The rows by the names of their ends and by value, so that arrival decides no tie."""
    robot, names = frames.robot[: frames.size], frames.names
    by_name = {name: rank for rank, name in enumerate(sorted(frames.robots))}
    major = np.array([*map(by_name.__getitem__, frames.robots), -1])[robot]
    minor, plain = frames.number[: frames.size].copy(), np.flatnonzero(robot < 0).tolist()
    minor[sorted(plain, key=names.__getitem__)] = np.arange(len(plain))
    rank = np.empty(frames.size, np.int64)
    rank[np.lexsort((minor, major))] = np.arange(frames.size)
    a, b = rank[measurements.source[rows]], rank[measurements.target[rows]]
    value = measurements.pose[rows] @ np.sqrt(np.arange(2.0, 9.0))
    return rows[np.lexsort((value, np.maximum(a, b) * frames.size + np.minimum(a, b)))]
