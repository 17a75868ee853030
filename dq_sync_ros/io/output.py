"""Writing a file whole or not at all."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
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
            with replacing(path) as draft, open(draft, "xb") as replacement:
                yield replacement
                replacement.flush()
                os.fsync(replacement.fileno())
    except OSError as error:
        raise _unwritable(path, error) from None


@dataclass
class NewFolder:
    draft: Path  # where to write
    path: Path  # where it all is afterwards


@contextmanager
def new_folder(path: Path) -> Iterator[NewFolder]:
    """A folder that appears once the block has ended, with a number if its name is taken."""
    folder = NewFolder(_draft_of(path), path)
    try:
        folder.draft.mkdir(parents=True)
        yield folder
        for number in count(2):
            if not os.path.lexists(folder.path):
                break
            folder.path = path.with_name(f"{path.name}-{number}")
        folder.draft.rename(folder.path)
    except OSError as error:
        raise _unwritable(path, error) from None
    finally:
        shutil.rmtree(folder.draft, ignore_errors=True)


def _unwritable(path: PathLike, error: OSError) -> FileError:
    return FileError(f"cannot write {path}: {error.strerror or error}")


def _draft_of(path: Path) -> Path:
    return path.with_name(f".dq_sync-{secrets.token_hex(6)}.tmp")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Where to make a file that takes the place of `path` once the block has ended."""
    real = Path(os.path.realpath(path))
    draft = _draft_of(real)
    try:
        yield draft
        if real.exists():
            shutil.copymode(real, draft)
        os.replace(draft, real)
    except OSError as error:
        raise _unwritable(path, error) from None
    finally:
        draft.unlink(missing_ok=True)


def write_lines(path: PathLike, lines: Iterable[str]) -> None:
    with atomic(path) as stream:
        stream.writelines(f"{line}\n".encode() for line in lines)


def digits(values: Iterable[float]) -> str:
    """Python floats, each in the fewest digits that read back as the same number."""
    return " ".join([repr(value) if value else "0" for value in values])
