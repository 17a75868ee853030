"""`dq_sync solve` on bags."""

import os
import sys
from pathlib import Path

import bags
import numpy as np
import pytest
from bags import SECOND
from numpy.testing import assert_allclose

from dq_sync_ros import io
from dq_sync_ros.fleet import parameters, topics
from dq_sync_ros.tools.playback import inputs

START = 100 * SECOND
EDGES = "/dq_sync/edges_with_covariance"


def at(x, y=0.0, z=0.0):
    return [x, y, z, 0, 0, 0, 1]


def drive(topic="/odom", prefix="", steps=40):
    """Along x at 1 m/s, with a message each quarter second and so a keyframe each half."""
    frames = f"{prefix}odom", f"{prefix}base_link"
    return [
        bags.odometry(topic, START + k * SECOND // 4, *frames, at(k / 4)) for k in range(steps + 1)
    ]


def mounted():
    return bags.transforms("/tf_static", START, [("base_link", "lidar")], [at(0, 0, 1)])


def sighting(seconds, x, topic=EDGES):
    sure = 1e-8 * np.eye(6)
    return bags.odometry(topic, START + seconds * SECOND, "lidar", "tag", at(x, 2), sure)


@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3", "ROS1"])
def test_odometry_tf_and_a_marker_give_a_trajectory_with_its_times(dq_sync, storage):
    bags.write(Path("bag"), [*drive(), mounted(), sighting(0, 5), sighting(10, -4.9)], storage)
    report = dq_sync("solve", "bag", "-o", "map.tum", "-o", "map.g2o", "--json").report
    assert (report["warnings"], report["components"], report["rejected"]) == ([], 1, 0)
    assert report["bag"]["topics"] == {"/odom": 41, "/tf_static": 1, EDGES: 2}
    trajectory = np.loadtxt("map.tum")
    assert_allclose(trajectory[:, 0], 100 + np.arange(21) / 2)
    assert_allclose(trajectory[-1, 1:4], [9.9, 0, 0], atol=1e-3)
    poses = io.read_poses("map.g2o")
    assert_allclose(poses.xyz[poses.frames.index("tag")], [5, 2, 1], atol=1e-3)


@pytest.mark.parametrize("storage", ["MCAP", "ROS1"])
def test_gps_turns_the_map_to_the_east_and_north(dq_sync, storage):
    def fix(k):  # northwards, at 110,574 m a degree
        time, noise = START + k * SECOND, 1e-4 * np.eye(3)
        place = {"latitude": k / 110_574, "longitude": 9.0, "altitude": 50.0}
        stated = {"position_covariance": noise, "position_covariance_type": 2}
        about = {"header": bags.header("base_link", time), **place, **stated}
        return bags.recorded("/fix", topics.FIX, time, **about)

    bags.write(Path("bag"), [*drive(), *map(fix, range(10))], storage)
    assert "-p gps_topic:=/fix takes it" in dq_sync("solve", "bag").out
    report = dq_sync("solve", "bag", "-p", "gps_topic:=/fix", "-o", "map.tum", "--json").report
    assert (report["bag"]["gps_origin"], report["warnings"]) == ([0, 9, 50], [])
    assert_allclose(np.loadtxt("map.tum")[-1, 1:4], [0, 10, 0], atol=0.02)


def test_markers_come_from_the_detector_and_not_from_a_node_that_ran_then(dq_sync):
    seen = [
        bags.transforms("/tf", START + k * SECOND, [("lidar", "tag1")], [at(5 - k)]) for k in (1, 4)
    ]
    ours = bags.transforms(
        "/tf", START + 2 * SECOND, [("map", "tag1"), ("map", "odom")], [at(70)] * 2
    )
    bags.write(Path("bag"), [*drive(), mounted(), *seen, ours])
    report = dq_sync("solve", "bag", "-p", "markers.frames:=[tag*]", "-o", "o.g2o", "--json").report
    assert (report["edges"], report["priors"]) == (22, 0)
    poses = io.read_poses("o.g2o")
    assert_allclose(poses.xyz[poses.frames.index("tag1")], [5, 0, 1], atol=1e-6)


def test_an_initial_pose_places_the_robot(dq_sync):
    pose = {"pose": {"position": {"x": 30.0, "y": 4.0}, "orientation": {"w": 1.0}}}
    click = {"header": bags.header("map", START), "pose": pose}
    bags.write(
        Path("bag"), [*drive(), bags.recorded("/initialpose", topics.POSE, START + 1, **click)]
    )
    assert dq_sync("solve", "bag", "-o", "map.tum").status == 0
    assert_allclose(np.loadtxt("map.tum")[[0, -1], :3], [[100, 30, 4], [110, 40, 4]], atol=1e-6)


def test_the_last_value_of_a_parameter_wins_and_a_slip_is_named(dq_sync):
    bags.write(Path("bag"), drive())
    Path("p.yaml").write_text("dq_sync:\n  ros__parameters:\n    keyframes: {distance: 2e0}\n")

    def frames(*flags):
        return dq_sync("solve", "bag", "--json", *flags).report["frames"]

    file, typed = ("--params-file", "p.yaml"), ("-p", "keyframes.distance:=5")
    assert [frames(*file), frames(*file, *typed), frames(*typed, *file)] == [6, 3, 6]
    assert frames("--ros-args", "-p", "other:keyframes.distance:=5") == 21
    assert (
        "did you mean keyframes.distance"
        in dq_sync("solve", "bag", "-p", "keyframe.distance:=1").err
    )
    assert (
        "no ros__parameters for /a/dq_sync" in dq_sync("solve", "bag", *file, "-r", "__ns:=/a").err
    )


def test_the_solvers_flags_hold_for_a_bag_too(dq_sync):
    bags.write(Path("bag"), drive())
    assert dq_sync("solve", "bag", "--planar", "--json").report["planar"]


def test_remapped_scans_make_a_cloud_and_a_database_holds_the_same_map(dq_sync):
    scans = [bags.cloud("/points", START + k * SECOND, "lidar", [[0, 3, 0]]) for k in range(10)]
    bags.write(Path("bag"), [*drive(), mounted(), *scans])
    assert "/points; -r '~/scans:=/points' takes it" in dq_sync("solve", "bag").out
    for _ in range(2):  # the second database takes the first one's place
        flags = [
            "-r",
            "~/scans:=/points",
            "-o",
            "map.ply",
            "-o",
            "map.db",
            "-o",
            "bag.tum",
            "--json",
        ]
        assert dq_sync("solve", "bag", *flags).report["warnings"] == []
    points = np.frombuffer(Path("map.ply").read_bytes().partition(b"end_header\n")[2], "<f4")
    assert_allclose(
        sorted(points.reshape(-1, 3).tolist()), [[k, 3, 1] for k in range(10)], atol=1e-5
    )
    assert dq_sync("solve", "map.db", "-o", "db.tum").status == 0
    assert_allclose(np.loadtxt("db.tum"), np.loadtxt("bag.tum"), atol=1e-6)
    assert sorted(os.listdir()) == ["bag", "bag.tum", "db.tum", "map.db", "map.ply"]


def test_the_parameter_database_is_resumed_as_by_the_node(dq_sync):
    bags.write(Path("bag"), drive())
    flags = "solve", "bag", "-p", "database:=map.db", "--json"
    assert dq_sync(*flags).report["written"] == ["map.db"]
    assert "added to the 21 frames of" in dq_sync(*flags).err


def test_of_several_odometry_topics_none_is_guessed(dq_sync):
    bags.write(Path("bag"), [*drive("/a/odom", "a/"), *drive("/wheels", "b/"), mounted()])
    status, _, err = dq_sync("solve", "bag", "-o", "map.db")
    assert (status, os.listdir()) == (1, ["bag"])
    assert "nav_msgs/msg/Odometry, 41  -p odom_topic:=/wheels" in err
    assert "/tf_static" in err and "-p robots:=" in err
    flags = "-p", "robots:=[a, b]", "-p", "b.odom_topic:=/wheels", "-o", "{robot}.tum", "--json"
    assert dq_sync("solve", "bag", *flags).report["written"] == ["a.tum", "b.tum"]


def test_the_nodes_own_topics_are_no_odometry_in_any_namespace(dq_sync):
    edge = bags.odometry(f"/site{EDGES}", START, "a", "b", at(1))
    bags.write(Path("bag"), [edge])
    assert "-r __ns:=/site" in dq_sync("solve", "bag").err
    assert dq_sync("solve", "bag", "-r", "__ns:=/site", "--json").report["edges"] == 1


@pytest.mark.parametrize(
    ("flags", "status", "text"),
    [
        ("-p odom_topic:=/odometry", 1, "the bag has no message on /odometry"),
        ("-p odom_topic:=", 1, "-p odom_topic:=/odom"),
        ("-p odom_topic:=/tf_static", 1, "is tf2_msgs/msg/TFMessage in cdr, not nav_msgs"),
        ("-r ~/scan:=/points", 0, "no input /dq_sync/scan to remap"),
        ("-p robust:=maybe", 1, "must be of type bool"),
        ("-p robots:=[a", 1, "is not YAML"),
        ("-p robust", 2, "has no :="),
        ("--params-file absent.yaml", 1, "cannot read absent.yaml"),
        ("-o bag/bag.mcap --format tum", 1, "is an input too"),
        ("-o map.ply", 0, "the map has no scans"),
    ],
)
def test_what_is_asked_for_in_vain_is_named(dq_sync, flags, status, text):
    bags.write(Path("bag"), [*drive(), mounted()])
    outcome = dq_sync("solve", "bag", *flags.split())
    assert (outcome.status, text in outcome.err) == (status, True), outcome.err


def test_a_bad_message_is_counted_and_a_cut_off_bag_gives_what_it_has(dq_sync):
    messages = drive(steps=400)
    messages[5] = messages[5]._replace(data=messages[5].data[:30])
    (file,) = bags.write(Path("bag"), messages).glob("*.mcap")
    os.truncate(file, file.stat().st_size // 2)
    os.remove("bag/metadata.yaml")
    report = dq_sync("solve", "bag", "--json").report
    assert "is cut off" in report["warnings"][0]
    assert 80 < report["frames"] < 105
    assert report["bag"]["refused"] == {"malformed message": 1}


@pytest.mark.parametrize("storage", ["MCAP", "ROS1"])
def test_a_front_ends_messages_are_read_by_the_bags_definitions(dq_sync, storage):
    edge = "uint64 key_from\nuint64 key_to\nint32 robot_from\nint32 robot_to\nint32 type\n"
    edge += "geometry_msgs/Pose pose\nfloat64[36] covariance"
    bags.define(topics.POSE_GRAPH + "Edge", edge)
    bags.define(topics.POSE_GRAPH, "std_msgs/Header header\nPoseGraphEdge[] edges")
    step = {"key_to": 1, "pose": {"position": {"x": 3.0}, "orientation": {"w": 1.0}}}
    bags.write(Path("bag"), [bags.recorded("/g", topics.POSE_GRAPH, START, edges=[step])], storage)
    assert dq_sync("solve", "bag", "-p", "pose_graph_tools.topics:=[/g]", "-o", "o.tum").status == 0
    assert_allclose(np.loadtxt("o.tum")[:, 1], [0, 3], atol=1e-9)


def test_the_advice_names_parameters_that_exist():
    named = {how[3:].partition(":=")[0] for how in inputs._ADVICE.values() if how.startswith("-p")}
    assert named and named <= set(parameters.PARAMETERS)


def test_the_missing_extra_is_named(dq_sync, monkeypatch):
    bags.write(Path("bag"), drive())
    monkeypatch.setitem(sys.modules, "rosbags", None)
    assert "[bags]" in dq_sync("solve", "bag").err


def test_a_recorded_turtlebot(dq_sync, shared_data):
    bag = shared_data / "bags" / "nav2_turtlebot.mcap"
    report = dq_sync("solve", bag, "-o", "map.tum", "--json").report
    assert (report["components"], report["warnings"], report["bag"]["refused"]) == (1, [], {})
    stamps = np.loadtxt("map.tum")[:, 0]
    assert len(stamps) == report["frames"] > 50
    assert (np.diff(stamps) > 0).all() and 60 < stamps[-1] - stamps[0] < 100
