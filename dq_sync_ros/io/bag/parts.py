"""One file of a bag: through its index where that is whole, and else from its start."""

from __future__ import annotations

import logging
import os
import shutil
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from dq_sync_ros.errors import DqSyncError, FileError
from dq_sync_ros.io import compression
from dq_sync_ros.io.bag import salvage
from dq_sync_ros.io.bag.messages import Message, Topic
from dq_sync_ros.io.extras import require

_LOG = logging.getLogger(__name__)
_HEAD_SIZE = 2**14  # SQLite's first page lists the tables
_SCANNERS = {".mcap": salvage.mcap, ".bag": salvage.ros1, ".db3": salvage.sqlite}


class Part(NamedTuple):
    topics: list[Topic]
    messages: Callable[[Collection[str]], Iterator[Message]]


def suffix_of(path: Path) -> str | None:
    """The usual extension of a bag's file, told by its content. None for any other file."""
    if not path.is_file():
        return None
    try:
        with open(path, "rb") as stream:
            head = compression.unpacked(stream).read(_HEAD_SIZE)
    except DqSyncError:
        raise
    except Exception:  # whoever reads the file will say what is wrong with it
        return None
    if head.startswith(b"SQLite format 3"):
        tables_in_log = path.suffix == ".db3" and b"CREATE TABLE" not in head
        return ".db3" if b"CREATE TABLE topics" in head or tables_in_log else None
    return ".mcap" if head.startswith(b"\x89MCAP") else ".bag" if head[:7] == b"#ROSBAG" else None


def open_part(path: Path, scratch: Path, stack: ExitStack) -> Part:
    suffix = suffix_of(path) or ""
    plain = scratch.with_suffix(suffix)  # the library goes by the extension
    _unpack(path, plain)
    # The library ignores SQLite's write-ahead log, where a crash leaves the last messages.
    if not Path(f"{plain.resolve()}-wal").exists():
        library = require("rosbags.rosbag1" if suffix == ".bag" else "rosbags.rosbag2", "bags")
        with suppress(Exception):  # it raises whatever a broken index runs into
            return _indexed(path, stack.enter_context(library.Reader(plain)))
    if suffix == ".db3":
        _drop_torn_page(path, plain)
    return _scanned(path, lambda: _SCANNERS[suffix](plain.resolve()))


def _unpack(path: Path, plain: Path) -> None:
    with open(path, "rb") as stream:
        if (content := compression.unpacked(stream)) is stream:
            plain.symlink_to(path.resolve())
            return
        try:
            with open(plain, "wb") as copy, suppress(EOFError):  # what is cut off is noticed later
                shutil.copyfileobj(content, copy, 2**12)
        except Exception as error:
            raise FileError(f"cannot unpack {path} into {plain.parent}: {error}") from None


def _drop_torn_page(path: Path, plain: Path) -> None:
    """SQLite would fill the rest of it with zeros, and give them out as messages."""
    size = plain.stat().st_size
    with open(plain, "rb") as stream:
        page = int.from_bytes(stream.read(18)[16:], "big")
    if torn := size % (page if page > 1 else 2**16):
        if plain.is_symlink():
            plain.unlink()
            shutil.copyfile(path, plain)
        os.truncate(plain, size - torn)


def _indexed(path: Path, reader: Any) -> Part:
    topics = {
        link.id: Topic.of(
            link.topic,
            link.msgtype,
            getattr(link.ext, "serialization_format", "ros1"),
            link.msgdef.data,
            link.msgcount,
        )
        for link in reader.connections
    }

    def messages(wanted: Collection[str]) -> Iterator[Message]:
        if links := [link for link in reader.connections if topics[link.id].name in wanted]:
            found = reader.messages(links)
            stream = (Message(topics[link.id], time, bytes(data)) for link, time, data in found)
            yield from _until_damaged(path, stream)

    return Part(list(topics.values()), messages)


def _scanned(path: Path, scan: Callable[[], Iterator[Message]]) -> Part:
    counts = Counter(message.topic for message in _until_damaged(path, scan()))

    def messages(wanted: Collection[str]) -> Iterator[Message]:
        sound = islice(scan(), counts.total())
        return (message for message in sound if message.topic.name in wanted)

    return Part([topic._replace(messages=count) for topic, count in counts.items()], messages)


def _until_damaged(path: Path, messages: Iterator[Message]) -> Iterator[Message]:
    count = 0
    try:
        for message in messages:
            count += 1
            yield message
    except Exception as error:  # from any of the libraries and decompressors
        trouble = f"{path} is cut off or damaged ({error})"
        if not count:
            raise FileError(f"{trouble}, and has no whole message") from None
        _LOG.warning("%s; the %s messages before that are used", trouble, f"{count:,}")
