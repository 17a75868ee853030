"""Recordings of ROS 1 and ROS 2, read by the `rosbags` library with no ROS installed."""

from __future__ import annotations

import heapq
import logging
import os
import re
import tempfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from operator import attrgetter
from pathlib import Path

from dq_sync_ros.errors import FileError
from dq_sync_ros.io import compression
from dq_sync_ros.io.bag import parts
from dq_sync_ros.io.bag.messages import Message, Topic
from dq_sync_ros.io.extras import require
from dq_sync_ros.io.output import PathLike

_LOG = logging.getLogger(__name__)
_LISTED = re.compile(r"^\s*- +['\"]?(.+\.(?:db3|mcap))(?:\.zstd)?['\"]?\s*$", re.M)


class Bag:
    """One or more recordings, as one stream of messages in the order of their arrival."""

    def __init__(self, name: str, files: Sequence[parts.Part]) -> None:
        self.name, self._parts = name, files
        self.topics: dict[str, Topic] = {}
        for topic in sorted(topic for part in files for topic in part.topics):
            known = self.topics.setdefault(topic.name, topic._replace(messages=0))
            if known.type == topic.type:
                self.topics[topic.name] = known._replace(messages=known.messages + topic.messages)

    def messages(self, topics: Collection[str]) -> Iterator[Message]:
        streams = (part.messages(topics) for part in self._parts)
        for message in heapq.merge(*streams, key=attrgetter("time")):
            if message.data.startswith(compression.ZSTD_MAGIC):
                with suppress(compression.zstd().ZstdError):  # it is then refused as malformed
                    message = message._replace(data=compression.zstd().decompress(message.data))
            yield message


def files_of(path: Path) -> list[Path]:
    """The files that hold a bag's messages, or none if it is no bag. A pipe is left unread.

    A folder is searched, since a recorder that crashes leaves no list of its files.
    """
    if not path.is_dir():
        return [path] if parts.suffix_of(path) else []
    try:
        files = [file for file in sorted(path.iterdir()) if parts.suffix_of(file)]
    except OSError as error:
        raise FileError(f"cannot read {path}: {error.strerror}") from None
    # While a file is being compressed, both forms of it are there.
    return [file for file in files if file.with_suffix("") not in files or not file.suffix]


@contextmanager
def opened(*paths: PathLike) -> Iterator[Bag]:
    require("rosbags", "bags")
    with tempfile.TemporaryDirectory(prefix="dq_sync-") as scratch, ExitStack() as stack:
        files = [file for path in map(Path, paths) for file in files_of(path)]
        found, errors = [], []
        for number, file in enumerate({os.path.realpath(file): file for file in files}.values()):
            try:
                found.append(parts.open_part(file, Path(scratch, str(number)), stack))
            except FileError as error:
                errors.append(error)
            except OSError as error:
                raise FileError(f"cannot read {file} by way of {scratch}: {error}") from None
        if not found:
            raise errors[0] if errors else FileError(f"{paths[0]}: this is not a bag")
        for lost in [*errors, *(text for path in paths for text in _missing(Path(path), files))]:
            _LOG.warning("%s; the bag's other files are used", lost)
        yield Bag(", ".join(map(str, paths)), found)


def _missing(folder: Path, files: Collection[Path]) -> Iterator[str]:
    if (metadata := folder / "metadata.yaml").is_file():
        there = {file.name.removesuffix(".zstd") for file in files}
        for name in _LISTED.findall(metadata.read_text(errors="replace")):
            if not name.startswith("path:") and Path(name).name not in there:
                yield f"{folder / Path(name).name} is empty or missing"
