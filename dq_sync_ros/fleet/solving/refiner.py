"""All that takes as long as the graph is large: refining, solving, marginals and checkpoints."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import partial
from typing import NamedTuple

from dq_sync_ros import Synchronizer
from dq_sync_ros.fleet.solving.applier import Applier
from dq_sync_ros.fleet.solving.job import Job
from dq_sync_ros.fleet.solving.journal import Journal
from dq_sync_ros.fleet.solving.queue import Question
from dq_sync_ros.fleet.solving.schedule import Schedule
from dq_sync_ros.io.database.checkpoint import Checkpoint
from dq_sync_ros.records import Record


class Run(NamedTuple):
    """A job, and what waits for its end."""

    job: Job
    solves: list[Future]
    checkpoint: Future[Checkpoint] | None


class Refiner:
    """Runs one job at a time, for the worker's thread."""

    def __init__(self, applier: Applier, schedule: Schedule, journal: Journal | None) -> None:
        self.spawn: Callable[[Callable[[], None]], None] | None = None
        """Runs a function on another thread. With none, jobs are done in place, and at once."""
        self.unrefined = False
        """Whether there has been an update since the last refinement began."""
        self.questions: list[Question] = []
        self.solves: list[Future] = []
        """The calls for a solve from cold."""
        self._applier, self._schedule, self._journal = applier, schedule, journal
        self._run: Run | None = None

    @property
    def busy(self) -> bool:
        """Whether the poses may still get better. Any thread may ask."""
        run = self._run
        return self.unrefined or bool(self.solves) or bool(run and run.job.improves)

    def follow(self, records: Sequence[Record]) -> None:
        if self._run:
            self._run.job.follow(records)

    def abandon(self) -> None:
        """Let the job run out unheeded, as its copy has other settings or another graph."""
        if self._run:
            self.solves += self._run.solves
            self._run = None

    def until_due(self, solving: bool) -> float:
        """The seconds until there is a job to `start`."""
        if self._run:
            return math.inf
        if self.solves or self.questions:
            return 0.0
        if not solving:
            return math.inf
        if not self.unrefined:
            return self._journal.until_checkpoint() if self._journal else math.inf
        if self._applier.sync.needs_refinement:
            return min(self._schedule.until_rested(), self._schedule.until_quiet())
        return self._schedule.until_quiet()

    def start(self, solving: bool, finished: Callable[[], None]) -> None:
        """Unless `solving`, the poses change only if a solve has been called for."""
        questions, solves, checkpoint, improve = self.questions, self.solves, None, None
        self.questions, self.solves = [], []
        if solves or (solving and self.unrefined):
            improve, self.unrefined = partial(self._improve, bool(solves)), False
        if self._journal and (solving or solves) and self._journal.until_checkpoint() <= 0:
            checkpoint = Future[Checkpoint]()
            questions.append(Question(self._journal.begin_checkpoint(), checkpoint))
        sync = self._applier.sync
        job = Job(sync._copy() if self.spawn else sync, improve, questions)
        self._run = Run(job, solves, checkpoint)

        def run() -> None:
            job.run()
            finished()

        if self.spawn:
            self.spawn(run)
        else:
            run()

    def collect(self) -> Run | None:
        """The run that has ended. A copy that is better has taken over, and needs an update."""
        run = self._run
        if run is None or not run.job.done:
            return None
        self._run = None
        if run.job.finish():
            self._applier.sync = run.job.sync
        return run

    def _improve(self, from_cold: bool, sync: Synchronizer) -> None:
        with self._schedule.timing("refinement"):
            (sync.solve if from_cold else sync.refine)()
        self._schedule.note_refinement()
