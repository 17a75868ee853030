"""Where each keyframe lies along its robot's path, by trusted odometry alone."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np

from dq_sync_ros.core.arrays import Flags, Floats, Ints, Table
from dq_sync_ros.core.graph.frames import Frames
from dq_sync_ros.core.graph.measurements import Measurements

_LONGEST_STEP = 1.0  # metres, that a step adds to `along`
_UNKNOWN = 1e4  # the variance of an axis that is not measured
_ONE_BY_ONE = 64  # new rows, beyond which it is quicker to go through all at once


class Tracks(Table):
    """One row a frame. A track is a robot's keyframes that a chain of trusted steps connects.

    Distances count a radian as a metre, so only a robot that stands still gets no further.
    """

    COLUMNS: ClassVar[dict[str, tuple[Any, tuple[int, ...]]]] = {
        "track": (np.intc, ()),  # its first keyframe, or 0 for a frame that has no step
        "step": (np.intc, ()),  # 1 + the row that leads to the frame, or 0
        "travel": (np.float64, ()),  # from the track's first keyframe
        "along": (np.float64, ()),  # the same, but keyframes are never far apart
        "variance": (np.float64, (2,)),  # of the steps so far, along and about the loosest axis
    }
    track: Ints
    step: Ints
    travel: Floats
    along: Floats
    variance: Floats

    def __init__(self, measurements: Measurements, frames: Frames) -> None:
        super().__init__()
        self._measurements, self._frames = measurements, frames
        self.reshaped = False  # a frame that had measurements may have come onto a track
        self._named = 0  # the last frame that the rows so far have named
        self.forget()

    def forget(self) -> None:
        """Have the next `follow` start afresh."""
        self._seen = -1
        self.newest: dict[int, int] = {}  # each robot's highest keyframe that has a step

    def follow(self, trust_odometry: bool) -> None:
        """Take in the rows and frames that have come since the last call."""
        measurements, first = self._measurements, self._seen
        self.reserve(self._frames.size)
        self.size, self._seen = self._frames.size, measurements.size
        if first < 0 or self._seen - first > max(_ONE_BY_ONE, first // 16):
            return self._rebuild(trust_odometry)
        for row in range(first, self._seen):
            stated = measurements.trust[row]
            trusted = stated > 0 or (stated == 0 and trust_odometry and measurements.odometry[row])
            if trusted and not self._extend(row):
                return self._rebuild(trust_odometry)
            self._named = max(
                self._named, measurements.source.item(row), measurements.target.item(row)
            )

    def steps(self) -> tuple[Ints, Ints]:
        """The frames that have a step, and its row."""
        frames = np.flatnonzero(self.step[: self.size])
        return frames, self.step[frames] - 1

    def stretches(self, junctions: Ints) -> Ints:
        """For each frame, a number for the stretch between `junctions` that its step is in."""
        ends = np.zeros(self.size, bool)
        ends[junctions] = True
        order = np.lexsort((self._frames.number[: self.size], self._frames.robot[: self.size]))
        stretch = np.empty(self.size, np.intp)
        stretch[order] = np.cumsum(ends[order] | (self.step[order] == 0)) - ends[order]
        return stretch

    def is_step(self, rows: Ints) -> Flags:
        measurements = self._measurements
        ends = measurements.source[rows], measurements.target[rows]
        return (self.step[ends[0]] == rows + 1) | (self.step[ends[1]] == rows + 1)

    def path(self, a: Ints, b: Ints) -> Floats:
        """The distance travelled between frames, or infinity if no track has both."""
        shared = (self.track[a] == self.track[b]) & (self.track[a] > 0)
        return np.where(shared, np.abs(self.travel[a] - self.travel[b]), np.inf)

    def _extend(self, row: int) -> bool:
        """Add a trusted row if it leads to a robot's new keyframe. False if it may change more."""
        measurements, frames = self._measurements, self._frames
        a, b = measurements.source.item(row), measurements.target.item(row)
        robot = frames.robot.item(a)
        if robot < 0 or robot != frames.robot.item(b) or measurements.position_only[row]:
            return True
        if frames.number.item(a) > frames.number.item(b):
            a, b = b, a
        if self.track[a] and self.track[b]:
            return bool(self.track[a] == self.track[b] or not measurements.odometry[row])
        newest = self.newest.get(robot, a)
        if self.track[b] or frames.number.item(a) < frames.number.item(newest):
            return not measurements.odometry[row]
        x, y, z, _, _, _, w = measurements.pose[row].tolist()
        length = math.hypot(x, y, z) + 2 * math.acos(min(abs(w), 1.0))
        self.reshaped |= not self.track[a] or b <= self._named
        self.track[a] = self.track[b] = self.track[a] or a
        self.travel[b] = self.travel[a] + length
        self.along[b] = self.along[a] + min(length, _LONGEST_STEP)
        precision = measurements.information[row].diagonal().tolist()
        flat, (shift, turn) = measurements.planar[row], self.variance[a].tolist()
        self.variance[b, 0] = shift + min(1 / min(precision[: 2 if flat else 3]), _UNKNOWN)
        self.variance[b, 1] = turn + min(1 / min(precision[5 if flat else 3 :]), _UNKNOWN)
        self.step[b], self.newest[robot] = row + 1, b
        return True

    def _rebuild(self, trust_odometry: bool) -> None:
        measurements, size = self._measurements, self.size
        self.reshaped, self._named = True, size - 1
        robot, number = self._frames.robot[:size], self._frames.number[:size]
        order = np.lexsort((number, robot))
        place = np.empty(size, np.intp)
        place[order] = np.arange(size)

        rows = measurements.usable()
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
        variances = 1 / measurements.information[rows].diagonal(axis1=1, axis2=2)
        variances[measurements.planar[rows], 2:5] = 0
        loosest = np.zeros((size, 2))
        loosest[later] = variances.reshape(-1, 2, 3).max(axis=2).clip(0, _UNKNOWN)
        along = lengths.clip(0, _LONGEST_STEP)
        for column, each in (self.travel, lengths), (self.along, along), (self.variance, loosest):
            total = np.cumsum(each, axis=0)
            column[order] = total - total[first]
        stepped = order[step > 0]
        last = stepped[np.diff(robot[stepped], append=-2) != 0]
        self.newest = dict(zip(robot[last].tolist(), last.tolist(), strict=True))
