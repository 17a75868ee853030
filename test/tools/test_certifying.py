"""`--certify`, on a ring whose frames all but coincide, so that a twist costs rotation alone."""

import numpy as np
import pytest

from benchmarks.paper.certificates import noisy_laps
from dq_sync_ros.io.notation import to_planar

COUNT = 24


def edge_lines(source, target, measured, information):
    rows = zip(source, target, measured, strict=True)
    return [f"EDGE_SE2 {i} {j} {x} {y} {yaw} {information}\n" for i, j, (x, y, yaw) in rows]


@pytest.fixture
def ring(tmp_path):
    """Writes ring.g2o, whose vertices have one full twist."""
    frames = np.arange(COUNT)
    measured = 0.01 * np.random.default_rng(0).normal(size=(COUNT, 3))
    lines = [f"VERTEX_SE2 {k} 0 0 {2 * np.pi * k / COUNT}\n" for k in frames]
    lines += edge_lines(frames, np.roll(frames, -1), measured, "100 0 0 100 0 10000")
    (tmp_path / "ring.g2o").write_text("".join(lines))


def test_a_solve_is_certified_and_so_is_its_file(dq_sync, ring, tmp_path):
    assert "certificate" not in dq_sync("solve", "ring.g2o", "-o", "plain.g2o", "--json").report
    found = dq_sync("solve", "ring.g2o", "-o", "out.g2o", "--certify", "--json").report
    found = found["certificate"]
    assert found["certified"] and found["improved_from"] is None
    assert found["lower_bound"] == pytest.approx(found["cost"], rel=1e-4)
    assert (tmp_path / "out.g2o").read_text() == (tmp_path / "plain.g2o").read_text()
    again = dq_sync("evaluate", "out.g2o", "--graph", "ring.g2o", "--certify", "--json").report
    assert again["certificate"]["certified"]
    assert again["certificate"]["cost"] == pytest.approx(found["cost"])
    line = next(x for x in dq_sync("solve", "ring.g2o", "--certify").out.split("\n") if "cert" in x)
    assert all(words in line for words in ("global minimum", "isotropic", "descent", "not chi2"))


def test_twisted_poses_are_not_certified(dq_sync, ring):
    found = dq_sync("evaluate", "ring.g2o", "--certify", "--json").report["certificate"]
    assert not found["certified"] and found["gap"] > 0.9
    assert (
        "not certified: the poses lie in a local min"
        in dq_sync("evaluate", "ring.g2o", "--certify").out
    )


def test_missing_poses_are_named(dq_sync, ring, tmp_path):
    (tmp_path / "few.g2o").write_text("VERTEX_SE2 0 0 0 0\nVERTEX_SE2 1 0 0 0\n")
    arguments = "evaluate", "few.g2o", "--graph", "ring.g2o", "--certify"
    assert dq_sync(*arguments, "--json").report["certificate"]["cost"] is None
    assert "no pose for 22 of the frames, such as '2'" in dq_sync(*arguments).out


def test_a_solve_keeps_the_better_poses_and_reports_the_gap(dq_sync, tmp_path):
    graph = noisy_laps(np.random.default_rng([0, 0]), 3, planar=True)[0]
    lines = edge_lines(graph.source, graph.target, to_planar(graph.edges), "100 0 0 100 0 4")
    (tmp_path / "noisy.g2o").write_text("".join(lines))
    report = dq_sync("solve", "noisy.g2o", "--no-robust", "--certify", "--json").report
    found = report["certificate"]
    assert report["cost_after"] < 0.9 * found["improved_from"]
    assert not found["certified"] and "not tight" in found["reason"] and 0 < found["gap"] < 0.05
