"""Each source has its own noise, and says so when that is far from what it states."""

import numpy as np
import pytest
from drives import CLOSURE, ODOMETRY, Drive
from synthetic import planar_pose

from dq_sync_ros.core.algebra import se3

both_ways = pytest.mark.parametrize("online", [False, True])


@both_ways
def test_good_closures_cost_honest_fixes_nothing(online, seed):
    drive = Drive(seed, online)
    for k in range(1, 260):
        drive.forward(real=ODOMETRY / 10)
        if k >= 100:
            drive.close(k - 100, real=CLOSURE / 20)
        if k % 4 == 0:
            drive.fix(2.0)
        if k > 100 and k % 20 == 0:
            drive.close(k - 60, planar_pose(9, -7, 2))
    assert drive.finish().rejected == 7


@both_ways
def test_standing_still_costs_a_long_loop_nothing(online, seed):
    drive = Drive(seed, online, lap=300)
    for _ in range(80):
        drive.forward(standing=True)
        drive.close(0, real=CLOSURE / 100)
    for k in range(300):
        drive.forward()
        if k % 30 == 29:
            drive.close(40, planar_pose(*drive.rng.normal(0, 30, 2), k))
    drive.close(80)
    assert drive.finish().rejected == 10
    assert drive.sync.edges().accepted[-1]


@both_ways
def test_odometry_that_drifts_far_more_than_it_states_is_overruled(online, seed):
    drive = Drive(seed, online, lap=200)
    for k in range(1, 500):
        drive.forward(planar_pose(0, 0, 0.002), ODOMETRY / 4, ODOMETRY / 4)
        if k >= 200 and k % 200 < 60:
            drive.close(k - 200)
    assert drive.finish().rejected < 4
    assert drive.slip(450) < 0.3


@both_ways
def test_vague_odometry_does_not_let_a_closure_throw_the_robot(online, seed):
    drive = Drive(seed, online, lap=2000)
    for _ in range(150):
        drive.forward(stated=np.repeat([0.3, 0.2], 3))
    drive.close(0, se3.invert(drive.truth[-1]))  # another corridor that looks like the first
    assert drive.finish().rejected == 1
    assert drive.error() < 10


@both_ways
def test_fixes_that_claim_far_too_little_noise_are_weighed_by_their_real_noise(online, seed):
    drive = Drive(seed, online, lap=10_000)
    for _ in range(120):
        drive.forward()
        drive.fix(0.1, real=2.0)
    assert drive.finish().rejected < 3
    assert np.sqrt(np.mean([drive.error(k) ** 2 for k in range(120)])) < 1.2
    assert np.sqrt(drive.sync.covariance("r1/60")[0, 0]) > 0.1
    (finding,) = drive.findings("noise")
    assert finding.subject == "fixes of r1" and "multiply their covariance by" in finding.text


@both_ways
def test_a_source_that_is_mostly_false_is_reported(online, seed):
    drive = Drive(seed, online)
    for k in range(1, 180):
        drive.forward()
        if k > 100:
            drive.close(
                k - 100, planar_pose(*drive.rng.normal(0, 9, 2), k) if k % 2 else se3.IDENTITY
            )
    assert drive.finish().rejected == 40
    (finding,) = drive.findings("rejected")
    assert finding.subject == "closures of r1" and "rejection_scale" in finding.text


def test_an_honest_graph_has_nothing_to_report(seed):
    drive = Drive(seed, online=True)
    markers = drive.markers(5)
    for k in range(1, 220):
        drive.forward()
        drive.see_markers(markers)
        drive.fix(1.0)
        if k > 100:
            drive.close(k - 100)
    assert drive.finish().findings == ()
    drive.sync.solve()
    assert (drive.sync.summary().findings, drive.sync.summary().rejected) == ((), 0)
