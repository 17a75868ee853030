"""What went wrong, counted by cause and logged without flooding. Any thread may report."""

from __future__ import annotations

import math
import threading
import traceback
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from dq_sync_ros.errors import InputError
from dq_sync_ros.fleet.clock import Clock

_LOG_PERIOD = 5.0
_MAX_SAID = 1000


class Log(Protocol):
    """As rclpy's loggers are, and Python's."""

    def info(self, message: str, /) -> object: ...
    def warning(self, message: str, /) -> object: ...
    def error(self, message: str, /) -> object: ...


class Problems:
    def __init__(self, log: Log, clock: Clock) -> None:
        self.log, self._clock = log, clock
        self._lock = threading.Lock()
        self._counts: dict[str, Counter[str]] = {
            kind: Counter()
            for kind in (
                "refused",
                "mended",
                "ignored",
                "lost",
                "errors",
                "failed writes",
                "notices",
            )
        }
        self._latest: dict[str, tuple[float, str]] = {}
        self._said: set[str] = set()
        self._logged: dict[tuple[str, str], float] = {}

    def refuse(self, what: str, error: InputError) -> None:
        self._report("refused", error.reason, f"Refused {what}: {error} ({error.reason})")

    def mend(self, reason: str) -> None:
        self._report("mended", reason)

    def ignore(self, reason: str, message: str = "") -> None:
        self._report("ignored", reason, message)

    def lose(self, topic: str, count: int) -> None:
        advice = "A publisher needs RELIABLE and KEEP_ALL to lose none."
        self._report("lost", topic, f"{count} messages were lost on {topic}. {advice}", count)

    def warn_once(self, message: str) -> None:
        """For a mistake in the set-up, which every message would show again."""
        if message not in self._said and len(self._said) < _MAX_SAID:
            self._said.add(message)
            self.log.warning(message)

    def notice(self, message: str) -> None:
        """Report something about the graph, which the caller reports only once."""
        self._count("notices", "graph", message, 1)
        self.log.warning(message)

    def stall(self, message: str) -> None:
        """Report that the database cannot be written."""
        if self._count("failed writes", "database", message, 1):
            self.log.error(message)

    def fail(self, task: str, error: BaseException) -> None:
        """Report an exception that the node outlives."""
        summary = f"{task} failed: {type(error).__name__}: {error}"
        if self._count("errors", task, summary, 1):
            self.log.error(summary + "\n" + "".join(traceback.format_exception(error)))

    def catch(self, what: str, task: str, error: Exception) -> None:
        """Refuse `what` if the error is the input's, or else report that the task failed."""
        if isinstance(error, InputError):
            self.refuse(what, error)
        else:
            self.fail(task, error)

    @contextmanager
    def survive(self, task: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.fail(task, error)

    def counts(self, kind: str) -> Counter[str]:
        with self._lock:
            return self._counts[kind].copy()

    def latest(self, kind: str) -> tuple[float, str]:
        """The age in seconds and the text of the last report of a kind."""
        when, message = self._latest.get(kind, (-math.inf, ""))
        return self._clock.steady() - when, message

    def _report(self, kind: str, reason: str, message: str = "", count: int = 1) -> None:
        if self._count(kind, reason, message, count):
            self.log.warning(message)

    def _count(self, kind: str, reason: str, message: str, count: int) -> bool:
        """Count a report, and say whether it is to be logged."""
        now = self._clock.steady()
        with self._lock:
            self._counts[kind][reason] += count
            if not message:
                return False
            self._latest[kind] = now, message
            if now - self._logged.get((kind, reason), -math.inf) < _LOG_PERIOD:
                return False
            self._logged[kind, reason] = now
            return True
