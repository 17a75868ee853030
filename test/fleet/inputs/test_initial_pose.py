"""RViz's 2D Pose Estimate."""

import numpy as np
import pytest
from poses import ARC, distance, line, planar, tilt, turned
from rig import transform

from dq_sync_ros.core.algebra import se3

RVIZ = np.diag([0.25, 0.25, 0, 0, 0, 0.0685])
THERE, WRONG = planar(8, 3, 1.5), planar(-4, 9, -2)


def click(rig, pose, topic="/initialpose", frame="map"):
    rig.publish(topic, transform(frame, "", pose, 0, RVIZ))


def unmoved(rig, before, names):
    shown = rig.shown()
    return all(
        shown[name][0] == "map" and distance(shown[name][1], before[name][1]) < 1e-6
        for name in names
    )


@pytest.mark.parametrize("settled", [True, False])
def test_a_second_click_overrules_the_first_with_all_that_was_seen_since(rig, settled):
    rig.start({"odom_topic": "/odom"})
    for second, pose in enumerate([None, WRONG, THERE, None]):
        stamp = rig.drive("", [planar()], start=100 + second)
        if pose is not None:
            click(rig, pose)
        rig.publish(
            "~/edges", *[transform("base_link", f"tag{n}", planar(2, n), stamp) for n in (0, 1)]
        )
        if settled:
            rig.settle(rejected=0)
    assert distance(rig.located(), THERE) < 1e-6
    rig.expect("map", "tag0", se3.compose(THERE, planar(2)))
    assert "first prior" not in rig.log()


@pytest.mark.parametrize("values", [{}, {"merge_votes": 3}, {"planar": True}])
@pytest.mark.parametrize("prior", [False, True])
def test_a_lost_robot_moves_and_the_map_stays(rig, values, prior):
    rig.start({"odom_topic": "/odom", **values})
    stamp = rig.drive("", ARC)
    rig.publish("~/edges", transform("base_link", "tag", planar(1), stamp))
    if prior:
        rig.publish("~/edges", transform("map", "0", planar(1, 2, 3)))
    before = rig.shown()
    for pose in (WRONG, THERE):
        click(rig, pose)
        assert distance(rig.located(), pose) < 1e-6
        assert unmoved(rig, before, ["0", "6", "tag"])
    rig.drive("", [se3.compose(ARC[-1], step) for step in line(0.1, 3)], start=stamp + 0.1)
    assert distance(rig.located(), se3.compose(THERE, planar(3))) < 1e-6


def test_it_joins_a_new_segment_and_a_later_click_leaves_that_where_it_is(rig):
    rig.start({"odom_topic": "/odom"})
    stamp = rig.drive("", line(0, 3) + line(0, 0))
    assert rig.shown()["odom"][0] != "map"
    click(rig, THERE)
    rig.drive("", line(0.1, 15), start=stamp + 0.1)
    before = rig.shown()
    click(rig, WRONG)
    assert distance(rig.located(), WRONG) < 1e-6 and unmoved(rig, before, ["0", "6", "20"])


def test_other_robots_stay_where_they_are(rig):
    rig.start({"robots": ["r1", "r2"]})
    for robot in ("r1", "r2"):
        rig.drive(robot, [planar()])
    click(rig, WRONG, "/r1/initialpose")
    rig.publish("~/edges", transform("r1/base_link", "r2/base_link", planar(2), 100))
    before = rig.shown()
    click(rig, THERE, "/r1/initialpose")
    assert distance(rig.located("r1"), THERE) < 1e-6 and unmoved(rig, before, ["r2/odom"])
    click(rig, planar(1, 1), "/r2/initialpose")
    assert distance(rig.located("r1"), THERE) < 1e-6
    assert distance(rig.located("r2"), planar(1, 1)) < 1e-6
    click(rig, planar())
    click(rig, planar(), "/r1/initialpose", "odom")
    rig.settle({"refused: ambiguous frame": 1, "refused: not in the map frame": 1})
    assert "/r2/initialpose" in rig.log()


def test_a_click_may_come_before_odometry_and_be_overruled_after_a_crash(rig):
    values = {"odom_topic": "/odom", "database": str(rig.folder / "map.db")}
    rig.start(values)
    click(rig, WRONG)
    rig.drive("", [planar(5)])
    assert distance(rig.located(), WRONG) < 1e-6
    rig.start(values)
    rig.drive("", [planar(5)], start=105)
    click(rig, THERE)
    assert distance(rig.located(), THERE) < 1e-6
    rig.settle(priors=1)


def test_on_a_hill_the_height_is_the_maps_and_the_slope_the_odometrys(rig):
    rig.start({"odom_topic": "/odom"})
    uphill = [se3.compose(turned(pitch=-0.2), step) for step in line(0, 20)]
    rig.drive("", uphill)
    click(rig, planar(uphill[100][0]))
    assert distance(rig.located(), uphill[100]) < 1e-6


def test_markers_prove_a_click_wrong(rig):
    rig.start({"odom_topic": "/odom"})
    for odom in line(0, 12)[::5]:
        stamp = rig.drive("", [odom], start=100 + odom[0])
        if odom[0] == 4:
            click(rig, WRONG)
        for n in range(3):
            seen = se3.between(odom, planar(3 * n, 2))
            rig.publish("~/edges", transform("base_link", f"tag{n}", seen, stamp))
        rig.settle()
    assert distance(rig.located(), planar(12)) < 0.1 and tilt(rig.located(), planar()) < 1
