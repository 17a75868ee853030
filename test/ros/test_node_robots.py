"""Odometry in, map -> odom out."""

import re
import sys

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import Odometry
from poses import ARC, arc
from rclpy.duration import Duration
from rclpy.qos import qos_profile_sensor_data
from rclpy.serialization import deserialize_message
from ros_harness import distance, odometry, planar, pose_of, seconds_of, set_stamp, transform
from sensor_msgs.msg import NavSatFix
from tf2_msgs.msg import TFMessage

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.fleet import geodesy
from dq_sync_ros.io import read_graph

SURE = np.eye(6) * 1e-6


def test_two_robots_and_one_sighting(ros):
    ros.start_sync({"robots": ["r1", "r2"]})
    keyframes = ros.listen(TransformStamped, "/dq_sync/keyframes")
    ros.drive("r1", ARC[:1])
    ahead = ros.expect("map", "r1/odom", planar())
    assert 100 < seconds_of(ahead.header.stamp) < 200, "dated by the robot's clock"
    poses = ros.listen(PoseWithCovarianceStamped, "/dq_sync/r1/pose")
    ros.drive("r1", ARC)
    ros.drive("r2", ARC[:10])
    ros.expect("map/unjoined/r2/0", "r2/odom", planar())
    assert ros.fresh() and ros.status("robot r2").level == DiagnosticStatus.WARN

    # Between two messages, and before r2's odometry has got there.
    r2_start = planar(5, -3, 2)
    seen = se3.between(arc(2.73), se3.compose(r2_start, arc(2.73)))
    ros.publish("~/edges", transform("r1/base_link", "r2/base_link", seen, 102.73))
    ros.settle({"waiting for odometry": 1})
    ros.drive("r2", ARC[10:], start=101)
    ros.expect("map", "r2/odom", r2_start, 1e-4)
    ros.expect("map", "r1/odom", planar())
    assert not any(f.child_frame_id.endswith("base_link") for f in ros.broadcasts())

    ros.wait(lambda: poses and seconds_of(poses[-1].header.stamp) == 104)
    assert distance(pose_of(poses[-1].pose.pose), ARC[-1]) < 1e-4
    assert poses[-1].header.frame_id == "map" and poses[-1].pose.covariance[0] > 0

    second = next(keyframe for keyframe in keyframes if keyframe.child_frame_id == "r1/1")
    assert second.header.frame_id == "r1/odom"
    assert distance(pose_of(second.transform), arc(seconds_of(second.header.stamp) - 100)) < 1e-9

    ros.publish("~/removals", transform("r1/base_link", "r2/base_link", stamp=102.73))
    ros.expect("map/unjoined/r2/0", "r2/odom", planar())


def test_one_best_effort_robot_with_plain_frames(ros):
    ros.start_sync({"odom_topic": "/odom"})
    assert ros.status("robot").message.startswith("silent")
    for row, pose in enumerate(ARC):
        message = odometry("odom", "base_link", pose, 100 + row / 10, np.eye(6) * 1e6)
        message.twist.covariance = message.pose.covariance
        ros.publish("/odom", message, qos=qos_profile_sensor_data)
    ros.expect("map", "odom", planar())
    # A marker seen at the start and at the end says that the odometry has run 0.1 m long.
    end = se3.compose(ARC[-1], planar(-0.1))
    for stamp, pose in [(100, planar()), (104, end)]:
        seen = se3.between(pose, planar(2, 2))
        ros.publish("~/edges_with_covariance", odometry("base_link", "tag_5", seen, stamp, SURE))
    ros.expect("map", "tag_5", planar(2, 2), 1e-3)
    ros.settle(rejected=0, refused=0)
    correction = pose_of(ros.frames()["odom"].transform)
    assert distance(se3.compose(correction, ARC[-1]), end) < 0.02


def test_robots_with_a_tf_topic_each(ros):
    ros.start_sync(
        {
            "robots": ["a", "b"],
            "a.tf_topic": "/a/tf",
            "b.tf_topic": "/b/tf",
            "b.odom_topic": "/wheels",
        }
    )
    heard = ros.listen(TFMessage, "/b/tf", 10)
    ros.publish("/a/odom", odometry("odom", "base_link", stamp=1))
    ros.settle(frames=1)
    ros.publish("/wheels", odometry("odom", "base_link", stamp=1))
    ros.publish("~/edges", transform("a/base_link", "b/base_link", planar(3), 1))
    ros.wait(lambda: heard and heard[-1].transforms[0].header.frame_id == "map")
    (correction,) = heard[-1].transforms
    assert correction.child_frame_id == "odom"
    assert distance(pose_of(correction.transform), planar(3)) < 1e-9
    ros.publish("~/edges", transform("base_link", "tag", stamp=1))
    ros.settle({"refused: ambiguous frame": 1})


def test_a_recorded_turtlebot_under_sim_time_twice(ros, shared_data):
    bags = pytest.importorskip("rosbags.highlevel")
    with bags.AnyReader([shared_data / "bags" / "nav2_turtlebot.mcap"]) as bag:
        topics = [topic for topic in bag.connections if topic.topic == "/odom"]
        messages = [deserialize_message(bytes(data), Odometry) for *_, data in bag.messages(topics)]
    ros.start_sync({"odom_topic": "/odom", "use_sim_time": True, "tf.max_frames": 0})
    start = se3.invert(pose_of(messages[0].pose.pose))

    def covered(stamp):
        """As for a consumer that looks up map -> odom at this message's stamp."""
        ros.set_clock(stamp)
        last = ros.broadcasts(max(ros.mark() - 1, 0))
        return last and 0 < seconds_of(last[0].header.stamp) - stamp < 0.2 + 1e-6

    frames = []
    for played in (messages, messages[:300]):
        for message in played:
            stamp = seconds_of(message.header.stamp)
            ros.set_clock(stamp)
            ros.publish("/odom", message)
            ros.wait(lambda stamp=stamp: covered(stamp), f"map -> odom at {stamp}")
        ros.fresh()
        frames.append(ros.settle(segments=1, components=1, refused=0)["frames"])
    assert frames[0] == frames[1] > 50
    for found in ros.broadcasts():
        assert (found.header.frame_id, found.child_frame_id) == ("map", "odom")
        assert distance(pose_of(found.transform), start) < 1e-6


def test_the_simulated_fleet_beats_its_odometry_five_times(ros):
    pytest.importorskip("matplotlib")
    demo = ros.run(sys.executable, "-m", "dq_sync_ros.ros.demo")
    assert demo.wait(300) == 0, ros.log(demo)
    before, after = re.search(r"odometry (\S+) m, synchronized (\S+) m", ros.log(demo)).groups()
    assert float(after) < float(before) / 5
    assert (ros.folder / "demo.png").stat().st_size > 10_000


def test_fixes_markers_and_a_click_as_their_drivers_send_them(ros):
    home = [48.1374, 11.5755, 519.0]
    values = {"odom_topic": "/odom", "gps_topic": "/fix", "gps.origin": home}
    ros.start_sync({**values, "markers.frames": ["tag*"], "planer": True})
    corrected = ros.listen(NavSatFix, "/dq_sync/fix")
    ros.drive("", ARC)
    start = planar(30, 40, 1)
    for at in (0.0, 2.0, 4.0):
        fix = NavSatFix(position_covariance=(np.eye(3) * 1e-4).ravel())
        fix.status.status, fix.header.frame_id = 2, "base_link"
        set_stamp(fix.header.stamp, 100 + at)
        place = geodesy.from_enu(se3.compose(start, arc(at))[:3], home)
        fix.latitude, fix.longitude, fix.altitude = place
        ros.publish("/fix", fix, qos=qos_profile_sensor_data)
    ros.expect("map", "odom", start, 1e-3)
    ros.wait(lambda: corrected and abs(corrected[-1].latitude - fix.latitude) < 1e-8)
    assert corrected[-1].position_covariance_type == NavSatFix.COVARIANCE_TYPE_KNOWN

    ros.publish("/tf", TFMessage(transforms=[transform("base_link", "tag:0", planar(1), 102)]))
    ros.settle(edges=7)
    made = odometry("map", "", planar(8, 3, 1.5), 0, np.diag([0.25, 0.25, 0, 0, 0, 0.07]))
    ros.publish("/initialpose", PoseWithCovarianceStamped(header=made.header, pose=made.pose))
    ros.expect("map", "odom", se3.compose(planar(8, 3, 1.5), se3.invert(ARC[-1])))
    assert "no parameter planer: did you mean planar?" in ros.log()


def test_silence_is_reported_with_the_topics_that_exist(ros):
    ros.node.create_publisher(Odometry, "/wheel/odometry", 1)
    nodes = [ros.start("sync_node", values) for values in ({"odom_topic": "/odom"}, {})]
    ros.wait(lambda: all("published on /wheel/odometry." in ros.log(node) for node in nodes))
    assert "Nothing has come on /odom." in ros.log(nodes[0])
    assert "No edge has come on /dq_sync/edges" in ros.log(nodes[1])


def test_ctrl_c_takes_the_odometry_that_has_come_and_the_edges_that_wait_for_it(ros):
    busy = "import time, dq_sync_ros.ros.middleware.process as p\n"
    busy += "p.Process.spin_once = lambda *_: time.sleep(0.01)"
    node = ros.start("sync_node", {"odom_topic": "/odom", "database": "map.db"}, busy)
    publishers = [ros.publish("~/edges", transform("base_link", "tag", planar(1), 104))]
    ros.drive("", ARC)
    for publisher in [*publishers, ros.publish("/odom")]:
        ros.wait(
            lambda p=publisher: p.wait_for_all_acked(Duration(seconds=0.1)), "acknowledgements"
        )
    assert ros.stop(node) == 0
    graph = read_graph(ros.folder / "map.db")
    assert len(graph.sources) == 7 and "tag" in graph.targets
