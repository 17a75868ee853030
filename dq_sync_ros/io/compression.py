"""Compressed input, recognised by its first bytes and unpacked as it is read."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import sys
import zipfile
from collections.abc import Callable
from types import ModuleType
from typing import Any, BinaryIO

from dq_sync_ros.io.extras import require

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


def zstd() -> ModuleType:
    return require("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd", "bags")


def _only_member(stream: BinaryIO) -> Any:
    archive = zipfile.ZipFile(stream)
    names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/", name)]
    if len(names) != 1:
        raise ValueError(f"the archive holds {len(names)} files; unpack it, and name them")
    return archive.open(names[0])


_OPENERS: dict[bytes, Callable[[BinaryIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"PK\x03\x04": _only_member,
    ZSTD_MAGIC: lambda stream: zstd().open(stream),
}
SUFFIXES = (".gz", ".bz2", ".xz", ".zip", ".zst", ".zstd")


def unpacked(stream: io.BufferedReader) -> BinaryIO:
    """The stream itself, if it is not compressed."""
    start = stream.peek(8)
    opener = next((opener for magic, opener in _OPENERS.items() if start.startswith(magic)), None)
    return opener(stream) if opener else stream
