"""How much room recordings take, and how much is left for them."""

from __future__ import annotations

import resource
import shutil
from contextlib import suppress
from pathlib import Path

from dq_sync_ros.errors import FileError
from dq_sync_ros.io.database import schema

_RESERVE = 2**30  # bytes that scans leave to edges and to other programs; on a small disk,
_RESERVE_SHARE = 0.25  # this share of it
_LARGE = 2 * 2**30


def for_scans(path: Path) -> float:
    """The bytes that scans may still add to a database. Raises OSError."""
    total, _, free = shutil.disk_usage(path)
    limits = [(total, free)]
    if (longest := resource.getrlimit(resource.RLIMIT_FSIZE)[0]) != resource.RLIM_INFINITY:
        limits.append((longest, longest - _size(path)))
    return min(left - min(_RESERVE, _RESERVE_SHARE * whole) for whole, left in limits)


def crowding(path: Path) -> str:
    """What to tell the user if the databases in a database's folder have grown large, or ""."""
    folder, sizes = path.resolve().parent, []
    try:
        free, files = shutil.disk_usage(folder).free, {path.resolve(), *folder.glob("*.db")}
    except OSError:
        return ""
    for file in files:
        with suppress(OSError, FileError):
            if not file.samefile(path):  # Closing that one would drop SQLite's locks on it.
                _check(file)
            sizes.append(_size(file))
    if sum(sizes) < min(_LARGE, free):
        return ""
    return (
        f"The recordings in {folder} take {in_words(sum(sizes))} in {len(sizes)} "
        f"{'file' if len(sizes) == 1 else 'files'}, and {in_words(free)} are free. "
        "Nothing deletes them: remove those that you no longer need."
    )


def in_words(size: float) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{size / 1e6:.1f} MB"


def _check(file: Path) -> None:
    if file.is_symlink() or not file.is_file():
        raise FileError(f"{file} is no ordinary file")
    with file.open("rb") as stream:
        schema.check_header(file, stream.read(schema.HEADER_SIZE))


def _size(path: Path) -> int:
    log = Path(f"{path.resolve()}-wal")
    return path.stat().st_size + (log.stat().st_size if log.exists() else 0)
