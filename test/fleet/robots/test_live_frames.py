"""Odometry in, map -> odom out; and edges that name a robot's moving frames."""

import numpy as np
import pytest
from poses import ARC, arc, distance, planar
from rig import transform

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.fleet.outputs.health import ERROR


def test_sensor_frames_are_resolved_through_tf(rig):
    rig.start({"robots": ["r1"], "odometry.wait": 5})
    rig.drive("r1", ARC)
    camera, tag = np.array([0.3, 0, 0.5, -0.5, 0.5, -0.5, 0.5]), planar(4, 4, 1)
    seen = se3.between(se3.compose(arc(1.25), camera), tag)
    rig.publish("~/edges", transform("r1/camera", "tag_5", seen, 101.25))
    rig.settle({"waiting for odometry": 1})
    mount = transform("r1/base_link", "r1/camera", camera)
    rig.publish("/tf_static", mount)
    rig.expect("map", "tag_5", tag)

    # A turret that pans, and a marker that its detector puts on TF too.
    pans = [transform("r1/base_link", "turret", planar(0, 0, at), 102 + at) for at in (0, 1)]
    rig.publish("/tf", *pans, transform("turret", "tag_6", planar(1), 102.5))
    rig.settle()
    rig.publish("~/edges", transform("turret", "tag_6", planar(1), 102.5))
    rig.publish("~/edges", transform("tag_6", "r1/0", planar(50), 102.5), transform("r1/nose", "x"))
    rig.wait(5)
    rig.shown()
    rig.settle({"refused: no odometry or transform": 1, "ignored: second parent": 1})
    assert "r1/base_link to r1/nose" in rig.log()
    assert not {"tag_6", "turret", "r1/camera"} & set(rig.shown())


def test_at_the_start_an_edge_may_outrun_its_sensors_mounting(rig):
    rig.start({"odom_topic": "/odom"})
    rig.publish("~/edges", transform("camera", "tag_1", planar(1), 101))
    mount = transform("base_link", "camera", planar(0.2))
    rig.publish("/tf_static", mount)
    rig.drive("", ARC)
    rig.expect("map", "tag_1", se3.compose(arc(1.0), planar(1.2)))


def test_a_moving_sensor_frame_is_interpolated(rig):
    rig.start({"robots": ["r1"]})
    rig.drive("r1", ARC)
    pans = [transform("r1/base_link", "r1/turret", planar(0, 0, at), 102 + at) for at in (0, 1)]
    rig.publish("/tf", *pans)
    rig.publish("~/edges", transform("r1/turret", "tag", planar(1), 102.5))
    rig.expect("map", "tag", se3.compose(arc(2.5), se3.compose(planar(0, 0, 0.5), planar(1))))


def test_a_reset_starts_a_segment_that_a_closure_joins(rig):
    rig.start({"robots": ["r1"]})
    line = [planar(x / 10) for x in range(21)]
    rig.drive("r1", line + line)
    rig.settle(frames=10, edges=8, components=2, segments=2)
    rig.expect("map/unjoined/r1/6", "r1/odom", planar())
    rig.publish("~/edges", transform("r1/4", "r1/6", planar(0.1)))
    rig.expect("map", "r1/odom", planar(2.1))

    lost = transform("r1/odom", "r1/base_link", [0] * 7, 105, np.eye(6) * 9999)
    rig.fleet.odometry.add("r1", lost, lost.covariance)
    rig.drive("r1", line[-1:], start=105.1)
    rig.settle(segments=3, refused=0)

    rig.fleet.forget()
    rig.fleet.worker.reset()
    rig.drive("r1", line[-1:], start=106)
    rig.expect("map", "r1/odom", planar(-2))


def test_late_and_unstamped_odometry(rig):
    rig.start({"robots": ["r1"]})
    rig.drive("r1", ARC)
    rig.drive("r1", ARC[35:36], start=103.5)
    rig.settle({"ignored: late odometry": 1}, segments=1)
    for pose in arc(4 + np.arange(20) / 10):
        rig.clock.advance(0.1)
        rig.drive("r1", [pose], start=0)
    rig.publish("~/edges", transform("r1/base_link", "r1/0", se3.invert(ARC[-1]), 104))
    rig.settle(segments=1, refused=0, rejected=0, frames=10)


def test_gps_on_an_antenna_turns_the_robot_into_the_map(rig):
    rig.start({"odom_topic": "/odom", "planar": True})
    antenna, start = planar(-0.5, 0.2), planar(612_345.678, 5_412_345.123, 2.5)
    rig.publish("/tf_static", transform("base_link", "gps", antenna))
    bumpy = se3.compose(ARC, [0, 0, 0.2, np.sin(0.01), 0, 0, np.cos(0.01)])
    rig.drive("", bumpy)
    rig.settle()
    for at in (0.25, 2.0, 3.85):
        fix = se3.compose(se3.compose(start, arc(at)), antenna)
        rig.publish("~/positions", transform("map", "gps", fix, 100 + at, np.eye(6) * 1e-4))
    rig.settle(priors=3, rejected=0)
    found = rig.expect("map", "odom", start, 1e-3)
    assert np.allclose(found[2:5], 0)


def test_a_second_publisher_and_a_frame_above_the_map(rig):
    rig.start({"odom_topic": "/odom"})
    rig.publish("/tf_static", transform("earth", "map"))
    rig.drive("", ARC)
    rig.settle()
    rig.publish("~/edges", transform("0", "earth"))
    assert "earth" not in rig.shown()
    rig.settle({"ignored: second parent": 1})
    assert rig.status("robot").level != ERROR
    rig.publish("/tf", transform("map", "odom", stamp=5))
    assert rig.status("robot").level == ERROR
    assert "another node publishes map -> odom" in rig.log()


@pytest.mark.parametrize("variance", [0.0, 0.1, 1e6])
def test_the_covariance_of_odometry_says_nothing_of_a_step(rig, variance):
    rig.start({"odom_topic": "/odom"})
    for row, pose in enumerate(ARC):
        message = transform("odom", "base_link", pose, 100 + row / 10, np.eye(6) * variance)
        rig.fleet.odometry.add("", message, message.covariance)
    # A marker seen at the start and at the end says that the odometry has run 0.1 m long.
    end, sure = se3.compose(ARC[-1], planar(-0.1)), np.eye(6) * 1e-6
    for stamp, pose in [(100, planar()), (104, end)]:
        seen = se3.between(pose, planar(2, 2))
        rig.publish("~/edges_with_covariance", transform("base_link", "tag_5", seen, stamp, sure))
    rig.settle(rejected=0, refused=0)
    assert distance(se3.compose(rig.shown()["odom"][1], ARC[-1]), end) < 0.02


def test_at_the_end_what_waits_is_taken_or_refused(rig):
    fleet = rig.start({"odom_topic": "/odom"})
    rig.drive("", ARC[:1])
    rig.publish("~/edges", transform("dock", "0"), transform("base_link", "tag", stamp=500))
    rig.settle({"waiting for odometry": 2})
    fleet.end_input()
    rig.settle({"waiting for odometry": 0}, edges=1, refused=1)
    assert "the input ended without odometry on /odom up to 500" in rig.log()
