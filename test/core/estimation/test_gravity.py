import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation
from synthetic import LEVEL, distance, laps, poses_of, step

from dq_sync_ros import InputError, Synchronizer
from dq_sync_ros.core.algebra import se3

Z = np.array([0.0, 0, 1])


def up_in(poses):
    return se3.rotate(se3.conjugate_quaternion(poses[..., 3:]), Z)


def tilted(roll, pitch, yaw=0.0):
    return np.r_[0, 0, 0, Rotation.from_euler("xyz", [roll, pitch, yaw]).as_quat()]


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("refinement", [False, True])
@pytest.mark.parametrize("roll", [0.1, np.pi])
def test_the_map_is_level_at_its_first_frames_position_and_heading(roll, refinement, robust):
    graph = laps(0, 20, shift=1e-9, turn=1e-9)._replace(information=1e4 * np.eye(6))
    truth = se3.compose(tilted(roll, 0.3), graph.truth)
    sync = graph.add_to(Synchronizer(robust=robust, refinement=refinement))
    sync.add_gravity("r1/7", 9.81 * up_in(truth[7]), 0.01, trusted=True)
    for call in sync.update, sync.solve:
        call()
        assert distance(poses_of(sync, graph.names), truth) < 1e-6
    assert sync.remove_gravity("r1/7") == 1
    sync.update()
    assert distance(poses_of(sync, graph.names), graph.truth) < 1e-6


@pytest.mark.parametrize("online", [False, True])
def test_gravity_gives_the_least_squares_optimum(online):
    graph, rng = laps(1, 12, lap=8, turn=0.05), np.random.default_rng(1)
    truth = se3.compose(tilted(0.4, -0.2), graph.truth)
    ups = up_in(truth) + rng.normal(0, 0.05, (12, 3))
    ups /= np.linalg.norm(ups, axis=1, keepdims=True)
    sync = graph.add_to(Synchronizer(robust=False))
    for name, up in zip(graph.names, ups, strict=True):
        sync.add_gravity(name, up, 0.03)
        if online:
            step(sync)
    sync.refine() if online else sync.solve()

    def residuals(steps):
        poses = se3.compose(truth, se3.exp(steps.reshape(-1, 6)))
        gaps = se3.log(se3.between(graph.poses, se3.between(*poses[graph.pairs.T])))
        sines = np.cross(up_in(poses), ups)
        tilts = sines / np.sinc(np.arcsin(np.linalg.norm(sines, axis=1, keepdims=True)) / np.pi)
        return np.r_[(gaps * np.diag(graph.information) ** 0.5).ravel(), tilts.ravel() / 0.03]

    best = least_squares(residuals, np.zeros(72))
    assert sync.summary().cost == pytest.approx(2 * best.cost, rel=1e-6)
    xyz, xyzw = sync.pose("r1/0")
    assert_allclose([*xyz, Rotation.from_quat(xyzw).as_euler("xyz")[2]], 0, atol=1e-12)
    assert 0.03**2 / 12 < sync.covariance("r1/0")[3, 3] < 0.03**2


def test_gravity_is_no_edge_and_no_prior_and_joins_nothing():
    sync = Synchronizer()
    for robot in "ab":
        sync.add_edge(f"{robot}/0", f"{robot}/1", (1, 0, 0), LEVEL)
    assert sync.add_gravity("b/0", (0, 1, 1), 0.02, 5, trusted=True)
    assert not sync.add_gravity("b/0", (0, 1, 1), 0.02, 5)
    assert sync.remove_prior("b/0") == 0
    step(sync)
    summary, gravity = sync.summary(), sync.gravity()
    assert (summary.edges, summary.priors, summary.gravity, summary.components) == (2, 0, 1, 2)
    assert len(sync.edges()) == 2
    assert sync.snapshot().in_map.tolist() == [True, True, False, False]
    assert_allclose([*gravity.up[0], *gravity.sigma], [0, 0.5**0.5, 0.5**0.5, 0.02], atol=1e-12)
    assert (gravity.frame.tolist(), gravity.stamps, gravity.accepted.all()) == ([2], [5], True)
    sync.add_edge("a/1", "b/0", (1, 0, 0), LEVEL, trusted=True)
    sync.update()
    assert_allclose(up_in(poses_of(sync, ["a/0"])), gravity.up, atol=1e-9)


def test_level_odometry_needs_no_refinement_and_stays_in_the_plane():
    graph, sync = laps(2, 30, planar=True), Synchronizer()
    for edge in graph.edges():
        sync.add_edge(*edge)
        sync.add_gravity(edge[1], Z, 0.02)
        sync.update()
        assert not sync.needs_refinement
    assert sync._solver.estimate.dof == 3


@pytest.mark.parametrize(("up", "sigma"), [((0, 0, 0), 1), ((0, np.nan, 1), 1), (Z, 0), (Z, None)])
def test_bad_gravity_is_refused(up, sigma):
    sync = Synchronizer()
    with pytest.raises(InputError, match="gravity on 'a'"):
        sync.add_gravity("a", up, sigma)
    assert "a" not in sync


@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize("evidence", ["poses", "positions", "robot"])
def test_gravity_gives_way_where_all_else_has_another_axis_up(evidence, online):
    graph = laps(3, 40, shift=1e-9, turn=1e-9, planar=True)._replace(information=1e4 * np.eye(6))
    truth, sync = se3.compose(tilted(-np.pi / 2, 0, 0.5), graph.truth), Synchronizer(robust=False)
    if evidence == "robot":
        sync.add_gravity("wheeled/0", Z, 0.1)
    for k, edge in enumerate(graph.edges(), 1):
        sync.add_edge(*edge)
        sync.add_gravity(edge[1], Z, 0.1)
        if evidence == "robot" and k % 15 == 0:
            sync.add_edge("wheeled/0", edge[1], truth[k, :3], truth[k, 3:])
        elif evidence != "robot" and k % 3 == 0:
            sync.add_prior(edge[1], truth[k, :3], truth[k, 3:] if evidence == "poses" else None)
        if online:
            step(sync)
    sync.refine() if online else sync.solve()
    assert distance(poses_of(sync, graph.names), truth) < 1e-4
    assert sync.gravity().accepted.sum() == (evidence == "robot")


def test_gravity_that_a_straight_road_could_not_refute_gives_way_after_a_corner():
    sync, true = Synchronizer(robust=False), tilted(1.2, 0)
    for k in range(50):
        z = se3.exp([1, 0, 0.001, 0, 0, 1.5 * (k == 30)])
        sync.add_edge(k, k + 1, z[:3], z[3:], 1e4 * np.eye(6))
        true = se3.compose(true, z)
        sync.add_prior(k + 1, true[:3] + 0.01 * (-1) ** k, covariance=4e-4 * np.eye(3))
        if k % 10 == 0:
            sync.add_gravity(k, Z, 0.1)
        step(sync)
    assert not sync.gravity().accepted.any()
    assert distance(poses_of(sync, [50]), true) < 0.05
