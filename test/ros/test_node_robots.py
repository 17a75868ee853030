"""Odometry in, map -> odom out."""

import re
import sys

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data
from rclpy.serialization import deserialize_message
from ros_harness import LATCHED, distance, odometry, planar, pose_of, seconds_of, transform
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from dq_sync_ros.core.algebra import se3

SURE = np.eye(6) * 1e-6


def arc(seconds, turn=0.3):
    """Where a robot is after driving at 1 m/s."""
    return se3.exp(np.multiply.outer(seconds, [1, 0, 0, 0, 0, turn]))


ARC = arc(np.arange(41) / 10)


def test_two_robots_and_one_sighting(ros):
    ros.start_sync({"robots": ["r1", "r2"]})
    keyframes = ros.listen(TransformStamped, "/dq_sync/keyframes")
    ros.drive("r1", ARC[:1])
    ahead = ros.expect("map", "r1/odom", planar())
    assert seconds_of(ahead.header.stamp) > seconds_of(ros.frames()["r1/0"].header.stamp) - 1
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

    second = next(keyframe for keyframe in keyframes if keyframe.child_frame_id == "r1/1")
    assert second.header.frame_id == "r1/odom"
    assert distance(pose_of(second.transform), arc(seconds_of(second.header.stamp) - 100)) < 1e-9

    ros.publish("~/removals", transform("r1/base_link", "r2/base_link", stamp=102.73))
    ros.expect("map/unjoined/r2/0", "r2/odom", planar())


@pytest.mark.parametrize("variance", [0.0, 0.1, 1e6])
def test_one_best_effort_robot_with_plain_frames(ros, variance):
    ros.start_sync({"odom_topic": "/odom"})
    assert ros.status("robot").message.startswith("silent")
    for row, pose in enumerate(ARC):
        message = odometry("odom", "base_link", pose, 100 + row / 10, np.eye(6) * variance)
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


def test_sensor_frames_are_resolved_through_tf(ros):
    ros.start_sync({"robots": ["r1"], "odometry.wait": 5})
    ros.drive("r1", ARC)
    camera, tag = np.array([0.3, 0, 0.5, -0.5, 0.5, -0.5, 0.5]), planar(4, 4, 1)
    seen = se3.between(se3.compose(arc(1.25), camera), tag)
    ros.publish("~/edges", transform("r1/camera", "tag_5", seen, 101.25))
    ros.settle({"waiting for odometry": 1})
    mount = TFMessage(transforms=[transform("r1/base_link", "r1/camera", camera)])
    ros.publish("/tf_static", mount, qos=LATCHED)
    ros.expect("map", "tag_5", tag)

    # A turret that pans, and a marker that its detector puts on TF too.
    pans = [transform("r1/base_link", "turret", planar(0, 0, at), 102 + at) for at in (0, 1)]
    ros.publish(
        "/tf", TFMessage(transforms=[*pans, transform("turret", "tag_6", planar(1), 102.5)])
    )
    ros.fresh()
    ros.publish("~/edges", transform("turret", "tag_6", planar(1), 102.5))
    ros.publish("~/edges", transform("tag_6", "r1/0", planar(50), 102.5), transform("r1/nose", "x"))
    ros.settle({"refused: no odometry or transform": 1, "ignored: second parent": 1})
    assert "r1/base_link to r1/nose" in ros.log()
    assert not {"tag_6", "turret", "r1/camera"} & set(ros.frames())


def test_at_the_start_an_edge_may_outrun_its_sensors_mounting(ros):
    ros.start_sync({"odom_topic": "/odom"})
    ros.publish("/tf_static", TFMessage(), qos=LATCHED)
    ros.publish("~/edges", transform("camera", "tag_1", planar(1), 101))
    mount = TFMessage(transforms=[transform("base_link", "camera", planar(0.2))])
    ros.publish("/tf_static", mount, qos=LATCHED)
    ros.drive("", ARC)
    ros.expect("map", "tag_1", se3.compose(arc(1.0), planar(1.2)))


def test_a_moving_sensor_frame_is_interpolated(ros):
    ros.start_sync({"robots": ["r1"]})
    ros.drive("r1", ARC)
    pans = [transform("r1/base_link", "r1/turret", planar(0, 0, at), 102 + at) for at in (0, 1)]
    ros.publish("/tf", TFMessage(transforms=pans))
    ros.publish("~/edges", transform("r1/turret", "tag", planar(1), 102.5))
    ros.expect("map", "tag", se3.compose(arc(2.5), se3.compose(planar(0, 0, 0.5), planar(1))))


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


def test_a_reset_starts_a_segment_that_a_closure_joins(ros):
    ros.start_sync({"robots": ["r1"]})
    line = [planar(x / 10) for x in range(21)]
    ros.drive("r1", line + line)
    ros.settle(frames=10, edges=8, components=2, segments=2)
    ros.expect("map/unjoined/r1/6", "r1/odom", planar())
    ros.publish("~/edges", transform("r1/4", "r1/6", planar(0.1)))
    ros.expect("map", "r1/odom", planar(2.1))

    lost = odometry("r1/odom", "r1/base_link", [0] * 7, 105, np.eye(6) * 9999)
    lost.twist.covariance = lost.pose.covariance
    ros.publish("/r1/odom", lost)
    ros.drive("r1", line[-1:], start=105.1)
    ros.settle(segments=3, refused=0)

    assert ros.call(Trigger, "~/reset").success
    ros.drive("r1", line[-1:], start=106)
    ros.expect("map", "r1/odom", planar(-2))


def test_late_and_unstamped_odometry(ros):
    ros.start_sync({"robots": ["r1"]})
    ros.drive("r1", ARC)
    ros.drive("r1", ARC[35:36], start=103.5)
    ros.settle({"ignored: late odometry": 1}, segments=1)
    ros.drive("r1", arc(4 + np.arange(20) / 10), start=0, period=0)
    ros.publish("~/edges", transform("r1/base_link", "r1/0", se3.invert(ARC[-1]), 104))
    ros.settle(segments=1, refused=0, rejected=0, frames=10)
    assert all(seconds_of(found.header.stamp) > 1e9 for found in ros.broadcasts())


def test_gps_on_an_antenna_turns_the_robot_into_the_map(ros):
    ros.start_sync({"odom_topic": "/odom", "planar": True})
    antenna, start = planar(-0.5, 0.2), planar(612_345.678, 5_412_345.123, 2.5)
    ros.publish(
        "/tf_static", TFMessage(transforms=[transform("base_link", "gps", antenna)]), qos=LATCHED
    )
    bumpy = se3.compose(ARC, [0, 0, 0.2, np.sin(0.01), 0, 0, np.cos(0.01)])
    ros.drive("", bumpy)
    ros.fresh()
    for at in (0.25, 2.0, 3.85):
        fix = se3.compose(se3.compose(start, arc(at)), antenna)
        ros.publish("~/positions", odometry("map", "gps", fix, 100 + at, np.eye(6) * 1e-4))
    ros.settle(priors=3, rejected=0)
    found = ros.expect("map", "odom", start, 1e-3)
    assert np.allclose(pose_of(found.transform)[2:5], 0)


def test_pose_and_covariance_agree_with_gtsam(ros):
    gtsam = pytest.importorskip("gtsam")
    ros.start_sync({"robots": ["r1"], "keyframes.distance": 0.45})
    poses = ros.listen(PoseWithCovarianceStamped, "/dq_sync/r1/pose")
    ros.drive("r1", ARC)
    closure = se3.between(ARC[5], ARC[30])
    ros.publish("~/edges", transform("r1/1", "r1/6", closure))
    ros.settle(edges=9)

    def pose3(pose):
        return gtsam.Pose3(gtsam.Rot3.Quaternion(pose[6], *pose[3:6]), pose[:3])

    def between(a, b, turn, shift):
        noise = gtsam.noiseModel.Diagonal.Sigmas(np.repeat([turn, shift], 3))
        return gtsam.BetweenFactorPose3(a, b, pose3(se3.between(ARC[5 * a], ARC[5 * b])), noise)

    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    graph.addPriorPose3(0, gtsam.Pose3(), gtsam.noiseModel.Isotropic.Sigma(6, 1e-6))
    graph.add(between(1, 6, 0.05, 0.1))
    root_of_effort = np.sqrt(0.5 + 0.15)
    for key in range(9):
        values.insert(key, pose3(ARC[5 * key]))
        if key:
            graph.add(between(key - 1, key, 0.02 * root_of_effort, 0.05 * root_of_effort))
    own = np.roll(gtsam.Marginals(graph, values).marginalCovariance(8), (3, 3), (0, 1))
    turn = np.kron(np.eye(2), se3.rotation_matrix(ARC[40, 3:]))
    expected = (turn @ own @ turn.T).ravel()

    ros.wait(lambda: poses and np.allclose(poses[-1].pose.covariance, expected, 0.01, 1e-6))
    assert (poses[-1].header.frame_id, seconds_of(poses[-1].header.stamp)) == ("map", 104)
    assert distance(pose_of(poses[-1].pose.pose), ARC[40]) < 1e-6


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


def test_a_second_publisher_and_a_frame_above_the_map(ros):
    ros.start_sync({"odom_topic": "/odom"})
    ros.publish("/tf_static", TFMessage(transforms=[transform("earth", "map")]), qos=LATCHED)
    ros.drive("", ARC)
    ros.fresh()
    ros.publish("~/edges", transform("0", "earth"))
    ros.settle({"ignored: second parent": 1})
    assert "earth" not in ros.frames() and ros.status("robot").level != DiagnosticStatus.ERROR
    ros.publish("/tf", TFMessage(transforms=[transform("map", "odom", stamp=5)]))
    ros.wait(lambda: ros.status("robot").level == DiagnosticStatus.ERROR)
    assert "another node publishes map -> odom" in ros.log()
