"""Three robots in a warehouse: drifting odometry, sightings, loop closures and scans.

Time is counted in ticks. A seed fixes everything.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats

ROBOTS = ("r1", "r2", "r3")
LIDAR = np.array([0.2, 0.0, 0.3, 0.0, 0.0, 0.0, 1.0])
"""The pose of each robot's lidar on it."""
COVARIANCE = np.diag(np.square([0.03, 0.03, 0.03, 0.01, 0.01, 0.01]))
"""Of a sighting or closure."""
MERGE_VOTES = 3
"""One aisle looks like another, so a lone match must not merge two robots."""

# Rectangles, as left, bottom, right, top in metres.
HALL = (-3, -3, 39, 23)
_SHELVES = [(x + 2, y + 2, x + 10, y + 8) for x in (0, 12, 24) for y in (0, 10)]
_CIRCUITS = [(0, 0, 24, 10), (12, 0, 36, 20), (0, 10, 36, 20)]
_STARTS = (0.0, 0.55, 0.3)  # as shares of a lap
_CORNER_RADIUS = 1.5
_STEP = 0.1
_TICKS = 1800
_PLANE = np.array([1.0, 1.0, 0.0, 0.0, 0.0, 1.0])
# Per square root of a metre, a little under what the node assumes.
_DRIFT = np.array([0.03, 0.03, 0.0, 0.0, 0.0, 0.015])
_SIGHT, _REVISIT, _RANGE = 8.0, 1.5, 10.0
_LOOK_EVERY, _REVISIT_AGE = 15, 200
_FALSE_SHARE = 0.05
_BEAMS = 180


class Observation(NamedTuple):
    """At `tick`, a robot sees another, or knows the place where one was at `then`."""

    tick: int
    robot: int
    other: int
    then: int
    error: Floats
    """What the measurement is off by, as a twist."""
    false: bool = False


class Simulation:
    """`truth` and `odometry` are (robots, ticks, 7). Each robot's odometry starts at zero."""

    def __init__(self, seed: int = 0) -> None:
        self._random = np.random.default_rng(seed)
        self.ticks = _TICKS
        self.truth = np.array([_drive(*route) for route in zip(_CIRCUITS, _STARTS, strict=True)])
        self.odometry = self._drift()
        self._walls = np.concatenate([_sides(box) for box in (HALL, *_SHELVES)])
        self.observations = [
            found
            for tick in range(_LOOK_EVERY, _TICKS, _LOOK_EVERY)
            for robot in range(len(ROBOTS))
            for found in (self._sighting(tick, robot), self._closure(tick, robot))
            if found is not None
        ]

    def measure(self, seen: Observation, then: int) -> Floats:
        """The measured pose, in the observer, of the other robot at the tick `then`."""
        if seen.false:
            return se3.exp(seen.error)
        exact = se3.between(self.truth[seen.robot, seen.tick], self.truth[seen.other, then])
        return se3.compose(exact, se3.exp(seen.error))

    def scan(self, robot: int, tick: int) -> Floats:
        """(n, 3) points in the lidar's frame."""
        lidar = se3.compose(self.truth[robot, tick], LIDAR)
        angles = np.linspace(-np.pi, np.pi, _BEAMS, endpoint=False)
        beams = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(_BEAMS)])
        ranges = self._cast(lidar[:2], se3.rotate(lidar[3:], beams)[:, :2])
        return beams[ranges < _RANGE] * ranges[ranges < _RANGE, None]

    def _drift(self) -> Floats:
        steps = se3.between(self.truth[:, :-1], self.truth[:, 1:])
        noise = self._random.normal(size=(*steps.shape[:2], 6)) * _DRIFT * np.sqrt(_STEP)
        steps = se3.compose(steps, se3.exp(noise))
        odometry = np.tile(se3.IDENTITY, (len(ROBOTS), _TICKS, 1))
        for tick in range(1, _TICKS):
            odometry[:, tick] = se3.compose(odometry[:, tick - 1], steps[:, tick - 1])
        return odometry

    def _cast(self, origin: Floats, directions: Floats) -> Floats:
        """How far the nearest wall is along each of (n, 2) unit directions."""
        start, along = self._walls[:, 0] - origin, self._walls[:, 1] - self._walls[:, 0]
        rays = directions[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            distance = _cross(start, along) / _cross(rays, along)
            share = _cross(start, rays) / _cross(rays, along)
        return np.where((distance > 0) & (share >= 0) & (share <= 1), distance, np.inf).min(axis=1)

    def _error(self) -> Floats:
        return self._random.normal(size=6) * np.sqrt(COVARIANCE.diagonal()) * _PLANE

    def _sighting(self, tick: int, robot: int) -> Observation | None:
        other = (robot + 1) % len(ROBOTS)
        here = self.truth[robot, tick, :2]
        way = self.truth[other, tick, :2] - here
        distance = np.linalg.norm(way)
        if not 0 < distance < _SIGHT or self._cast(here, way[None] / distance)[0] < distance:
            return None
        return Observation(tick, robot, other, tick, self._error())

    def _closure(self, tick: int, robot: int) -> Observation | None:
        if tick <= _REVISIT_AGE:
            return None
        past = self.truth[:, : tick - _REVISIT_AGE, :2]
        distances = np.linalg.norm(past - self.truth[robot, tick, :2], axis=-1)
        near = np.argwhere(distances < _REVISIT)
        if not len(near):
            return None
        if self._random.random() < _FALSE_SHARE:
            # One aisle looks like another.
            other, then = self._random.choice(np.argwhere(distances > 4 * _REVISIT))
            return Observation(tick, robot, other, then, 10 * self._error(), false=True)
        other, then = self._random.choice(near)
        return Observation(tick, robot, other, then, self._error())


def _cross(a: Floats, b: Floats) -> Floats:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _corners(box: tuple[float, ...]) -> Floats:
    left, bottom, right, top = box
    return np.array([(left, bottom), (right, bottom), (right, top), (left, top)], float)


def _sides(box: tuple[float, ...]) -> Floats:
    return np.stack([_corners(box), np.roll(_corners(box), -1, axis=0)], axis=1)


def _drive(circuit: tuple[float, ...], start: float) -> Floats:
    """(ticks, 7) poses, anticlockwise round a rectangle with rounded corners."""
    inset = np.add(circuit, np.array([1, 1, -1, -1]) * _CORNER_RADIUS)
    headings = (np.arange(4)[:, None] - 1 + np.linspace(0, 1, 50)) * np.pi / 2
    outward = np.stack([np.sin(headings), -np.cos(headings)], axis=-1)
    lap = (_corners(tuple(inset))[:, None] + _CORNER_RADIUS * outward).reshape(-1, 2)
    lap, headings = np.vstack([lap, lap[0]]), np.append(headings, headings[-1, -1])
    along = np.append(0, np.cumsum(np.linalg.norm(np.diff(lap, axis=0), axis=1)))
    travelled = (start * along[-1] + _STEP * np.arange(_TICKS)) % along[-1]
    x, y, heading = (np.interp(travelled, along, values) for values in (*lap.T, headings))
    zero = np.zeros(_TICKS)
    return np.column_stack([x, y, zero, zero, zero, np.sin(heading / 2), np.cos(heading / 2)])
