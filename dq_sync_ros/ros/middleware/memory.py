"""Giving back to the system what a burst has left free in the C library's heap."""

from __future__ import annotations

import ctypes
import mmap
from pathlib import Path

_SIZES = Path("/proc/self/statm")
_SLACK_BYTES = 2**23
_M_ARENA_MAX = -8


def share_one_heap() -> None:
    """To be called before there are threads. glibc cannot be told to trim a thread's own heap."""
    if hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.mallopt(_M_ARENA_MAX, 1)


class Heap:
    """glibc keeps most of the pages that the largest backlog has needed."""

    def __init__(self) -> None:
        self._trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if _SIZES.exists() else None
        self._least = _resident() if self._trim else 0

    def release(self) -> None:
        """Does nothing unless the process has grown, as pages cost time to get back."""
        if self._trim is None:
            return
        self._least = min(self._least, now := _resident())
        if now > self._least + _SLACK_BYTES:
            self._trim(ctypes.c_size_t(0))
            self._least = _resident()


def _resident() -> int:
    return int(_SIZES.read_text().split()[1]) * mmap.PAGESIZE
