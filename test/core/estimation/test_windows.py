"""A step moves what it must and no more, and keeps the books of the whole."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from synthetic import distance, laps, measure, poses_of, step

from dq_sync_ros import Synchronizer
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.estimation import marginals, revision, sparse
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.kernels import _kernels


def road(seed, count, bend=0.05, loops=True):
    """A wandering path, on which every fifth keyframe closes a loop of 20."""
    rng = np.random.default_rng(seed)
    heading = np.cumsum(rng.normal(0, bend, count))
    truth = se3.exp(heading[:, None] * np.eye(6)[5])
    truth[:, :2] = np.cumsum(np.column_stack([np.cos(heading), np.sin(heading)]), axis=0)
    pairs = [(k - 1, k) for k in range(1, count)] + [(k - 20, k) for k in range(20, count, 5)]
    pairs = sorted(pairs if loops else pairs[: count - 1], key=lambda pair: pair[1])
    return measure([f"r1/{k}" for k in range(count)], truth, pairs, rng, 0.03, 0.01)


def all_poses(sync):
    snapshot = sync.snapshot()
    return np.hstack([snapshot.xyz, snapshot.xyzw])


def optimum(sync):
    twin = sync._copy()
    twin.solve()
    return twin


def forbid_cold_starts(monkeypatch):
    monkeypatch.setattr(Estimate, "from_cold", lambda *_: pytest.fail("a cold start"))


def test_a_short_loop_moves_only_the_frames_near_it():
    graph = road(0, 3000)
    sync = graph.add_to(Synchronizer(robust=False), slice(-60))
    sync.solve()
    before = all_poses(sync)
    for edge in graph.edges(slice(-60, None)):
        sync.add_edge(*edge)
        step(sync)
    assert np.array_equal(all_poses(sync)[:2600], before[:2600])
    assert sync.summary().cost == pytest.approx(sync.edges().chi2.sum(), rel=1e-9)


def test_a_long_loop_is_spread_over_its_whole_length():
    graph = road(1, 3000, loops=False)
    sync = graph.solved(robust=False)
    z = se3.between(graph.truth[0], graph.truth[-1])
    sync.add_edge(graph.names[0], graph.names[-1], z[:3], z[3:], graph.information)
    sync.update()
    chi2 = sync.edges().chi2
    assert chi2.max() < 10 * np.median(chi2)


@pytest.mark.parametrize("fixes", [False, True])
def test_on_a_long_run_the_newest_pose_stays_near_the_optimum(fixes):
    """A tenth of this run's chi2 would cover all of the last 400 keyframes."""
    graph, rng = road(2, 4000, loops=not fixes), np.random.default_rng(2)
    sync, errors = Synchronizer(robust=False), []
    for edge in graph.edges():
        sync.add_edge(*edge)
        k = int(edge[1][3:])
        if fixes and k % 5 == 0:
            sync.add_prior(edge[1], rng.normal(graph.truth[k, :3]), covariance=np.eye(3))
        if k == 3700:
            sync.solve()
        elif k > 3700:
            step(sync)
        if k > 3700 and k % 35 == 1:
            best, names = optimum(sync), graph.names[k - 30 : k + 1 : 30]
            assert sync.summary().cost - best.summary().cost < 3
            ours, theirs = (poses_of(each, names) for each in (sync, best))
            ours, theirs = (x[1] if fixes else se3.between(*x) for x in (ours, theirs))
            errors.append(np.linalg.norm(ours[:3] - theirs[:3]))
    assert np.median(errors) < (0.25 if fixes else 0.01)


@pytest.mark.parametrize("change", ["replace closure", "remove closure", "replace odometry"])
def test_a_change_to_an_old_edge_takes_no_cold_start(monkeypatch, change):
    graph, sync = road(3, 1000), Synchronizer(robust=False)
    for stamp, edge in enumerate(graph.edges()):
        sync.add_edge(*edge, stamp)
    sync.solve()
    pairs = graph.pairs.tolist()
    rows = [pairs.index([k - (1 if "odometry" in change else 20), k]) for k in (5 * 4, 600, 995)]
    with monkeypatch.context() as patch:
        forbid_cold_starts(patch)
        for row, (source, target, xyz, *rest) in zip(rows, graph.edges(rows), strict=True):
            if "remove" in change:
                assert sync.remove_edge(target, source) == 1
            else:
                assert sync.add_edge(source, target, xyz + 0.02, *rest, row)
            sync.update()
    least = optimum(sync).summary().cost
    assert sync._solver.estimate.optimum <= least <= sync.summary().cost < 1.005 * least
    assert sync.summary().cost == pytest.approx(sync.edges().chi2.sum(), rel=1e-9)
    assert not sync.needs_refinement
    sync.refine()
    assert sync.summary().cost == pytest.approx(least, rel=1e-7)


def test_removing_a_long_false_loop_lets_go_of_all_its_strain():
    graph = road(11, 1500)
    sync = graph.solved(robust=False)
    clean = sync.summary().cost
    z = se3.compose(se3.between(*all_poses(sync)[[10, 1490]]), se3.exp([0, 0, 0, 0, 0, 0.2]))
    sync.add_edge("r1/10", "r1/1490", z[:3], z[3:], graph.information)
    sync.refine()
    assert clean + 50 < sync.summary().cost < 1.1 * clean
    sync.remove_edge("r1/10", "r1/1490")
    sync.update()
    assert sync._solver.estimate.optimum <= clean <= sync.summary().cost < clean + 5


def test_replacing_the_only_path_to_some_frames_moves_them_along(monkeypatch):
    sync = Synchronizer()
    for k in range(300):
        sync.add_edge(k, k + 1, (1, 0, 0), (0, 0, 0, 1), stamp=k)
    forbid_cold_starts(monkeypatch)
    sync.add_edge(100, 101, (1, 0, 0), (0, 0, np.sqrt(0.5), np.sqrt(0.5)), stamp=100)
    sync.update()
    assert_allclose(sync.pose(300)[0], (101, 199, 0), atol=1e-6)


@pytest.mark.parametrize("reach", [20, 2500])
def test_a_refinement_of_what_changed_reaches_the_optimum_of_the_whole(monkeypatch, reach):
    monkeypatch.setattr(revision, "_REFINED_WHOLE", 1000)
    graph = road(12, 3000)
    sync = graph.add_to(Synchronizer(robust=False), slice(-100))
    sync.solve()
    before, z = all_poses(sync), se3.between(*graph.truth[[-1 - reach, -1]])
    graph.add_to(sync).add_edge(graph.names[-1 - reach], "r1/2999", z[:3], z[3:], graph.information)
    sync.refine()
    assert np.array_equal(all_poses(sync)[:1000], before[:1000]) == (reach == 20)
    assert sync.summary().cost == pytest.approx(optimum(sync).summary().cost, rel=1e-8)


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("supernodal", [False, True])
@pytest.mark.parametrize("shallow", [False, True])
def test_marginals_are_those_of_the_dense_inverse(monkeypatch, planar, supernodal, shallow):
    monkeypatch.setattr(sparse, "_SUPERNODAL_FROM", 2 if supernodal else 1000)
    estimate = laps(5, 90, planar=planar).solved(robust=False)._solver.estimate
    measurements, rows, dof = estimate.measurements, estimate.rows, estimate.dof
    _, by_source, by_target = _kernels.linearize(measurements, rows, estimate.poses, dof)
    jacobian, each = np.zeros((len(rows), dof, estimate.size, dof)), np.arange(len(rows))
    jacobian[each, :, measurements.source[rows]] = by_source
    jacobian[each, :, measurements.target[rows]] = by_target
    basis = np.linalg.qr(jacobian[:, :, 2:].reshape(len(rows) * dof, -1))[0]
    hat = (basis @ basis.T).reshape(len(rows), dof, len(rows), dof)
    estimate.shallow = shallow
    estimate.forget_structure()
    found, free = marginals.of_whole(estimate, rows), jacobian[:, :, 2:].reshape(len(basis), -1)
    assert_allclose(found.covariances, hat[each, :, each], atol=1e-8)
    assert found.log_determinant == pytest.approx(np.linalg.slogdet(free.T @ free)[1])


def test_marginals_stay_exact_along_a_path_of_ten_kilometres():
    estimate = road(5, 10_000).solved(robust=False)._solver.estimate
    estimate.shallow = True
    estimate.forget_structure()
    used = np.einsum("maa->", marginals.of_whole(estimate, estimate.rows).covariances)
    assert used == pytest.approx(6 * 9999)


def test_a_window_tells_what_a_row_would_add():
    graph = road(6, 596)
    sync = graph.add_to(Synchronizer(), slice(-1))
    sync.solve()
    graph.add_to(sync, slice(-1, None))
    estimate, rows = sync._solver.estimate, sync._solver.pending[0]

    def heard(errors, covariances, _):
        total = np.eye(len(errors[0])) + covariances[0]
        return errors[0] @ np.linalg.solve(total, errors[0]), np.linalg.slogdet(total)[1]

    small, large = (heard(*marginals.nearby(estimate, rows, size)) for size in (4, 200))
    whole = heard(*marginals.of_whole(estimate, rows))
    assert small[0] > 1.5 * whole[0] and small[1] < whole[1]
    assert_allclose(large, whole, rtol=1e-3)
    rise = graph.solved(robust=False).summary().cost - estimate.cost
    assert whole[0] == pytest.approx(rise, rel=0.05)


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda sync: pickle.loads(pickle.dumps(sync))])
def test_a_copy_goes_its_own_way(copied):
    graph = laps(7)
    sync = graph.add_to(Synchronizer(), slice(100))
    step(sync)
    twin, before, summary = copied(sync), all_poses(sync), sync.summary()
    twin.remove_edge(*[graph.names[k] for k in graph.pairs[40]])
    graph.add_to(twin).solve()
    assert np.array_equal(all_poses(sync), before)
    assert sync.summary() == summary
    graph.add_to(sync).refine()
    assert distance(all_poses(sync), all_poses(twin)) < 1e-4


@pytest.mark.parametrize("with_poses", [False, True])
def test_a_warm_start_takes_poses_and_verdicts_as_they_were(with_poses):
    def loaded():
        sync = laps(9, 50, robot="r2").add_to(graph.add_to(Synchronizer()))
        sync.add_edge("r1/3", "r1/70", (9, 9, 9), (0, 0, 0, 1))
        sync.add_edge("r1/5", "tree", (1, 2, 3), None)
        for k in (0, 10, 25):
            sync.add_prior(graph.names[k], graph.truth[k, :3] + 1000)
        return sync

    graph = laps(8)
    first, second = loaded(), loaded()
    first.solve()
    second._warm_start(first.edges().accepted, all_poses(first) if with_poses else None)
    second.update()
    assert second.summary().rejected == 1
    assert np.array_equal(second.snapshot().root, first.snapshot().root)
    assert distance(all_poses(second), all_poses(first)) < (1e-12 if with_poses else 1)
    second.refine()
    assert distance(all_poses(second), all_poses(first)) < 1e-3


def test_what_needs_a_cold_start_can_wait_while_the_rest_goes_on(monkeypatch):
    graph = laps(10)
    sync = graph.add_to(Synchronizer(robust=False), slice(100))
    step(sync)
    sync.add_prior("r1/0", (500, 0, 0))
    with monkeypatch.context() as patch:
        forbid_cold_starts(patch)
        sync._update_deferring()
        graph.add_to(sync)._update_deferring()
    assert sync.summary().waiting == 1 and sync.needs_refinement
    assert sync.edges().accepted.sum() == len(graph.pairs)
    sync.refine()
    assert sync.summary().waiting == 0
    assert_allclose(sync.pose("r1/0")[0], (500, 0, 0), atol=1e-4)
