"""The launch file under `ros2 launch`, read by tf2_ros. Needs a built and sourced workspace."""

import os
import re
import shutil
import signal
import subprocess
from pathlib import Path

import pytest
from ament_index_python.packages import get_packages_with_prefixes
from rclpy.time import Time
from ros_harness import TIMEOUT, distance, planar, pose_of, seconds_of, transform

tf2_ros = pytest.importorskip("tf2_ros")
pytestmark = pytest.mark.skipif(
    not shutil.which("ros2") or "dq_sync_ros" not in get_packages_with_prefixes(),
    reason="needs ros2 launch, and the package built by colcon",
)


def launch(ros, *arguments):
    buffer = tf2_ros.Buffer()
    listener = tf2_ros.TransformListener(buffer, ros.node)
    ros.callback(listener.unregister)
    ros.sync = ros.run("ros2", "launch", "dq_sync_ros", "sync.launch.py", *arguments)
    return buffer


def crash(ros):
    starts = re.findall(r"sync_node-\d+\]: process started with pid \[(\d+)\]", ros.log())
    os.kill(int(starts[-1]), signal.SIGKILL)


def assert_ends_cleanly(ros):
    assert ros.stop(ros.sync) == 0
    assert not any(word in ros.log() for word in ("Traceback", "has died", "ERROR")), ros.log()


def test_a_replay_in_a_namespace_with_the_default_parameter_file(ros):
    steps = (f"EDGE_SE2 {n} {n + 1} 1 0 0 1 0 0 1 0 1\n" for n in range(3))
    (ros.folder / "line.g2o").write_text("".join(steps))
    buffer = launch(ros, "graph:=line.g2o", "namespace:=site/a")
    ros.wait(lambda: buffer.can_transform("map", "3", Time()), "map -> 3")
    assert distance(pose_of(buffer.lookup_transform("1", "3", Time()).transform), planar(2)) < 1e-9
    assert ros.fresh() and ros.status("graph").hardware_id == "/site/a/dq_sync"
    assert_ends_cleanly(ros)


def test_a_crashed_node_comes_back_onto_the_launchs_own_database(ros):
    buffer = launch(ros)
    ros.publish("~/edges", transform("a", "b", planar(1, 2, 3)))
    ros.settle(edges=1)
    (database,) = (ros.folder / "dq_sync").glob("*.db")
    assert f"The database is {database}" in ros.log()
    for crashes in (1, 2):
        crash(ros)
        ros.wait(lambda count=crashes: ros.log().count("Resumed 2 frames") == count, "a new node")
    now = ros.node.get_clock().now().nanoseconds / 1e9
    ros.wait(lambda: seconds_of(buffer.lookup_transform("map", "b", Time()).header.stamp) > now)
    found = buffer.lookup_transform("map", "b", Time()).transform
    assert distance(pose_of(found), planar(1, 2, 3)) < 1e-9
    solve = ["ros2", "run", "dq_sync_ros", "dq_sync", "solve", database]
    assert "1 edge" in subprocess.check_output(solve, env=ros.environment, text=True)
    assert ros.stop(ros.sync) == 0 and "Traceback" not in ros.log()
    assert list(database.parent.iterdir()) == [database]


@pytest.mark.parametrize(
    ("argument", "files"),
    [
        ("rviz:=false", ["in file.db"]),
        ("database:=1.5", ["1.5"]),
        ("record:=false", []),
    ],
)
def test_an_argument_overrides_the_parameter_files_database(ros, argument, files):
    text = "/**: {ros__parameters: {planar: true}}\n"
    text += "/**/dq_sync: {ros__parameters: {database: in file.db}}"
    (ros.folder / "site.yaml").write_text(text)
    launch(ros, "params_file:=site.yaml", argument)
    assert Path(ros.fresh().get("file", "")).name == "".join(files)
    assert_ends_cleanly(ros)
    made = {path.name for path in ros.folder.iterdir()} - {"site.yaml", "log", "process0.log"}
    assert made == set(files)


def test_an_included_launch_keeps_its_pushed_namespace_through_a_crash(ros):
    (ros.folder / "site.yaml").write_text("/site/dq_sync: {ros__parameters: {database: site.db}}")
    (ros.folder / "site.launch.xml").write_text(
        '<launch><group><push-ros-namespace namespace="site"/>'
        '<include file="$(find-pkg-share dq_sync_ros)/launch/sync.launch.py">'
        '<arg name="params_file" value="site.yaml"/></include></group></launch>'
    )
    ros.sync = ros.run("ros2", "launch", "./site.launch.xml")
    assert ros.fresh()["file"] == str(ros.folder / "site.db")
    crash(ros)
    ros.wait(lambda: ros.log().count("Ready for edges on /site/dq_sync/edges") == 2, "a new node")


def test_no_argument_leaks_into_a_file_that_is_included_later(ros):
    (ros.folder / "site.yaml").write_text("/dq_sync: {ros__parameters: {database: site.db}}")
    names = ("params_file", "namespace", "use_sim_time", "graph", "rviz")
    (ros.folder / "site.launch.xml").write_text(
        '<launch><include file="$(find-pkg-share dq_sync_ros)/launch/sync.launch.py">'
        '<arg name="sync_params_file" value="site.yaml"/></include>'
        + "".join(f'<arg name="{n}" default="theirs"/><log message="$(var {n})"/>' for n in names)
        + "</launch>"
    )
    ros.sync = ros.run("ros2", "launch", "./site.launch.xml", "rvis:=of_the_including_file")
    assert ros.fresh()["file"] == str(ros.folder / "site.db")
    assert ros.log().count("theirs") == len(names)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("database:=notes simulate:=true", "this is not a database of dq_sync"),
        ("robots:=r1,1r", "1r"),
        ("graph:=notes", "notes"),
        ("databse:=site.db", "no argument databse; did you mean database?"),
        ("replay_rate:=fast", "replay_rate must be"),
        ("information:=toro", "information must be"),
        ("namespace:=a-b", "namespace must be"),
        ("sync_params_file:=absent", "sync_params_file: there is no file"),
    ],
)
def test_a_mistake_fails_the_launch_and_is_named(ros, arguments, cause):
    (ros.folder / "notes").write_text("not a database")
    launch(ros, *arguments.split())
    assert ros.sync.wait(TIMEOUT) == 1
    assert any(cause in line for line in re.findall(r".*(?:ERROR|FATAL).*", ros.log())), ros.log()
    assert ros.log().count("sync_node-1]: process started") <= 1


def test_the_simulated_fleet_becomes_one_tree(ros):
    buffer = launch(ros, "simulate:=true")
    for robot in ("r1", "r2", "r3"):
        ros.wait(lambda r=robot: buffer.can_transform("map", f"{r}/lidar", Time()), robot, 180)
    assert_ends_cleanly(ros)
