"""Odometry is a source like any other: it has a scale and a tail, and fixes can overrule it."""

import numpy as np
import pytest
from drives import ODOMETRY, Drive
from synthetic import planar_pose

both_ways = pytest.mark.parametrize("online", [False, True])
RTK = 0.015


@both_ways
def test_precise_fixes_overrule_wheels_that_skid_in_every_turn(online, seed):
    drive = Drive(seed, online, lap=60)
    for _ in range(90):
        drive.forward(planar_pose(0, 0, 0.025), real=ODOMETRY / 2)
        drive.fix(RTK)
    assert drive.finish().rejected == 0
    assert max(map(drive.error, range(1, 91))) < 0.1


@both_ways
def test_precise_fixes_overrule_wheels_that_spin_on_the_spot(online, seed):
    drive = Drive(seed, online, lap=200)
    for k in range(100):
        digging = 50 <= k < 62
        drive.forward(planar_pose(-0.25 * digging, 0), standing=digging)
        drive.fix(RTK)
    drive.finish()
    assert max(map(drive.error, range(63, 101))) < 0.1


@both_ways
def test_precise_fixes_that_jump_aside_do_not_overrule_sound_wheels(online, seed):
    drive = Drive(seed, online, lap=200)
    for k in range(120):
        drive.forward(real=ODOMETRY / 2)
        drive.fix(RTK, np.array([1.6, -1.8, 0]) * (70 <= k < 90))
    assert drive.finish().rejected == 20
    assert max(map(drive.error, range(1, 121))) < 0.5


def test_the_findings_say_how_much_more_odometry_errs_than_it_states(seed):
    drive = Drive(seed, False)
    for _ in range(300):
        drive.forward(real=4 * ODOMETRY)
        drive.fix(RTK)
    drive.finish()
    (finding,) = drive.findings("noise")
    assert finding.text.startswith("r1's odometry errs 4 times more than it states")


@both_ways
def test_a_robot_that_was_parked_at_its_dock_closes_its_loop(online, seed):
    drive = Drive(seed, online, lap=200)
    for _ in range(100):
        drive.forward(standing=True)
        drive.close(0, real=ODOMETRY / 100)
    for _ in range(200):
        drive.forward()
    drive.close(100)
    assert drive.finish().rejected == 0
    assert drive.slip() < 0.2


@pytest.mark.parametrize("factor", [8, 20])
def test_honest_fixes_stay_however_far_odometry_understates_its_noise(factor, seed):
    drive = Drive(seed, False)
    for _ in range(80):
        drive.forward(stated=ODOMETRY / factor)
        drive.fix(RTK / 5)
    assert drive.finish().rejected == 0
    assert max(map(drive.error, range(1, 81))) < 0.05
