"""The one family of exceptions that the package raises."""

from __future__ import annotations


class DqSyncError(Exception):
    """Root of every error that this package raises on purpose."""


class InputError(DqSyncError, ValueError):
    """An argument was refused, and nothing was changed.

    `reason` is a few fixed words to count by. `row` is the offending row of a bulk call.
    """

    def __init__(self, message: str, reason: str = "bad input", row: int | None = None) -> None:
        super().__init__(message)
        self.reason = reason
        self.row = row


class FileError(DqSyncError):
    """A file could not be read or written."""


class SolveError(DqSyncError):
    """A solve failed, and the last good poses stand."""
