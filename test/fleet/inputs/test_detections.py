"""Markers straight from a detector's TF, and sightings with no orientation."""

import numpy as np
import pytest
from poses import ARC, arc, distance, line, planar
from rig import transform

from dq_sync_ros.core.algebra import se3

CAMERA = np.array([0.3, 0, 0.5, -0.5, 0.5, -0.5, 0.5])
MARKERS = {"odom_topic": "/odom", "markers.frames": ["tag*"]}
POSITION_ONLY = np.diag([1e-4] * 3 + [9999] * 3)


def see(rig, base, tag, stamp, name="tag36h11:0", topic="/tf"):
    seen = se3.between(se3.compose(base, CAMERA), tag)
    rig.publish(topic, transform("camera", name, seen, stamp))


def pose_in_graph(rig, name):
    return np.concatenate(rig.fleet.settle().snapshot.pose(name))


def test_a_marker_corrects_odometry_and_gets_no_second_parent(rig):
    rig.start(MARKERS)
    rig.publish("/tf_static", transform("base_link", "camera", CAMERA))
    for odom in line(0, 10):
        stamp = rig.drive("", [odom], start=100 + odom[0])
        see(rig, planar(0.95 * odom[0]), planar(5, 2, 1), stamp)
    assert distance(rig.located(), planar(9.5)) < 0.5 / 2
    assert "tag36h11:0" not in rig.shown() and not rig.log()
    rig.settle(edges=20 + 21, rejected=0)


def test_a_standing_robot_adds_nothing_until_the_marker_is_elsewhere(rig):
    rig.start(MARKERS)
    rig.publish("/tf_static", transform("base_link", "camera", CAMERA))
    for row in range(300):
        stamp = rig.drive("", [planar()], start=100 + row / 30)
        see(rig, planar(), planar(2 + row % 3 / 100, 0 if row < 200 else 2), stamp)
    rig.settle(frames=2, edges=2)


def test_robots_with_the_same_frames_on_a_tf_topic_each_merge_by_a_marker(rig):
    topics = {"a.tf_topic": "/a/tf", "b.tf_topic": "/b/tf"}
    rig.start({"robots": ["a", "b"], "markers.frames": "tag*", **topics})
    for robot, base in [("a", planar()), ("b", planar(3, 4, -1))]:
        rig.publish(f"/{robot}/tf_static", transform("base_link", "camera", CAMERA))
        rig.publish(f"/{robot}/odom", transform("odom", "base_link", stamp=100))
        see(rig, base, planar(4, 1), 100, topic=f"/{robot}/tf")
    assert distance(pose_in_graph(rig, "b/0"), planar(3, 4, -1)) < 1e-6


def test_to_see_a_marker_that_is_mounted_on_a_robot_is_to_see_that_robot(rig):
    rig.start({"robots": ["r1", "r2"], "markers.frames": "tag*"})
    mounts = [("r1/base_link", "camera", CAMERA), ("r2/base_link", "tag36h11:0", planar(-0.2))]
    rig.publish("/tf_static", *(transform(*mount) for mount in mounts))
    for robot in ("r1", "r2"):
        rig.drive(robot, ARC)
    for at in (1.0, 3.0):
        tag = se3.compose(se3.compose(planar(5, -3, 2), arc(at)), planar(-0.2))
        see(rig, arc(at), tag, 100 + at)
    rig.expect("map", "r2/odom", planar(5, -3, 2))
    rig.settle(frames=14, rejected=0)


def test_a_surveyed_marker_is_a_prior_and_what_it_displaces_is_said(rig):
    rig.start(MARKERS)
    rig.publish("/tf_static", transform("base_link", "camera", CAMERA))
    stamp = rig.drive("", ARC)
    rig.publish("/tf_static", transform("map", "tag36h11:0", planar(50, 60)))
    rig.settle(priors=1)
    assert "first prior puts tag36h11:0 in the map, and so takes 0 and all" in rig.log()
    see(rig, planar(48, 60), planar(50, 60), stamp)
    assert distance(rig.located(), planar(48, 60)) < 1e-6


def test_a_camera_that_is_on_no_robot_is_named(rig):
    rig.start(MARKERS)
    see(rig, planar(), planar(2), rig.drive("", ARC))
    assert "camera sees markers, but TF does not show it on a robot" in rig.log()


def test_a_camera_is_found_through_odom_if_the_base_is_not_on_tf(rig):
    rig.start(MARKERS)
    rig.publish("/tf_static", transform("chassis", "camera", CAMERA))
    for row, pose in enumerate(ARC):
        stamp = rig.drive("", [pose], start=100 + row / 10)
        rig.publish("/tf", transform("odom", "chassis", se3.compose(pose, planar(0.1)), stamp))
    see(rig, se3.compose(arc(2.75), planar(0.1)), planar(4, 4, 1), 102.75)
    assert distance(pose_in_graph(rig, "tag36h11:0"), planar(4, 4, 1)) < 1e-6
    assert "camera" not in rig.fleet.settle().snapshot and not rig.log()


@pytest.mark.parametrize(("body", "edges"), [("base_footprint", 6), ("chassis", 7)])
def test_if_tf_does_not_allow_that_it_is_said(rig, body, edges):
    rig.start({"odom_topic": "/odom"})
    rig.publish("/tf_static", transform(body, "camera", CAMERA))
    rig.publish("~/edges", transform("camera", "dock", planar(1), rig.drive("", ARC)))
    rig.settle(edges=edges)
    assert rig.log().count("base_link, the child_frame_id on /odom, is not on TF") == 1


def test_a_point_seen_by_a_camera(rig):
    rig.start({"odom_topic": "/odom"})
    rig.publish("/tf_static", transform("base_link", "camera", CAMERA))
    rig.drive("", ARC)
    for at in (0.35, 2.75):
        xyz = se3.between(se3.compose(arc(at), CAMERA), planar(4, 4))[:3]
        seen = transform("camera", "cone", [*xyz, 0, 0, 0, 0], 100 + at, POSITION_ONLY)
        rig.publish("~/edges_with_covariance", seen)
    rig.expect("map", "cone", planar(4, 4))
    rig.settle(edges=8, rejected=0)
    rig.publish("~/removals", transform("camera", "cone", stamp=102.75))
    rig.settle(edges=7)


def test_robots_merge_once_positions_fix_their_relation(rig):
    rig.start({"robots": ["r1", "r2"], "planar": True})
    start = planar(5, -3, 2)
    for robot in ("r1", "r2"):
        rig.drive(robot, ARC)
    for at, components in [(0.25, 2), (3.85, 1)]:
        xyz = se3.between(arc(at), se3.compose(start, arc(at)))[:3]
        seen = transform(
            "r1/base_link", "r2/base_link", [*xyz, 0, 0, 0, 1], 100 + at, POSITION_ONLY
        )
        rig.publish("~/edges_with_covariance", seen)
        rig.settle(components=components)
    rig.expect("map", "r2/odom", start, 1e-3)


def test_odometry_keeps_a_rotation_that_it_hardly_trusts(rig):
    rig.start()
    rig.publish("~/edges_with_covariance", transform("0", "1", planar(1, 0, 1), 1, POSITION_ONLY))
    rig.expect("map", "1", planar(1, 0, 1))
