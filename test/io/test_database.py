"""The database as a file: what comes back from it, and what is refused."""

import os
import shutil
import sqlite3
import threading
from contextlib import closing

import numpy as np
import pytest
from recordings import (
    DEFAULTS,
    EVERY_KIND,
    NAME,
    POINTS,
    SINCE_VERSION_2,
    at,
    poses,
    record,
    recording_to,
    restored,
)

from dq_sync_ros import FileError, Synchronizer
from dq_sync_ros.io import read_graph
from dq_sync_ros.io.database import packing, recording
from dq_sync_ros.io.database.recorder import Recorder
from dq_sync_ros.records import Edge, Keyframe, Note, Origin, Reset, Scan


@pytest.fixture
def database(tmp_path):
    return record(tmp_path / "what? #1 100%.db", EVERY_KIND)


def run_sql(path, script):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(script)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_every_measurement_comes_back_bit_for_bit(database):
    direct, read, graph = Synchronizer(), Synchronizer(), read_graph(database)
    for item in EVERY_KIND:
        item.apply(direct)
    graph.add_to(read)
    for sync in (read, restored(database)):
        assert sync.snapshot().frames == ["r1/0", "r1/1", "r1/2", NAME, "gone", "tag"]
        for column in ("source", "target", "stamps", "xyz", "information", "trusted", "offset"):
            assert np.array_equal(getattr(sync.edges(), column), getattr(direct.edges(), column))
        assert np.allclose(sync.edges().xyzw, direct.edges().xyzw, 0, 1e-15)
    assert graph.trusted == [None, False, True, None]
    assert graph.times == {"r1/0": 1e9, "r1/1": 2e9}
    assert graph.information[[0, 3], 0, 0].round(9).tolist() == [100, 4]


def test_so_does_every_record_that_version_2_added(database):
    record(database, SINCE_VERSION_2)
    direct, found = Synchronizer(), []
    for item in EVERY_KIND + SINCE_VERSION_2:
        item.apply(direct)
    sync = restored(database, found.extend)
    for one, other in zip(found[-len(SINCE_VERSION_2) :], SINCE_VERSION_2, strict=True):
        assert type(one) is type(other)
        assert all(np.array_equal(a, b) for a, b in zip(one, other, strict=True))
    assert sync.snapshot().frames == direct.snapshot().frames
    assert sync.edges().ruling.tolist() == [0, 0, 0, -1, 1, 0, 0, 0, 0]
    assert np.allclose(sync.gravity().up, [[0, 0.6, 0.8]])


@pytest.mark.parametrize(("size", "middle"), [(0.1, 0), (5, 0), (80, 0), (5, 4e4)])
def test_a_scan_takes_a_quarter_of_its_size_and_comes_back_to_a_thousandth(size, middle):
    around = np.linspace(0, 64 * 2 * np.pi, 20_000)
    points = np.column_stack([np.cos(around), np.sin(around), around / 2000]) * size + middle
    points += np.random.default_rng(0).normal(0, size / 1000, points.shape)
    points = np.vstack([points, [[-1e5 * size, 0, 0]]]).astype(np.float32)  # a stray return
    data, resolution = packing.pack(points)
    assert len(data) < points.nbytes / 4
    assert np.abs(packing.unpack(data, resolution) - points).max() < size / 1000


@pytest.mark.parametrize("points", [[], [0, 0, 0], [1e9, -1e9, 1e-30, -1e9, 1e9, 0]])
def test_a_scan_of_hardly_any_points_comes_back(points):
    points = np.float32(points).reshape(-1, 3)
    assert np.allclose(packing.unpack(*packing.pack(points)), points, 1e-3, 1e-6)


def test_reading_leaves_the_folder_as_it_was(database):
    before = contents(database.parent)
    read_graph(database)
    assert contents(database.parent) == before and len(before) == 1


def test_a_reader_sees_whole_transactions_while_they_are_written(tmp_path):
    def chain(start):
        return [Edge(str(n), str(n + 1), at(1)) for n in range(start, start + 300)]

    with recording_to(tmp_path / "live") as recorder:
        recorder.append([DEFAULTS, *chain(0)])
        writer = threading.Thread(
            target=lambda: [recorder.append(chain(n)) for n in range(300, 9000, 300)]
        )
        writer.start()
        counts = [len(read_graph(recorder.path).sources) for _ in range(10)]
        writer.join()
        assert len(read_graph(recorder.path).sources) == 9000
    assert counts == sorted(counts) and not any(count % 300 for count in counts)


def test_a_reset_hides_the_graph_and_deleting_it_brings_that_back(database):
    record(database, [Reset(), Edge("a", "b", at(1))])
    graph = read_graph(database)
    assert graph.frames == ["a", "b"] and "reset" in graph.warnings[0]
    assert graph.information[0, 0, 0] == 4  # the default noise from before the reset
    with recording.opened(database) as past:
        assert past.numbering() == {"r1": (1, 1)}
    run_sql(database, "DELETE FROM resets WHERE id = (SELECT max(id) FROM resets)")
    assert len(read_graph(database).frames) == 8


def test_the_last_keyframes_origin_and_notes_since_the_reset_are_handed_over(database):
    def handover():
        with recording.opened(database) as past:
            return past.handover()

    drive = [Keyframe(f"r2/{n}", "r2", n, 3, n, "odom", at(n), None) for n in range(40)]
    notes = [Note("click", 1), Note("base", "link"), Note("click", {"stamp": 2**62 + 1})]
    record(database, [Origin(1.0, 2.0, 3.0), *drive, *notes, Origin(-48.5, 170.0, 30.0)])
    numbering, keyframes, origin, kept = handover()
    assert numbering == {"r1": (1, 1), "r2": (39, 3)} and keyframes["r2"] == drive[-16:]
    assert origin == (-48.5, 170, 30) and kept == {"base": "link", "click": {"stamp": 2**62 + 1}}
    record(database, [Reset()])
    assert handover() == (numbering, {}, None, {})


def test_a_scan_replaces_the_last_of_its_frame_and_sensor_but_none_before_a_reset(database):
    def scan(shift, sensor="lidar"):
        return Scan("r1/0", sensor, POINTS + shift)

    record(database, [scan(1), scan(2), scan(3, "camera"), Reset(), scan(4)])
    record(database, [scan(5)])
    with closing(sqlite3.connect(database)) as connection:
        rows = connection.execute("SELECT points, resolution FROM scans ORDER BY id").fetchall()
    assert np.array_equal([packing.unpack(*row) for row in rows], [POINTS + n for n in (2, 3, 5)])


def spoil_a_page(path):
    data = bytearray(path.read_bytes())
    data[8192:12288] = b"\xff" * 4096
    path.write_bytes(data)


def make_foreign(path):
    path.unlink()
    run_sql(path, "CREATE TABLE edges (id); PRAGMA user_version = 1")


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (make_foreign, "this SQLite file is not a database of dq_sync"),
        (lambda path: os.truncate(path, 50), "damaged: it is cut off"),
        (lambda path: os.truncate(path, 10_000), "damaged"),
        (spoil_a_page, "damaged"),
        ("PRAGMA user_version = 3", "version 3, which is newer"),
        ("DROP TABLE priors", "damaged: it has no table priors"),
        ("ALTER TABLE edges RENAME qw TO w", "damaged: 'no such column: qw"),
        ("UPDATE edges SET x = 'far'", "damaged: edges.x holds 'far'"),
        ("UPDATE edges SET covariance = x'00'", "damaged: record 3: a 6 by 6 matrix has 1 bytes"),
        ("UPDATE edges SET qw = 0 WHERE id = 7", "damaged: record 7: .* quaternion is zero"),
        ("UPDATE scans SET points = x'00'", "damaged: record 14"),
        ("UPDATE scans SET resolution = 1e300", "damaged: record 14: .* finite points"),
        ("UPDATE keyframes SET qw = 0", "damaged: record [24]: a keyframe has the pose"),
        ("INSERT INTO origins VALUES (20, 91, 0, 0)", "damaged: record 20: .* no place on"),
        ("INSERT INTO notes VALUES (20, 'a', '{')", "damaged: record 20"),
    ],
)
def test_a_bad_file_is_named_and_left_as_it_is(database, spoil, cause):
    run_sql(database, spoil) if isinstance(spoil, str) else spoil(database)
    before = contents(database.parent)
    for use in (read_graph, restored_by_its_writer):
        with pytest.raises(FileError, match=cause) as caught:
            use(database)
        assert str(database) in str(caught.value) and contents(database.parent) == before


def restored_by_its_writer(path):
    with closing(Recorder(path)):
        return restored(path)


def test_what_is_no_database_is_not_written_to(tmp_path, save):
    text = save("EDGE_SE2 0 1 1 0 0\n")
    save("records", "moved.db-wal")
    os.mkfifo(tmp_path / "pipe")
    causes = {
        text: "not a database of dq_sync",
        tmp_path: "Is a directory",
        tmp_path / "pipe": "an ordinary file",
        tmp_path / "no" / "map.db": "No such file",
        tmp_path / "moved.db": "moved.db-wal holds records",
    }
    for path, cause in causes.items():
        with pytest.raises(FileError, match=cause):
            Recorder(path)
    assert text.read_text() == "EDGE_SE2 0 1 1 0 0\n"
    assert (tmp_path / "moved.db-wal").read_text() == "records"


def test_a_second_writer_is_refused_under_any_name(database):
    (link := database.with_name("link")).symlink_to(database)
    with recording_to(database), pytest.raises(FileError, match="locked by another node"):
        Recorder(link)


def test_a_write_that_fails_writes_nothing_and_can_be_repeated(database):
    more = [Edge("a", "b", at(1)), Reset(), Edge("c", "d", at(1))]
    with recording_to(database) as recorder, closing(sqlite3.connect(database)) as rival:
        rival.execute("BEGIN IMMEDIATE")
        with pytest.raises(FileError, match="locked by another program"):
            recorder.append(more)
        rival.rollback()
        assert len(read_graph(database).sources) == 4
        recorder.append(more)
    assert read_graph(database).frames == ["c", "d"]


def test_a_writer_rolls_back_what_a_dead_one_left_half_done(database):
    with closing(sqlite3.connect(database)) as dying:
        dying.execute("PRAGMA cache_size = 1")
        dying.execute("DELETE FROM edges")
        dying.execute("UPDATE scans SET points = zeroblob(1000000)")
        for suffix in ("", "-journal"):
            shutil.copy(f"{database}{suffix}", database.with_name(f"left{suffix}"))
    with pytest.raises(FileError, match="cut short"):
        read_graph(database.with_name("left"))
    assert restored_by_its_writer(database.with_name("left")).summary().edges == 4


def test_a_graph_over_the_limits_is_not_cut_short(database):
    with pytest.raises(FileError, match=r"over a limit: .*3 frames"):
        restored(database, max_frames=3)


@pytest.mark.parametrize("seed", range(4))
def test_random_damage_is_refused_by_name_or_gives_sound_values(database, seed):
    random, whole, outcomes = np.random.default_rng(seed), database.read_bytes(), set()
    used = np.flatnonzero(np.frombuffer(whole, np.uint8))
    for _ in range(150):
        data = bytearray(whole)
        for place in random.choice(used, random.integers(1, 5)):
            data[place] = random.choice([0, 255, data[place] ^ 1 << random.integers(8)])
        database.write_bytes(data if random.random() < 0.9 else data[: random.choice(used)])
        try:
            graph, sync = read_graph(database), restored(database, robust=False)
        except FileError as error:
            assert str(database) in str(error) and str(error).isprintable()
            outcomes.add("refused")
        else:
            assert np.isfinite(graph.information).all() and np.isfinite(poses(sync)).all()
            assert np.allclose(np.linalg.norm(graph.xyzw, axis=1), 1)
            outcomes.add("read")
    assert outcomes == {"refused", "read"}
