"""Cutting odometry into keyframes."""

import numpy as np
import pytest
from poses import distance, planar

from dq_sync_ros import InputError
from dq_sync_ros.fleet.config import Config
from dq_sync_ros.fleet.robots.track import HISTORY_LENGTH, Track

TICK = 100_000_000


def follow(track, poses, first=1000, frame="odom"):
    cut = (track.add((first + row) * TICK, frame, tuple(pose)) for row, pose in enumerate(poses))
    return [keyframe for keyframe in cut if keyframe]


def straight(start, stop, y=0.0):
    return [planar(x / 10, y) for x in range(start, stop)]


@pytest.fixture
def track():
    return Track("r1", Config())


def test_cuts_by_distance_and_by_angle(track):
    turn = [planar(1, 0, yaw / 10) for yaw in range(1, 11)]
    keyframes = follow(track, straight(0, 11) + turn)
    assert [keyframe.name for keyframe in keyframes] == [f"r1/{n}" for n in range(5)]
    assert distance(keyframes[2].step.pose, planar(0.5)) < 1e-12
    assert distance(keyframes[4].step.pose, planar(0, 0, 0.5)) < 1e-12


def test_a_standing_robot_adds_nothing_and_its_history_is_bounded(track):
    assert len(follow(track, [planar(3, 4, 1)] * 2 * HISTORY_LENGTH)) == 1
    with pytest.raises(InputError, match="before the odometry"):
        track.at(1001 * TICK)


def test_yaw_passing_pi_is_a_small_step(track):
    yaws = (np.arange(2.0, 4.5, 0.1) + np.pi) % (2 * np.pi) - np.pi
    keyframes = follow(track, [planar(1, 1, yaw) for yaw in yaws])
    assert len(keyframes) == 5
    assert all(distance(k.step.pose, planar(0, 0, 0.5)) < 1e-9 for k in keyframes[1:])


@pytest.mark.parametrize("after", [planar(), planar(0.01, 0, 0.01), planar(0.1), planar(40, 7)])
def test_a_jump_starts_a_segment_and_makes_no_edge(track, after):
    *_, last, first = follow(track, [*straight(0, 21), after])
    assert first.step is None and first.segment != last.segment
    assert first.number == last.number + 2
    with pytest.raises(InputError, match="gap"):
        track.at(first.stamp - TICK // 2)


def test_driving_through_the_origin_or_an_outage_is_no_reset(track):
    follow(track, straight(-20, 20))
    assert follow(track, [planar(22)], first=1240)[0].step is not None
    assert track.segments == 1


@pytest.mark.parametrize(("arrival", "segments"), [(planar(0.02), 1), (planar(), 2)])
def test_after_an_outage_only_the_exact_origin_is_a_reset(track, arrival, segments):
    follow(track, straight(-30, -9))
    follow(track, [arrival], first=1030)
    assert track.segments == segments


def test_a_turn_on_the_spot_during_an_outage_is_bounded_by_the_turn_rate(track):
    follow(track, [planar(0.02, 0, yaw / 10) for yaw in range(-30, -19)])
    follow(track, [planar(0.02)], first=1030)
    assert track.segments == 1


def test_speed_does_not_explain_a_turn(track):
    follow(track, [planar(x / 10, 0, 2) for x in range(-30, -19)])
    follow(track, [planar(0.02)], first=1030)
    assert track.segments == 2


def test_lost_tracking_and_a_new_frame_start_segments(track):
    follow(track, straight(0, 3))
    track.break_off()
    assert follow(track, straight(3, 5), first=1003)[0].step is None
    assert follow(track, straight(5, 7), first=1005, frame="other")[0].step is None


def test_interpolates_and_knows_what_is_yet_to_come(track):
    follow(track, straight(0, 11))
    keyframe, pose = track.at(1007 * TICK + TICK // 2)
    assert keyframe.name == "r1/1" and distance(pose, planar(0.75)) < 1e-12
    assert track.at(1011 * TICK) is None


def test_a_looping_bag_adds_nothing_and_may_run_on(track):
    follow(track, straight(1, 41), first=1001)
    assert follow(track, straight(0, 13)) == []
    assert track.now.keyframe.name == "r1/2"
    assert [k.step.source for k in follow(track, straight(13, 47), first=1013)] == ["r1/7", "r1/8"]


def test_a_clock_that_jumps_back_under_a_moving_robot_keeps_the_segment(track):
    last = follow(track, straight(0, 41))[-1]
    keyframes = follow(track, straight(41, 60), first=10)
    assert keyframes[0].step.source == last.name and track.segments == 1
    assert track.at(12 * TICK)[0] == keyframes[0]


def test_a_restarted_run_branches_off_where_it_departs(track):
    follow(track, straight(0, 41))
    keyframes = follow(track, [planar(0, y / 10) for y in range(11)])
    assert keyframes[0].step.source == "r1/0" and keyframes[0].step.trusted == "odometry"
