import tracemalloc

import numpy as np
import pytest
from synthetic import LEVEL, distance, measure, poses_of, random_poses, step

from dq_sync_ros import Synchronizer
from dq_sync_ros.core.algebra import se3

NAMES = ["base", "lidar", "camera"]
RIG = np.vstack([se3.IDENTITY, random_poses(np.random.default_rng(0), 2)])


def measurements(rng, rounds):
    return measure(NAMES, RIG, [(0, 1), (1, 2), (0, 2)] * rounds, rng, 0.01, 0.01)


@pytest.mark.parametrize("robust", [False, True])
def test_a_rig_needs_flat_memory_and_every_measurement_counts(robust):
    rng, sync, held = np.random.default_rng(1), Synchronizer(robust=robust), []
    tracemalloc.start()
    for _ in range(30):
        step(measurements(rng, 400).add_to(sync))
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    sync.refine()
    assert held[-1] < 1.2 * held[10]
    assert len(sync.edges()) < 1000
    assert sync.summary().edges == 36_000
    assert distance(poses_of(sync, NAMES), RIG) < 4e-4  # the newest 64 alone would give 2e-3
    assert np.sqrt(sync.covariance("lidar")[5, 5]) == pytest.approx(0.01 / 18_000**0.5, rel=0.2)


def test_false_measurements_are_not_fused_with_true_ones():
    rng, sync = np.random.default_rng(2), Synchronizer()
    for _ in range(20):
        graph = measurements(rng, 100)
        graph.poses[::10] = random_poses(rng, 30)
        step(graph.add_to(sync))
    assert distance(poses_of(sync, NAMES), RIG) < 2e-3
    assert sync.edges().count[sync.edges().accepted].sum() == 5400
    assert len(sync.edges()) < 1000


def test_a_fused_edge_is_still_known_as_a_repeat_and_can_be_removed():
    sync = Synchronizer()
    for _ in range(2):
        for stamp in range(1000):
            sync.add_edge("a", "b", (1, 0, 0), LEVEL, stamp=stamp)
            sync.update()
    assert sync.summary().edges == 1000
    assert sync.remove_edge("a", "b") == 1000
    assert sync.add_edge("a", "b", (1, 0, 0), LEVEL, stamp=0)


def test_the_fixes_of_a_standing_robot_are_fused_though_its_odometry_jitters():
    rng, sync = np.random.default_rng(0), Synchronizer()
    sync.add_prior("r/0", [0, 0, 0], LEVEL, np.diag([1e-9] * 3 + [1e9] * 3), trusted=True)
    fixes, offsets = rng.normal(size=(2000, 3)), rng.normal([0.3, 0, 1], 1e-3, (2000, 3))
    for stamp, (fix, offset) in enumerate(zip(fixes, offsets, strict=True)):
        sync.add_prior("r/0", fix, stamp=stamp, covariance=np.eye(3), offset=offset)
        if stamp % 100 == 99:
            sync.update()
    sync.refine()
    assert len(sync.edges()) < 600
    np.testing.assert_allclose(sync.pose("r/0")[0], (fixes - offsets).mean(axis=0), atol=1e-4)
