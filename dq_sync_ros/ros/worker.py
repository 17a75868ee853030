"""The one thread that owns the Synchronizer, and the one queue that leads to it."""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from itertools import groupby
from typing import Any, NamedTuple, TypeVar

from dq_sync_ros import InputError, Snapshot, Summary, Synchronizer
from dq_sync_ros.records import Edge, Keyframe, Record, Reset, apply_edges
from dq_sync_ros.ros.problems import Problems

T = TypeVar("T")

# Taking no more at once lets TF follow a long burst, and old measurements fuse as it goes.
_BATCH = 10_000
_BULK = 4
_IDLE_SECONDS = 0.05


class Solution(NamedTuple):
    """What the worker hands to the other threads."""

    snapshot: Snapshot
    summary: Summary
    resets: int
    """Frames keep their rows for as long as this stays the same."""


class Question(NamedTuple):
    function: Callable[[Synchronizer], Any]
    answer: Future


def _form(record: Record) -> object:
    if not isinstance(record, Edge):
        return None
    return record.covariance is None, record.information is None, record.trusted


class Worker:
    """Applies records in order, solves, and hands over solutions.

    Each of the `sinks` is given the records that changed the graph, on this thread, before any
    solution that shows them is handed to the `listeners`. Repeated edges may be among them.
    """

    def __init__(self, settings: dict[str, Any], capacity: int, problems: Problems) -> None:
        self.sinks: list[Callable[[Sequence[Record]], None]] = []
        self.listeners: list[Callable[[], None]] = []
        self.paused = False
        self.seconds = {"update": 0.0, "refinement": 0.0}
        self._settings = dict(settings)
        self._sync = Synchronizer(**settings)
        self._resets = 0
        self.solution = self._current()
        self._capacity = capacity
        self._problems = problems
        self._queue: deque[Record | Question] = deque()
        self._wake = threading.Event()
        self._stopping = self._working = False
        self._unsolved = self._unrefined = False
        self._refine_again_at = 0.0
        self._thread = threading.Thread(target=self._run, name="worker", daemon=True)

    @property
    def depth(self) -> int:
        return len(self._queue)

    @property
    def idle(self) -> bool:
        """Whether the solution is the optimum of all that was queued."""
        return not (self._queue or self._working or self._unsolved or self._unrefined)

    def start(self) -> None:
        self._thread.start()

    def stop(self, timeout: float) -> None:
        """Pass what is still queued to the sinks, without solving, and end."""
        self._stopping = True
        self._wake.set()
        if self._thread.is_alive():
            self._thread.join(timeout)

    def put(self, record: Record) -> None:
        # Keyframes come no faster than robots move, and a missing one would break their chain.
        if len(self._queue) >= self._capacity and not isinstance(record, Keyframe | Reset):
            raise InputError(f"{self._capacity} edges are waiting for the solver", "queue full")
        self._queue.append(record)
        if not self._wake.is_set():
            self._wake.set()

    def ask(self, function: Callable[[Synchronizer], T]) -> Future[T]:
        """Run a function on this thread, once all that is queued now has been applied."""
        question = Question(function, Future())
        self._queue.append(question)
        self._wake.set()
        return question.answer

    def pause(self, paused: bool) -> None:
        """While paused, records are still taken in, but the solution stays."""
        self.paused = paused
        self._wake.set()

    def configure(self, settings: dict[str, Any]) -> None:
        def change(sync: Synchronizer) -> None:
            with self._problems.survive("Changing the solver's settings"):
                sync.configure(**settings)
                self._settings.update(settings)
                self._unsolved = True

        self.ask(change)

    def reset(self) -> Future[None]:
        """Empty the graph, and show that even while paused."""
        self.put(Reset())
        return self.ask(lambda _: self._hand_over())

    def solve_from_cold(self) -> Future[Summary]:
        def solve(sync: Synchronizer) -> Summary:
            sync.solve()
            self._unsolved = self._unrefined = False
            self._hand_over()
            return self.solution.summary

        return self.ask(solve)

    def _run(self) -> None:
        while self._queue or not self._stopping:
            self._wake.clear()
            self._working = True
            question = self._take_batch()
            solving = not (self.paused or self._stopping)
            if solving and self._unsolved:
                self._update()
            if question is not None:
                self._answer(question)
            self._working = False
            if self._queue or self._stopping or (solving and self._unsolved):
                continue
            if not self._wake.wait(_IDLE_SECONDS if solving and self._unrefined else None):
                self._working = True
                self._refine()

    def _take_batch(self) -> Question | None:
        """Apply queued records, up to the next question."""
        records, question = [], None
        for _ in range(min(len(self._queue), _BATCH)):
            item = self._queue.popleft()
            if isinstance(item, Question):
                question = item
                break
            records.append(item)
        changes = [
            record for _, run in groupby(records, _form) for record in self._apply_run(list(run))
        ]
        if changes:
            self._unsolved = True
            for sink in self.sinks:
                with self._problems.survive("Passing on edges"):
                    sink(changes)
        return question

    def _apply_run(self, run: list[Any]) -> list[Record]:
        """Those of a run of like records that may have changed something."""
        if len(run) >= _BULK and isinstance(run[0], Edge):
            # Many times faster. If it fails, going one by one finds and reports the culprit.
            with suppress(Exception):
                return run if apply_edges(run, self._sync) else []
        return [record for record in run if self._apply(record)]

    def _apply(self, record: Record) -> bool:
        try:
            if not isinstance(record, Reset):
                return record.apply(self._sync)
            self._sync = Synchronizer(**self._settings)
            self._resets += 1
            return True
        except InputError as error:
            self._problems.refuse("input", error)
        except Exception as error:
            self._problems.fail("Adding to the graph", error)
        return False

    def _update(self) -> None:
        self._unsolved, self._unrefined = False, True
        with self._problems.survive("The update"):
            self._solve("update", self._sync.update)
            # Under a flood, refinement gets at most half of the time.
            may_refine = not self._queue or time.monotonic() >= self._refine_again_at
            if self._sync.needs_refinement and may_refine:
                self._refine()

    def _refine(self) -> None:
        with self._problems.survive("The refinement"):
            self._solve("refinement", self._sync.refine)
        self._unrefined = False
        self._refine_again_at = time.monotonic() + self.seconds["refinement"]

    def _solve(self, stage: str, solve: Callable[[], object]) -> None:
        start = time.monotonic()
        solve()
        self.seconds[stage] = time.monotonic() - start
        self._hand_over()

    def _answer(self, question: Question) -> None:
        try:
            question.answer.set_result(question.function(self._sync))
        except Exception as error:
            question.answer.set_exception(error)

    def _current(self) -> Solution:
        return Solution(self._sync.snapshot(), self._sync.summary(), self._resets)

    def _hand_over(self) -> None:
        self.solution = self._current()
        for listener in self.listeners:
            listener()
