"""Slow work, done on a copy of the Synchronizer while the original goes on taking records."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

from dq_sync_ros import InputError, Synchronizer
from dq_sync_ros.fleet.solving.queue import Question
from dq_sync_ros.records import Record, apply_edges, is_bulk, runs


class Job:
    """Any thread runs it. The worker's has it `follow` the original, and then `finish`."""

    def __init__(
        self,
        sync: Synchronizer,
        improve: Callable[[Synchronizer], None] | None,
        questions: Sequence[Question],
    ) -> None:
        self.sync = sync
        self.improves = improve is not None
        """Whether the copy is to take the original's place."""
        self.done = False
        self.error: Exception | None = None
        self._improve, self._questions = improve, questions
        self._missed: deque[Sequence[Record]] = deque()

    def follow(self, records: Sequence[Record]) -> None:
        if self.improves and records:
            self._missed.append(records)

    def run(self) -> None:
        if self._improve:
            self._attempt(self._improve)
        for question in self._questions:
            question.put_to(self.sync)
        if not self.error:
            self._attempt(self._gain_on_the_original)
        self.done = True

    def finish(self) -> bool:
        """Apply the last records. Returns whether the copy is now to take over."""
        if not self.error:
            self._attempt(lambda _: self._catch_up())
        return self.improves and not self.error

    def _catch_up(self) -> int:
        """Apply the records that the copy lacks, and return how many."""
        records = [record for _ in range(len(self._missed)) for record in self._missed.popleft()]
        for run in runs(records):
            if is_bulk(run):
                apply_edges(run, self.sync)
            else:
                for record in run:
                    with suppress(InputError):  # The copy may have fused the edge that it names.
                        record.apply(self.sync)
        return len(records)

    def _gain_on_the_original(self, sync: Synchronizer) -> None:
        """Leave the worker as little to catch up as can be."""
        before = math.inf
        while behind := self._catch_up():
            sync.update()
            if behind >= before:
                break
            before = behind

    def _attempt(self, work: Callable[[Synchronizer], object]) -> None:
        try:
            work(self.sync)
        except Exception as error:
            self.error = error
