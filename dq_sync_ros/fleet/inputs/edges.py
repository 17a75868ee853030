"""Edges, priors and removals: check, convert, queue."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from dq_sync_ros.errors import InputError
from dq_sync_ros.fleet.clock import Clock
from dq_sync_ros.fleet.config import Config
from dq_sync_ros.fleet.inputs import ties
from dq_sync_ros.fleet.inputs.validation import Validator
from dq_sync_ros.fleet.inputs.waiting import WaitingRoom
from dq_sync_ros.fleet.problems import Problems
from dq_sync_ros.fleet.robots.roster import NotYet, Place, Roster
from dq_sync_ros.fleet.transforms import UNUSED_VARIANCE, Transform, to_own_axes
from dq_sync_ros.io import names
from dq_sync_ros.records import Edge, Prior, Record, Removal, Ruling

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
        """An edge or, from the map's frame, a prior. Either may be of a position alone."""
        if not _is_position_only(message):
            self._take("edge", message, self._check_edge, self._edge)
        elif message.parent.lstrip("/") == self._config.map_frame:
            self._take("edge", message, self._check_position, self._position)
        else:
            self._take("edge", message, self._check_sighting, self._sighting)

    def add_position(self, message: Transform) -> None:
        self._take("position", message, self._check_position, self._position)

    def remove(self, message: Transform) -> None:
        self._take("removal", message, self._check_removal, self._removal)

    def overrule(self, message: Transform, accept: bool | None) -> None:
        """Trust or reject what a removal would name, or with None undo that."""

        def ruling(checked: Transform) -> Record:
            source, target, stamp = self._removal(checked)
            return Ruling(source, target, accept, stamp)

        self._take("ruling", message, self._check_removal, ruling)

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
        # A receiver that has no altitude sends NaN for it.
        no_height = math.isnan(pose[2])
        pose = (pose[0], pose[1], 0.0 if no_height else pose[2])
        if no_height and covariance is not None:
            covariance = np.where(np.outer(*[np.arange(6) < 2] * 2), covariance, np.eye(6))
        checked = self._check_sighting(Transform(stamp, source, target, pose, covariance))
        return checked._replace(pose=(*pose[:2], math.nan)) if no_height else checked

    def _check_sighting(self, message: Transform) -> Transform:
        """Its orientation is not read, and what comes back has a 3 by 3 covariance."""
        stated = None if message.covariance is None else message.covariance[:3, :3]
        pose = (*message.pose[:3], 0.0, 0.0, 0.0, 1.0)
        checked = self._check_edge(message._replace(pose=pose, covariance=stated))
        if checked.covariance is None:
            return checked._replace(covariance=np.eye(3) * self._config.noise_translation**2)
        return checked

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
        _check_apart(start, end)
        pose, covariance = ties.pose(start, end, pose, covariance)
        identity = ties.identity(stamp, start, end)
        return Edge(start.frame, end.frame, pose, identity, covariance, trusted=False)

    def _prior(self, message: Transform) -> Record:
        stamp, source, target, pose, covariance = message
        if covariance is not None:
            covariance = to_own_axes(covariance, pose)
        place = self._roster.place(target, stamp, observed=True)
        pose, covariance = ties.pose(Place(source), place, pose, covariance)
        return Prior(place.frame, pose[:3], pose[3:], ties.identity(stamp, place), covariance)

    def _position(self, message: Transform) -> Record:
        place = self._roster.place(message.child, message.stamp, observed=True)
        assert message.covariance is not None
        identity = ties.identity(message.stamp, place)
        return ties.position(place, message.pose[:3], message.covariance, identity)

    def _sighting(self, message: Transform) -> Record:
        start, end = self._ends(message)
        _check_apart(start, end)
        assert message.covariance is not None
        identity = ties.identity(message.stamp, start, end)
        return ties.sighting(start, end, message.pose[:3], message.covariance, identity)

    def _removal(self, message: Transform) -> Removal:
        start, end = self._ends(message)
        if not message.stamp and (start.offset is not None or end.offset is not None):
            raise InputError("a robot's moving frame needs the edge's stamp", "no stamp")
        source = None if start.frame == self._config.map_frame else start.frame
        return Removal(source, end.frame, ties.identity(message.stamp, start, end))

    def _ends(self, message: Transform) -> tuple[Place, Place]:
        start = self._roster.place(message.parent, message.stamp)
        return start, self._roster.place(message.child, message.stamp, observed=True)


def _describe(kind: str, message: Transform) -> str:
    return f"the {kind} {message.parent[:80]!r} -> {message.child[:80]!r}"


def _check_apart(start: Place, end: Place) -> None:
    if start.frame == end.frame:
        raise InputError(f"both ends are at the keyframe {start.frame}", "self-edge")


def _is_position_only(message: Transform) -> bool:
    """Odometry keeps its rotation, however little it is trusted: a path needs one."""
    stated = message.covariance
    if stated is None or not (
        stated[5, 5] >= UNUSED_VARIANCE and (stated.diagonal()[3:] >= UNUSED_VARIANCE).all()
    ):
        return False
    source, target = (names.keyframe(name.lstrip("/")) for name in (message.parent, message.child))
    return not (source and target and source[0] == target[0] and abs(source[1] - target[1]) == 1)
