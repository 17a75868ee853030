"""The node's use of its database: resuming from it, recording to it, and waiting for it."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from dq_sync_ros import FileError, InputError, Snapshot, Synchronizer
from dq_sync_ros.fleet.clock import Clock
from dq_sync_ros.fleet.problems import Problems
from dq_sync_ros.io.database import anchors, recording, replay, room
from dq_sync_ros.io.database.checkpoint import Checkpoint
from dq_sync_ros.io.database.recorder import Recorder
from dq_sync_ros.records import (
    Defaults,
    Handover,
    Keyframe,
    Record,
    Removal,
    Reset,
    Ruling,
    Scan,
    Sink,
)

_RETRY_SECONDS = 0.5
_BACKLOG_SCAN_BYTES = 2**25
# Checkpoints write this much a second, however large the graph: a robot's disk may be a card.
_CHECKPOINT_ROWS_A_SECOND = 1000
_SMALL_FILE = 2**21  # bytes, which are read in a moment


class Journal:
    """Records that cannot be written, as on a full disk, wait in `backlog` and are tried again."""

    def __init__(self, path: Path, problems: Problems, clock: Clock) -> None:
        self.recorder = Recorder(path)
        self.backlog: list[Record] = []
        self.failure = ""
        """Why there is a backlog."""
        self.scans_left_out = 0
        self.shortage = ""
        """Why the last scan was left out."""
        self._problems, self._clock = problems, clock
        self._retry_at = self._checkpoint_at = 0.0
        self._scan_bytes = 0  # in the backlog
        self._restored = self._solved_since_checkpoint = False
        self._newest: dict[str, str] = {}  # each robot's keyframe
        self._anchors: list[anchors.Anchor] = []

    def peek(self, planar: bool, robots: set[str]) -> tuple[Handover, Snapshot | None]:
        """What is quick to read: the handover, and anchors for the robots if the rest is not."""
        path = self.recorder.path
        self._problems.log.info(f"Recording to {path}")
        if crowding := room.crowding(path):
            self._problems.log.warning(crowding)
        with recording.opened(path) as past:
            if past.planar not in (None, planar) and not past.is_blank():
                raise FileError(
                    f"{path} was recorded with planar set to {str(past.planar).lower()}; "
                    "set it so again, or name another database"
                )
            handover, self._anchors = past.handover(), past.anchors()
            self._newest = {robot: last[-1].name for robot, last in handover.keyframes.items()}
            slow = robots and self._anchors and room.size(path) > _SMALL_FILE
            # Only the graph can tell which numbers are free for a robot that it had not followed.
            if slow and not any(map(past.names_keyframes_of, robots - set(handover.numbering))):
                with suppress(InputError):  # The graph itself will tell.
                    return handover, anchors.snapshot_of(self._anchors)
        return handover, None

    def restore(self, sync: Synchronizer, sink: Sink) -> None:
        """Give a new Synchronizer all that the file holds, and start to record."""

        def attempt(solve: Callable[[], object]) -> None:
            with self._problems.survive("Solving the recorded graph"):
                solve()

        with recording.opened(self.recorder.path) as past:
            replay.restore(past, sync, sink, attempt)
        self.recorder.continue_after(past)
        self.recorder.append([Defaults.of(sync.settings)])
        self._restored = True

    def write(self, records: list[Record], at_once: bool = False) -> list[Record]:
        """Returns the records that this call has made safe, and the scans that it has left out."""
        left_out: list[Record] = []
        for record in records:
            fits = not isinstance(record, Scan) or self._make_room(record)
            (self.backlog if fits else left_out).append(record)
        if not self.backlog or not (at_once or self._clock.steady() >= self._retry_at):
            return left_out
        try:
            self.recorder.append(self.backlog)
        except Exception as error:
            self.failure = str(error) if isinstance(error, FileError) else repr(error)
            self._retry_at = self._clock.steady() + _RETRY_SECONDS + 1e-5 * len(self.backlog)
            self._problems.stall(
                f"{self.failure}. The poses stand still until it can be written again."
            )
            return left_out
        written, self.backlog, self.failure, self._scan_bytes = self.backlog, [], "", 0
        self._newest |= {new.robot: new.name for new in written if isinstance(new, Keyframe)}
        return written + left_out

    def is_as_last_shown(self, snapshot: Snapshot) -> bool:
        """Whether there are robots, and a solution has them where they were."""
        return anchors.agree(anchors.anchors_of(snapshot, self._newest.values()), self._anchors)

    def note_solution(self, snapshot: Snapshot) -> None:
        """Before a solution is shown, store what would bring the robots back to it."""
        self._solved_since_checkpoint = True
        if (found := anchors.anchors_of(snapshot, self._newest.values())) != self._anchors:
            with suppress(FileError):  # The next records will report it.
                self.recorder.set_anchors(found)
                self._anchors = found

    def until_retry(self) -> float:
        return self._retry_at - self._clock.steady() if self.failure else math.inf

    def until_checkpoint(self) -> float:
        """The seconds until one is due."""
        if self.backlog or not self._solved_since_checkpoint:
            return math.inf
        return self._checkpoint_at - self._clock.steady()

    def begin_checkpoint(self) -> Callable[[Synchronizer], Checkpoint]:
        """How any thread makes one from a solution of just what has been written by now."""
        self._solved_since_checkpoint = False
        return partial(Checkpoint.of, last_id=self.recorder.last_id)

    def write_checkpoint(self, checkpoint: Checkpoint) -> None:
        rows = len(checkpoint.rejections) + len(checkpoint.poses.frames if checkpoint.poses else ())
        self._checkpoint_at = self._clock.steady() + rows / _CHECKPOINT_ROWS_A_SECOND
        with suppress(FileError):  # The older one stands, with the id that it reaches to.
            self.recorder.set_checkpoint(checkpoint)

    def close(self, unchecked: list[Record]) -> None:
        """Write the records that the solver never got to. Raises FileError if any are lost."""
        if self._restored:  # Else it was refused, and stays as it is.
            trial = Synchronizer()
            self.write([record for record in unchecked if _is_sound(record, trial)], at_once=True)
        self.recorder.close()
        if self.backlog:
            raise FileError(f"{self.failure}. The last {len(self.backlog)} records are lost.")

    def _make_room(self, scan: Scan) -> bool:
        """Whether a scan is to be written. Edges matter more, and so does the node's memory."""
        path, shortage = self.recorder.path, ""
        if self.failure and self._scan_bytes > _BACKLOG_SCAN_BYTES:
            shortage = f"scans are not recorded while {path} cannot be written"
        elif self._scan_bytes >= room.for_scans(path):
            shortage = f"scans are not recorded, to leave the rest of the disk of {path} to edges"
        if shortage and shortage != self.shortage:
            self._problems.log.warning(f"New {shortage}. They show until the node ends.")
        self.shortage = shortage
        self.scans_left_out += bool(shortage)
        self._scan_bytes += 0 if shortage else scan.points.nbytes
        return not shortage


def _is_sound(record: Record, trial: Synchronizer) -> bool:
    try:
        if not isinstance(record, Removal | Ruling | Reset):
            record.apply(trial)
    except InputError:
        return False
    return True
