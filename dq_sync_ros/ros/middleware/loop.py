"""A thread for each job that must not wait for the executor."""

from __future__ import annotations

import threading
from collections.abc import Callable


class Loop:
    """A thread that calls `step` when woken, or after the seconds that the last call returned."""

    def __init__(
        self, name: str, step: Callable[[], float], finish: Callable[[], None] = lambda: None
    ) -> None:
        self._step, self._finish = step, finish
        self._wake = threading.Event()
        self._stopping = False
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def wake(self) -> None:
        if not self._wake.is_set():
            self._wake.set()

    def stop(self, timeout: float) -> None:
        self._stopping = True
        self._wake.set()
        if self._thread.is_alive():
            self._thread.join(timeout)

    def _run(self) -> None:
        while not self._stopping:
            self._wake.wait(min(self._step(), threading.TIMEOUT_MAX))
            self._wake.clear()
        self._finish()
