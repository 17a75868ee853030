"""Up is up, where the odometry knows it."""

import numpy as np
import pytest
from poses import line, planar, tilt, turned
from rig import transform

from dq_sync_ros.core.algebra import se3

RAMP = [turned(0, np.radians(max(10 - n, 0)), 1, (3 + n / 10, 4, 0.5)) for n in range(100)]


def test_the_map_starts_level_at_the_first_keyframes_position_and_heading(rig):
    rig.start({"odom_topic": "/odom"})
    rig.drive("", RAMP)
    rig.expect("map", "0", turned(pitch=np.radians(10)))
    assert abs(rig.located()[2]) < 1e-6


def test_odometry_may_be_declared_not_level(rig):
    rig.start({"odom_topic": "/odom", "odometry.level": False})
    rig.drive("", RAMP)
    rig.expect("map", "0", planar())


@pytest.mark.parametrize("seed", range(2))
def test_wheels_and_rtk_up_a_straight_hill(rig, seed):
    rig.start({"odom_topic": "/odom"})
    random, sigma = np.random.default_rng(seed), np.array([0.02, 0.02, 0.04, 0, 0, 0])
    true, odom = turned(yaw=1, xyz=(100, 200, 10)), planar()
    for metre in range(180):
        true = se3.compose(true, turned(pitch={60: -0.05, 120: 0.05}.get(metre, 0), xyz=(1, 0, 0)))
        odom = se3.compose(odom, planar(1 + 0.01 * random.normal(), 0, 0.004 * random.normal()))
        stamp = rig.drive("", [odom], start=100 + metre)
        fix = [*true[:3] + sigma[:3] * random.normal(size=3), 0, 0, 0, 1]
        rig.publish("~/positions", transform("map", "", fix, stamp, np.diag(sigma**2)))
        if metre % 15 == 14:
            assert tilt(rig.located(), true) < 5


def test_a_map_whose_priors_have_another_axis_up(rig):
    rig.start({"odom_topic": "/odom"})
    start = turned(roll=-np.pi / 2, xyz=(1, 2, 3))
    for odom in line(0, 80)[::5]:
        stamp = rig.drive("", [odom], start=100 + odom[0])
        if odom[0] % 40 == 5:
            rig.publish("~/edges", transform("map", "base_link", se3.compose(start, odom), stamp))
            rig.settle(rejected=0)
    rig.expect("map", "odom", start, 1e-3)


def hand_held(rig, values, seed):
    """The RMS error after two laps among markers, with odometry that drifts about every axis."""
    rig.start({"odom_topic": "/odom", **values})
    random, step = np.random.default_rng(seed), se3.exp([0.6, 0, 0, 0, 0, np.pi / 50])
    drift, true = 0.003 * random.normal(size=3), [planar()]
    odom = planar()
    for row in range(200):
        stamp = rig.drive("", [odom], start=100 + row)
        if row % 20 == 0:
            noise = se3.exp(0.01 * random.normal(size=6))
            rig.publish("~/edges", transform("base_link", f"tag{row % 100}", noise, stamp))
        true.append(se3.compose(true[-1], step))
        error = np.r_[0.01 * random.normal(size=3), drift + 0.003 * random.normal(size=3)]
        odom = se3.compose(se3.compose(odom, step), se3.exp(error))
    rig.settle(rejected=0)
    shown = rig.shown()
    found = se3.between(shown["0"][1], np.array([shown[str(row)][1] for row in range(200)]))
    return np.sqrt(((found - true[:200])[:, :3] ** 2).sum(axis=1).mean())


@pytest.mark.parametrize("seed", range(3))
def test_a_camera_without_gravity_loses_little_at_the_defaults(rig, seed):
    best = hand_held(rig, {"odometry.level": False}, seed)
    assert hand_held(rig, {}, seed) < 1.25 * best + 0.05
