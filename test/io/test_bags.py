"""Every container of messages, whole and cut off."""

import os
import shutil
import sqlite3
import struct

import numpy as np
import pytest

from dq_sync_ros import FileError
from dq_sync_ros.io import bag, compression, read_graph

pytest.importorskip("rosbags")

from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

COUNT, TYPE = 300, "std_msgs/msg/String"
KINDS = ["sqlite3", "sqlite3 file", "sqlite3 message", "mcap", "mcap file", "mcap storage"]
KINDS += ["ros1", "ros1 lz4", "ros1 bz2"]


def payload(k):
    text = np.random.default_rng(k).bytes(1000).hex().encode()
    return b"\0\1\0\0" + struct.pack("<I", len(text)) + text


def record(path, kind, numbers=range(COUNT)):
    """Returns the file that holds the messages."""
    storage, _, packing = kind.upper().partition(" ")
    if storage == "ROS1":
        writer, store = rosbag1.Writer(path), Stores.ROS1_NOETIC
        writer.chunk_threshold = 2**16
        if packing:
            writer.set_compression(writer.CompressionFormat[packing])
    else:
        writer = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[storage])
        store = Stores.ROS2_JAZZY
        if packing:
            writer.set_compression(rosbag2.CompressionMode[packing], rosbag2.CompressionFormat.ZSTD)
    with writer:
        links = [
            writer.add_connection(t, TYPE, typestore=get_typestore(store)) for t in ("/a", "/b")
        ]
        for k in numbers:
            writer.write(links[k % 2], 10**9 + k, payload(k))
    return path if path.is_file() else next(f for f in path.iterdir() if f.suffix != ".yaml")


def numbers_in(*paths, topics=("/a", "/b")):
    with bag.opened(*paths) as recording:
        messages = list(recording.messages(topics))
        assert {topic.type for topic in recording.topics.values()} == {TYPE}
        assert sum(recording.topics[name].messages for name in topics) == len(messages)
    numbers = [message.time - 10**9 for message in messages]
    assert [message.data for message in messages] == list(map(payload, numbers))
    return numbers


@pytest.mark.parametrize("kind", KINDS)
def test_a_bag_is_known_by_its_content(tmp_path, caplog, kind):
    file = record(tmp_path / "bag", kind)
    assert numbers_in(tmp_path / "bag") == list(range(COUNT))
    assert numbers_in(shutil.copy(file, tmp_path / "bare? #1"), topics=["/b"]) == [
        *range(1, COUNT, 2)
    ]
    assert not caplog.text
    with pytest.raises(FileError, match="this is a bag"):
        read_graph(file)


@pytest.mark.parametrize("kind", KINDS)
def test_a_cut_off_bag_gives_what_it_has(tmp_path, caplog, kind):
    file = record(tmp_path / "bag", kind)
    os.truncate(file, int(0.7 * file.stat().st_size) + 123)
    (file.parent / "metadata.yaml").unlink(missing_ok=True)
    numbers = numbers_in(tmp_path / "bag")
    assert numbers == list(range(len(numbers)))
    assert 0.4 * COUNT < len(numbers) < 0.75 * COUNT
    assert f"{file} is cut off or damaged" in caplog.text


def test_a_bag_cut_off_before_its_first_message_is_an_error(tmp_path):
    os.truncate(file := record(tmp_path / "bag", "mcap"), 100)
    with pytest.raises(FileError, match="has no whole message"):
        numbers_in(file)


def test_the_parts_of_a_split_bag_come_in_order_and_a_lost_one_is_named(tmp_path, caplog):
    (folder := tmp_path / "split").mkdir()
    for part in (2, 10):
        file = record(tmp_path / str(part), "mcap", range(part, part + 8))
        file.rename(folder / f"split_{part}.mcap")
    packed = compression.zstd().compress((folder / "split_2.mcap").read_bytes())
    (folder / "split_2.mcap.zstd").write_bytes(packed)
    listed = "".join(f"  - split_{part}.mcap\n" for part in (2, 10, 11))
    (folder / "metadata.yaml").write_text(f"relative_file_paths:\n{listed}")
    assert numbers_in(folder) == list(range(2, 18))
    assert [r.getMessage().count("split_11.mcap is empty or missing") for r in caplog.records] == [
        1
    ]


def test_messages_that_a_crash_left_in_sqlites_log_are_read(tmp_path):
    file = record(tmp_path / "bag", "sqlite3", range(4))
    recorder = sqlite3.connect(file, isolation_level=None)
    recorder.execute("PRAGMA journal_mode = WAL")
    row = 10**9 + 4, payload(4)
    recorder.execute("INSERT INTO messages (topic_id, timestamp, data) VALUES (1, ?, ?)", row)
    shutil.copytree(tmp_path / "bag", tmp_path / "crashed")
    recorder.close()
    assert numbers_in(tmp_path / "crashed") == list(range(5))
