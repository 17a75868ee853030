"""Recording, resuming and exporting, through crashes and a disk that fails."""

import signal
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus
from disks import fill
from rclpy.duration import Duration
from ros_harness import distance, odometry, planar, transform
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger
from test_node_edges import chain
from test_node_faults import SLOW_UPDATE
from test_node_robots import ARC
from test_node_views import cloud, points_of

from dq_sync_ros import Synchronizer
from dq_sync_ros.io import read_graph, read_poses

STORED = {"database": "map.db"}


def assert_shows(ros, expected):
    shown = ros.shown()
    assert shown.keys() == expected.keys()
    for name, (parent, pose) in expected.items():
        assert shown[name][0] == parent and distance(shown[name][1], pose) < 1e-6, name


def rows(ros, table, name="map.db"):
    with closing(sqlite3.connect(ros.folder / name)) as connection:
        return connection.execute(f"SELECT count(*) FROM {table}").fetchone()[0]


def test_after_sigkill_the_same_frames_are_in_the_same_place(ros):
    ros.start_sync(STORED)
    loose = [transform("b", "a", planar(2, 1, 1)), transform("r1/3", "gone", planar(1), 4)]
    ros.publish("~/edges", *chain(10), *loose, transform("r1/0", "tag", planar(1)))
    ros.settle(edges=13)
    assert ros.set_parameter("noise.translation", 0.2).successful
    ros.publish("~/edges", transform("r1/0", "tag", planar(1.1)))
    # Only their order decides between these two.
    for count, x in [(15, 10.8), (16, 9.3)]:
        closure = odometry("r1/0", "r1/10", planar(x), covariance=np.eye(6) * 1e-4)
        ros.publish("~/edges_with_covariance", closure)
        ros.settle(edges=count)
    ros.publish("~/removals", transform("r1/3", "gone", stamp=4))
    ros.publish("~/edges", transform("map", "r1/0", planar(100, 200, 1)))
    ros.publish("~/scans", cloud("r1/0", [[0, 0, 1]]))
    ros.settle(edges=15, priors=1, scans=1, rejected=1, components=3)
    before = ros.shown()
    ros.kill()

    ros.start_sync({**STORED, "noise.translation": 3.0})
    assert_shows(ros, before)
    assert "Resumed 15 frames and 15 edges" in ros.log()
    assert points_of(ros.receive(PointCloud2, "/dq_sync/cloud")) == [[100, 200, 1]]
    ros.settle(rejected=1, errors=0)
    assert ros.status("database").level == DiagnosticStatus.OK


def test_ctrl_c_in_a_long_solve_loses_no_queued_edge(ros):
    node = ros.start_sync(STORED, SLOW_UPDATE)
    (ros.folder / "hold").touch()
    ros.publish("~/edges", *chain(1))
    ros.settle({"queue depth": 0}, state="solving")
    ros.publish("~/edges", *chain(50)[1:])
    ros.publish("~/removals", transform("no", "such"))
    ros.settle({"queue depth": 50}, state="solving")
    assert ros.stop(node) == 0
    assert [path.name for path in ros.folder.glob("map.db*")] == ["map.db"]
    ros.start_sync(STORED)
    ros.expect("map", "r1/50", planar(50))


BUSY_EXECUTOR = """
import time, dq_sync_ros.ros.middleware.process as process
process.Process.spin_once = lambda *_: time.sleep(0.01)
"""


def test_ctrl_c_loses_no_edge_that_the_middleware_has_acknowledged(ros):
    node = ros.start("sync_node", STORED, BUSY_EXECUTOR)
    publisher = ros.publish("~/edges", *chain(200))
    ros.wait(lambda: publisher.wait_for_all_acked(Duration(seconds=0.1)), "acknowledgements")
    assert ros.stop(node) == 0 and rows(ros, "edges") == 200


def test_on_a_full_disk_tf_goes_on_and_shows_nothing_that_is_not_recorded(small_disk, ros):
    parameters = {"database": str(small_disk / "map.db")}
    ros.start_sync(parameters)
    ros.publish("~/edges", *chain(1))
    ros.settle(edges=1)
    fill(small_disk)
    ros.publish("~/edges", *chain(400)[1:])
    ros.settle(unwritten=399, state="solving")
    assert ros.status("database").level == DiagnosticStatus.ERROR
    assert "map.db: the disk is full" in ros.status("database").message
    assert "the disk is full" in ros.log() and set(ros.frames()) == {"r1/0", "r1/1"}
    assert "No space left" in ros.call(Trigger, "~/export").message
    assert not list(small_disk.glob("*export*")) and not list(small_disk.glob(".*"))
    assert "the disk is full" in ros.refusal({"database": str(small_disk / "other.db")})

    (small_disk / "ballast").unlink()
    ros.expect("map", "r1/400", planar(400))
    ros.settle(unwritten=0)
    ros.kill()
    ros.start_sync(parameters)
    ros.expect("map", "r1/400", planar(400))
    assert "Traceback" not in ros.log()


def test_what_is_lost_at_the_end_is_told(ros):
    node = ros.start_sync(STORED)
    with closing(sqlite3.connect(ros.folder / "map.db")) as rival:
        rival.execute("BEGIN IMMEDIATE")
        ros.publish("~/edges", *chain(3))
        ros.settle(unwritten=3, state="solving")
        node.send_signal(signal.SIGTERM)
        assert node.wait(60) == 1 and "The last 3 records are lost" in ros.log()


def test_a_file_that_cannot_be_used_is_named_and_left_alone(ros):
    node, path = ros.start_sync(STORED), ros.folder / "map.db"
    ros.publish("~/edges", *chain(3))
    ros.settle(edges=3)
    assert f"{path}: the database is locked by another node" in ros.refusal(STORED)
    assert len(read_graph(path).sources) == 3
    assert ros.stop(node) == 0
    path.write_bytes(cut := path.read_bytes()[:-5000])
    assert "the database is damaged" in ros.refusal(STORED) and path.read_bytes() == cut


HELD_LOADING = """
import os, time
from dq_sync_ros.io.database.recording import Recording
def held(self, verify=Recording.verify):
    while os.path.exists("hold"):
        time.sleep(0.01)
    verify(self)
Recording.verify = held
"""


def test_map_to_odom_is_back_while_a_large_file_is_still_being_read(ros):
    parameters, hold = {**STORED, "robots": ["r1"]}, ros.folder / "hold"
    ros.start_sync(parameters)
    ros.drive("r1", ARC)
    ros.publish("~/edges", transform("map", "r1/0", planar(100, 200, 1)))
    ros.settle(keyframe="r1/6", priors=1)
    ros.kill()
    with closing(sqlite3.connect(ros.folder / "map.db")) as connection:
        connection.executescript("CREATE TABLE ballast AS SELECT zeroblob(3000000)")

    hold.touch()
    node = ros.start_sync(parameters, HELD_LOADING)
    ros.drive("r1", ARC[-1:], start=105)
    ros.expect("map", "r1/odom", planar(100, 200, 1))
    assert "Ready" not in ros.log()
    hold.unlink()
    ros.settle(priors=1, segments=1)
    ros.expect("map", "r1/0", planar(100, 200, 1))
    assert ros.stop(node) == 0 and "Ready" in ros.log()

    with closing(sqlite3.connect(ros.folder / "map.db")) as connection:
        connection.executescript("UPDATE edges SET qw = 9")
    assert "the database is damaged: record" in ros.refusal(parameters)


def test_each_export_is_a_new_folder_and_names_are_only_data(ros):
    ros.start_sync({"robots": ["r1"]})
    assert "the graph is empty" in ros.call(Trigger, "~/export").message
    ros.drive("r1", ARC)
    ros.settle(keyframe="r1/6")
    robots = ["../../up", "a/b", "a_b", "𠀀" * 250, '"; # frame']
    ros.publish("~/edges", *(transform("r1/0", f"{robot}/0", planar(1)) for robot in robots))
    ros.publish("~/edges", transform("r1/100", "r1/101"))
    ros.settle(frames=14)
    first, second = (Path(ros.call(Trigger, "~/export").message) for _ in range(2))
    assert sorted((ros.folder / "dq_sync").iterdir()) == [first, second]
    assert len(list(first.glob("*.tum"))) == 6 and not list(ros.folder.glob("*.tum"))
    graph, shown = read_graph(first / "graph.g2o"), ros.shown()
    assert graph.vertices.keys() == shown.keys() - {"r1/odom"} and len(graph.sources) == 12
    assert all(distance(pose, shown[name][1]) < 1e-9 for name, pose in graph.vertices.items())
    path = read_poses(first / "r1.tum")
    assert path.frames == ["100", "100.6", "101.2", "101.8", "102.4", "103", "103.6"]
    assert np.allclose(path.xyz, ARC[:37:6, :3])


def test_64_bit_ids_stay_apart_in_the_database_and_in_an_export(ros):
    keys = [str(2**63 - 1 - n) for n in range(3)] + [str(2**64 - 1), f"r1/{2**63 - 1}"]
    ros.start_sync(STORED)
    ros.publish("~/edges", *(transform("0", key, planar(n)) for n, key in enumerate(keys)))
    ros.settle(edges=5)
    ros.kill()
    ros.start_sync({**STORED, "robots": ["r1"]})
    ros.drive("r1", ARC[:1])
    ros.settle(keyframe="r1/0", unwritten=0)
    graph = read_graph(Path(ros.call(Trigger, "~/export").message, "graph.g2o"))
    assert [graph.vertices[key][0] for key in keys] == list(range(5))


HELD_EXPORT = """
import pathlib, time, dq_sync_ros.io
def held(*_):
    pathlib.Path("halfway").touch()
    time.sleep(600)
dq_sync_ros.io.write_tum = held
"""


def test_an_export_that_is_killed_half_way_leaves_no_export(ros):
    ros.start_sync({"export_folder": "out"}, HELD_EXPORT)
    ros.publish("~/edges", *chain(3))
    ros.settle(edges=3)
    client = ros.node.create_client(Trigger, "/dq_sync/export")
    ros.wait(client.service_is_ready)
    ros.fresh()
    client.call_async(Trigger.Request())
    ros.wait((ros.folder / "halfway").exists)
    assert "another export" in ros.call(Trigger, "~/export").message
    ros.publish("~/edges", *chain(4))
    ros.expect("map", "r1/4", planar(4))
    ros.kill()
    assert [path.name[0] for path in (ros.folder / "out").iterdir()] == ["."]


def test_two_nodes_share_a_domain_and_their_databases_make_one_map(ros):
    for row, site in enumerate(("north", "south"), 1):
        values = [f"map_frame:={site}_map", f"database:={site}.db", f"robots:=[r{row}]"]
        options = [word for value in values for word in ("-p", value)]
        module = sys.executable, "-m", "dq_sync_ros.ros.sync_node"
        ros.run(*module, "--ros-args", "-r", f"__ns:=/{site}", *options, "-p", "tf.max_frames:=0")
        seen = transform(f"r{row}/base_link", "tag", planar(row), 100)
        ros.publish(f"/{site}/dq_sync/edges", seen)
        ros.drive(f"r{row}", ARC[:1])
        ros.expect(f"{site}_map", f"r{row}/odom", planar())
        ros.wait(lambda site=site: rows(ros, "edges", f"{site}.db"))
    sync = Synchronizer()
    read_graph(ros.folder / "north.db", ros.folder / "south.db").add_to(sync)
    sync.solve()
    assert np.allclose(sync.pose("r2/0")[0], [-1, 0, 0])


def test_the_replay_node_reads_a_database(ros):
    node = ros.start_sync(STORED)
    ros.publish("~/edges", transform("dock", "r1/2", planar(1, 2, 3)), *chain(4))
    ros.settle(edges=5)
    before = ros.shown()
    assert ros.stop(node) == 0
    ros.start_sync()
    ros.start("replay_node", {"graph": "map.db"})
    ros.settle(edges=5)
    assert_shows(ros, before)
