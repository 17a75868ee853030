import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from synthetic import LEVEL, distance, laps, planar_pose, poses_of, random_poses, scattered, step

from dq_sync_ros import Synchronizer
from dq_sync_ros.core.algebra import se3

UTM = np.array([691_234.567, 5_334_567.891, 512.345])


def far_away(poses, seed):
    place = random_poses(np.random.default_rng(seed), 1)[0]
    place[:3] = UTM
    return se3.compose(place, poses)


def test_a_pose_prior_moves_the_map_rigidly_and_keeps_millimetres():
    graph = laps(0)
    sync = graph.solved()
    before = poses_of(sync, graph.names)
    wanted = far_away(before, 0)
    sync.add_prior("r1/50", wanted[50, :3], wanted[50, 3:])
    sync.update()
    assert distance(poses_of(sync, graph.names), wanted) < 1e-6
    sync.solve()
    assert distance(poses_of(sync, graph.names), wanted) < 1e-4
    assert sync.remove_prior("r1/50") == 1
    sync.update()
    assert distance(poses_of(sync, graph.names), before) < 1e-4


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_positions_of_an_antenna_place_and_turn_the_map(robust, online, seed):
    graph, antenna = laps(seed, 40, shift=1e-9, turn=1e-9), (0.3, 0.0, 1.2)
    truth, sync = far_away(graph.truth, seed), Synchronizer(robust=robust)
    for k, edge in enumerate(graph._replace(information=1e4 * np.eye(6)).edges(), 1):
        sync.add_edge(*edge)
        if k % 5 == 0:
            sync.add_prior(edge[1], se3.transform(truth[k], antenna), offset=antenna)
        if online:
            step(sync)
    sync.refine() if online else sync.solve()
    assert distance(poses_of(sync, graph.names), truth) < 1e-4
    assert sync.summary().rejected == 0


def test_too_few_positions_to_fix_the_rotation_are_no_error():
    sync = Synchronizer()
    for k in range(10):
        sync.add_edge(k, k + 1, (1, 0, 0), LEVEL)
    sync.add_prior(2, UTM)
    step(sync)
    assert distance(poses_of(sync, [0]), [[*UTM - (2, 0, 0), *LEVEL]]) < 1e-6
    assert np.sqrt(sync.covariance(2)[5, 5]) > 1
    sync.add_prior(8, UTM - (6, 0, 0))  # the robot drives west
    step(sync)
    wanted = planar_pose(0, 0, np.pi) + np.r_[UTM + np.array([2, 0, 0]), 0, 0, 0, 0]
    assert distance(poses_of(sync, [0]), wanted) < 1e-5


def test_noisy_positions_along_a_straight_road_do_not_roll_the_map():
    rng, sync = np.random.default_rng(1), Synchronizer()
    for k in range(100):
        sync.add_edge(k, k + 1, (1, *rng.normal(0, 0.01, 2)), LEVEL, 1e4 * np.eye(6))
        if k % 5 == 0:
            sync.add_prior(k, UTM + rng.normal((0, k, 0)), covariance=np.eye(3))
        step(sync)
    up = se3.rotate(sync.snapshot().xyzw, (0, 0, 1))
    assert up[:, 2].min() > 0.97
    assert np.linalg.norm(sync.pose(100)[0] - UTM - (0, 100, 0)) < 2


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize("false", [[4], [8, 60, 64], [100]])
def test_false_positions_are_rejected_even_the_first(planar, online, false):
    graph, rng = laps(2, every=1000, planar=planar), np.random.default_rng(2)
    truth = se3.compose(planar_pose(*UTM[:2], 2.5), graph.truth)
    sync = Synchronizer(planar=planar)
    for k, edge in enumerate(graph.edges(), 1):
        sync.add_edge(*edge)
        if k % 4 == 0:
            error = rng.normal(0, 0.05, 3) + (k in false) * rng.choice([-30, 30], 3)
            sync.add_prior(edge[1], truth[k, :3] + error, covariance=0.05**2 * np.eye(3))
        if online:
            step(sync)
    sync.refine() if online else sync.solve()
    edges = sync.edges()
    assert edges.target[~edges.accepted].tolist() == false
    assert distance(poses_of(sync, graph.names), truth) < 0.3


def test_a_false_pose_prior_is_outvoted():
    graph = laps(3)
    sync, truth = graph.solved(), far_away(graph.truth, 3)
    sync.add_prior("r1/0", (0, 0, 0), LEVEL)
    step(sync)
    for k in (20, 70):
        sync.add_prior(graph.names[k], truth[k, :3], truth[k, 3:])
        step(sync)
    assert distance(poses_of(sync, graph.names), truth) < 0.5


@pytest.mark.parametrize(
    "graph", [laps(4), laps(5, planar=True), scattered(6, 60)], ids=["3d", "2d", "dense"]
)
def test_the_marginal_covariance_is_gtsams(graph):
    gtsam = pytest.importorskip("gtsam")
    swap = np.ix_(*[[3, 4, 5, 0, 1, 2]] * 2)  # GTSAM puts rotation first

    def pose3(pose):
        return gtsam.Pose3(gtsam.Rot3.Quaternion(pose[6], *pose[3:6]), pose[:3])

    sync = graph.add_to(Synchronizer())
    sync.add_prior(graph.names[0], graph.truth[0, :3], graph.truth[0, 3:], graph.information)
    sync.solve()
    noise = gtsam.noiseModel.Gaussian.Information(graph.information[swap])
    factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    factors.add(gtsam.PriorFactorPose3(0, pose3(graph.truth[0]), noise))
    for (i, j), z in zip(graph.pairs.tolist(), graph.poses, strict=True):
        factors.add(gtsam.BetweenFactorPose3(i, j, pose3(z), noise))
    for k, pose in enumerate(graph.truth):
        values.insert(k, pose3(pose))
    marginals = gtsam.Marginals(factors, gtsam.GaussNewtonOptimizer(factors, values).optimize())
    for k in (0, 17, len(graph.names) - 1):
        theirs = marginals.marginalCovariance(k)[swap]
        assert_allclose(sync.covariance(graph.names[k]), theirs, atol=2e-3 * theirs.max())


@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
@pytest.mark.parametrize("yaw", [np.pi / 2, 3.0])
def test_a_position_does_not_outvote_a_pose_that_agrees_with_it(yaw, order, online):
    place = se3.exp(np.array([0, 0, 0, 0, 0, yaw])) + np.array([10, 20, 0, 0, 0, 0, 0])
    sync, antenna = Synchronizer(), se3.transform(place, np.array([4.0, 0, 1]))
    for k in range(4):
        sync.add_edge(k, k + 1, [1, 0, 0], [0, 0, 0, 1], np.eye(6) * 1e4)
    additions = [
        lambda: sync.add_prior(0, place[:3], place[3:]),
        lambda: sync.add_edge(0, 4, [4, 0, 0], [0, 0, 0, 1], np.eye(6) * 1e3),
        lambda: sync.add_prior(4, antenna, covariance=np.eye(3) * 0.01, offset=[0, 0, 1]),
    ]
    for k in order:
        additions[k]()
        if online:
            sync.update()
        if online and sync.needs_refinement:
            sync.refine()
    if not online:
        sync.solve()
    assert sync.summary().rejected == 0
    np.testing.assert_allclose(sync.pose(0)[0], place[:3], atol=1e-6)


@pytest.mark.parametrize("online", [False, True])
def test_a_sighting_turns_two_robots_that_have_one_position_each(online):
    sync, turned = Synchronizer(), np.array([0, 0, np.sin(1.2), np.cos(1.2)])
    for robot in "ab":
        for k in range(20):
            sync.add_edge(
                f"{robot}/{k}", f"{robot}/{k + 1}", [1, 0, 0], [0, 0, 0, 1], np.eye(6) * 1e4
            )
    sighting = np.array([0, 3, 0, *turned])
    sync.add_prior("a/0", [0, 0, 0], covariance=np.eye(3) * 0.01)
    far_end = se3.transform(sighting, np.array([-20.0, 0, 0])) + np.array([20, 0, 0])
    sync.add_prior("b/0", far_end, covariance=np.eye(3) * 0.01)
    if online:
        sync.refine()
    sync.add_edge("a/20", "b/20", sighting[:3], sighting[3:], np.eye(6) * 1e4)
    sync.update() if online else sync.solve()
    if sync.needs_refinement:
        sync.refine()
    assert sync.summary().rejected == 0
    assert sync.summary().cost < 1e-6


@pytest.mark.parametrize("sigma", [0.02, 1.0])
@pytest.mark.parametrize("count", [3, 30, 150])
@pytest.mark.parametrize("seed", range(3))
def test_noisy_fixes_on_a_straight_drive_do_not_roll_the_robot(seed, count, sigma):
    rng, sync = np.random.default_rng(seed), Synchronizer()
    for k in range(count):
        z = se3.exp([1, 0, 0, 0, 0, 0] + rng.normal(size=6) * [0.02, 0.02, 0, 0, 0, 0.005])
        sync.add_edge(k, k + 1, z[:3], z[3:], np.diag([400] * 3 + [2500] * 3))
        fix = np.array([k + 1, 0, 0]) + rng.normal(0, sigma, 3)
        sync.add_prior(k + 1, fix, covariance=np.eye(3) * sigma**2)
    sync.solve()
    assert se3.rotation_matrix(sync.pose(count)[1])[2, 2] > np.cos(0.6)


def test_once_there_are_priors_they_alone_say_what_is_in_the_map():
    sync = Synchronizer()
    for robot in "ab":
        sync.add_edge(f"{robot}/0", f"{robot}/1", [1, 0, 0], LEVEL)
    sync.add_prior("b/0", UTM)
    sync.update()
    assert sync.snapshot().in_map.tolist() == [False, False, True, True]
    sync.remove_prior("b/0")
    sync.update()
    assert sync.snapshot().in_map.tolist() == [True, True, False, False]


@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize("receiver", ["rtk", "wandering", "no altitude"])
@pytest.mark.parametrize("seed", range(2))
def test_a_straight_climb_that_flat_odometry_misses_leaves_the_robot_upright(
    seed, receiver, online
):
    rng, sync = np.random.default_rng(seed), Synchronizer(robust=False)
    true, wander, worst = planar_pose(100, 200, 1.0), np.zeros(3), 0.0
    for k in range(150):
        true = se3.compose(true, se3.exp([1, 0, 0, 0, {50: -0.05, 100: 0.05}.get(k, 0), 0]))
        z = planar_pose(1 + 0.01 * rng.normal(), 0, 0.004 * rng.normal())
        sync.add_edge(k, k + 1, z[:3], z[3:], np.diag([400] * 3 + [1e4] * 3))
        wander = 0.98 * wander + rng.normal(0, [0.3, 0.3, 0.5])
        fix, variances = {
            "rtk": (true[:3] + rng.normal(0, [0.02, 0.02, 0.04]), [4e-4, 4e-4, 16e-4]),
            "wandering": (true[:3] + wander, [4, 4, 16]),
            "no altitude": ([*true[:2] + rng.normal(0, 0.1, 2), 77], [0.01, 0.01, 1e6]),
        }[receiver]
        sync.add_prior(k + 1, fix, covariance=np.diag(variances))
        if online or k == 149:
            step(sync) if online else sync.solve()
            up = se3.rotate([sync.pose(k + 1)[1], true[3:]], (0, 0, 1))
            worst = max(worst, np.degrees(np.arccos(min(up[0] @ up[1], 1))))
    assert worst < (12 if receiver == "wandering" else 5)
    assert np.linalg.norm(se3.log(se3.between(true, poses_of(sync, [150])[0]))[3:]) < 0.25


@pytest.mark.parametrize("planar", [False, True])
def test_positions_undo_a_drift_of_more_than_a_whole_turn(planar):
    graph = laps(0, 300, lap=1000, turn=0.03, planar=True)
    graph.poses[:] = se3.compose(graph.poses, planar_pose(0, 0, 0.03))
    sync = graph.add_to(Synchronizer(robust=False, planar=planar))
    for name, pose in zip(graph.names[::10], graph.truth[::10], strict=True):
        sync.add_prior(name, pose[:3] + UTM)
    sync.solve()
    error = poses_of(sync, graph.names)[:291] - graph.truth[:291]
    assert np.ptp(error[:, :3], axis=0).max() < 1.5
    assert se3.rotate(sync.snapshot().xyzw, (0, 0, 1))[:, 2].min() > 0.999
