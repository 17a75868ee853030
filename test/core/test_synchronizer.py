"""What a user of the Python interface relies on, with rejection out of the way."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from synthetic import LEVEL, distance, laps, poses_of, scattered, shape_distance, step

from dq_sync_ros import Edges, InputError, Snapshot, SolveError, Synchronizer
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.estimation import dqgpm, refinement, revision, sparse

GRAPHS = {"3d": laps(0), "2d": laps(1, planar=True), "dense": scattered(2, 80)}


@pytest.fixture(params=GRAPHS)
def graph(request):
    return GRAPHS[request.param]


@pytest.fixture(params=["blocks", "cholmod"])
def backend(request, monkeypatch):
    if request.param == "cholmod":
        monkeypatch.setattr(sparse, "_SUPERNODAL_FROM", 2)


def test_the_optimum_is_that_of_a_general_least_squares_solver(backend):
    graph, rng = scattered(3, 6, density=0.6, shift=0.3, turn=0.3), np.random.default_rng(3)
    roots = rng.normal(size=(len(graph.pairs), 6, 6)) + 3 * np.eye(6)
    graph = graph._replace(information=roots.transpose(0, 2, 1) @ roots)

    def poses(steps):
        return se3.compose(graph.truth, se3.exp(np.r_[np.zeros(6), steps].reshape(-1, 6)))

    def residuals(steps):
        ends = se3.between(*poses(steps)[graph.pairs.T])
        return (roots @ se3.log(se3.between(graph.poses, ends))[..., None]).ravel()

    best = least_squares(residuals, np.zeros(30), ftol=1e-14, xtol=1e-14)
    sync = graph.solved(robust=False)
    assert sync.summary().cost == pytest.approx(2 * best.cost, rel=1e-7)
    assert shape_distance(poses_of(sync, graph.names), poses(best.x)) < 1e-4


@pytest.mark.parametrize("refinement", [False, True])
def test_signs_and_order_change_nothing(graph, refinement):
    rng = np.random.default_rng(4)
    order, poses = rng.permutation(len(graph.pairs)), graph.poses.copy()
    poses[:, 3:] *= rng.choice([-1, 1], (len(poses), 1))
    mixed = graph._replace(pairs=graph.pairs[order], poses=poses[order])
    a, b = (poses_of(g.solved(refinement=refinement), graph.names) for g in (graph, mixed))
    assert shape_distance(a, b) < 1e-6


@pytest.mark.parametrize("refinement", [False, True])
def test_reversing_edges_changes_nothing(graph, refinement):
    back = np.random.default_rng(5).random(len(graph.pairs)) < 0.5
    carry = se3.adjoint(se3.invert(graph.poses))
    # An error on the target's axes must be carried to the source's. DQGPM has one weight an edge.
    carried = carry.transpose(0, 2, 1) @ graph.information @ carry
    turned = graph._replace(
        pairs=np.where(back[:, None], graph.pairs[:, ::-1], graph.pairs),
        poses=np.where(back[:, None], se3.invert(graph.poses), graph.poses),
        information=np.where(back[:, None, None] & refinement, carried, graph.information),
    )
    a, b = (
        poses_of(g.solved(robust=False, refinement=refinement), graph.names)
        for g in (graph, turned)
    )
    assert shape_distance(a, b) < 1e-6


@pytest.mark.parametrize("refinement", [False, True])
def test_an_edge_that_agrees_with_the_estimate_moves_nothing(graph, refinement):
    sync = graph.solved(refinement=refinement)
    before = poses_of(sync, graph.names)
    z = se3.between(before[5], before[70])
    sync.add_edge(graph.names[5], graph.names[70], z[:3], -z[3:], graph.information)
    sync.update()
    assert distance(poses_of(sync, graph.names), before) < 1e-9
    assert not sync.needs_refinement


@pytest.mark.parametrize("robust", [False, True])
def test_online_stays_within_a_tenth_of_the_optimum_and_ends_there(backend, robust):
    graph, sync = laps(6), Synchronizer(robust=robust)
    for k, edge in enumerate(graph.edges()):
        sync.add_edge(*edge)
        step(sync)
        if k % 10 == 0:
            best = graph.add_to(Synchronizer(robust=False), slice(k + 1))
            best.solve()
            assert sync.summary().cost <= 1.1 * best.summary().cost + 1e-8
    sync.refine()
    assert distance(poses_of(sync, graph.names), poses_of(graph.solved(), graph.names)) < 1e-4


def test_update_spreads_a_closure_round_the_whole_loop():
    sync = Synchronizer()
    for k in range(9):
        sync.add_edge(k, k + 1, (1, 0, 0), LEVEL)
    sync.add_edge(0, 9, (8.5, 0, 0), LEVEL)
    sync.update()
    assert_allclose(sync.snapshot().xyz[:, 0], 0.95 * np.arange(10), atol=1e-9)
    assert sync.needs_refinement
    sync.refine()
    assert not sync.needs_refinement


def test_edges_may_stream_in_any_order(graph):
    sync = Synchronizer()
    order = np.random.default_rng(7).permutation(len(graph.pairs))
    for rows in np.array_split(order, 60):
        step(graph.add_to(sync, rows))
    sync.refine()
    assert shape_distance(poses_of(sync, graph.names), poses_of(graph.solved(), graph.names)) < 1e-4


def test_components_have_their_own_roots_until_an_edge_joins_them():
    sync = Synchronizer()
    sync.add_edge("a/0", "a/1", (1, 0, 0), LEVEL)
    sync.add_edge("b/0", "b/1", (0, 2, 0), LEVEL)
    sync.add_frame("tag")
    apart = sync.snapshot()
    assert apart.frames == ["a/0", "a/1", "b/0", "b/1", "tag"]
    assert apart.root.tolist() == [0, 0, 2, 2, 4]
    assert apart.in_map.tolist() == [True, True, False, False, False]
    assert (apart.robots, apart.robot.tolist()) == (("a", "b"), [0, 0, 1, 1, -1])
    assert sync.summary().components == 3

    sync.add_edge("b/1", "a/1", (0, 0, 5), LEVEL)
    sync.add_frame("later")
    sync.update()
    assert_allclose(sync.pose("a/1")[0], (1, 0, 0))
    assert_allclose(sync.pose("b/0")[0], (1, -2, -5))
    assert sync.snapshot().in_map[:4].all()
    assert_allclose(apart.pose("b/0")[0], 0)
    assert "later" not in apart
    with pytest.raises(ValueError, match="read-only"):
        apart.xyz[0, 0] = 1


def test_a_closure_leaves_other_components_exactly_as_they_were():
    other, sync = laps(8, robot="r2"), Synchronizer()
    other.add_to(sync).update()
    before = poses_of(sync, other.names)
    for edge in laps(9).edges():
        sync.add_edge(*edge)
        sync.update()
    assert np.array_equal(poses_of(sync, other.names), before)


def test_what_makes_an_edge_the_same_edge():
    sync = Synchronizer(robust=False)

    def add(x, stamp, xyzw=LEVEL):
        new = sync.add_edge("a", "b", (x, 0, 0), xyzw, stamp=stamp)
        sync.refine()
        return new, sync.summary().edges, round(sync.pose("b")[0][0], 6)

    now = 1_700_000_000_000_000_000
    assert add(1, now) == (True, 1, 1)
    assert add(1, now) == (False, 1, 1)
    assert add(2, now) == (True, 1, 2)
    assert add(4, now + 1) == (True, 2, 3)
    assert add(6, None) == (True, 3, 4)
    assert add(6, None, (0, 0, 0, -1)) == (False, 3, 4)
    assert add(8, None) == (True, 4, 5)
    assert sync.add_edges(["p", "p"], ["c", "c"], np.eye(3)[:2], [LEVEL] * 2, stamps=[1, 1])
    sync.update()
    assert_allclose(sync.pose("c")[0], (0, 1, 0))


@pytest.mark.parametrize("robust", [False, True])
def test_removing_an_edge_undoes_it(robust):
    graph = laps(10)
    sync = graph.solved(robust=robust)
    clean = poses_of(sync, graph.names)
    sync.add_edge("r1/3", "r1/100", (0, 0, 0), (1, 0, 0, 0), graph.information, 5, trusted=True)
    step(sync)
    assert distance(poses_of(sync, graph.names), clean) > 1
    assert sync.remove_edge("r1/100", "r1/3", stamp=6) == 0
    assert sync.remove_edge("r1/100", "r1/3", stamp=5) == 1
    sync.update()
    assert distance(poses_of(sync, graph.names), clean) < 1e-4
    assert sync.summary().rejected == 0


def test_removing_a_bridge_splits_the_map():
    sync = Synchronizer()
    sync.add_edges([0, 1, 2], [1, 2, 3], np.eye(3), [LEVEL] * 3)
    assert sync.remove_edge(1, 2) == 1
    sync.update()
    assert sync.snapshot().in_map.tolist() == [True, True, False, False]
    assert_allclose(sync.pose(3)[0], (0, 0, 1))


def test_the_planar_setting_keeps_poses_in_the_plane():
    graph = laps(11)._replace(information=np.eye(6) + 0.1)
    snapshot = graph.solved(planar=True, robust=False).snapshot()
    assert not snapshot.xyz[:, 2].any()
    assert not snapshot.xyzw[:, :2].any()
    assert np.ptp(snapshot.xyz[:, 0]) > 10


def test_an_empty_graph_solves():
    sync = Synchronizer()
    assert sync.add_edges([], [], [], []) == 0
    sync.update(), sync.refine(), sync.solve()
    assert len(sync.snapshot().frames) == len(sync.edges()) == sync.summary().components == 0
    sync.add_frame("alone")
    sync.solve()
    assert not sync.covariance("alone").any()


def test_rotations_stay_rotations_over_a_long_run():
    graph = laps(12, count=30_000, every=50, turn=0.05)
    sync = graph.solved(robust=False)
    assert_allclose(np.linalg.norm(sync.snapshot().xyzw, axis=1), 1, atol=1e-14)
    closures = len(graph.pairs) - 29_999
    assert sync.summary().cost == pytest.approx(6 * closures, rel=0.15)


class Diverging:
    def spread(self):
        return np.nan


@pytest.mark.parametrize("call", ["update", "solve"])
def test_a_solve_that_diverges_leaves_the_last_good_poses(monkeypatch, call):
    graph = laps(13)
    sync = graph.add_to(Synchronizer(), slice(-1))
    sync.solve()
    graph.add_to(sync, slice(-1, None))
    sync.add_edge("r1/0", "r1/40", *np.split(se3.between(*graph.truth[[0, 40]]), [3]))
    before = poses_of(sync, graph.names)
    with monkeypatch.context() as patch, pytest.raises(SolveError, match="last good poses"):
        patch.setattr(dqgpm, "iterate", lambda _, __, poses, *rest: (poses * np.nan, True))
        patch.setattr(
            refinement,
            "minimize",
            lambda _, poses, *rest: (refinement.Point(poses * np.nan, 0, None), True),
        )
        patch.setattr(revision, "_quiet_cut", lambda *_, raw: Diverging())
        getattr(sync, call)()
    assert np.array_equal(poses_of(sync, graph.names), before)
    sync.refine()
    assert sync.edges().accepted.all()


def test_settings_change_while_it_runs():
    graph = laps(14)
    sync = graph.solved()
    sync.configure(refinement=False)
    sync.update()
    alone = poses_of(graph.solved(refinement=False), graph.names)
    assert distance(poses_of(sync, graph.names), alone) < 1e-8
    for bad in ({"planar": True}, {"merge_votes": 0}, {"robust": "no"}, {"colour": 1}):
        with pytest.raises(InputError, match=next(iter(bad))):
            sync.configure(**bad)


def test_without_cholmod_it_says_so_once_and_imports_no_ros():
    program = """
import sys
sys.modules["dq_sync_ros.core.kernels._cholmod"] = None
from dq_sync_ros import Synchronizer
for _ in range(2):
    sync = Synchronizer()
    sync.add_edges([0, 1, 0], [1, 2, 2], [[1, 0, 0], [1, 0, 0], [2.3, 0, 0]], [[0, 0, 0, 1]] * 3)
    sync.solve()
print(round(sync.pose(2)[0][0], 6), "rclpy" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.split() == ["2.2", "False"]
    assert done.stderr.count("CHOLMOD is not available") == 1


def test_results_can_be_built_without_their_optional_columns():
    sync = laps(0).add_to(Synchronizer(robust=False))
    snapshot = Snapshot(*list(vars(sync.snapshot()).values())[:8])
    edges = Edges(*list(vars(sync.edges()).values())[:13])
    assert snapshot.point.tolist() == [False] * len(snapshot.frames)
    assert edges.stated_trust.tolist() == edges.ruling.tolist() == [0] * len(edges)
