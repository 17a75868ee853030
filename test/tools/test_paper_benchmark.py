"""The baselines must be right for a comparison with them to mean anything."""

import numpy as np
import pytest
from scipy import linalg

from benchmarks import baselines
from benchmarks.paper.methods import measure, printed
from benchmarks.random_graphs import Noise, random_graph
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.io.notation import to_matrices
from dq_sync_ros.tools import metrics


def graph(n, noise, p=0.3, seed=0):
    return random_graph(np.random.default_rng(seed), n, p, noise)


def rounded(blocks):
    blocks = blocks * [1, 1, np.sign(np.linalg.det(blocks).sum())]
    return np.array([linalg.polar(block)[0] for block in blocks])


def assert_same_rotations(poses, undone):
    turns = se3.rotation_matrix(poses[:, 3:])
    np.testing.assert_allclose(turns[0].T @ turns, undone[0] @ undone.transpose(0, 2, 1), atol=1e-8)


@pytest.mark.parametrize("n", [20, 150])  # by LAPACK, and by iteration
@pytest.mark.parametrize("method", [baselines.eig, baselines.spec, baselines.sdr])
def test_exact_edges_give_the_truth(method, n):
    problem = graph(n, Noise(1e-9, 1e-7))
    assert max(metrics.gauge_errors(method(problem), problem.truth)) < 1e-4


def test_eig_has_the_eigenvectors_of_the_full_matrix():
    problem = graph(20, Noise(0.1, 10), p=0.6)
    blocks, edges = np.zeros((20, 20, 4, 4)), to_matrices(problem.edges)
    blocks[problem.source, problem.target] = edges
    blocks[problem.target, problem.source] = np.linalg.inv(edges)
    blocks /= blocks[:, :, 3, 3].sum(axis=1)[:, None, None, None]
    values, vectors = np.linalg.eig(blocks.transpose(0, 2, 1, 3).reshape(80, 80))
    leading = vectors[:, np.argsort(-values.real)[:4]].real
    poses = baselines.eig(problem)
    fourth = np.column_stack([se3.invert(poses)[:, :3], np.ones(20)]).ravel()
    np.testing.assert_allclose(
        leading @ np.linalg.lstsq(leading, fourth, None)[0], fourth, atol=1e-5
    )


def test_spec_has_the_eigenvectors_of_the_eliminated_cost():
    problem, n = graph(20, Noise(0.1, 10)), 20
    roots = np.sqrt([problem.information[3, 3] / 2] * 3 + [problem.information[0, 0]])
    residuals = np.zeros((len(problem.edges), 4, n, 4))  # over each pose's R^T and position
    for row, edge in enumerate(to_matrices(problem.edges)):
        residuals[row, :, problem.source[row]] = -edge.T
        residuals[row, :, problem.target[row]] = np.eye(4)
    residuals = (residuals * roots[:, None, None]).reshape(-1, n, 4)
    turns, shifts = residuals[..., :3].reshape(-1, 3 * n), residuals[..., 3]
    left = turns - shifts @ np.linalg.pinv(shifts, 1e-9) @ turns
    lowest = np.linalg.eigh(left.T @ left)[1][:, :3]
    assert_same_rotations(baselines.spec(problem), rounded(lowest.reshape(n, 3, 3)))


def test_the_printed_algorithm_meets_the_papers_table():
    problems = [graph(100, Noise(0.05, 5), seed=seed) for seed in range(10)]
    errors = measure(problems, {"printed": printed})["printed"][:, :2].mean(axis=0)
    assert errors == pytest.approx([0.027, 0.021], rel=0.1)


def test_the_command_prints_tables_and_draws(run_benchmark, tmp_path):
    pytest.importorskip("matplotlib")
    only = "--only", "gaps", "scaling", "3dmatch"
    out = run_benchmark("paper", "--trials", 1, "--largest", 100, *only, "--plots", tmp_path)
    assert "| Estimate aligned to truth | 0.0" in out
    assert (tmp_path / "paper-time.png").stat().st_size
