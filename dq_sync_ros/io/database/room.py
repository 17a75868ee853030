"""How much room recordings take, and how much is left for them."""

from __future__ import annotations

import math
import resource
import shutil
from contextlib import suppress
from pathlib import Path

from dq_sync_ros.errors import FileError
from dq_sync_ros.io.database import schema

_RESERVE = 2**30  # bytes that scans leave to edges and to other programs; on a small disk,
_RESERVE_SHARE = 0.25  # this share of it
_LARGE = 2 * 2**30


def size(path: Path) -> int:
    """Of a database with its log. Raises OSError."""
    log = Path(f"{path.resolve()}-wal")
    return path.stat().st_size + (log.stat().st_size if log.exists() else 0)


def for_scans(path: Path) -> float:
    """The bytes that scans may still add to a database, or infinity if that cannot be told."""
    try:
        total, _, free = shutil.disk_usage(path)
        limits = [(total, free)] if total else []
        if (longest := resource.getrlimit(resource.RLIMIT_FSIZE)[0]) != resource.RLIM_INFINITY:
            limits.append((longest, longest - size(path)))
    except OSError:
        return math.inf
    spare = (left - min(_RESERVE, _RESERVE_SHARE * whole) for whole, left in limits)
    return min(spare, default=math.inf)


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
            sizes.append(size(file))
    if sum(sizes) < min(_LARGE, free):
        return ""
    return (
        f"The recordings in {folder} take {_in_words(sum(sizes))} in {len(sizes)} "
        f"{'file' if len(sizes) == 1 else 'files'}, and {_in_words(free)} are free. "
        "Nothing deletes them: remove those that you no longer need."
    )


def _in_words(count: float) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"


def _check(file: Path) -> None:
    if file.is_symlink() or not file.is_file():
        raise FileError(f"{file} is no ordinary file")
    with file.open("rb") as stream:
        schema.check_header(file, stream.read(schema.HEADER_SIZE))
