"""A frame's recent poses, to look up by time."""

from __future__ import annotations

import math
from array import array
from bisect import bisect_right

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.records import Pose


def separation(a: Pose, b: Pose) -> tuple[float, float]:
    """The distance and the angle between two poses."""
    cosine = abs(a[3] * b[3] + a[4] * b[4] + a[5] * b[5] + a[6] * b[6])
    return math.dist(a[:3], b[:3]), 2 * math.acos(min(cosine, 1.0))


def within(a: Pose, b: Pose, distance: float, angle: float) -> bool:
    apart, turned = separation(a, b)
    return apart <= distance and turned <= angle


class History:
    """At least the last `capacity` poses, in order of their stamps."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._stamps = array("q")
        self._poses = array("d")
        self._bridged = array("b")

    def __len__(self) -> int:
        return len(self._stamps)

    @property
    def start(self) -> int:
        return self._stamps[0]

    @property
    def end(self) -> int:
        return self._stamps[-1]

    @property
    def newest(self) -> Pose:
        return self._pose(len(self) - 1)

    def append(self, stamp: int, pose: Pose, bridged: bool = True) -> None:
        """`bridged` says that the way from the previous pose may be interpolated."""
        self._stamps.append(stamp)
        self._poses.extend(pose)
        self._bridged.append(bridged)
        if (excess := len(self) - self._capacity) > self._capacity // 8:
            del self._stamps[:excess], self._poses[: 7 * excess], self._bridged[:excess]

    def at(self, stamp: int) -> Pose | None:
        """The pose at a stamp, or None outside the history and in its gaps."""
        after = bisect_right(self._stamps, stamp)
        if after == 0:
            return None
        earlier = self._stamps[after - 1]
        if earlier == stamp:
            return self._pose(after - 1)
        if after == len(self) or not self._bridged[after]:
            return None
        share = (stamp - earlier) / (self._stamps[after] - earlier)
        return tuple(se3.interpolate(self._pose(after - 1), self._pose(after), share).tolist())

    def _pose(self, row: int) -> Pose:
        return tuple(self._poses[7 * row : 7 * row + 7])
