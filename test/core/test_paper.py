"""The printed algorithms, and the solver's agreement with them."""

import numpy as np
import pytest
from synthetic import distance, laps, poses_of, random_poses, scattered, shape_distance

from dq_sync_ros import InputError, Synchronizer, paper
from dq_sync_ros.core.algebra import se3


def unknowns(poses):
    return paper.from_pose(se3.invert(poses))


def matrix_signed_like(graph, x):
    i, j = graph.pairs.T
    entries = paper.from_pose(graph.poses)
    expected = paper.multiply(x[i], paper.conjugate(x[j]))
    signs = np.sign((entries[:, :4] * expected[:, :4]).sum(axis=1, keepdims=True))
    return paper.HermitianMatrix(len(x), i, j, signs * entries)


def test_the_matrix_is_hermitian_weighted_and_has_a_unit_diagonal():
    rng = np.random.default_rng(0)
    z, x = paper.from_pose(random_poses(rng, 1)), rng.normal(size=(2, 8))
    product = paper.HermitianMatrix(2, [0], [1], z, [3.0]) @ x
    np.testing.assert_allclose(product[0], x[0] + 3 * paper.multiply(z[0], x[1]))
    np.testing.assert_allclose(product[1], x[1] + 3 * paper.multiply(paper.conjugate(z[0]), x[0]))


def test_the_two_stages_recover_exact_poses():
    graph = scattered(1, shift=1e-14, turn=1e-14)
    matrix = matrix_signed_like(graph, unknowns(graph.truth))
    start = np.random.default_rng(1).normal(size=(30, 8))
    vector = paper.power_iteration(matrix, start, tolerance=1e-12)
    assert np.linalg.norm(vector[:, :4]) ** 2 == pytest.approx(30)
    found = se3.invert(paper.to_pose(paper.dqgpm(matrix, vector)))
    assert shape_distance(found, graph.truth) < 1e-9


def test_a_start_of_zero_is_refused():
    with pytest.raises(InputError, match="no real part"):
        paper.power_iteration(paper.HermitianMatrix(2, [], [], []), np.zeros((2, 8)))


@pytest.mark.parametrize(
    "graph",
    [laps(0), laps(1, planar=True), laps(2, turn=0.2), scattered(3), scattered(4, 200, turn=0.2)],
    ids=["trajectory", "planar", "heavy noise", "scattered", "dense"],
)
@pytest.mark.parametrize("online", [False, True])
def test_preconditioned_dqgpm_ends_at_a_fixed_point_of_algorithm_2(graph, online):
    sync = Synchronizer(robust=False, refinement=False)
    if online:
        for rows in np.array_split(np.arange(len(graph.pairs)), 20):
            graph.add_to(sync, rows).update()
    else:
        graph.add_to(sync).solve()
    x = unknowns(poses_of(sync, graph.names))
    moved = paper.dqgpm(matrix_signed_like(graph, x), x, iterations=1)
    assert np.abs(moved - x).max() < 1e-9


def test_it_is_the_fixed_point_that_the_printed_algorithm_finds():
    graph = scattered(5)
    matrix = matrix_signed_like(graph, unknowns(graph.truth))
    vector = paper.power_iteration(matrix, np.random.default_rng(5).normal(size=(30, 8)))
    printed = se3.invert(paper.to_pose(paper.dqgpm(matrix, vector, tolerance=1e-13)))
    ours = poses_of(graph.solved(robust=False, refinement=False), graph.names)
    assert distance(ours, se3.between(printed[0], printed)) < 1e-8
