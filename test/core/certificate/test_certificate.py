import numpy as np
import pytest
from scipy.optimize import least_squares
from synthetic import LEVEL, distance, laps, measure, planar_pose, poses_of, random_poses, scattered

from benchmarks import pose_graphs
from benchmarks.paper.certificates import noisy_laps
from dq_sync_ros import InputError, Synchronizer
from dq_sync_ros.core.algebra import se3

SE_SYNC = {
    "tinyGrid3D": 18.5194,
    "sphere2500": 1687.01,
    "parking-garage": 1.26252,
    "cubicle": 717.126,
    "intel": 52.3482,
    "MIT": 61.1541,
    "manhattan": 6431.39,
    "kitti_00": 125.694,
}


def all_poses(sync):
    snapshot = sync.snapshot()
    return np.hstack([snapshot.xyz, snapshot.xyzw])


def certify(sync, poses):
    return sync.certify(poses[:, :3], poses[:, 3:])


def residuals(sync, poses):
    """Those of the isotropic cost in 3D, written out from its definition."""
    edges, gravity, poses = sync.edges(), sync.gravity(), np.vstack([poses, se3.IDENTITY])
    turns, i, j = se3.rotation_matrix(poses[:, 3:]), edges.source, edges.target
    posed = edges.accepted & ~edges.position_only
    tau = 3 / np.einsum("mkk->m", np.linalg.inv(edges.information[:, :3, :3]))
    kappa = 1.5 / np.einsum("mkk->m", np.linalg.inv(edges.information[posed, 3:, 3:]))
    shift = se3.transform(poses[j], edges.offset) - se3.transform(poses[i], edges.xyz)
    turn = (turns[j] - turns[i] @ se3.rotation_matrix(edges.xyzw))[posed]
    tilt = se3.rotate(poses[gravity.frame, 3:], gravity.up) - [0, 0, 1]
    parts = np.sqrt(tau * edges.accepted) * shift.T, np.sqrt(kappa) * turn.T, tilt.T / gravity.sigma
    return np.concatenate([part.ravel() for part in parts])


def assert_proved(sync):
    """Certified, at the cost to which a general optimiser descends, and with no pose changed."""
    poses, found = all_poses(sync), sync.certify()
    assert found.certified, found.reason
    np.testing.assert_array_equal(all_poses(sync), poses)

    def at(step):
        return residuals(sync, se3.compose(poses, se3.exp(step.reshape(-1, 6))))

    least = 2 * least_squares(at, np.zeros(6 * len(poses)), diff_step=1e-6, max_nfev=8).cost
    assert found.cost == pytest.approx(least, rel=1e-4)
    assert (1 - 2e-4) * least < found.lower_bound < least


def ring(seed=0, count=24, planar=True, robot="r1"):
    """A ring of nearly coincident frames, and the poses with one full twist around it."""
    truth = se3.exp(np.arange(count)[:, None] * [0.01, 0, 0, 0, 0, 2 * np.pi / count])
    pairs = [(k, (k + 1) % count) for k in range(count)]
    names = [f"{robot}/{k}" for k in range(count)]
    graph = measure(names, truth, pairs, np.random.default_rng(seed), 0.1, 0.01, planar)
    twists = np.array([planar_pose(0, 0, 2 * np.pi * k / count) for k in range(count)])
    return graph, se3.compose(truth, twists)


def settle_at(sync, poses):
    """Put the solver where a poor start would have led it."""
    solver = sync._solver
    solver.estimate = solver.estimate.at(np.vstack([se3.IDENTITY, poses]))
    solver.estimate.refine()


@pytest.mark.parametrize("name", SE_SYNC)
def test_public_graphs_are_certified_at_the_values_of_se_sync(shared_data, name):
    found = pose_graphs.load(shared_data / "graphs" / f"{name}.g2o").solved(robust=False).certify()
    assert found.certified and found.lower_bound <= found.cost
    assert (found.cost, found.lower_bound) == pytest.approx([SE_SYNC[name]] * 2, rel=1e-4)


def test_gtsams_local_minimum_on_mit_is_not_certified(shared_data):
    peers = pytest.importorskip("benchmarks.peers")
    graph = pose_graphs.load(shared_data / "graphs" / "MIT.g2o")
    poses = peers.gtsam_from(graph)
    assert graph.chi2(poses) > 100
    found = certify(graph.solved(robust=False), poses)
    assert not found.certified and "local minimum" in found.reason
    assert found.lower_bound == pytest.approx(SE_SYNC["MIT"], rel=1e-4)
    assert found.gap > 0.5


@pytest.mark.parametrize("planar", [True, False])
def test_the_staircase_gets_out_of_a_twisted_ring(planar):
    graph, twisted = ring(planar=planar)
    sync = graph.solved(robust=False)
    right, best = all_poses(sync), sync.certify()
    settle_at(sync, twisted)
    stuck, found = all_poses(sync), sync.certify()
    assert distance(stuck, right) > 2
    assert not found.certified and "local minimum" in found.reason
    assert found.cost > 100 * best.cost
    assert found.lower_bound == pytest.approx(best.cost, rel=1e-4)
    np.testing.assert_array_equal(all_poses(sync), stuck)

    assert sync.certify(improve=True).certified
    assert distance(all_poses(sync), right) < 1e-4
    sync.add_edge("r1/23", "r1/24", [1, 0, 0], LEVEL)  # and the solver goes on from there
    sync.add_edge("r1/22", "r1/24", se3.between(*poses_of(sync, ["r1/22", "r1/24"]))[:3], None)
    sync.refine()
    assert distance(all_poses(sync)[:-1], right) < 1e-3


def test_each_of_many_twisted_components_is_untwisted():
    sync, rings = Synchronizer(robust=False), [ring(k, robot=f"r{k}") for k in range(9)]
    for graph, _ in rings:
        graph.add_to(sync)
    sync.solve()
    right = all_poses(sync)
    settle_at(sync, np.vstack([twisted for _, twisted in rings]))
    assert sync.certify(improve=True).certified
    assert distance(all_poses(sync), right) < 1e-4


def test_components_add_up():
    parts = laps(0, 12, 6, robot="a"), laps(1, 12, 6, robot="b")
    sync = parts[1].add_to(parts[0].add_to(Synchronizer(robust=False)))
    sync.add_frame("alone")
    sync.solve()
    assert_proved(sync)
    assert sync.certify().cost == pytest.approx(sum(part.solved().certify().cost for part in parts))


def test_rejected_edges_are_left_out():
    graph = laps(0, 24, 8, 1)
    sync = graph.add_to(Synchronizer())
    sync.add_edge("r1/2", "r1/13", [9, 9, 9], LEVEL, graph.information)
    sync.solve()
    assert sync.summary().rejected == 1
    assert_proved(sync)


def with_priors(origin, information):
    graph, rng = scattered(0, 8, 0.5), np.random.default_rng(1)
    sync = graph.add_to(Synchronizer(robust=False))
    for k, scale in (2, information), (5, 100), (7, 100):
        pose = se3.compose(graph.truth[k], se3.exp(0.1 * rng.normal(size=6)))
        sync.add_prior(graph.names[k], pose[:3] + origin, pose[3:], scale * np.eye(6))
    sync.solve()
    return sync


def test_pose_priors_are_covered_however_stiff_and_far_from_the_origin():
    assert_proved(with_priors(0, 100))
    far, near = with_priors([4e5, 5e6, 0], 1e14).certify(), with_priors(0, 1e7).certify()
    assert far.certified and far.cost == pytest.approx(near.cost, rel=1e-4)


@pytest.mark.parametrize("kinds", ["gravity", "points", "fixes", "gravity points fixes"])
def test_partial_measurements_are_covered(kinds):
    graph, rng = scattered(0, 8, 0.5), np.random.default_rng(2)
    graph.truth[:, :3] *= 5
    graph = measure(graph.names, graph.truth, graph.pairs, rng, 0.05, 0.05)
    sync, lamps = Synchronizer(robust=False), 5 * rng.normal(size=(3, 3))
    sync.add_frame("lamp_0" if "points" in kinds else graph.names[0])
    graph.add_to(sync)
    for name, pose in zip(graph.names, graph.truth, strict=True):
        if "gravity" in kinds:
            up = se3.rotate(se3.invert(pose)[3:], [0, 0, 1])
            sync.add_gravity(name, up + 0.02 * rng.normal(size=3), 0.02)
        if "fixes" in kinds:
            antenna = se3.transform(pose, [0.3, 0, 1]) + 0.1 * rng.normal(size=3)
            sync.add_prior(name, antenna, covariance=0.01 * np.eye(3), offset=[0.3, 0, 1])
        for k, lamp in enumerate(lamps if "points" in kinds else ()):
            seen = se3.transform(se3.invert(pose), lamp) + 0.1 * rng.normal(size=3)
            sync.add_edge(name, f"lamp_{k}", seen, None, covariance=0.01 * np.eye(3))
    sync.solve()
    assert_proved(sync)


def test_gravity_alone_has_a_cost():
    sync = Synchronizer(robust=False)
    sync.add_gravity("a", [0, 1, 1], 0.1)
    sync.add_gravity("a", [0, 1, 2], 0.1)
    sync.solve()
    assert_proved(sync)


def test_graphs_that_cost_nothing_are_certified():
    sync = Synchronizer()
    assert sync.certify().certified
    sync.add_edge("a", "b", [1, 2, 3], [0.5, 0.5, 0.5, 0.5])
    sync.update()
    exact = scattered(0, shift=1e-12, turn=1e-12)._replace(information=1e6 * np.eye(6))
    for found in sync.certify(), exact.solved().certify():
        assert found.certified and 0 <= found.lower_bound <= found.cost < 1e-9


def test_other_poses_may_be_in_any_frame_but_must_be_near_the_minimum():
    graph, rng = laps(0), np.random.default_rng(0)
    sync = graph.solved()
    poses, best = all_poses(sync), sync.certify()
    moved = certify(sync, se3.compose(random_poses(rng, 1, 100), poses))
    assert moved.certified and moved.cost == pytest.approx(best.cost)
    rough = se3.compose(poses, se3.exp(0.02 * rng.normal(size=(len(poses), 6))))
    found = certify(sync, rough)
    assert not found.certified and "not at a minimum" in found.reason
    assert found.cost == pytest.approx((residuals(sync, rough) ** 2).sum())
    assert not certify(sync, random_poses(rng, len(poses))).certified


@pytest.mark.parametrize("planar", [True, False])
def test_heavy_noise_ends_no_higher_than_gtsam_from_the_truth(planar):
    peers = pytest.importorskip("benchmarks.peers")
    graph, truth = noisy_laps(np.random.default_rng(0), 3, planar, 100)
    sync = graph.solved(robust=False)
    found = sync.certify(improve=True)
    assert found.certified == (found.gap <= 1e-4) != bool(found.reason)
    assert 0.5 * found.cost < found.lower_bound <= found.cost
    goal = graph.chi2(peers.gtsam_from(graph, truth))
    assert graph.chi2(pose_graphs.poses_of(sync)) < 1.01 * goal


def test_the_bound_holds_where_the_relaxation_is_not_tight():
    rng = np.random.default_rng(0)
    sync = scattered(0, 12, 1.0, shift=10.0, turn=3.0).solved(robust=False)
    found = sync.certify(improve=True)
    assert not found.certified and "not tight" in found.reason
    others = [certify(sync, random_poses(rng, 12)) for _ in range(3)]
    assert not any(other.certified for other in others)
    assert 0 < max(other.lower_bound for other in others) < found.cost


def test_the_staircase_climbs_on_past_a_rank_that_gains_next_to_nothing():
    rng = np.random.default_rng(6)
    truth = se3.exp(rng.normal(size=(40, 6)) * [2, 2, 2, 1, 1, 1])
    closures = np.argwhere(np.triu(rng.random((40, 40)) < 0.08, 2))
    pairs = [*((k, k + 1) for k in range(39)), *closures]
    graph = measure([f"f{k}" for k in range(40)], truth, pairs, rng, 0.5, 0.5)
    assert graph.solved(robust=False).certify().gap < 0.01


def test_what_is_not_covered_is_named():
    def reason(found):
        assert not found.certified and np.isnan(found.cost) and found.lower_bound == 0
        return found.reason

    sync = laps(0, planar=True).add_to(Synchronizer())
    assert "update()" in reason(sync.certify())
    sync.update()
    assert "plane" in reason(certify(sync, random_poses(np.random.default_rng(0), 120)))
    sync.remove_edge("r1/2", "r1/42")
    assert "update()" in reason(sync.certify())
    sync.add_prior("r1/0", [5, 5, 0])
    sync.update()
    assert "rotation open" in reason(sync.certify())


def test_bad_poses_are_refused():
    sync = laps(0, 12, 6).solved()
    poses = all_poses(sync)
    for bad in poses[:-1], poses * np.nan, poses * 0:
        with pytest.raises(InputError):
            certify(sync, bad)
    with pytest.raises(InputError, match="both"):
        sync.certify(poses[:, :3])
    with pytest.raises(InputError, match="own poses"):
        sync.certify(poses[:, :3], poses[:, 3:], improve=True)
