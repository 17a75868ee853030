"""The node crashes, and the robot's odometry goes on, or does not."""

import numpy as np
import pytest
from poses import ARC, arc, distance, line, planar
from rig import transform

from dq_sync_ros.core.algebra import se3

START = planar(20, -7, 2)


@pytest.fixture
def restart(rig):
    values = {"odom_topic": "/odom", "database": str(rig.folder / "map.db")}
    rig.start(values)

    def restart():
        rig.settle()
        rig.start(values)

    return restart


@pytest.mark.parametrize("gap", [0.1, 3.0, 15.0, 120.0])
def test_map_to_odom_comes_back_as_it_was(rig, restart, gap):
    rig.drive("", ARC)
    rig.publish("~/edges", transform("map", "base_link", START, 102))
    before = rig.shown()["odom"][1]
    restart()
    assert "odom" not in rig.shown()
    rig.drive("", [arc(4 + gap)], start=104 + gap)
    rig.expect("map", "odom", before)
    rig.drive("", arc(4 + gap + np.arange(1, 20) / 10), start=104.1 + gap)
    rig.expect("map", "odom", before)
    rig.settle(segments=1, components=1)
    assert "new segment" not in rig.log()


@pytest.mark.parametrize(
    ("pose", "gap", "segments"),
    [
        (planar(30.3), 86_400, 1),  # parked overnight
        (planar(33, 1, 1), 86_400, 1),  # and just set off
        (planar(90), 60, 1),  # drove on
        (planar(26, 2, 3), 10, 1),  # turned back
        (planar(30.2), -50, 1),  # its clock was set back
        (planar(), 5, 2),
        (planar(), 86_400, 2),
        (planar(1.5, 0.2), 20, 2),  # restarted, and set off before the node was back
        (planar(20), 86_400, 2),
        (planar(130), 3, 2),  # out of reach
    ],
)
def test_what_is_plausible(rig, restart, pose, gap, segments):
    last = rig.drive("", line(0, 30))
    restart()
    rig.drive("", [pose], start=last + gap)
    rig.settle(segments=segments, components=segments)
    assert (rig.shown()["odom"][0] == "map") == (segments == 1)


def test_driving_home_is_no_reset(rig, restart):
    last = rig.drive("", line(-8, -4))
    restart()
    rig.drive("", [planar(-0.5)], start=last + 3.5)
    rig.settle(segments=1)


@pytest.mark.parametrize("gap", [2, 86_400])
@pytest.mark.parametrize("jitter", [0, 0.003])
def test_a_robot_that_never_moved_stays_where_it_was_put(rig, restart, gap, jitter):
    rig.drive("", [planar(jitter)])
    rig.publish("/initialpose", transform("map", "", se3.compose(START, planar(jitter))))
    restart()
    rig.drive("", [planar(-jitter)], start=100 + gap)
    rig.expect("map", "odom", START)


def test_the_step_over_the_gap_has_its_noise(rig, restart):
    last = rig.drive("", line(0, 30))
    restart()
    rig.drive("", [planar(32)], start=last + 16)
    edges = rig.fleet.worker.ask(lambda sync: sync.edges())
    rig.settle()
    assert 1 / edges.result().information[-1, 0, 0] == pytest.approx(16 * 0.05**2, rel=0.01)


def test_lost_tracking_and_another_frame_outlast_a_restart(rig, restart):
    last = rig.drive("", line(0, 3))
    lost = transform("odom", "base_link", covariance=np.eye(6) * 9999)
    rig.fleet.odometry.add("", lost, lost.covariance)
    restart()
    rig.drive("", [planar(3)], start=last + 1)
    rig.settle(segments=2)
    restart()
    rig.publish("/odom", transform("other", "base_link", planar(3), last + 2))
    rig.settle(segments=3)


def test_sightings_go_on_from_the_old_keyframe(rig, restart):
    last = rig.drive("", line(0, 3))
    restart()
    rig.drive("", [planar(3.2)], start=last + 2)
    rig.publish("~/edges", transform("base_link", "tag", planar(1), last + 2))
    rig.settle(frames=8)
    assert distance(rig.shown()["tag"][1], se3.compose(planar(3.2), planar(1))) < 1e-9
