import numpy as np
import pytest
from synthetic import LEVEL, laps, planar_pose, random_poses

from dq_sync_ros import Synchronizer
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.estimation.consensus import consensus


def vote(sync, shuffle=None):
    """On the position-only rows between components, as they stand before any update."""
    solver = sync._solver
    rows = solver.measurements.alive()
    rows = rows[solver.estimate.apart(rows)]
    order = np.arange(len(rows)) if shuffle is None else shuffle.permutation(len(rows))
    found = consensus(solver.estimate, rows[order], 30.0)
    return found._replace(agree=found.agree[np.argsort(order)])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("planar", [False, True])
def test_a_minority_of_true_fixes_is_found_through_drift_in_any_order(planar, seed):
    graph, rng = laps(seed, 300, 400, turn=0.003, planar=planar), np.random.default_rng(seed)
    start = planar_pose(500, -80, 2.0) if planar else random_poses(rng, 1, 100.0)[0]
    false = rng.random(300) < 0.75
    errors = rng.normal(0, 0.1, (300, 3)) + false[:, None] * rng.normal(0, 30, (300, 3))
    sync = graph.add_to(Synchronizer(planar=planar))
    for name, fix in zip(
        graph.names, se3.transform(start, graph.truth[:, :3]) + errors, strict=True
    ):
        sync.add_prior(name, fix)
    found = vote(sync)
    assert found.joins
    assert found.agree[~false].mean() > 0.8
    assert not found.agree[np.linalg.norm(errors[:, : 3 - planar], axis=1) > 5].any()
    assert (vote(sync, rng).agree == found.agree).all()


def test_repeats_at_one_place_do_not_outvote_several_places():
    sync = Synchronizer()
    for k in range(4):
        sync.add_edge(k, k + 1, (5, 0, 0), LEVEL)
        sync.add_prior(k + 1, (0, 5 * (k + 1), 0))
    for stamp in range(300):
        sync.add_prior(0, (40, 0, 0), stamp=stamp)
    found = vote(sync)
    assert (np.flatnonzero(found.agree).tolist(), found.places) == ([0, 1, 2, 3], 4)


def test_a_mistaken_point_does_not_help_to_join_robots():
    sync, start = Synchronizer(robust=False), planar_pose(3, 1, 2.0)
    cones = np.array([[1.0, 2, 0], [6, -3, 0], [9, 4, 0]])
    sync.add_edges(["a/0"] * 3, ["c0", "c1", "c2"], cones, None)
    sync.update()
    seen = se3.transform(se3.invert(start), cones)
    sync.add_edges(["b/0"] * 3, ["c0", "c0", "c1"], seen[[0, 0, 0]], None, stamps=[0, 1, 2])
    assert not vote(sync).joins
    sync.add_edge("b/0", "c2", seen[2], None)
    found = vote(sync)
    assert (found.agree.tolist(), found.joins) == ([True, True, False, True], True)
