"""Edges, priors and removals: check, convert, queue."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from functools import partial

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.errors import InputError
from dq_sync_ros.fleet.clock import Clock
from dq_sync_ros.fleet.config import Config
from dq_sync_ros.fleet.inputs.validation import Validator
from dq_sync_ros.fleet.inputs.waiting import WaitingRoom
from dq_sync_ros.fleet.problems import Problems
from dq_sync_ros.fleet.robots.roster import NotYet, Place, Roster
from dq_sync_ros.fleet.transforms import UNUSED_VARIANCE, Transform, carry, to_own_axes
from dq_sync_ros.records import Edge, Pose, Prior, Record, Removal

MAX_WAITING_EDGES = 100_000


class EdgeInput:
    def __init__(
        self,
        config: Config,
        problems: Problems,
        clock: Clock,
        roster: Roster,
        put: Callable[[Record], None],
    ) -> None:
        self.waiting = WaitingRoom(MAX_WAITING_EDGES, config, problems, clock, put)
        self._config, self._problems, self._roster, self._put = config, problems, roster, put
        self._valid = Validator(config, problems)

    def add_edge(self, message: Transform) -> None:
        """An edge or, from the map's frame, a prior."""
        self._take("edge", message, self._check_edge, self._edge)

    def add_position(self, message: Transform) -> None:
        self._take("position", message, self._check_position, self._position)

    def remove(self, message: Transform) -> None:
        self._take("removal", message, self._check_removal, self._removal)

    def _take(
        self,
        kind: str,
        message: Transform,
        check: Callable[[Transform], Transform],
        convert: Callable[[Transform], Record],
    ) -> None:
        try:
            message = check(message)
            self._put(convert(message))
        except NotYet:
            self.waiting.admit(_describe(kind, message), partial(convert, message))
        except InputError as error:
            self._problems.refuse(_describe(kind, message), error)

    def _check_edge(self, message: Transform) -> Transform:
        stamp, source, target, pose, covariance = message
        source, target = self._valid.parent(source), self._valid.frame(target)
        if source == target:
            raise InputError("it joins a frame to itself", "self-edge")
        pose = self._valid.pose(pose)
        return Transform(stamp, source, target, pose, self._valid.covariance(covariance))

    def _check_position(self, message: Transform) -> Transform:
        stamp, source, target, pose, covariance = message
        if self._valid.parent(source) != self._config.map_frame:
            raise InputError(f"it is not given in {self._config.map_frame}", "not in the map frame")
        if not target and len(self._roster.robots) == 1:
            # As robot_localization's navsat_transform_node sends them.
            target = self._roster.robots[0].base_frame or "base_link"
        covariance = None if covariance is None else covariance[:3, :3]
        pose = self._valid.pose((*pose[:3], 0.0, 0.0, 0.0, 1.0))
        target = self._valid.frame(target)
        return Transform(stamp, source, target, pose, self._valid.covariance(covariance))

    def _check_removal(self, message: Transform) -> Transform:
        source, target = self._valid.parent(message.parent), self._valid.frame(message.child)
        return message._replace(parent=source, child=target)

    def _edge(self, message: Transform) -> Record:
        stamp, source, target, pose, covariance = message
        if source == self._config.map_frame:
            return self._prior(message)
        if covariance is not None:
            covariance = to_own_axes(covariance, pose)
        if not self._roster.robots:
            return Edge(source, target, pose, stamp or None, covariance)
        start, end = self._ends(message)
        if start.offset is None and end.offset is None:
            return Edge(source, target, pose, stamp or None, covariance)
        if start.frame == end.frame:
            raise InputError(f"both ends are at the keyframe {start.frame}", "self-edge")
        pose, covariance = _tie(start, end, pose, covariance)
        identity = _identity(stamp, start, end)
        return Edge(start.frame, end.frame, pose, identity, covariance, trusted=False)

    def _prior(self, message: Transform) -> Record:
        stamp, source, target, pose, covariance = message
        if covariance is not None:
            if (covariance.diagonal()[3:] >= UNUSED_VARIANCE).all():
                return self._position(message._replace(covariance=covariance[:3, :3]))
            covariance = to_own_axes(covariance, pose)
        place = self._roster.place(target, stamp, observed=True)
        pose, covariance = _tie(Place(source), place, pose, covariance)
        return Prior(place.frame, pose[:3], pose[3:], _identity(stamp, place), covariance)

    def _position(self, message: Transform) -> Record:
        place = self._roster.place(message.child, message.stamp, observed=True)
        covariance, offset = message.covariance, None
        if place.offset is not None and place.drift is not None:
            offset = tuple(place.offset[:3].tolist())
            # The drift is the same on every axis, so the keyframe's serve for the map's.
            covariance = None if covariance is None else covariance + place.drift[:3, :3]
        identity = _identity(message.stamp, place)
        return Prior(place.frame, message.pose[:3], None, identity, covariance, offset=offset)

    def _removal(self, message: Transform) -> Record:
        start, end = self._ends(message)
        if not message.stamp and (start.offset is not None or end.offset is not None):
            raise InputError("a robot's moving frame needs the edge's stamp", "no stamp")
        source = None if start.frame == self._config.map_frame else start.frame
        return Removal(source, end.frame, _identity(message.stamp, start, end))

    def _ends(self, message: Transform) -> tuple[Place, Place]:
        start = self._roster.place(message.parent, message.stamp)
        return start, self._roster.place(message.child, message.stamp, observed=True)


def _describe(kind: str, message: Transform) -> str:
    return f"the {kind} {message.parent[:80]!r} -> {message.child[:80]!r}"


def _identity(stamp: int, *places: Place) -> int | None:
    """The stamp that tells an edge from others between the same frames of the graph.

    Two cameras of a robot may see one marker at one instant, so each adds its own nanoseconds.
    """
    sensors = "".join(place.sensor for place in places)
    return stamp + zlib.crc32(sensors.encode()) % 100_000 if stamp else None


def _tie(
    start: Place, end: Place, pose: Pose, covariance: Floats | None
) -> tuple[Pose, Floats | None]:
    """An edge between two places, as an edge between their frames of the graph."""
    tied = np.array(pose)
    if start.offset is not None:
        tied = se3.compose(start.offset, tied)
    if end.offset is not None:
        tied = se3.compose(tied, se3.invert(end.offset))
    if covariance is not None:
        if end.offset is not None and end.drift is not None:
            covariance = carry(covariance, end.offset) + end.drift
        if start.drift is not None:
            covariance = covariance + carry(start.drift, se3.invert(tied))
    return tuple(tied.tolist()), covariance
