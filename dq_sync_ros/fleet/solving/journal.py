"""The node's use of its database: resuming from it, recording to it, and waiting for it."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from dq_sync_ros import FileError, InputError, Summary, Synchronizer
from dq_sync_ros.fleet.clock import Clock
from dq_sync_ros.fleet.problems import Problems
from dq_sync_ros.io.database import recording, replay
from dq_sync_ros.io.database.recorder import Recorder, rejections_of
from dq_sync_ros.records import Defaults, Record, Removal, Reset, Sink

_RETRY_SECONDS = 0.5
# Writing verdicts takes at most this share of the time, however large the graph.
_VERDICT_SHARE = 0.05


class Journal:
    """Records that cannot be written, as on a full disk, wait in `backlog` and are tried again."""

    def __init__(self, path: Path, problems: Problems, clock: Clock) -> None:
        self.recorder = Recorder(path)
        self.backlog: list[Record] = []
        self.failure = ""
        """Why there is a backlog."""
        self.numbering: dict[str, tuple[int, int]] = {}
        """Each robot's highest keyframe number and segment in earlier runs."""
        self._problems, self._clock = problems, clock
        self._retry_at = self._verdicts_at = 0.0
        self._verdicts_due = False

    def resume(self, sync: Synchronizer, sink: Sink) -> None:
        """Bring a new Synchronizer to where the file ends, and start to record."""

        def attempt(solve: Callable[[], object]) -> None:
            with self._problems.survive("Solving the recorded graph"):
                solve()

        with recording.opened(self.recorder.path) as past:
            if past.planar not in (None, sync.settings.planar) and not past.is_blank():
                raise FileError(
                    f"{past.path} was recorded with planar set to {str(past.planar).lower()}; "
                    "set it so again, or name another database"
                )
            self.numbering = past.numbering()
            self.handover = past.handover()
            replay.restore(past, sync, sink, attempt)
        self.recorder.continue_after(past)
        self.recorder.append([Defaults.of(sync.settings)])

    def write(self, records: list[Record], at_once: bool = False) -> list[Record]:
        """Returns the records that this call has made safe, the backlog included."""
        self.backlog += records
        if not self.backlog or not (at_once or self._clock.steady() >= self._retry_at):
            return []
        try:
            self.recorder.append(self.backlog)
        except Exception as error:
            self.failure = str(error) if isinstance(error, FileError) else repr(error)
            self._retry_at = self._clock.steady() + _RETRY_SECONDS + 1e-5 * len(self.backlog)
            self._problems.stall(
                f"{self.failure}. The poses stand still until it can be written again."
            )
            return []
        written, self.backlog, self.failure = self.backlog, [], ""
        return written

    def solved(self) -> None:
        self._verdicts_due = True

    def write_verdicts(self, sync: Synchronizer, summary: Summary, at_once: bool = False) -> None:
        """`sync` must have judged all that was written, and `summary` must be its own."""
        start = self._clock.steady()
        if self._verdicts_due and not self.backlog and (at_once or start >= self._verdicts_at):
            self._verdicts_due = False
            with suppress(FileError):  # The older ones stand, with the id that they reach to.
                left_out = summary.rejected or summary.waiting
                self.recorder.set_rejections(rejections_of(sync) if left_out else [])
            self._verdicts_at = start + (self._clock.steady() - start) / _VERDICT_SHARE

    def due_at(self, solved: bool) -> float:
        """The steady time at which there is something to write."""
        if self.failure:
            return self._retry_at
        return self._verdicts_at if self._verdicts_due and solved else math.inf

    def close(self, unchecked: list[Record]) -> None:
        """Write the records that the solver never got to. Raises FileError if any are lost."""
        trial = Synchronizer()
        self.write([record for record in unchecked if _is_sound(record, trial)], at_once=True)
        self.recorder.close()
        if self.backlog:
            raise FileError(f"{self.failure}. The last {len(self.backlog)} records are lost.")


def _is_sound(record: Record, trial: Synchronizer) -> bool:
    try:
        if not isinstance(record, Removal | Reset):
            record.apply(trial)
    except InputError:
        return False
    return True
