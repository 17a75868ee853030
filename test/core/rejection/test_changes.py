"""The world is not always as it was: markers move, robots are carried, front ends restart."""

import numpy as np
import pytest
from drives import Drive
from synthetic import planar_pose, step

from dq_sync_ros import Synchronizer
from dq_sync_ros.core.algebra import se3

both_ways = pytest.mark.parametrize("online", [False, True])


def marker_error(drive, name, pose):
    seen = se3.between(np.r_[drive.sync.pose(f"r1/{drive.now}")], np.r_[drive.sync.pose(name)])
    return np.linalg.norm(seen[:3] - se3.between(drive.truth[-1], pose)[:3])


@both_ways
@pytest.mark.parametrize("laps_since", [0, 3])
def test_a_moved_marker_is_reported_and_used_at_its_new_place(online, laps_since, seed):
    drive, worst = Drive(seed, online, lap=60), 0.0
    markers = drive.markers(6)
    for k in range(1, 160 + 60 * laps_since):
        markers[1, 0] += 1.5 * (k == 120)
        drive.forward()
        worst = max(worst, drive.slip(k - 1) if online and k > 120 else 0.0)
        drive.see_markers(markers)
    assert drive.finish().rejected == 20
    assert [finding.subject for finding in drive.findings("moved")] == ["tag_1"]
    assert marker_error(drive, "tag_1", markers[1]) < 0.5
    assert worst < 0.5


def test_a_marker_that_is_put_back_is_used_at_its_old_place_again(seed):
    drive = Drive(seed, online=True, lap=60)
    markers = drive.markers(6)
    for k in range(1, 220):
        markers[1, 0] += 1.5 * ((k == 120) - (k == 180))
        drive.forward()
        drive.see_markers(markers)
    assert drive.finish().rejected == 10
    assert marker_error(drive, "tag_1", markers[1]) < 0.5


@both_ways
@pytest.mark.parametrize(
    "unseen",
    [planar_pose(3, 1, 1.0), planar_pose(2, 0), planar_pose(0, 0, 0.7)],
    ids=["carried", "slipped", "turned"],
)
@pytest.mark.parametrize("by", ["sightings", "closures", "fixes"])
def test_after_a_break_in_odometry_the_robot_finds_itself_and_the_map_stays(
    request, online, unseen, by, seed
):
    if request.node.callspec.id == "1-sightings-slipped-True":
        request.applymarker(pytest.mark.xfail(reason="online, this slip is taken for drift"))
    drive = Drive(seed, online)
    markers = drive.markers(10)
    for k in range(1, 260 if by == "fixes" else 200):
        drive.forward(unseen if k == 130 else se3.IDENTITY)
        if by == "sightings" and k % 10 in (4, 5, 6):
            drive.see_markers(markers)
        elif by == "closures" and k >= 100 and k % 10 == 5:
            drive.close(k - 100)
        elif by == "fixes" and k % 2:
            drive.fix(0.03)
    assert drive.finish().rejected <= 1  # which may lie on the wrong side of the break
    assert max(drive.slip(k) for k in (*range(105, 126), *range(136, 196))) < 0.5
    (finding,) = drive.findings("break")
    assert 123 <= int(finding.subject.rpartition("/")[2]) <= 136
    assert not drive.findings("lost") + drive.findings("moved")


def test_a_robot_whose_latest_measurements_all_contradict_it_is_reported(seed):
    drive = Drive(seed, online=True)
    for k in range(1, 140):
        drive.forward(planar_pose(3, 1, 1.0) if k == 130 else se3.IDENTITY)
        if k >= 100:
            drive.close(k - 100)
    drive.finish()
    assert [finding.subject for finding in drive.findings("lost")] == ["r1"]
    drive.sync.solve()
    assert [finding.subject for finding in drive.findings("lost")] == ["r1"]


def test_a_step_that_is_stated_to_be_trusted_never_breaks(seed):
    drive = Drive(seed, online=False)
    for k in range(1, 200):
        drive.forward(planar_pose(3, 1, 1.0) if k == 130 else se3.IDENTITY)
        if k >= 100 and k % 10 == 5:
            drive.close(k - 100)
    for k in range(199):
        drive.sync.overrule(f"r1/{k}", f"r1/{k + 1}", True)
    drive.finish()
    assert not drive.findings("break")


def run(sync, stamp, turn, online, steps=range(30)):
    for k in steps:
        sync.add_edge(
            f"r1/{k}", f"r1/{k + 1}", [0.5, 0, 0], planar_pose(0, 0, turn)[3:], stamp=stamp + k
        )
        if online:
            step(sync)


@both_ways
@pytest.mark.parametrize("turn", [0.15, 1.0])
def test_a_front_end_that_counts_anew_is_reported_and_not_averaged_in(online, turn):
    sync = Synchronizer()
    run(sync, 100, 0.0, online)
    run(sync, 500, turn, online)
    step(sync) if online else sync.solve()
    np.testing.assert_allclose(sync.pose("r1/30")[0], [15, 0, 0], atol=1e-6)
    assert sync.summary().rejected == 30
    assert [finding[:2] for finding in sync.summary().findings] == [("renumbered", "r1")]


def test_a_second_odometry_of_the_same_times_is_averaged_in():
    sync = Synchronizer()
    run(sync, 100, 0.0, online=True)
    run(sync, 100.5, 0.1, online=True)
    sync.refine()
    assert sync.summary().rejected == 0
    assert se3.log(np.r_[sync.pose("r1/1")])[5] == pytest.approx(0.05, abs=1e-3)
