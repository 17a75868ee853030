"""Transforms by time, as tf2's buffer keeps them, where there may be no ROS."""

from __future__ import annotations

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.fleet.robots.history import History
from dq_sync_ros.fleet.transforms import Transform
from dq_sync_ros.records import Pose

_CAPACITY = 2000


class TfBuffer:
    def __init__(self) -> None:
        self._links: dict[str, tuple[str, History, bool]] = {}

    def add(self, transform: Transform, static: bool) -> None:
        link = self._links.get(transform.child)
        if static or link is None or link[0] != transform.parent:
            link = self._links[transform.child] = transform.parent, History(_CAPACITY), static
        if not link[1] or transform.stamp >= link[1].end:
            link[1].append(transform.stamp, transform.pose)

    def lookup(self, ancestor: str, frame: str, stamp: int) -> Pose | None:
        """The pose of a frame in one of its ancestors, if known. Stamp 0 means the latest."""
        pose = se3.IDENTITY
        for _ in range(len(self._links) + 1):
            if frame == ancestor:
                return tuple(pose.tolist())
            if frame not in self._links:
                break
            frame, history, static = self._links[frame]
            step = history.newest if static or not stamp else history.at(stamp)
            if step is None:
                break
            pose = se3.compose(step, pose)
        return None
