"""Real front ends' output. The benchmark has the slower online runs, and the peers."""

from dataclasses import replace

import pytest

from benchmarks.outliers.recordings import Recording

# The most RMS error of a map, in metres: a little above the best that a robust GTSAM reaches.
LIMITS = {
    "kitti_02": 6.0,
    "kitti_09": 3.6,
    "bicocca": 1.4,
    "lecture_hall": 0.36,
    "berlin": 8.7,
    "sugar_0054": 0.055,
    "cracker_0001": 0.04,
}


@pytest.mark.parametrize("name", LIMITS)
def test_a_batch_is_within_its_limit_in_any_order(shared_data, name):
    recording = Recording.load(name)
    errors = [recording.error(recording.batch(seed)) for seed in (None, 1)]
    assert errors[0] < LIMITS[name]
    assert errors[1] == pytest.approx(errors[0], rel=0.01)


def test_the_names_of_markers_play_no_part_in_a_solve(shared_data):
    def renamed(name):
        return f"tag_{name[::-1]}_x" if name.startswith("marker") else name

    recording = Recording.load("mrclam7_r3")
    steps = {
        keyframe: [each._replace(target=renamed(each.target)) for each in step]
        for keyframe, step in recording.steps.items()
    }
    errors = [
        recording.error(each.batch()) for each in (recording, replace(recording, steps=steps))
    ]
    assert errors[1] == pytest.approx(errors[0], rel=0.01)


@pytest.mark.parametrize("name", ["kitti_09", "lecture_hall", "berlin"])
def test_online_the_map_is_within_its_limit_and_the_live_pose_never_far_worse(shared_data, name):
    recording = Recording.load(name)
    final, live, _ = recording.online()
    assert recording.error(final) < LIMITS[name]
    assert recording.error(live) < 1.15 * recording.unaided
