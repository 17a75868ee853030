"""The owner of the Synchronizer: records in, solutions out."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeVar

from dq_sync_ros import FileError, Snapshot, Summary, Synchronizer
from dq_sync_ros.fleet.clock import Clock
from dq_sync_ros.fleet.config import Config
from dq_sync_ros.fleet.problems import Problems
from dq_sync_ros.fleet.solving.applier import Applier
from dq_sync_ros.fleet.solving.journal import Journal
from dq_sync_ros.fleet.solving.queue import Question, RecordQueue
from dq_sync_ros.fleet.solving.schedule import Schedule
from dq_sync_ros.records import Defaults, Record, Reset, Sink

T = TypeVar("T")


class Solution(NamedTuple):
    """What the worker hands to the other threads."""

    snapshot: Snapshot
    summary: Summary
    resets: int
    """Frames keep their rows for as long as this stays the same."""


class Worker:
    """Applies records in order, solves, and hands over solutions.

    The records that changed the graph go to the `journal` and then to each of the `sinks`, before
    any solution that shows them is handed to the `listeners`. Repeated edges may be among them.
    Any thread may queue work. One thread does it, by `step`, `settle` and `drain`.
    """

    def __init__(
        self, config: Config, problems: Problems, clock: Clock, journal: Journal | None
    ) -> None:
        self.journal = journal
        self.sinks: list[Sink] = []
        self.listeners: list[Callable[[], None]] = []
        self.wake: Callable[[], None] = lambda: None
        """Called when there is new work for `step`."""
        self.paused = False
        self.schedule = Schedule(clock)
        self._problems, self._clock = problems, clock
        self._queue = RecordQueue(config.limits_queue)
        self._applier = Applier(config.solver_settings(), problems, clock, journal is not None)
        self._defaults = Defaults.of(self._sync.settings)
        self.solution = self._current()
        self._stopping = self._working = False
        self._unsolved = self._unrefined = False
        self._writing = threading.Lock()

    @property
    def depth(self) -> int:
        return len(self._queue)

    @property
    def idle(self) -> bool:
        """Whether the solution is the optimum of all that was queued."""
        busy = self._queue or self._working or self._unsolved or self._unrefined
        return not (busy or self._unwritten)

    @property
    def _sync(self) -> Synchronizer:
        return self._applier.sync

    @property
    def _unwritten(self) -> int:
        return len(self.journal.backlog) if self.journal and self.journal.failure else 0

    def resume(self) -> Solution:
        """Before the first step, restore the journal's graph and give its records to the sinks."""
        assert self.journal
        self.journal.resume(self._sync, self._pass_on)
        self._hand_over()
        return self.solution

    def put(self, record: Record) -> None:
        self._queue.put(record, self._unwritten)
        self.wake()

    def ask(self, function: Callable[[Synchronizer], T]) -> Future[T]:
        """Have a function run by the worker, once all that is queued now has been applied."""
        question = Question(function, Future())
        self._queue.put(question)
        self.wake()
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
        self.wake()

    def configure(self, settings: dict[str, Any]) -> None:
        def change(_: Synchronizer) -> None:
            with self._problems.survive("Changing the solver's settings"):
                self._applier.configure(settings)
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

    def step(self) -> float:
        """Do the next piece of work. Returns the seconds until the one after is due."""
        self._working = True
        worked = bool(self._queue) or self._unsolved
        with self._writing:
            question = self._take_in()
        solving = not (self.paused or self._stopping)
        if solving and self._unsolved:
            self._update()
        elif solving and self._unrefined and not worked and self.schedule.until_quiet() <= 0:
            self._refine()
        if question is not None:
            question.put_to(self._sync)
        self._write_verdicts(at_once=self._stopping)
        if worked:
            self.schedule.note_work()
        self._working = False
        if self._queue or (solving and self._unsolved):
            return 0.0
        if solving and self._unrefined:
            return self.schedule.until_quiet()
        due = self.journal.due_at(not self._unsolved) if self.journal else math.inf
        return due - self._clock.steady()

    def settle(self) -> None:
        """Do all the work that there is, with no wait for a quiet moment."""
        self.ask_refined(lambda _: None)
        while self._queue:
            self.step()
        self._write_verdicts(at_once=True)

    def drain(self) -> None:
        """Solve no more, and record all that is queued."""
        self._stopping = True
        self.step()
        while self._queue:
            self.step()

    def close(self) -> None:
        """End, with all that is queued in the journal, even while another thread still solves."""
        self._stopping = True
        if self.journal:
            self._writing.acquire()  # for good
            self.journal.close(self._queue.records())

    def _take_in(self) -> Question | None:
        """One batch, or as many as fit in an update's time: else a flood would outrun us."""
        deadline = self._clock.steady() + self.schedule.seconds["update"]
        for _ in range(self._queue.batches):
            records, question = self._queue.take_batch()
            changes = self._applier.apply(records)
            self._unsolved |= bool(changes)
            if changes := self.journal.write(changes) if self.journal else changes:
                self._unsolved = True
                self._pass_on(changes)
            if question or self._clock.steady() > deadline:
                break
        return question

    def _pass_on(self, records: Sequence[Record]) -> None:
        for sink in self.sinks:
            with self._problems.survive("Passing on edges"):
                sink(records)

    def _write_verdicts(self, at_once: bool) -> None:
        if self.journal and not self._unsolved:
            with self._writing, self._problems.survive("Recording verdicts"):
                self.journal.write_verdicts(self._sync, self.solution.summary, at_once)

    def _update(self) -> None:
        self._unsolved, self._unrefined = False, True
        with self._problems.survive("The update"):
            self.schedule.run("update", self._sync.update)
            self._hand_over()
            may_refine = not self._queue or self.schedule.may_refine_in_a_flood()
            if self._sync.needs_refinement and may_refine:
                self._refine()

    def _refine(self) -> None:
        with self._problems.survive("The refinement"):
            self.schedule.run("refinement", self._sync.refine)
            self._hand_over()
        self._unrefined = False
        self.schedule.note_refinement()

    def _current(self) -> Solution:
        return Solution(self._sync.snapshot(), self._sync.summary(), self._applier.resets)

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
