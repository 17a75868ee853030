"""What a command shows: results on standard output, warnings and progress on standard error."""

from __future__ import annotations

import logging
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_PATIENCE = 0.5  # seconds before the bar appears
_TICK = 0.1
_WIDTH = 24
_ERASE = "\r\x1b[K"


class Console(logging.Handler):
    """Within `with`, it prints the package's warnings and, on a terminal, draws a progress bar."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.warnings: list[str] = []
        self._stage: tuple[str, float | None] | None = None
        self._drawn = False
        self._screen = threading.Lock()
        self._done = threading.Event()
        self._painter = threading.Thread(target=self._paint, daemon=True)

    def __enter__(self) -> Console:
        logging.getLogger("dq_sync_ros").addHandler(self)
        if sys.stderr.isatty():
            self._painter.start()
        return self

    def __exit__(self, *error: object) -> None:
        logging.getLogger("dq_sync_ros").removeHandler(self)
        self._done.set()
        with self._cleared():
            self._stage = None

    def progress(self, stage: str, share: float | None = None) -> None:
        """Say what is being done and, if it is known, what share of it is finished."""
        self._stage = stage, share

    def emit(self, record: logging.LogRecord) -> None:
        self.warn(record.getMessage())

    def warn(self, message: str) -> None:
        self.warnings.append(message)
        with self._cleared():
            print(f"dq_sync: warning: {message}", file=sys.stderr)

    def result(self, text: str) -> None:
        encoding = sys.stdout.encoding or "utf-8"
        with self._cleared():
            self._stage = None
            print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)

    @contextmanager
    def _cleared(self) -> Iterator[None]:
        with self._screen:
            if self._drawn:
                print(_ERASE, end="", file=sys.stderr, flush=True)
                self._drawn = False
            yield

    def _paint(self) -> None:
        start = time.monotonic()
        while not self._done.wait(_TICK):
            with self._screen:
                if self._stage and (elapsed := time.monotonic() - start) > _PATIENCE:
                    stage, share = self._stage
                    line = f"[{_bar(share, elapsed)}] {elapsed:3.0f} s  {stage}"
                    room = shutil.get_terminal_size().columns - 1
                    print(_ERASE + line[:room], end="", file=sys.stderr, flush=True)
                    self._drawn = True


def _bar(share: float | None, elapsed: float) -> str:
    """Filled to `share`, or with a block that goes to and fro if the end is not known."""
    if share is not None:
        return ("#" * round(share * _WIDTH)).ljust(_WIDTH)
    span = _WIDTH - 3
    return (" " * abs(int(elapsed / _TICK) % (2 * span) - span) + "###").ljust(_WIDTH)
