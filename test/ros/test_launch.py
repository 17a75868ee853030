"""The launch file under `ros2 launch`, read by tf2_ros. Needs a built and sourced workspace."""

import shutil

import pytest
from ament_index_python.packages import get_packages_with_prefixes
from rclpy.time import Time
from ros_harness import distance, planar, pose_of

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


def test_the_simulated_fleet_becomes_one_tree(ros):
    buffer = launch(ros, "simulate:=true")
    for robot in ("r1", "r2", "r3"):
        ros.wait(lambda r=robot: buffer.can_transform("map", f"{r}/lidar", Time()), robot, 180)
    assert_ends_cleanly(ros)
