"""Recording and resuming, on a disk that fails or fills."""

import os
import resource
import sqlite3
import tracemalloc
from contextlib import closing

import numpy as np
import pytest
from disks import fill
from poses import ARC, arc, distance, planar
from rig import chain, transform

from dq_sync_ros import FileError, InputError
from dq_sync_ros.fleet.outputs.health import ERROR, OK, WARN
from dq_sync_ros.records import Scan

POINTS = np.random.default_rng(0).uniform(-30, 30, (100_000, 3)).astype(np.float32)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "map.db"


def rows(path, table):
    with closing(sqlite3.connect(path)) as connection:
        return connection.execute(f"SELECT count(*) FROM {table}").fetchone()[0]


def scan_along(rig, count):
    """Each step comes with a scan of 1.2 MB."""
    for edge in chain(count):
        rig.publish("~/edges", edge)
        rig.fleet.worker.put(Scan(edge.child, "lidar", POINTS.copy()))
        rig.settle()


def test_a_graph_that_is_sent_again_and_again_is_recorded_once(rig, path):
    rig.start({"database": str(path)})
    for count in (100, 101, 190, 191):
        rig.publish("~/edges", *chain(count))
        rig.settle(edges=count)
    assert rows(path, "edges") == 191


def test_no_keyframe_number_is_used_twice(rig, path):
    values = {"database": str(path), "robots": ["r1"]}
    rig.start(values)
    rig.drive("r1", ARC)
    rig.settle(keyframe="r1/6")
    rig.fleet.forget()
    rig.fleet.worker.reset()
    rig.settle(frames=0)
    rig.start(values)
    rig.drive("r1", ARC[:1], start=300)
    rig.settle(frames=1, segments=2, keyframe="r1/8")


def test_a_robot_that_stands_still_adds_nothing_to_the_graph_or_the_file(rig, path):
    rig.start({"database": str(path), "robots": ["r1"]})
    rig.drive("r1", [planar(1)] * 3000)
    for _ in range(20):
        rig.fleet.worker.put(Scan("ceiling", "ceiling", POINTS[:10]))
        rig.settle(frames=1, edges=0, scans=1)
    assert [rows(path, table) for table in ("keyframes", "edges", "scans")] == [1, 0, 1]


def test_scans_stop_while_there_is_room_for_edges(rig, small_disk):
    values = {"database": str(small_disk / "map.db")}
    rig.start(values)
    fill(small_disk, leaving=6 * 2**20)
    scan_along(rig, 12)
    stored = rows(small_disk / "map.db", "scans")
    rig.settle({"scans not recorded": 12 - stored, "failed writes": 0}, edges=12, scans=12)
    assert 0 < stored < 6 and rig.status("database").level == WARN
    assert rig.log().count("scans are not recorded, to leave the rest of the disk") == 1
    (small_disk / "ballast").unlink()
    scan_along(rig, 1)
    assert rig.status("database").level == OK
    rig.start(values)
    rig.settle(edges=12, scans=stored)


def test_a_limit_on_a_files_size_counts_as_the_disks(rig, path):
    rig.start({"database": str(path)})
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**22, limits[1]))
    try:
        scan_along(rig, 12)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert rig.settle({"failed writes": 0}, edges=12)["scans not recorded"] > 0


def test_while_nothing_can_be_written_the_poses_stand_and_memory_is_bounded(rig, path):
    rig.start({"database": str(path), "cloud.max_points": 1000})
    with closing(sqlite3.connect(path)) as rival:
        rival.execute("BEGIN IMMEDIATE")
        tracemalloc.start()
        scan_along(rig, 100)
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        assert held < 40e6 and not rig.shown() and rig.status("database").level == ERROR
        assert "scans are not recorded while" in rig.log()
        answer = rig.fleet.worker.solve_from_cold()
        rig.settle()
        assert "locked by another program" in str(answer.exception(0))
    left_out = rig.wait(1)["scans not recorded"]
    rig.expect("map", "r1/100", planar(100))
    assert rows(path, "edges") == 100 == rows(path, "scans") + left_out


def test_unwritten_edges_count_against_the_queues_limit(rig, path):
    rig.start({"database": str(path), "limits.queue": 3})
    with closing(sqlite3.connect(path)) as rival:
        rival.execute("BEGIN IMMEDIATE")
        rig.publish("~/edges", *chain(3))
        rig.settle(unwritten=3)
        rig.publish("~/edges", transform("a", "b"))
        rig.settle({"refused: queue full": 1})


def test_the_scans_that_wait_for_the_worker_are_bounded_in_bytes(rig):
    worker, scan = rig.start({"cloud.max_points": 1000}).worker, Scan("a", "a", POINTS)
    with pytest.raises(InputError, match="MiB of scans are waiting"):
        for _ in range(200):
            worker.put(scan)
    rig.settle()
    worker.put(scan)


def test_recordings_that_have_grown_large_are_told_of_and_kept(rig, path):
    rig.start({"database": str(old := path.with_name("old.db"))})
    rig.crash()
    (foreign := path.with_name("other.db")).touch()
    os.truncate(foreign, 9 * 10**9)
    rig.start({"database": str(path)})
    assert "The recordings" not in rig.log()
    os.truncate(old, 3 * 10**9)
    rig.start({"database": str(path)})
    assert f"The recordings in {path.parent} take 3.0 GB in 2 files" in rig.log()
    assert old.stat().st_size == 3 * 10**9


@pytest.mark.parametrize(
    ("spoil", "values", "cause"),
    [
        (lambda whole: whole, {"planar": True}, "was recorded with planar set to false"),
        (lambda whole: whole[:63] + b"\3" + whole[64:], {}, "version 3, which is newer"),
        (lambda whole: b"my thesis", {}, "not a database of dq_sync"),
    ],
)
def test_a_file_that_cannot_be_used_is_named_and_left_alone(rig, path, spoil, values, cause):
    rig.start({"database": str(path)})
    rig.publish("~/edges", *chain(3))
    rig.settle()
    rig.crash()
    path.write_bytes(content := spoil(path.read_bytes()))
    with pytest.raises(FileError, match=cause):
        rig.start({"database": str(path), **values})
    assert path.read_bytes() == content


def test_a_deleted_file_is_an_error(rig, path):
    rig.start({"database": str(path)})
    path.unlink()
    assert rig.status("database")[1:3] == (ERROR, "the file has been deleted")


def test_checkpoints_of_a_large_graph_are_seldom_and_the_last_is_at_the_end(rig, path):
    def stored():
        with closing(sqlite3.connect(path)) as connection:
            return connection.execute("SELECT length(poses) / 56 - 1 FROM poses").fetchone()[0]

    rig.start({"database": str(path)})
    for count, seconds, expected in [(3000, 1, 3000), (3001, 1, 3000), (3002, 3, 3002)]:
        rig.publish("~/edges", *chain(count))
        rig.wait(seconds)
        assert stored() == expected
    rig.publish("~/edges", *chain(3003))
    rig.settle()
    fleet, rig.fleet = rig.fleet, None
    fleet.close()
    assert stored() == 3003


@pytest.mark.parametrize("planar_map", [False, True])
def test_robots_are_where_they_were_before_a_large_graph_is_read(rig, path, planar_map):
    values = {"database": str(path), "robots": ["r1", "r2"], "planar": planar_map}
    rig.start(values)
    for robot in ("r1", "r2"):
        rig.drive(robot, ARC)
    for n in range(5):
        rig.fleet.worker.put(Scan(f"r1/{n}", "lidar", POINTS))
    rig.publish("~/edges", transform("map", "r1/0", planar(7, 8, 1)))
    rig.settle()
    rig.publish("~/edges", transform("r1/0", "r1/6", arc(3.65)))  # after the last checkpoint
    before = rig.shown()

    fleet = rig.start({**values, "robots": ["r1", "r2", "new"]}, spawn=lambda job: job())
    for robot in ("r1", "r2"):
        rig.drive(robot, arc(np.arange(41, 60) / 10), start=105)
    corrections = fleet.corrections.current(fleet.worker.solution.snapshot)
    assert fleet.worker.loading and not fleet.worker.idle and len(corrections) == 2
    for _, parent, child, pose in corrections:
        assert parent == before[child][0] and distance(pose, before[child][1]) < 1e-9
    for child, (parent, pose) in before.items():
        rig.expect(parent, child, pose, 1e-3)
    rig.settle(scans=5, components=2)
    assert [robot.track.segments for robot in fleet.roster.robots] == [1, 1, 0]


def test_a_resumed_graph_takes_edges_before_its_first_refinement_ends(rig, path):
    values, jobs = {"database": str(path), "robots": ["r1"]}, []
    rig.start(values)
    rig.drive("r1", ARC)
    rig.publish("~/edges", transform("r1/0", "r1/6", arc(3.65)))
    rig.wait(1)
    worker = rig.start(values, spawn=jobs.append).worker
    worker.step()
    rig.publish("~/edges", transform("r1/6", "tag"))
    worker.step()
    assert len(jobs) == 1 and "tag" in worker.solution.snapshot


def test_a_robot_that_is_followed_anew_keeps_clear_of_a_large_graphs_names(rig, path):
    rig.start({"database": str(path), "robots": ["r1"]})
    rig.drive("r1", ARC)
    rig.publish("~/edges", *chain(5, "r2"))
    for n in range(5):
        rig.fleet.worker.put(Scan(f"r1/{n}", "lidar", POINTS))
    rig.settle()
    rig.start({"database": str(path), "robots": ["r1", "r2"]}, spawn=lambda job: job())
    rig.drive("r2", ARC[:1])
    rig.settle(keyframe="r2/7")
