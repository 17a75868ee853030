"""The methods that are compared, and how one trial of them is measured."""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from benchmarks.baselines import Method, eig, sdr, spec
from benchmarks.random_graphs import Problem
from dq_sync_ros import Synchronizer, paper
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.tools import metrics

ERROR_R, ERROR_T, SECONDS = range(3)  # the columns of a measurement


def matrix_of(problem: Problem) -> paper.HermitianMatrix:
    return paper.HermitianMatrix(problem.n, problem.source, problem.target, problem.entries)


def poses_of(x: Floats) -> Floats:
    return se3.invert(paper.to_pose(x))


def random_start(n: int) -> Floats:
    return np.random.default_rng(0).normal(size=(n, 8))


def printed(problem: Problem, tolerance: float = 1e-5) -> Floats:
    """Algorithms 1 and 2 from a random start, each for at most 1,000 steps."""
    matrix = matrix_of(problem)
    start = paper.power_iteration(matrix, random_start(problem.n))
    return poses_of(paper.dqgpm(matrix, start, tolerance=tolerance))


def synchronized(problem: Problem, **settings: Any) -> Floats:
    """With plain names, as no edge of these graphs is odometry."""
    sync, names = Synchronizer(**settings), np.array([f"f{k}" for k in range(problem.n)], object)
    ends, edges = (names[problem.source], names[problem.target]), problem.edges
    sync.add_edges(*ends, edges[:, :3], edges[:, 3:], problem.information)
    for name in names:
        if name not in sync:
            sync.add_frame(name)
    sync.solve()
    snapshot = sync.snapshot()
    return np.hstack([snapshot.xyz, snapshot.xyzw])[[snapshot.index(name) for name in names]]


METHODS: dict[str, Method] = {
    "Printed algorithm": printed,
    "Ours, DQGPM alone": partial(synchronized, robust=False, refinement=False),
    "Ours, default": synchronized,
    "EIG": eig,
    "SPEC": spec,
}
TABULATED = METHODS | {"SDR": sdr}  # the paper's plots have no SDR


def measure(
    problems: Iterable[Problem], methods: Mapping[str, Method] = METHODS
) -> dict[str, Floats]:
    """For each method, a row a problem: error_r, error_t, and CPU seconds from edges to poses."""
    rows: dict[str, list[tuple[float, ...]]] = {name: [] for name in methods}
    for problem in problems:
        assert problem.truth is not None
        for name, method in methods.items():
            start = time.process_time()
            poses = method(problem)
            seconds = time.process_time() - start
            rows[name].append((*metrics.gauge_errors(poses, problem.truth), seconds))
    return {name: np.array(found) for name, found in rows.items()}
