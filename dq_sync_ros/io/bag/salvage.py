"""Reads a bag's file from its start, as one must whose recorder died before it wrote the index.

Each scanner yields the whole messages, and then raises if the file ends too soon.
"""

from __future__ import annotations

import bz2
import io
import sqlite3
import struct
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import BinaryIO

from dq_sync_ros.io import compression
from dq_sync_ros.io.bag.messages import Message, Topic
from dq_sync_ros.io.extras import require

_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK = 2, 3, 4, 5, 6  # MCAP's opcodes
_DATA1, _CHUNK1, _CONNECTION1 = b"\2", b"\5", b"\7"  # ROS 1's
_LARGEST = 2**31  # bytes in a record; a greater length is damage


def _exactly(stream: BinaryIO, size: int) -> bytes:
    if size > _LARGEST or len(data := stream.read(size)) < size:
        raise EOFError("it ends inside a record")
    return data


def _integer(stream: BinaryIO, size: int) -> int:
    return int.from_bytes(_exactly(stream, size), "little")


def _sized(stream: BinaryIO) -> bytes:
    return _exactly(stream, _integer(stream, 4))


def _text(stream: BinaryIO) -> str:
    return _sized(stream).decode(errors="replace")


def _inflated(method: str, data: bytes) -> io.BufferedReader:
    """As much of a chunk as its bytes give, even if they are not all there."""
    if method == "zstd":
        data = compression.zstd().ZstdDecompressor().decompress(data)
    elif method == "lz4":
        data = require("lz4.frame", "bags").LZ4FrameDecompressor().decompress(data)
    elif method == "bz2":
        data = bz2.BZ2Decompressor().decompress(data)
    return io.BufferedReader(io.BytesIO(data))


def _mcap_records(stream: io.BufferedReader) -> Iterator[tuple[int, io.BytesIO]]:
    while stream.peek(1):
        opcode, size = _integer(stream, 1), _integer(stream, 8)
        if opcode == _CHUNK:
            _exactly(stream, 28)  # times, size and checksum
            method, size = _text(stream), _integer(stream, 8)
            yield from _mcap_records(_inflated(method, stream.read(min(size, _LARGEST))))
        else:
            yield opcode, io.BytesIO(_exactly(stream, size))


def mcap(path: Path) -> Iterator[Message]:
    schemas, topics = {0: ("", "", "")}, dict[int, Topic]()
    with open(path, "rb") as stream:
        _exactly(stream, 8)
        for opcode, record in _mcap_records(stream):
            if opcode == _FOOTER:
                return
            if opcode == _SCHEMA:
                key = _integer(record, 2)
                schemas[key] = _text(record), _text(record), _text(record)
            elif opcode == _CHANNEL:
                key, (kind, _, definition) = _integer(record, 2), schemas[_integer(record, 2)]
                topics[key] = Topic.of(_text(record), kind, _text(record), definition)
            elif opcode == _MESSAGE:
                key, _, time, _ = struct.unpack("<HIQQ", _exactly(record, 22))
                yield Message(topics[key], time, record.read())
    raise EOFError("it has no index")


def _fields(data: bytes) -> dict[bytes, bytes]:
    stream, fields = io.BytesIO(data), {}
    while stream.tell() < len(data):
        name, _, fields[name] = _sized(stream).partition(b"=")
    return fields


def _ros1_records(stream: io.BufferedReader) -> Iterator[tuple[dict[bytes, bytes], bytes]]:
    while stream.peek(1):
        header = _fields(_sized(stream))
        if header[b"op"] == _CHUNK1:
            size = _integer(stream, 4) or -1  # a chunk that is still open states no length
            yield from _ros1_records(_inflated(header[b"compression"].decode(), stream.read(size)))
        else:
            yield header, _sized(stream)


def ros1(path: Path) -> Iterator[Message]:
    topics = dict[bytes, Topic]()
    with open(path, "rb") as stream:
        stream.readline()
        for header, data in _ros1_records(stream):
            if header[b"op"] == _CONNECTION1:
                about = _fields(data)
                texts = header[b"topic"], about[b"type"], b"ros1", about[b"message_definition"]
                name, kind, encoding, definition = (text.decode(errors="replace") for text in texts)
                topics[header[b"conn"]] = Topic.of(name, kind, encoding, definition)
            elif header[b"op"] == _DATA1:
                seconds, nanoseconds = struct.unpack("<II", header[b"time"])
                yield Message(topics[header[b"conn"]], seconds * 10**9 + nanoseconds, data)
    raise EOFError("it has no index")


def sqlite(path: Path) -> Iterator[Message]:
    # Only a log that has to be read is worth SQLite's locks, and the files that they leave.
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
    with closing(sqlite3.connect(f"{path.as_uri()}?{mode}", uri=True)) as database:
        database.execute("PRAGMA writable_schema = ON")  # or a file too short is refused whole
        rows = database.execute("SELECT id, name, type, serialization_format, '' FROM topics")
        topics = {key: Topic.of(*about) for key, *about in rows}
        for key, time, data in database.execute("SELECT topic_id, timestamp, data FROM messages"):
            yield Message(topics[key], time, bytes(data))
