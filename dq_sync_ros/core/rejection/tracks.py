"""How far each robot has travelled, and how uncertain dead reckoning says that it has become."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np

from dq_sync_ros.core.arrays import Flags, Floats, Ints, Table
from dq_sync_ros.core.graph.frames import WORLD, Frames
from dq_sync_ros.core.graph.measurements import Measurements
from dq_sync_ros.core.kernels import _kernels

_UNKNOWN = 1e4  # the variance of an axis that is not measured: finite, so that sums can be undone
_ONE_BY_ONE = 64  # new rows, beyond which it is quicker to go through all at once


class Tracks(Table):
    """One row a frame. A track is a robot's keyframes that a chain of trusted steps connects.

    Distances count a radian as a metre, so only a robot that stands still gets no further.
    """

    COLUMNS: ClassVar[dict[str, tuple[Any, tuple[int, ...]]]] = {
        "track": (np.intc, ()),  # its first keyframe, or 0 for a frame that has no step
        "step": (np.intc, ()),  # 1 + the row that leads to the frame, or 0
        "travel": (np.float64, ()),  # from the track's first keyframe
        "variance": (np.float64, (2,)),  # of the steps so far, along and about the loosest axis
    }
    track: Ints
    step: Ints
    travel: Floats
    variance: Floats

    def __init__(self, measurements: Measurements, frames: Frames) -> None:
        super().__init__()
        self.measurements, self.frames = measurements, frames
        self.newest: dict[int, int] = {}  # each robot's highest keyframe that has a step
        self.extent = 0.0  # of the map, as dead reckoning has it
        self._seen, self._measured = -1, 0  # rows; and frames, when the extent was measured

    def follow(self, trust_odometry: bool, afresh: bool = False) -> None:
        """Take in the rows and frames that have come since the last call."""
        measurements, first = self.measurements, self._seen
        self.reserve(self.frames.size)
        self.size, self._seen = self.frames.size, measurements.size
        afresh |= first < 0 or self._seen - first > max(_ONE_BY_ONE, first // 16)
        if afresh or self.size > 2 * self._measured:  # by when the extent may have doubled too
            return self._rebuild(trust_odometry)
        for row in range(first, self._seen):
            stated = measurements.trust.item(row)
            trusted = stated > 0 or (not stated and trust_odometry and measurements.odometry[row])
            if trusted and not self._extend(row):
                return self._rebuild(trust_odometry)

    def forget(self) -> None:
        """Have the next `follow` start afresh."""
        self._seen = -1

    def is_step(self, rows: Ints) -> Flags:
        source, target = self.measurements.source[rows], self.measurements.target[rows]
        return (self.step[source] == rows + 1) | (self.step[target] == rows + 1)

    def between(self, a: Ints, b: Ints) -> tuple[Floats, Floats]:
        """The distance travelled between frames, and the (m, 2) variances of the steps.

        Off one track the distance is infinite and the variances are zero, but for a frame itself.
        """
        joined = ((self.track[a] == self.track[b]) & (self.track[a] > 0)) | (a == b)
        path = np.where(joined, np.abs(self.travel[a] - self.travel[b]), np.inf)
        return path, np.abs(self.variance[a] - self.variance[b]) * joined[:, None]

    def stretches(self, junctions: Ints) -> Ints:
        """For each frame, a number for the stretch between `junctions` that its step is in."""
        ends = np.zeros(self.size, bool)
        ends[junctions] = True
        order = np.lexsort((self.frames.number[: self.size], self.frames.robot[: self.size]))
        stretch = np.empty(self.size, np.intp)
        stretch[order] = np.cumsum(ends[order] | (self.step[order] == 0)) - ends[order]
        return stretch

    def dead_reckoning(self) -> tuple[Floats, Ints]:
        """Each frame's pose in its track, and that track's root."""
        steps = self.step[: self.size]
        poses, (root, ring) = np.empty((self.size, 7)), np.empty((2, self.size), np.intc)
        _kernels.spanning_forest(self.measurements, steps[steps > 0] - 1, poses, root, ring)
        return poses, root

    def _extend(self, row: int) -> bool:
        """Add a trusted row if it leads to a robot's new keyframe. False if it may change more."""
        measurements, frames = self.measurements, self.frames
        a, b = measurements.source.item(row), measurements.target.item(row)
        robot = frames.robot.item(a)
        if robot < 0 or robot != frames.robot.item(b) or measurements.position_only[row]:
            return True
        if frames.number.item(a) > frames.number.item(b):
            a, b = b, a
        if self.track[a] and self.track[b]:
            return bool(self.track[a] == self.track[b] or not measurements.odometry[row])
        if self.track[b] or frames.number.item(a) < frames.number.item(self.newest.get(robot, a)):
            return not measurements.odometry[row]
        x, y, z, _, _, _, w = measurements.pose[row].tolist()
        self.track[a] = self.track[b] = self.track[a] or a
        self.travel[b] = self.travel[a] + math.hypot(x, y, z) + 2 * math.acos(min(abs(w), 1.0))
        precision = measurements.information[row].diagonal().tolist()
        flat, (shift, turn) = measurements.planar[row], self.variance[a].tolist()
        self.variance[b, 0] = shift + min(1 / min(precision[: 2 if flat else 3]), _UNKNOWN)
        self.variance[b, 1] = turn + min(1 / min(precision[5 if flat else 3 :]), _UNKNOWN)
        self.step[b], self.newest[robot] = row + 1, b
        return True

    def _rebuild(self, trust_odometry: bool) -> None:
        measurements, size = self.measurements, self.size
        robot, number = self.frames.robot[:size], self.frames.number[:size]
        order = np.lexsort((number, robot))
        place = np.empty(size, np.intp)
        place[order] = np.arange(size)

        rows = usable = measurements.usable()
        rows = rows[measurements.trusted(rows, trust_odometry) & ~measurements.position_only[rows]]
        a, b = measurements.source[rows], measurements.target[rows]
        adjacent = (np.abs(place[a] - place[b]) == 1) & (robot[a] == robot[b]) & (robot[a] >= 0)
        rows, later = rows[adjacent][::-1], np.maximum(place[a], place[b])[adjacent][::-1]
        poses, lengths = measurements.pose[rows], np.zeros(size)
        turns = 2 * np.arccos(np.minimum(np.abs(poses[:, 6]), 1))
        step = np.zeros(size, np.intc)  # of several for one pair, the first stays
        step[later], lengths[later] = rows + 1, np.linalg.norm(poses[:, :3], axis=1) + turns

        first = np.maximum.accumulate(np.where(step == 0, np.arange(size), 0))
        self.step[order] = step
        self.track[order] = np.where(np.bincount(first)[first] > 1, order[first], 0)
        variances = 1 / measurements.information.diagonal(axis1=1, axis2=2)[rows]
        variances[measurements.planar[rows], 2:5] = 0
        loosest = np.zeros((size, 2))
        loosest[later] = variances.reshape(-1, 2, 3).max(axis=2).clip(0, _UNKNOWN)
        for column, each in (self.travel, lengths), (self.variance, loosest):
            total = np.cumsum(each, axis=0)
            column[order] = total - total[first]
        stepped = order[step > 0]
        last = stepped[np.diff(robot[stepped], append=-2) != 0]
        self.newest = dict(zip(robot[last].tolist(), last.tolist(), strict=True))
        self._measure(usable[measurements.source[usable] != WORLD])

    def _measure(self, relative: Ints) -> None:
        """The side of a line that is as spread out as the widest track, or as the edges are."""
        poses, root = self.dead_reckoning()
        count = np.bincount(root).clip(1)
        squares = np.bincount(root, (poses[:, :3] ** 2).sum(axis=1)) / count
        spread = squares - sum((np.bincount(root, axis) / count) ** 2 for axis in poses.T[:3])
        lengths = (self.measurements.pose[relative, :3] ** 2).sum(axis=1)
        typical = np.median(lengths) if len(lengths) else 0.0
        self.extent, self._measured = math.sqrt(12 * max(spread.max(), typical)), self.size
