"""Repeats of one event are one vote, and carry little more information than one."""

import numpy as np
import pytest
from drives import Drive
from synthetic import planar_pose

from dq_sync_ros.core.algebra import se3

both_ways = pytest.mark.parametrize("online", [False, True])


@both_ways
@pytest.mark.parametrize("false_first", [False, True])
def test_many_matches_of_a_wrong_corridor_lose_to_a_few_true_closures(online, false_first, seed):
    drive, corridor = (
        Drive(seed, online, lap=200),
        range(204, 216) if false_first else range(245, 257),
    )
    for k in range(1, 270):
        drive.forward()
        if k in corridor:
            drive.close(k - 200, planar_pose(2.0, 1.0))
        if k in (220, 232, 243):
            drive.close(k - 200)
    assert drive.finish().rejected == len(corridor)
    assert drive.slip(243) < 0.3


@both_ways
def test_a_burst_of_one_wrong_sighting_does_not_move_the_robot(online, seed):
    drive = Drive(seed, online)
    markers = drive.markers(10)
    for k in range(1, 200):
        drive.forward()
        if k % 10 == 5:
            drive.see_markers(markers)
        for _ in range(40 * (k == 152)):
            drive.see("tag_5", se3.compose(planar_pose(1.5, 0), markers[5]))
    assert drive.finish().rejected == 40
    assert max(drive.slip(k) for k in range(140, 170)) < 0.5


@both_ways
@pytest.mark.parametrize("standing", [False, True])
@pytest.mark.parametrize("goes_on", [0, 40])
def test_a_minute_of_multipath_does_not_outvote_the_fixes_before_it(
    online, standing, goes_on, seed
):
    drive, worst = Drive(seed, online, lap=600), 0.0
    for k in range(200):
        drive.forward()
        if k % 5 == 0:
            drive.fix(1.0)
    for _ in range(60):
        drive.forward(standing=standing)
        worst = max(worst, drive.error() if online else 0.0)
        for _ in range(3):
            drive.fix(1.0, error=np.array([9.0, 8.0, 0.0]))
    for _ in range(goes_on):
        drive.forward()
        drive.fix(1.0)
    assert drive.finish().rejected == 180
    assert max(worst, drive.error(259)) < 6  # half of the reflection


@both_ways
@pytest.mark.parametrize("kind", ["fixes", "sightings", "closures"])
def test_repeats_at_one_place_do_not_make_a_pose_look_certain(online, kind, seed):
    def deviation(repeats):
        drive = Drive(seed, online)
        drive.sync.add_prior("r1/0", [0, 0, 0], [0, 0, 0, 1], 1e6 * np.eye(6), trusted=True)
        drive.sync.add_prior("tag", [5, 5, 0], [0, 0, 0, 1], 1e6 * np.eye(6), trusted=True)
        for _ in range(60):
            drive.forward()
        for _ in range(repeats):
            if kind == "fixes":
                drive.fix(0.1)
            else:
                drive.see("tag", planar_pose(5, 5)) if kind == "sightings" else drive.close(0)
            drive.settle()
        assert drive.finish().rejected == 0
        return np.sqrt(np.trace(drive.sync.covariance("r1/60")[:3, :3]))

    assert deviation(200) > deviation(1) / (3.3 if kind == "closures" else 1.7)


def test_the_order_of_the_measurements_plays_no_part_in_a_solve(seed):
    drive = Drive(seed, online=False)
    markers = drive.markers(4)
    for k in range(1, 200):
        drive.forward()
        drive.see_markers(markers if k % 7 else se3.compose(planar_pose(0.3, 0.1), markers))
        if k > 100:
            drive.close(k - 100, planar_pose(*drive.rng.standard_cauchy(2) / 10))
    drive.finish()
    edges, names = drive.sync.edges(), np.array(list(drive.sync.snapshot().frames))
    order, other = drive.rng.permutation(len(edges)), Drive(seed, online=False).sync
    columns = names[edges.source], names[edges.target], edges.xyz, edges.xyzw, edges.information
    other.add_edges(*(column[order] for column in columns), np.array(edges.stamps)[order])
    other.solve()
    assert 10 < np.count_nonzero(~edges.accepted) < 100
    assert other.edges().accepted.tolist() == edges.accepted[order].tolist()
