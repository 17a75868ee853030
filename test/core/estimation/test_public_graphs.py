"""Rejection and the online path on real graphs. The batch optimum is tested through the CLI."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.outliers import real
from benchmarks.outliers.corrupted import rms, streamed
from benchmarks.outliers.corruption import Case, corrupt
from benchmarks.pose_graphs import load, poses_of

OPTIMA = {"intel": 45.0042, "MIT": 41.2069, "kitti_00": 98.3221, "parking-garage": 1.26838}
CASES = [
    Case("intel", 0.1),
    Case("intel", 0.5),
    Case("kitti_00", 0.5),
    Case("kitti_00", 0.3, 10),
    Case("manhattan", 0.5),
    Case("sphere2500", 0.1),
]


@pytest.mark.parametrize("name", OPTIMA)
def test_clean_graphs_end_at_their_optimum_with_rejection_on(shared_data, name):
    graph = load(shared_data / "graphs" / f"{name}.g2o")
    for sync in (graph.solved(robust=True), streamed(graph)):
        assert graph.chi2(poses_of(sync)) == pytest.approx(OPTIMA[name], rel=1e-4)


@pytest.mark.parametrize("share", [0, 0.1])
def test_a_graph_that_states_no_real_information(shared_data, share):
    stated = load(shared_data / "graphs" / "intel.g2o")
    clean = replace(stated, information=np.broadcast_to(np.eye(6), stated.information.shape))
    optimum = poses_of(clean.solved(robust=False))
    graph = corrupt(clean, optimum, Case("intel", share), seed=100)
    assert rms(poses_of(graph.solved(robust=True)), optimum) < 0.15


@pytest.mark.parametrize("case", CASES, ids=str)
def test_false_closures_leave_the_clean_solution(shared_data, case):
    clean = load(shared_data / "graphs" / f"{case.graph}.g2o")
    optimum = poses_of(clean.solved(robust=False))
    graph = corrupt(clean, optimum, case, seed=100)
    assert rms(poses_of(graph.solved(robust=True)), optimum) < 0.15
    if case.graph in ("intel", "kitti_00"):
        assert rms(poses_of(streamed(graph)), optimum) < 0.15


def test_real_robots_merge(shared_data):
    _, three_files, one_file, tunnels = real.robots()
    for _, _, rejected, components, moved in (three_files, one_file):
        assert (rejected, components) == ("250", "1")
        assert float(moved) < 0.01
    assert tunnels[3] == "1"
