"""One robot's odometry, cut into keyframes. Stamps are in nanoseconds."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Container, Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.errors import InputError
from dq_sync_ros.fleet.clock import SECOND
from dq_sync_ros.fleet.config import Config
from dq_sync_ros.fleet.robots.continuity import ORIGIN, SAME, Pace, driven_since
from dq_sync_ros.fleet.robots.history import History, separation, within
from dq_sync_ros.fleet.transforms import keyframe_name
from dq_sync_ros.io.graph import odometry_trust
from dq_sync_ros.records import Edge, Keyframe, Pose

HISTORY_LENGTH = 60_000

# A message this much older than the last means that time has jumped back, not that it is late.
_REWIND = SECOND
_LONGEST_GAP = 5 * SECOND
_ROUNDING = 1e-9


def odometry_covariance(step: Pose | Floats, config: Config) -> Floats:
    """A random walk in distance and angle.

    An Odometry's own covariance describes the absolute pose, if anything, and not a step.
    """
    return random_walk(sum(separation(ORIGIN, tuple(step))), config)


def random_walk(effort: float, config: Config) -> Floats:
    """The covariance after so many metres and radians."""
    deviations = [config.odometry_translation_noise] * 3 + [config.odometry_rotation_noise] * 3
    return np.diag(np.square(deviations) * effort)


class Whereabouts(NamedTuple):
    """Where a robot's odometry says that it is, and the keyframes behind it."""

    stamp: int
    pose: Pose
    keyframes: list[Keyframe]
    row: int

    @property
    def keyframe(self) -> Keyframe:
        return self.keyframes[self.row]

    def anchor(self, solved: Container[str]) -> Keyframe | None:
        """The last keyframe of this segment that the solver has placed."""
        for row in range(self.row, -1, -1):
            keyframe = self.keyframes[row]
            if keyframe.segment != self.keyframe.segment:
                break
            if keyframe.name in solved:
                return keyframe
        return None


class Track:
    """Only `now` may be read from another thread."""

    def __init__(self, robot: str, config: Config) -> None:
        self.robot = robot
        self.next_number = 0
        self.segments = 0
        self.now: Whereabouts | None = None
        self._before_restart: list[Keyframe] = []
        self._config = config
        self._pace = Pace()
        self._broken = False
        self._forget()

    def reset(self) -> None:
        """Forget all but the numbering, so that an old name never means a new keyframe."""
        self.now, self._before_restart = None, []
        self._forget()

    def continue_after(self, number: int, segment: int) -> None:
        """Number on from a keyframe of an earlier run."""
        self.next_number = max(self.next_number, number + 1)
        self.segments = max(self.segments, segment)

    def take_over(self, keyframes: Sequence[Keyframe]) -> None:
        """Go on from the last keyframes of an earlier run, if the first message fits them."""
        self._before_restart = [k for k in keyframes if k.segment == keyframes[-1].segment]

    def start_segment(self) -> Keyframe:
        """Cut a keyframe here and now, with no step that leads to it."""
        now = self.now
        assert now
        if now.stamp < self._history.end:  # In a replay, whose future no longer holds.
            self._forget()
        return self._cut(now.stamp, now.keyframe.odom_frame, now.pose, None)

    def has_just_missed(self, stamp: int) -> bool:
        """Whether a stamp is from a moment before the first odometry, as at any start."""
        return bool(self.now and stamp and 0 < self._history.start - stamp < _LONGEST_GAP)

    def break_off(self) -> None:
        """Tracking is lost: whatever comes next starts a new segment."""
        self._broken = True

    def is_late(self, stamp: int) -> bool:
        return self.now is not None and 0 < self.now.stamp - stamp < _REWIND

    def add(self, stamp: int, odom_frame: str, pose: Pose) -> Keyframe | None:
        """Follow one message that is not late, and return the keyframe that it makes, if any."""
        if self.now is None:
            return self._begin(stamp, odom_frame, pose)
        if stamp >= self._history.end:
            return self._advance(stamp, odom_frame, pose)
        if self._is_replay(stamp, pose):
            self.now = Whereabouts(stamp, pose, self._keyframes, self._row_at(stamp))
            return None
        # Time has gone back, and this is not the past that we know.
        last = self.now
        continues = self._continues(last.keyframe, last.pose, 0.0, odom_frame, pose)
        self._forget()
        return self._cut(stamp, odom_frame, pose, last.keyframe if continues else None)

    def at(self, stamp: int) -> tuple[Keyframe, Pose] | None:
        """The keyframe before a stamp and the odometry's pose then; None until that has come.

        Stamp 0 means now.
        """
        if self.now is None or stamp > self._history.end:
            return None
        if not stamp:
            return self.now.keyframe, self.now.pose
        pose = self._history.at(stamp)
        if pose is None:
            where = "before" if stamp < self._history.start else "in a gap of"
            raise InputError(
                f"its stamp {stamp / SECOND:.3f} lies {where} the odometry that is kept",
                "no odometry at that time",
            )
        return self._keyframes[self._row_at(stamp)], pose

    def _forget(self) -> None:
        self._history = History(HISTORY_LENGTH)
        self._keyframes: list[Keyframe] = []

    def _row_at(self, stamp: int) -> int:
        return max(bisect_right(self._keyframes, stamp, key=attrgetter("stamp")) - 1, 0)

    def _is_replay(self, stamp: int, pose: Pose) -> bool:
        """Whether the robot was there at that time before, as when a bag loops."""
        if (known := self._history.at(stamp)) is not None:
            return within(known, pose, SAME, SAME)
        keyframe, config = self._keyframes[self._row_at(stamp)], self._config
        return within(keyframe.pose, pose, config.keyframes_distance, config.keyframes_angle)

    def _continues(
        self, keyframe: Keyframe, last: Pose, seconds: float, odom_frame: str, pose: Pose
    ) -> bool:
        if self._broken or odom_frame != keyframe.odom_frame:
            return False
        return not self._pace.is_jump(last, pose, seconds, self._config.odometry_max_jump)

    def _begin(self, stamp: int, odom_frame: str, pose: Pose) -> Keyframe | None:
        earlier, self._before_restart = self._before_restart, []
        if self._broken or not earlier or earlier[-1].odom_frame != odom_frame:
            return self._cut(stamp, odom_frame, pose, None)
        last = earlier[-1]
        driven = driven_since(earlier, stamp, pose, self._config)
        if driven is None:
            return self._cut(stamp, odom_frame, pose, None)
        if stamp >= last.stamp:
            self._keyframes = earlier
            if self._is_near(last, pose):
                self._move(stamp, pose, bridged=False)
                return None
        return self._cut(stamp, odom_frame, pose, last, unseen=driven)

    def _is_near(self, keyframe: Keyframe, pose: Pose) -> bool:
        distance, angle = self._config.keyframes_distance, self._config.keyframes_angle
        return within(keyframe.pose, pose, distance - _ROUNDING, angle - _ROUNDING)

    def _advance(self, stamp: int, odom_frame: str, pose: Pose) -> Keyframe | None:
        keyframe, last, gap = self._keyframes[-1], self._history.newest, stamp - self._history.end
        if not self._continues(keyframe, last, gap / SECOND, odom_frame, pose):
            return self._cut(stamp, odom_frame, pose, None)
        self._pace.follow(*separation(last, pose), gap / SECOND)
        bridged = gap <= _LONGEST_GAP or within(last, pose, SAME, SAME)
        if self._is_near(keyframe, pose):
            self._move(stamp, pose, bridged)
            return None
        return self._cut(stamp, odom_frame, pose, keyframe, bridged)

    def _cut(
        self,
        stamp: int,
        odom_frame: str,
        pose: Pose,
        previous: Keyframe | None,
        bridged: bool = False,
        unseen: float = 0.0,
    ) -> Keyframe:
        """`unseen` is how far the robot may have gone, if that is not the straight way."""
        if previous is None:
            self.segments += 1
            self._broken = False
            # Skip a number: an edge between consecutive keyframes would be trusted as odometry.
            self.next_number += self.next_number > 0
        number, self.next_number = self.next_number, self.next_number + 1
        name = keyframe_name(self.robot, number)
        segment = self.segments if previous is None else previous.segment
        step = None if previous is None else self._step(previous, number, stamp, pose, unseen)
        keyframe = Keyframe(name, self.robot, number, segment, stamp, odom_frame, pose, step)
        self._keyframes.append(keyframe)
        self._move(stamp, pose, bridged)
        return keyframe

    def _step(self, previous: Keyframe, number: int, stamp: int, pose: Pose, unseen: float) -> Edge:
        step = tuple(se3.between(previous.pose, pose).tolist())
        effort = sum(separation(previous.pose, pose))
        # No step is exact, however short.
        covariance = random_walk(max(effort, unseen) + SAME**2, self._config)
        name = keyframe_name(self.robot, number)
        trusted = odometry_trust(previous.name, name)
        return Edge(previous.name, name, step, stamp or None, covariance, trusted=trusted)

    def _move(self, stamp: int, pose: Pose, bridged: bool) -> None:
        self._history.append(stamp, pose, bridged)
        self.now = Whereabouts(stamp, pose, self._keyframes, len(self._keyframes) - 1)
