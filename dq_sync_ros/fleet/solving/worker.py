"""The owner of the Synchronizer: records in, solutions out."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any, NamedTuple, TypeVar

from dq_sync_ros import FileError, Snapshot, Summary, Synchronizer
from dq_sync_ros.fleet.clock import Clock
from dq_sync_ros.fleet.config import Config
from dq_sync_ros.fleet.problems import Problems
from dq_sync_ros.fleet.solving.applier import Applier
from dq_sync_ros.fleet.solving.journal import Journal
from dq_sync_ros.fleet.solving.queue import Question, RecordQueue
from dq_sync_ros.fleet.solving.refiner import Refiner
from dq_sync_ros.fleet.solving.schedule import Schedule
from dq_sync_ros.records import ASIDES, Defaults, Record, Reset, Sink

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
    any solution that shows them is handed to the `listeners`. What is slow goes to `refiner`.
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
        self._applier = Applier(config.solver_settings(), problems)
        self.refiner = Refiner(self._applier, self.schedule, journal)
        self._defaults = Defaults.of(self._sync.settings)
        self.solution = self._current()
        self._stopping = self._working = False
        self._unsolved = False
        self.loading = False
        """Whether the graph is still to be restored, and the solution has only anchors."""
        self.refusal: Exception | None = None
        """Why that could not be done."""
        self._first_sinks: list[Sink] = []
        self._writing = threading.Lock()

    @property
    def depth(self) -> int:
        return len(self._queue)

    @property
    def idle(self) -> bool:
        """Whether the solution is the optimum of all that was queued."""
        busy = self._queue or self._working or self._unsolved or self.refiner.busy
        return not (busy or self.loading or self._unwritten)

    @property
    def _sync(self) -> Synchronizer:
        return self._applier.sync

    @property
    def _unwritten(self) -> int:
        return len(self.journal.backlog) if self.journal and self.journal.failure else 0

    def resume(self, anchors: Snapshot | None) -> None:
        """Before the first step, restore the journal's graph and give its records to the sinks.

        Where there are threads, and `anchors` to show meanwhile, that is left to the first step.
        """
        self._first_sinks = list(self.sinks)
        if anchors and self.refiner.spawn:
            self.solution, self.loading = self.solution._replace(snapshot=anchors, resets=-1), True
        else:
            self._load()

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
        """`ask`, at the optimum unless the poses are frozen. It may be slow, and holds none up."""
        question = Question(function, Future())
        self.ask(lambda _: self.refiner.questions.append(question))
        return question.answer

    def derive(self, function: Callable[[Synchronizer], list[Record]]) -> None:
        """`ask` for records, which are then applied ahead of all that was queued later."""

        def insert(sync: Synchronizer) -> None:
            with self._problems.survive("Deriving edges from the graph"):
                self._queue.put_first(function(sync))

        self.ask(insert)

    def pause(self, paused: bool) -> None:
        """While paused, records are still taken in, but the solution stays."""
        self.paused = paused
        self.wake()

    def configure(self, settings: dict[str, Any]) -> None:
        def change(_: Synchronizer) -> None:
            with self._problems.survive("Changing the solver's settings"):
                self._applier.configure(settings)
                self.refiner.abandon()
                self._unsolved = True

        self.ask(change)
        if noise := {name: settings[name] for name in Defaults._fields if name in settings}:
            self._defaults = self._defaults._replace(**noise)
            self.put(self._defaults)

    def reset(self) -> Future[Solution]:
        """Empty the graph, and show that even while paused."""
        self.put(Reset())
        return self.ask(lambda _: self._shown())

    def solve_from_cold(self) -> Future[Summary]:
        answer: Future[Summary] = Future()
        self.ask(lambda _: self.refiner.solves.append(answer))
        return answer

    def step(self) -> float:
        """Do the next piece of work. Returns the seconds until the one after is due."""
        if self.loading and not self._load_or_refuse():
            return math.inf
        self._working = True
        worked = bool(self._queue) or self._unsolved
        with self._writing:
            question = self._take_in()
        solving = not (self.paused or self._stopping)
        if solving and self._unsolved:
            self._unsolved, self.refiner.unrefined = False, True
            self._update()
        if question is not None:
            question.put_to(self._sync)
        if worked:
            self.schedule.note_work()
        with self._problems.survive("The refinement"):
            self._collect()
            if not self._stopping and self.refiner.until_due(solving) <= 0:
                self.refiner.start(solving, self.wake)
                self._collect()
        self._working = False
        if self._queue or (solving and self._unsolved):
            return 0.0
        retry = self.journal.until_retry() if self.journal else math.inf
        return min(self.refiner.until_due(solving), retry)

    def settle(self) -> None:
        """With no threads, do all the work that there is, with no wait for a quiet moment."""
        self.ask_refined(lambda _: None)
        while self._queue:
            self.step()

    def drain(self) -> None:
        """Solve no more, and record all that is queued."""
        self._stopping = True
        self.step()
        while self._queue and not self.refusal:
            self.step()

    def close(self) -> None:
        """End, with all that is queued in the journal, even while another thread still solves."""
        self._stopping = True
        if self.journal:
            self._writing.acquire()  # for good
            if self.idle and self.journal.until_checkpoint() < math.inf:
                with self._problems.survive("Recording the solution"):
                    self.journal.write_checkpoint(self.journal.begin_checkpoint()(self._sync))
            self.journal.close(self._queue.records())

    def _load(self) -> None:
        """Raises FileError, and leaves the file as it is, if that cannot be used."""
        assert self.journal
        with self._writing:
            self.journal.restore(self._sync, partial(self._pass_on, self._first_sinks))
        with self._problems.survive("Solving the recorded graph"):
            self._sync._update_deferring()
            # Updates need not wait for a refinement, unless the robots would jump without it.
            self.refiner.unrefined = self.journal.is_as_last_shown(self._sync.snapshot())
            if not self.refiner.unrefined:
                self._sync.refine()
        self._hand_over()
        if (summary := self.solution.summary).frames:
            self._problems.log.info(f"Resumed {summary.frames} frames and {summary.edges} edges.")
        self.loading = False

    def _load_or_refuse(self) -> bool:
        if not self.refusal:
            try:
                self._load()
            except Exception as error:
                self.refusal = error
        return not self.refusal

    def _take_in(self) -> Question | None:
        """One batch, or as many as fit in an update's time: else a flood would outrun us."""
        deadline = self._clock.steady() + self.schedule.seconds["update"]
        for _ in range(self._queue.batches):
            records, question = self._queue.take_batch()
            resets = self._applier.resets
            changes = self._applier.apply(records)
            if self._applier.resets == resets:
                self.refiner.follow(changes)
            else:
                self.refiner.abandon()
            safe = self.journal.write(changes) if self.journal else changes
            self._unsolved |= any(type(record) not in ASIDES for record in (*changes, *safe))
            self._pass_on(self.sinks, safe)
            if question or self._clock.steady() > deadline:
                break
        return question

    def _pass_on(self, sinks: Sequence[Sink], records: Sequence[Record]) -> None:
        for sink in sinks if records else ():
            with self._problems.survive("Passing on edges"):
                sink(records)

    def _update(self) -> None:
        with self._problems.survive("The update"):
            with self.schedule.timing("update"):
                self._sync._update_deferring()
            self._hand_over()

    def _collect(self) -> None:
        """Show and record what a job has found, if it has ended."""
        if (run := self.refiner.collect()) is None:
            return
        job, solves, checkpoint = run
        if job.error:
            for answer in solves:
                answer.set_exception(job.error)
            if not solves:
                raise job.error
            return
        if job.improves and self.paused and not solves:
            self._unsolved = True
        elif job.improves:
            self.refiner.unrefined |= self._unsolved
            self._unsolved = False
            self._update()
        for answer in solves:
            Question(lambda _: self._shown().summary, answer).put_to(job.sync)
        if self.journal and checkpoint:
            with self._writing:
                self.journal.write_checkpoint(checkpoint.result())

    def _current(self) -> Solution:
        return Solution(self._sync.snapshot(), self._sync.summary(), self._applier.resets)

    def _shown(self) -> Solution:
        """Hand over the solution, or say why that has to wait."""
        self._hand_over()
        if self.journal and self.journal.failure:
            raise FileError(f"{self.journal.failure}; it takes effect when that is mended")
        return self.solution

    def _hand_over(self) -> None:
        if self.journal and self.journal.failure:  # Nothing is shown that a crash could take back.
            return
        solution = self._current()
        if self.journal:
            with self._writing:
                self.journal.note_solution(solution.snapshot)
        self.solution = solution
        for listener in self.listeners:
            listener()
