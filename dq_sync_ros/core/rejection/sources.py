"""What a measurement is, whatever the estimate: its source, its observer and its stated noise."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.graph.frames import WORLD
from dq_sync_ros.core.rejection.tracks import Tracks


class Kind(IntEnum):
    ODOMETRY = 0
    CLOSURES = 1  # between keyframes of one robot
    MEETINGS = 2  # between two robots
    SIGHTINGS = 3  # from a robot, of a frame that has no odometry
    FIXES = 4  # priors
    GRAVITY = 5
    EDGES = 6  # any other, such as a rig's


AGREEING = 16.0  # chi2 on the loosest axes; two true measurements exceed it once in a thousand
SOUND = 0.05**2  # square metres for each metre: ordinary wheels drift no more, whatever they state
STILL = 0.01  # of its variance: a robot that steps less stands, and its odometry is then exact
SPOT = 0.25  # metres of travel, within which a measurement is a mere repeat, even by stated noise
PLACE = 3.0  # metres of travel, over which a camera or a lidar sees much the same scene
_WANDER = 6.0  # deviations that are added to that for a receiver, whose error changes slowly
_PRECISE = 4.0  # a place ends where odometry has twice a measurement's deviation: it cannot smooth
_NARROWEST = 30.0  # deviations that a false measurement scatters over, however small the map
_ALL_TURNS = 2 * np.pi, (8 * np.pi**2) ** (1 / 3)  # for each axis, in the plane and in space
_UNUSED = np.array([99.0] * 3 + [np.pi] * 3) ** 2  # variances that say nothing about an axis
_IN_PLANE = np.array([1, 1, 0, 0, 0, 1], bool)
_AXES = np.array([[1, 1, 1, 1, 1, 1], [1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 0]], bool)
_KINDS = len(Kind)


class Traits(NamedTuple):
    """One entry for each of some rows."""

    rows: Ints
    source: (
        Ints  # a number for each robot's measurements of one kind; odd for positions or standing
    )
    kind: Ints
    observer: Ints  # the end that moves with a robot; of two, the later
    anchor: Ints  # the other end
    fused: Ints  # measurements in the row
    axes: Ints  # how many are measured
    shift: Floats  # the stated variance along the loosest of them
    turn: Floats  # the same about an axis, or zero if none is measured
    sharpness: Floats  # the log of the whole map's volume over that of the stated deviations

    def take(self, which: Ints | Flags) -> Traits:
        return Traits(*(column[which] for column in self))


def describe(tracks: Tracks, rows: Ints) -> Traits:
    measurements, frames = tracks.measurements, tracks.frames
    a, b = measurements.source[rows], measurements.target[rows]
    robot_a, robot_b = frames.robot[a], frames.robot[b]
    moves_a, moves_b = tracks.track[a] > 0, tracks.track[b] > 0
    later = np.where(robot_a == robot_b, frames.number[a] > frames.number[b], robot_a > robot_b)
    observer = np.where(np.where(moves_a == moves_b, later, moves_a), a, b)
    located, gravity = measurements.position_only[rows], measurements.gravity[rows]

    kind = np.where(moves_a & moves_b, 1 + (robot_a != robot_b), int(Kind.EDGES))
    kind[(moves_a != moves_b) | ((robot_a < 0) != (robot_b < 0))] = int(Kind.SIGHTINGS)
    kind[measurements.odometry[rows] | tracks.is_step(rows)] = int(Kind.ODOMETRY)
    kind[a == WORLD] = int(Kind.FIXES)
    kind[gravity] = int(Kind.GRAVITY)
    owner = (frames.robot[observer] + 1) * ((kind != 2) & (kind != 6))

    fused = np.maximum(measurements.count[rows], 1)
    variances = fused[:, None] / measurements.information.diagonal(0, 1, 2)[rows]
    used = (variances < _UNUSED) & _AXES[located + 2 * gravity]
    if measurements.dof == 3:
        used &= _IN_PLANE
    ranges = np.repeat([tracks.extent, _ALL_TURNS[measurements.dof == 6]], 3) ** 2 / variances
    ranges[:, :3] = np.maximum(ranges[:, :3], _NARROWEST**2)
    loosest = (variances * used).reshape(-1, 2, 3).max(axis=2)
    standing = (tracks.travel[a] - tracks.travel[b]) ** 2 < STILL * loosest[:, 0]
    return Traits(
        rows,
        2 * (owner * _KINDS + kind) + np.where(kind, located, standing & moves_a),
        kind,
        observer,
        a + b - observer,
        fused,
        np.maximum(used.sum(axis=1), 1),
        loosest[:, 0],
        loosest[:, 1],
        (np.log(ranges) * used).sum(axis=1) / 2,
    )


def robot_of(source: int) -> int:
    """Its index, or -1."""
    return source // (2 * _KINDS) - 1


def kind_of(source: int) -> Kind:
    return Kind(source // 2 % _KINDS)


def odometry_of(robot: int) -> int:
    return 2 * _KINDS * (robot + 1)


def scenes(traits: Traits) -> Floats:
    """The travel over which each row's error may last.

    A match with no heading says only where the robot is, and its error wanders as a fix's does.
    """
    placing = (traits.kind == int(Kind.CLOSURES)) & (traits.turn == 0)
    return PLACE + _WANDER * np.sqrt(traits.shift) * (placing | (traits.kind == int(Kind.FIXES)))


def reach(tracks: Tracks, traits: Traits) -> float:
    """The travel over which measurements of one source share their error, and count as one."""
    travel, drift = tracks.travel[traits.observer], tracks.variance[traits.observer, 0]
    # Else odometry that claims too little noise would have precise fixes count for little.
    drift = np.maximum(drift, SOUND * travel * (traits.kind == int(Kind.FIXES)))
    finest = tracks.measurements.information.diagonal(0, 1, 2)[traits.rows, :2].max(axis=1)
    smoothed = _PRECISE * traits.fused / finest * (travel + 1e-9) / (drift + 1e-300)
    return float(np.median(np.minimum(scenes(traits), smoothed))) + 1e-9


def places(tracks: Tracks, traits: Traits, reach: Floats | float) -> Ints:
    """A number that is the same for a source's measurements between the same two places."""
    key = traits.source
    for end in traits.observer, traits.anchor:
        track = tracks.track[end]
        key = key * 1_000_003 + np.where(track, track, end)  # large primes, as in any hash
        key = key * 998_244_353 + (tracks.travel[end] / reach + 1e-6).astype(np.int64)
    return key


def most_repeats(kind: Ints) -> Ints:
    """That count in full at one spot. A front end that offers several matches means each."""
    return np.where(kind == int(Kind.CLOSURES), 8, 2)


def could_be_drift(
    tracks: Tracks, traits: Traits, shift: Floats, turn: Floats, looseness: float
) -> Flags:
    """False for closures whose squared misses odometry refutes, at so many times its variance."""
    path, drift = tracks.between(traits.observer, traits.anchor)
    along, about = looseness * drift[:, 0] + traits.shift, looseness * drift[:, 1] + traits.turn
    along += about * np.minimum(path, tracks.extent) ** 2
    return np.isinf(path) | ((shift < AGREEING * along) & (turn <= AGREEING * about))
