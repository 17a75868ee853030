"""When the graph's frames go on TF, and with which stamps.

Every listener on the network unpacks and keeps all that we send. So many frames are repeated
seldom, and dated ahead to cover the time between. Frames that move are sent at once.
"""

from __future__ import annotations

from itertools import takewhile
from typing import NamedTuple

import numpy as np

from dq_sync_ros import Snapshot
from dq_sync_ros.fleet.clock import SECOND, Clock
from dq_sync_ros.fleet.config import Config
from dq_sync_ros.fleet.outputs.tf_frames import Links, TfFrames
from dq_sync_ros.fleet.solving.worker import Solution
from dq_sync_ros.fleet.wire import PackedTransforms

CACHE_TIME = 10 * SECOND
"""How long a tf2 buffer keeps a frame's samples, by default."""

_BYTES_A_SECOND = 50_000
_LONGEST_PERIOD = 1.0
_LEAD = 1.25  # periods
_UNMOVED = 1e-9


class Broadcast(NamedTuple):
    frames: PackedTransforms
    stamp: int


class TfSchedule:
    def __init__(self, config: Config, clock: Clock, frames: TfFrames) -> None:
        self._config, self._clock, self._frames = config, clock, frames
        self._sent: Links = [], np.empty((0, 7))
        self._packed: PackedTransforms | None = None
        self._ahead: list[tuple[int, int]] = []
        """The spans of stamps, each a few nanoseconds wide, that are sent and still to come."""
        self._dropped: dict[str, int] = {}
        """The last stamp of each frame that is no longer broadcast, oldest first."""
        self._now = self._repeat_stamp = 0
        self._repeat_steady = 0.0

    def due(self, solution: Solution, newcomer: bool = False) -> list[Broadcast]:
        """What to send now. To be called at `tf.rate`, and when the solution has changed.

        `newcomer` says that a listener has come, which has no frame yet.
        """
        before, self._now = self._now, self._clock.stamp()
        if self._now < before:  # Listeners start over when time jumps back.
            self._ahead, self._dropped, newcomer = [], {}, True
        self._ahead = [span for span in self._ahead if span[1] > self._now]
        moved = self._take(self._frames.changed(solution), before)
        messages = self._retire(solution.snapshot)
        if moved and self._ahead:
            messages += self._correct(moved)
        if (
            newcomer
            or not self._ahead
            or self._now >= self._repeat_stamp
            or self._clock.steady() >= self._repeat_steady
        ):
            messages += self._repeat(newcomer or not self._ahead)
        return [message for message in messages if len(message.frames)]

    def _take(self, frames: Links | None, before: int) -> list[int]:
        """Go on to these frames, and return the rows of those that are new or have moved."""
        if frames is None:
            return []
        (old_links, old_poses), (links, poses) = self._sent, frames
        self._sent, self._packed = frames, None
        children = {child for _, child in links}
        last = self._ahead[-1][1] if self._ahead else max(before, self._now)
        for child in children.intersection(self._dropped):
            del self._dropped[child]
        self._dropped.update((child, last) for _, child in old_links if child not in children)
        old_row = {link: row for row, link in enumerate(old_links)}
        rows = np.array([old_row.get(link, -1) for link in links], np.intp)
        moved, known = rows < 0, rows >= 0
        moved[known] = np.abs(poses[known] - old_poses[rows[known]]).max(axis=1) > _UNMOVED
        return np.flatnonzero(moved).tolist()

    def _correct(self, rows: list[int]) -> list[Broadcast]:
        """Samples that are dated ahead cannot be taken back, and tf2 would interpolate towards
        their old poses. So each gets a new sample one nanosecond before it and one after.
        """
        links, poses = self._sent
        frames = PackedTransforms([links[row] for row in rows], poses[rows])
        self._ahead = [(first - 1, last + 1) for first, last in self._ahead]
        stamps = [self._now, *(stamp for span in self._ahead for stamp in span)]
        return [Broadcast(frames, stamp) for stamp in reversed(stamps)]

    def _repeat(self, from_now: bool) -> list[Broadcast]:
        frames = self._packed = self._packed or PackedTransforms(*self._sent)
        period = min(len(frames.stamped(0)) / _BYTES_A_SECOND, _LONGEST_PERIOD)
        if period <= 1 / self._config.tf_rate:
            return [Broadcast(frames, self._now)]
        self._repeat_steady = self._clock.steady() + period
        self._repeat_stamp = self._now + round(period * SECOND)
        ahead = self._now + round(_LEAD * period * SECOND)
        if self._ahead and ahead <= self._ahead[-1][1]:
            ahead = self._ahead[-1][1]
        else:
            self._ahead.append((ahead, ahead))
        return [Broadcast(frames, stamp) for stamp in (self._now, ahead)[not from_now :]]

    def _retire(self, snapshot: Snapshot) -> list[Broadcast]:
        """Make listeners free the samples of frames that were dropped a cache time ago.

        tf2 never forgets a frame, and prunes it only before it inserts a sample: hence the
        repeated stamp. The two samples that stay are a cache time apart, so that frames which
        were dropped together keep a common time.
        """
        oldest = self._now - CACHE_TIME
        names = list(takewhile(lambda name: self._dropped[name] < oldest, self._dropped))
        if not names:
            return []
        for name in names:
            del self._dropped[name]
        rows = np.array([snapshot.index(name) for name in names if name in snapshot], np.intp)
        frames = PackedTransforms(*self._frames.links(snapshot, rows))
        return [Broadcast(frames, stamp) for stamp in (oldest, self._now, self._now)]
