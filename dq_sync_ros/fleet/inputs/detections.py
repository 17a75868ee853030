"""Markers that a detector puts on TF, as sightings."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

from dq_sync_ros.errors import InputError
from dq_sync_ros.fleet.clock import SECOND
from dq_sync_ros.fleet.config import Config
from dq_sync_ros.fleet.inputs import ties
from dq_sync_ros.fleet.inputs.waiting import WaitingRoom
from dq_sync_ros.fleet.problems import Problems
from dq_sync_ros.fleet.robots.roster import Roster
from dq_sync_ros.fleet.robots.tf_tree import ForeignTree
from dq_sync_ros.fleet.transforms import Transform
from dq_sync_ros.records import Edge, Pose, Prior, Record

_MAX_PAIRS = 100_000
_REVIEW = SECOND


class _Kept(NamedTuple):
    ends: tuple[str, str]
    stamp: int
    pose: Pose


class MarkerInput:
    """A detector sends every image's result, with much the same error from the same spot.

    So a camera adds one sighting of a marker to each keyframe, unless the marker is elsewhere now.
    """

    def __init__(
        self, config: Config, problems: Problems, roster: Roster, waiting: WaitingRoom
    ) -> None:
        self._config, self._problems = config, problems
        self._roster, self._waiting = roster, waiting
        self._kept: dict[tuple[str, str], _Kept] = {}
        for tree in roster.trees.values():
            tree.on_marker = partial(self._add, tree)

    def reset(self) -> None:
        self._kept.clear()

    def _add(self, tree: ForeignTree, seen: Transform) -> None:
        what = f"the sighting {seen.parent[:80]!r} -> {seen.child[:80]!r}"
        self._waiting.admit(what, partial(self._record, tree, seen))

    def _record(self, tree: ForeignTree, seen: Transform) -> Record | None:
        stamp, camera, marker, measured, _ = seen
        if camera == self._config.map_frame:
            return Prior(marker, measured[:3], measured[3:], stamp or None)
        if len(tree.bases) == 1:  # The robot that has this topic to itself.
            robot = self._roster[next(iter(tree.bases))]
            if robot.track.has_just_missed(stamp):
                return None
            camera = robot.full_name(camera)
        start = self._roster.place(camera, stamp)
        if start.offset is None and self._roster.robots and not tree.is_marker(camera):
            self._problems.warn_once(
                f"{camera} sees markers, but TF does not show it on a robot: it is taken to stand "
                "still. If it is on one, publish its mounting on /tf_static."
            )
        end = self._roster.place(marker, stamp, observed=True)  # It may be on another robot.
        ends, (pose, _) = (start.frame, end.frame), ties.pose(start, end, measured, None)
        if start.frame == end.frame or not self._is_news(
            (camera, marker), _Kept(ends, stamp, pose)
        ):
            return None
        return Edge(*ends, pose, ties.identity(stamp, start, end), trusted=False)

    def _is_news(self, pair: tuple[str, str], new: _Kept) -> bool:
        last = self._kept.get(pair)
        if last is None and len(self._kept) >= _MAX_PAIRS:
            raise InputError(f"{_MAX_PAIRS} markers have been seen already", "too many frames")
        if last and last.ends == new.ends:
            slack = 5 * self._config.noise_translation + math.hypot(*new.pose[:3]) / 10
            if math.dist(last.pose[:3], new.pose[:3]) < slack or new.stamp < last.stamp + _REVIEW:
                return False
        self._kept[pair] = new
        return True
