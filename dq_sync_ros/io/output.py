"""Writing a file whole or not at all."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from dq_sync_ros.errors import FileError

PathLike = str | os.PathLike[str]


@contextmanager
def atomic(path: PathLike) -> Iterator[BinaryIO]:
    """A stream that takes the place of `path` once the block has ended without an error."""
    try:
        if os.path.exists(path) and not os.path.isfile(path):  # a pipe or a device stays one
            with open(path, "wb") as stream:
                yield stream
        else:
            with _replacing(Path(os.path.realpath(path))) as replacement:
                yield replacement
    except OSError as error:
        raise FileError(f"cannot write {path}: {error.strerror or error}") from None


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    draft = path.with_name(f".dq_sync-{secrets.token_hex(6)}.tmp")
    try:
        with open(draft, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def write_lines(path: PathLike, lines: Iterable[str]) -> None:
    with atomic(path) as stream:
        stream.writelines(f"{line}\n".encode() for line in lines)


def digits(values: Iterable[float]) -> str:
    """Python floats, each in the fewest digits that read back as the same number."""
    return " ".join([repr(value) if value else "0" for value in values])
