"""The one thread that owns the Synchronizer, and the one queue that leads to it."""

from __future__ import annotations

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

from dq_sync_ros import FileError, InputError, Snapshot, Summary, Synchronizer
from dq_sync_ros.records import Defaults, Keyframe, Record, Reset, Sink, apply_edges, is_bulk, runs
from dq_sync_ros.ros.journal import Journal
from dq_sync_ros.ros.problems import Problems

T = TypeVar("T")

# Taking no more at once lets TF follow a long burst, and old measurements fuse as it goes.
_BATCH = 10_000
_IDLE_SECONDS = 0.05
_RESTS = 18
_WARY_SECONDS = 600.0


class Solution(NamedTuple):
    """What the worker hands to the other threads."""

    snapshot: Snapshot
    summary: Summary
    resets: int
    """Frames keep their rows for as long as this stays the same."""


class Question(NamedTuple):
    function: Callable[[Synchronizer], Any]
    answer: Future


class Worker:
    """Applies records in order, solves, and hands over solutions.

    The records that changed the graph go to the `journal` and then to each of the `sinks`, before
    any solution that shows them is handed to the `listeners`. Repeated edges may be among them.
    """

    def __init__(
        self, settings: dict[str, Any], capacity: int, problems: Problems, journal: Journal | None
    ) -> None:
        self.journal = journal
        self.sinks: list[Sink] = []
        self.listeners: list[Callable[[], None]] = []
        self.paused = False
        self.seconds = {"update": 0.0, "refinement": 0.0}
        self._settings = dict(settings)
        self._sync = Synchronizer(**settings)
        self._defaults = Defaults.of(self._sync.settings)
        self._resets = 0
        self.solution = self._current()
        self._capacity = capacity
        self._problems = problems
        self._queue: deque[Record | Question] = deque()
        self._wake = threading.Event()
        self._stopping = self._working = False
        self._unsolved = self._unrefined = False
        self._refine_again_at = self._wary_until = 0.0
        self._writing = threading.Lock()
        self._thread = threading.Thread(target=self._run, name="worker", daemon=True)

    @property
    def depth(self) -> int:
        return len(self._queue)

    @property
    def idle(self) -> bool:
        """Whether the solution is the optimum of all that was queued."""
        busy = self._queue or self._working or self._unsolved or self._unrefined
        return not (busy or self._unwritten)

    @property
    def _unwritten(self) -> int:
        return len(self.journal.backlog) if self.journal and self.journal.failure else 0

    def resume(self) -> Solution:
        """Before the start, restore the journal's graph and give its records to the sinks."""
        assert self.journal
        self.journal.resume(self._sync, self._pass_on)
        self._hand_over()
        return self.solution

    def start(self) -> None:
        self._thread.start()

    def stop(self, timeout: float) -> None:
        """End, with all that is queued in the journal, even if a solve outlasts the timeout."""
        self._stopping = True
        self._wake.set()
        if self._thread.is_alive():
            self._thread.join(timeout)
        if self.journal:
            self._writing.acquire()  # for good
            self.journal.close(
                [item for item in list(self._queue) if not isinstance(item, Question)]
            )

    def put(self, record: Record) -> None:
        # Keyframes come no faster than robots move, and a missing one would break their chain.
        waiting = len(self._queue) + self._unwritten
        if waiting >= self._capacity and not isinstance(record, Keyframe | Defaults | Reset):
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

    def ask_refined(self, function: Callable[[Synchronizer], T]) -> Future[T]:
        """`ask`, at the optimum unless the poses are frozen."""

        def refined(sync: Synchronizer) -> T:
            if self._unrefined and not self.paused:
                self._refine()
            return function(sync)

        return self.ask(refined)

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
        if noise := {name: settings[name] for name in Defaults._fields if name in settings}:
            self._defaults = self._defaults._replace(**noise)
            self.put(self._defaults)

    def reset(self) -> Future[None]:
        """Empty the graph, and show that even while paused."""
        self.put(Reset())
        return self.ask(lambda _: self._show())

    def solve_from_cold(self) -> Future[Summary]:
        def solve(sync: Synchronizer) -> Summary:
            sync.solve()
            self._unsolved = self._unrefined = False
            self._show()
            return self.solution.summary

        return self.ask(solve)

    def _run(self) -> None:
        while self._queue or not self._stopping:
            self._wake.clear()
            self._working = True
            with self._writing:
                question = self._take_in()
            solving = not (self.paused or self._stopping)
            if solving and self._unsolved:
                self._update()
            if question is not None:
                self._answer(question)
            if self.journal and not self._unsolved:
                with self._writing, self._problems.survive("Recording verdicts"):
                    self.journal.write_verdicts(self._sync, self.solution.summary, self._stopping)
            self._working = False
            if not (self._queue or self._stopping or (solving and self._unsolved)):
                self._rest(solving and self._unrefined)

    def _rest(self, refine: bool) -> None:
        """Wait for work. A lull is the time to refine."""
        if not refine:
            due = self.journal.due_at(not self._unsolved) if self.journal else math.inf
            self._wake.wait(None if due == math.inf else due - time.monotonic())
        elif not self._wake.wait(self._lull()):
            self._working = True
            self._refine()

    def _lull(self) -> float:
        """The quiet that an optional refinement waits for. New edges would have to wait for it.

        So one that is slow takes a twentieth of the time, unless the quiet outlasts it.
        """
        seconds = self.seconds["refinement"]
        turn = self._refine_again_at + _RESTS * seconds - time.monotonic()
        return max(_IDLE_SECONDS, min(2 * seconds, turn))

    def _take_in(self) -> Question | None:
        """One batch, or as many as fit in an update's time: else a flood would outrun us."""
        deadline = time.monotonic() + self.seconds["update"]
        for _ in range(1 + len(self._queue) // _BATCH):
            if (question := self._take_batch()) or time.monotonic() > deadline:
                break
        return question

    def _take_batch(self) -> Question | None:
        """Apply queued records, up to the next question."""
        records, question = [], None
        for _ in range(min(len(self._queue), _BATCH)):
            item = self._queue.popleft()
            if isinstance(item, Question):
                question = item
                break
            records.append(item)
        changes = [record for run in runs(records) for record in self._apply_run(run)]
        self._unsolved |= bool(changes)
        if changes := self.journal.write(changes) if self.journal else changes:
            self._unsolved = True
            self._pass_on(changes)
        return question

    def _pass_on(self, records: Sequence[Record]) -> None:
        for sink in self.sinks:
            with self._problems.survive("Passing on edges"):
                sink(records)

    def _apply_run(self, run: list[Any]) -> list[Record]:
        """Those of a run of like records that may have changed something."""
        if is_bulk(run) and time.monotonic() >= self._wary_until:
            # Many times faster. If it fails, going one by one finds and reports the culprit.
            with suppress(Exception):
                added = apply_edges(run, self._sync)
                # It does not tell which were new. Were all recorded whenever a front end sends
                # its whole graph again, the file would grow with the square of the graph.
                if self.journal and 0 < added < len(run) / 2:
                    self._wary_until = time.monotonic() + _WARY_SECONDS
                return run if added else []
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

    def _show(self) -> None:
        self._hand_over()
        if self.journal and self.journal.failure:
            raise FileError(f"{self.journal.failure}; it takes effect when that is mended")

    def _hand_over(self) -> None:
        if self.journal:
            if self.journal.failure:  # Nothing is shown that a crash could take back.
                return
            self.journal.solved()
        self.solution = self._current()
        for listener in self.listeners:
            listener()
