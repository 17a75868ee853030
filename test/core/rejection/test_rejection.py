import numpy as np
import pytest
from synthetic import LEVEL, distance, laps, measure, poses_of, random_poses, scattered, step

from dq_sync_ros import Synchronizer
from dq_sync_ros.core.algebra import se3


def with_false(graph, count, seed, planar=False):
    """The graph with random false closures, in order of making, and which edges are true."""
    rng = np.random.default_rng(seed)
    pairs = np.sort(rng.integers(len(graph.names), size=(3 * count, 2)))
    pairs = pairs[pairs[:, 1] - pairs[:, 0] > 1][:count]
    false = random_poses(rng, count, 2.0)
    pairs = np.vstack([graph.pairs, pairs])
    poses = np.vstack([graph.poses, se3.flatten(false) if planar else false])
    order = np.argsort(pairs[:, 1], kind="stable")
    return graph._replace(pairs=pairs[order], poses=poses[order]), order < len(graph.pairs)


def relative(graph, i, j, error=(0, 0, 0, 0, 0, 0)):
    z = se3.compose(se3.between(graph.truth[i], graph.truth[j]), se3.exp(error))
    return graph.names[i], graph.names[j], z[:3], z[3:], graph.information


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize("refinement", [False, True])
def test_with_two_false_closures_for_each_true_one_the_map_is_the_clean_one(
    planar, online, refinement
):
    clean = laps(0, planar=planar)
    graph, true = with_false(clean, 54, 0, planar)
    sync = Synchronizer(refinement=refinement)
    if online:
        for edge in graph.edges():
            sync.add_edge(*edge)
            step(sync)
        sync.refine()
    else:
        graph.add_to(sync).solve()
    edges, wanted = sync.edges(), clean.solved(robust=False, refinement=refinement)
    assert edges.accepted.tolist() == true.tolist()
    assert edges.chi2[~true].min() > edges.chi2[true].max()
    assert distance(poses_of(sync, graph.names), poses_of(wanted, graph.names)) < 1e-4
    assert sync.summary().rejected == 54


def test_an_obviously_false_closure_moves_nothing_even_for_one_update():
    graph = laps(1)
    sync = graph.solved()
    before = poses_of(sync, graph.names)
    sync.add_edge("r1/10", "r1/70", (0, 0, 0), LEVEL, graph.information)
    assert np.array_equal(poses_of(sync, graph.names), before)
    sync.update()
    assert np.array_equal(poses_of(sync, graph.names), before)
    assert sync.summary().rejected == 1


def test_a_false_closure_that_comes_before_its_odometry_does_not_place_the_frame():
    graph = laps(2, 30)
    for pause in (False, True):
        sync = graph.add_to(Synchronizer(), slice(-1))
        sync.add_edge("r1/5", "r1/29", (0, 0, 0), LEVEL, graph.information)
        if pause:
            sync.update()
        graph.add_to(sync, slice(-1, None)).update()
        assert distance(poses_of(sync, graph.names), graph.truth) < 1


@pytest.mark.parametrize("seed", range(5))
def test_a_true_closure_after_a_long_drift_is_accepted_at_once(seed):
    graph = laps(seed, 1001, lap=1000, every=1000, turn=0.01)
    sync = graph.add_to(Synchronizer(), slice(-1))
    drift = np.linalg.norm(sync.pose("r1/1000")[0] - graph.truth[-1, :3])
    assert drift > 10
    graph.add_to(sync, slice(-1, None)).update()
    assert np.linalg.norm(sync.pose("r1/1000")[0] - graph.truth[-1, :3]) < drift / 50


def test_a_false_closure_that_blocks_true_ones_is_thrown_out_and_they_come_back():
    graph = laps(3, 400, lap=300, every=1000, turn=0.003)
    sync = graph.add_to(Synchronizer())
    sync.add_edge(*relative(graph, 0, 300, (3, 3, 0, 0, 0, 0.03)))
    step(sync)
    assert sync.edges().accepted[-1]
    for k in 2, 4:
        sync.add_edge(*relative(graph, k, 300 + k))
        step(sync)
    assert sync.edges().accepted[-3:].tolist() == [False, True, True]


def two_robots(seed):
    one, two = laps(seed, 60), laps(seed + 1, 60, robot="r2")
    start = se3.exp([5, 3, 0, 0, 0, 2])
    both = one._replace(
        names=one.names + two.names, truth=np.vstack([one.truth, se3.compose(start, two.truth)])
    )
    return both, lambda **options: two.add_to(one.add_to(Synchronizer(**options)))


@pytest.mark.parametrize("false", [1, 3])
def test_a_false_first_meeting_is_outvoted_and_the_robot_moves(false):
    both, make = two_robots(4)
    sync = make()
    for k in range(false):
        z = se3.between(both.truth[k], both.truth[20 + k])
        sync.add_edge(f"r1/{k}", f"r2/{20 + k}", z[:3], z[3:], both.information)
        step(sync)
    for k in range(2):  # neighbouring matches are one event, however many
        assert distance(poses_of(sync, both.names), both.truth) > 3
        ends = (10 + 12 * k, 110 - 9 * k)
        sync.add_edge(*relative(both, *ends[:: (-1) ** k]))
        step(sync)
    assert distance(poses_of(sync, both.names), both.truth) < 1
    assert sync.summary().rejected == false


def test_robots_can_be_made_to_wait_for_agreeing_edges():
    both, make = two_robots(6)
    sync = make(merge_votes=3)
    sync.add_edge("r1/1", "tag", (1, 0, 0), LEVEL)
    sync.add_edge("r1/1", "r2/1", (1, 0, 0), LEVEL, both.information)
    for k in range(3):
        step(sync)
        assert (sync.summary().components, sync.summary().waiting) == (2, k + 1)
        sync.add_edge(*relative(both, 10 * k, 70 + 5 * k))
    step(sync)
    assert (sync.summary().components, sync.summary().rejected) == (1, 1)
    assert distance(poses_of(sync, both.names), both.truth) < 1


def test_odometry_is_trusted_unless_a_setting_lifts_that():
    graph = laps(7, every=1)
    broken = np.flatnonzero((graph.pairs == (59, 60)).all(axis=1))
    graph.poses[broken, 0] += 5
    assert graph.solved().edges().accepted[broken].all()
    assert np.flatnonzero(~graph.solved(trust_odometry=False).edges().accepted) == broken


def test_of_two_odometry_edges_that_contradict_each_other_the_loops_choose():
    graph, turned = laps(7), (0, 0, 1, 0)
    sync = Synchronizer()
    sync.add_edge("r1/60", "r1/59", (1, 0, 0), turned, graph.information)
    graph.add_to(sync).solve()
    assert np.flatnonzero(~sync.edges().accepted).tolist() == [0]

    sync = Synchronizer()
    sync.add_edges([0, 0], [1, 1], [(1, 0, 0), (9, 0, 0)], [LEVEL] * 2)
    sync.solve()
    assert sync.pose(1)[0][0] == pytest.approx(5)


def test_a_dense_graph_is_trimmed():
    graph, true = with_false(scattered(8, 100, shift=0.02, turn=0.02), 300, 8)
    assert graph.solved().edges().accepted.tolist() == true.tolist()


def test_a_scan_set_needs_no_trusted_edge():
    graph, true = with_false(scattered(8, shift=0.02, turn=0.02), 100, 8)
    assert graph.solved().edges().accepted.tolist() == true.tolist()


@pytest.mark.parametrize("overconfidence", [30, 1e4])
def test_noise_that_is_understated_does_not_get_true_closures_rejected(overconfidence):
    clean = laps(9, 200, every=1)
    graph, true = with_false(clean._replace(information=clean.information * overconfidence), 20, 9)
    assert graph.solved().edges().accepted.tolist() == true.tolist()


def test_exact_data_does_not_make_ordinary_noise_suspect():
    noisy = laps(10, every=1)
    exact = measure(noisy.names, noisy.truth, noisy.pairs, np.random.default_rng(0), 1e-12, 1e-12)
    sync = exact._replace(information=noisy.information).solved()
    sync.add_edge(*relative(noisy, 5, 85, (0.05, 0, 0, 0, 0, 0.01)))
    sync.refine()
    assert sync.summary().rejected == 0


def test_rejection_can_be_switched_while_it_runs():
    graph, true = with_false(laps(11), 5, 11)
    sync = graph.solved(robust=False)
    assert sync.edges().accepted.all()
    sync.configure(robust=True)
    sync.update()
    assert sync.edges().accepted.tolist() == true.tolist()


def circle(count, bias, closures):
    """Odometry whose heading is off by `bias` after a lap, and then true closures."""
    information, stride = np.diag([2500] * 3 + [250_000] * 3), se3.exp([1, 0, 0, 0, 0, 0])
    turn = se3.compose(stride, se3.exp([0, 0, 0, 0, 0, (2 * np.pi + bias) / count]))
    for k in range(1, count + closures):
        yield k - 1, k, turn[:3], turn[3:], information
        if k >= count:
            yield k - count, k, [0, 0, 0], LEVEL, information


LONE = pytest.mark.xfail(strict=True, reason="one closure does not outweigh so large a bias")


@pytest.mark.parametrize(
    ("closures", "bias"), [(1, 0.6), pytest.param(1, 0.8, marks=LONE), (20, 0.8)]
)
def test_true_closures_overrule_biased_odometry(closures, bias):
    sync = Synchronizer()
    for edge in circle(1000, bias, closures):
        sync.add_edge(*edge)
        step(sync)
    assert sync.summary().rejected == 0
    sync.solve()
    assert sync.summary().rejected == 0


def test_a_few_closures_with_understated_noise_are_kept():
    graph = laps(0, every=7)
    assert graph._replace(information=100 * graph.information).solved().summary().rejected == 0


@pytest.mark.parametrize("online", [False, True])
def test_most_false_closures_are_found_even_under_identity_information(online):
    graph, true = with_false(laps(0, every=1, planar=True), 20, 0, planar=True)
    graph, sync = graph._replace(information=np.eye(6)), Synchronizer()
    for edge in graph.edges():
        sync.add_edge(*edge)
        if online:
            step(sync)
    sync.refine() if online else sync.solve()
    accepted = sync.edges().accepted
    assert accepted[true].all() and np.count_nonzero(accepted[~true]) <= 2


@pytest.mark.parametrize("seed", range(10))
def test_a_search_ends_whatever_noise_is_stated(seed):
    rng = np.random.default_rng(seed)
    clean = laps(seed, every=2, turn=10 ** rng.uniform(-4, -1), planar=seed % 2)
    graph, true = with_false(clean, int(rng.integers(1, 200)), seed, seed % 2)
    sync = graph._replace(information=np.diag(10 ** rng.uniform(-2, 6, 6))).solved()
    assert np.isfinite(sync.snapshot().xyz).all()
    assert sync.edges().accepted[true & (np.diff(graph.pairs)[:, 0] == 1)].all()


def test_updates_alone_revise_a_verdict():
    sync = Synchronizer()
    for x in (9.0, 1.0, 1.01, 0.99):
        sync.add_edge("a", "b", [x, 0, 0], LEVEL)
        sync.update()
    assert sync.edges().accepted.tolist() == [False, True, True, True]


@pytest.mark.parametrize("batch", [1, 30, 400])
def test_batches_of_recent_closures_are_judged_as_they_come(batch):
    graph = laps(3, count=1200, every=2)
    sync = graph.add_to(Synchronizer(), slice(-400))
    sync.solve()
    for number, edge in enumerate(graph.edges(slice(-400, None)), 1):
        sync.add_edge(*edge)
        if number == 399:
            sync.add_edge(*relative(graph, 1150, 1195, (3, 0, 0, 0, 0, 0.3)))
        if number % batch == 0 or number == 400:
            step(sync)
    edges = sync.edges()
    assert edges.source[~edges.accepted].tolist() == [1150]


def test_closures_that_come_together_cannot_both_hide_in_the_drift():
    sync = Synchronizer()
    for k in range(300):
        sync.add_edge(k, k + 1, [1, 0, 0], LEVEL)
    sync.update()
    for k, y in (0, 60), (1, 60), (2, -60):
        sync.add_edge(k, 298 + k, [290, y, 0], LEVEL)
    step(sync)
    assert sync.edges().accepted[-3:].tolist() == [True, True, False]
