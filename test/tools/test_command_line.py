"""`dq_sync solve` and `dq_sync evaluate` on small graphs of our own."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dq_sync_ros import Finding, Synchronizer, io
from dq_sync_ros.core.algebra import se3

A, B = ord("a") << 56, ord("b") << 56
FALSE = (A + 1, B + 4, 9, -7, 2)


@pytest.fixture(autouse=True)
def graphs(dq_sync):
    """Two robots drive side by side, 2 m apart. Line 14 is false."""
    rows = [(key + k, key + k + 1, 1, 0, 0) for key in (A, B) for k in range(5)]
    rows += [*((A + k, B + k, 0, 2, 0) for k in (0, 2, 5)), FALSE]
    lines = (f"EDGE_SE2 {' '.join(map(str, row))} 900 0 0 900 0 900\n" for row in rows)
    Path("fleet.g2o").write_text("".join(lines))
    Path("loop.g2o").write_text("EDGE_SE2 0 1 1 0 0\nEDGE_SE2 2 1 -1 0 0\nEDGE_SE2 0 2 2.3 0 0\n")


def test_the_report_gives_each_edges_verdict_residual_and_line(dq_sync):
    report = dq_sync("solve", "fleet.g2o", "--json").report
    assert (report["frames"], report["components"], report["rejected"]) == (12, 1, 1)
    *true, false = report["measurements"]
    assert {edge["verdict"] for edge in true} == {"accepted"}
    assert max(edge["chi2"] for edge in true) < 1e-9 < 1e4 < false["chi2"]
    assert [false[key] for key in ("source", "target", "verdict")] == ["a/1", "b/4", "rejected"]
    assert (false["file"], false["line"]) == ("fleet.g2o", 14)
    assert report["mended"] == {}


def test_the_summary_names_what_was_rejected(dq_sync):
    status, out, err = dq_sync("solve", "fleet.g2o", "-o", "out.g2o")
    assert (status, err) == (0, "")
    assert "12 frames, 14 edges, 2D" in out
    assert "a/1 -> b/4" in out and "fleet.g2o:14" in out
    assert f"VERTEX_SE2 {B + 5} " in Path("out.g2o").read_text()


def test_cost_before_is_that_of_the_vertices_or_of_dead_reckoning(dq_sync):
    first = dq_sync("solve", "loop.g2o", "-o", "out.g2o", "--json").report
    assert [first["cost_before"], first["cost_after"]] == pytest.approx([0.09, 0.03])
    again = dq_sync("solve", "out.g2o", "--json").report
    assert (first["start"], again["start"]) == ("dead reckoning", "vertices")
    assert again["cost_before"] == pytest.approx(0.03)


def test_solver_flags(dq_sync):
    def solve(*flags):
        return dq_sync("solve", "fleet.g2o", "--json", *flags).report

    believed = solve("--no-robust")
    assert believed["rejected"] == solve("--rejection-scale", "1e9")["rejected"] == 0
    assert solve("--no-robust", "--no-refinement")["cost_after"] > 1.01 * believed["cost_after"]
    apart = solve("--merge-votes", "4")
    assert (apart["components"], apart["waiting"]) == (2, 4)
    assert "2 components" in apart["warnings"][0]
    assert not any(edge["trusted"] for edge in solve("--no-trust-odometry")["measurements"])


def test_planar_flattens_a_3d_graph(dq_sync):
    Path("in.graph").write_text("EDGE3 0 1 1 2 3 0 0 0.5\n")
    dq_sync("solve", "in.graph", "--planar", "-o", "out.g2o")
    tag, *values = Path("out.g2o").read_text().splitlines()[1].split()
    assert (tag, list(map(float, values))) == ("VERTEX_SE2", pytest.approx([1, 1, 2, 0.5]))


def test_fix_is_kept(dq_sync):
    Path("in.g2o").write_text("VERTEX_SE2 1 5 6 0\nFIX 1\nEDGE_SE2 0 1 1 0 0\n")
    dq_sync("solve", "in.g2o", "-o", "out.g2o")
    assert_allclose(io.read_poses("out.g2o").xyz, [[4, 6, 0], [5, 6, 0]], atol=1e-9)
    graph = io.read_graph("out.g2o")
    assert (graph.fixed, len(graph.priors)) == (["1"], 1)


def test_keep_frame_leaves_each_component_on_its_first_vertex(dq_sync):
    Path("in.g2o").write_text(
        f"VERTEX_SE2 0 5 6 {np.pi / 2}\nVERTEX_SE2 7 -3 0 0\nEDGE_SE2 0 1 1 0 0\n"
        "EDGE_SE2 7 8 2 0 0\nEDGE_SE2_XY 1 20 1 1\n"
    )
    dq_sync("solve", "in.g2o", "-o", "moved.g2o")
    assert_allclose(io.read_poses("moved.g2o").xyz[:, 0], [0, 1, 0, 2], atol=1e-9)
    dq_sync("solve", "in.g2o", "-o", "kept.g2o", "--keep-frame")
    kept = io.read_poses("kept.g2o")
    assert_allclose(kept.xyz[:, :2], [[5, 6], [5, 7], [-3, 0], [-1, 0]], atol=1e-9)
    assert_allclose(kept.points["l20"], [4, 8, 0], atol=1e-9)
    assert "no effect" in dq_sync("solve", "loop.g2o", "--keep-frame").err


def test_keep_frame_does_not_overrule_a_prior(dq_sync):
    Path("in.g2o").write_text("VERTEX_SE2 0 5 6 0\nEDGE_SE2 0 1 1 0 0\nEDGE_PRIOR_SE2 1 9 0 0\n")
    dq_sync("solve", "in.g2o", "-o", "out.g2o", "--keep-frame")
    assert_allclose(io.read_poses("out.g2o").xyz[:, :2], [[8, 0], [9, 0]], atol=1e-6)


@pytest.mark.parametrize(("count", "most"), [(3, False), (4, True)])
def test_the_summary_says_when_most_measurements_were_skipped(dq_sync, count, most):
    others = "VERTEX_CAM 9 0 0\n" * 9 + "EDGE_BEARING_SE2_XY 0 9 0.5 100\n" * count
    Path("in.g2o").write_text(Path("loop.g2o").read_text() + others)
    out = dq_sync("solve", "in.g2o").out
    assert f"{count} of {count + 3} measurements" in out
    assert ("the result rests on the other 3 alone" in out) == most
    assert dq_sync("solve", "in.g2o", "--json").report["skipped"] == count


def test_points_count_in_the_costs_and_are_no_part_of_a_trajectory(dq_sync):
    Path("in.g2o").write_text("EDGE_SE2 0 2 1 0 0\nEDGE_SE2_XY 0 1 3 0\nEDGE_SE2_XY 2 1 1.7 0\n")
    report = dq_sync("solve", "in.g2o", "-o", "out.g2o", "-o", "out.tum", "--json").report
    assert (report["frames"], report["points"], report["mended"]) == (3, 1, {})
    assert [report["cost_before"], report["cost_after"]] == pytest.approx([0.09, 0.03])
    assert_allclose(np.loadtxt("out.tum")[:, :2], [[0, 0], [2, 1.1]], atol=1e-6)
    assert dq_sync("solve", "out.g2o", "--json").report["cost_before"] == pytest.approx(0.03)
    Path("truth.g2o").write_text("VERTEX_SE2 0 1 0 0\nVERTEX_SE2 2 2.1 0 0\nVERTEX_XY 1 4.4 0\n")
    found = dq_sync("evaluate", "out.g2o", "--truth", "truth.g2o", "--graph", "in.g2o", "--json")
    assert found.report["truth"]["point_rms"] == pytest.approx(0.5)
    assert found.report["graph"]["sighting_mean"] == pytest.approx(0.1)


@pytest.mark.parametrize("name", ["o.g2o", "o.tum", "o.kitti", "o.log", "o.JSON"])
def test_every_output_holds_the_poses(dq_sync, name):
    assert dq_sync("solve", "loop.g2o", "-o", name).status == 0
    assert_allclose(io.read_poses(name).xyz[:, 0], [0, 1.1, 2.2], atol=1e-6)


def test_a_trajectory_for_each_robot(dq_sync):
    report = dq_sync("solve", "fleet.g2o", "-o", "{robot}.txt", "--format", "tum", "--json").report
    assert report["written"] == ["a.txt", "b.txt"]
    assert_allclose(np.loadtxt("b.txt")[:, :3], [[k, k, 2] for k in range(6)], atol=1e-6)


def test_the_plot_shows_both_robots_and_the_rejected_closure(dq_sync):
    image = pytest.importorskip("matplotlib.image")

    def shows(*flags):
        assert dq_sync("solve", "fleet.g2o", "--plot", "out.png", *flags).status == 0
        pixels = image.imread("out.png")[..., :3] * 255
        red = (pixels[..., 0] - pixels[..., 1:].max(axis=-1) > 60) & (pixels[..., 2] > 30)
        red &= np.abs(pixels[..., 1] - pixels[..., 2]) < 8
        robots = ([0, 114, 178], [230, 159, 0])
        return [bool((np.abs(pixels - c).max(axis=-1) < 9).any()) for c in robots] + [red.any()]

    assert shows() == [True, True, True]
    assert shows("--no-robust") == [True, True, False]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("solve absent.g2o -o out.g2o", "cannot read absent.g2o"),
        ("solve loop.g2o -o no/out.g2o", "there is no folder no"),
        ("solve loop.g2o -o loop.g2o", "is an input too"),
        ("solve loop.g2o -o out.txt", "give --format"),
        ("solve loop.g2o --merge-votes 0", "'0' is not a whole number from 1"),
        ("evaluate loop.g2o", "states no poses"),
        ("register one.ply", "at least two scans"),
    ],
)
def test_errors_name_their_cause_and_write_nothing(dq_sync, arguments, cause):
    status, out, err = dq_sync(*arguments.split())
    assert (status > 0, out) == (True, "")
    assert cause in err
    assert sorted(os.listdir()) == ["fleet.g2o", "loop.g2o"]


@pytest.mark.parametrize(
    ("module", "arguments", "extra"),
    [
        ("matplotlib.figure", "solve loop.g2o --plot out.png", "[plots]"),
        ("small_gicp", "register a.ply b.ply", "[scans]"),
    ],
)
def test_a_missing_extra_is_named(dq_sync, monkeypatch, module, arguments, extra):
    monkeypatch.setitem(sys.modules, module, None)
    status, _, err = dq_sync(*arguments.split())
    assert status == 1
    assert extra in err


def test_the_module_runs_and_reads_a_pipe():
    command = [sys.executable, "-m", "dq_sync_ros", "solve", "/dev/stdin"]
    text = Path("loop.g2o").read_text()
    assert "-> 0.03" in subprocess.run(command, input=text, capture_output=True, text=True).stdout


def test_evaluate_is_blind_to_the_origin_and_to_signs(dq_sync):
    rng = np.random.default_rng(0)
    truth = se3.exp(rng.normal(size=(20, 6)))
    moved = se3.compose(se3.exp([50, 0, 0, 1, 2, 0]), truth)
    io.write_tum("truth.tum", range(20), truth[:, :3], truth[:, 3:])
    io.write_tum("ours.tum", range(20), moved[:, :3], moved[:, 3:] * rng.choice([-1, 1], (20, 1)))
    found = dq_sync("evaluate", "ours.tum", "--truth", "truth.tum", "--json").report["truth"]
    assert found.pop("poses") == 20
    assert max(found.values()) < 1e-9


def test_evaluate_known_errors(dq_sync):
    Path("truth.g2o").write_text("VERTEX_SE2 0 -1 0 0\nVERTEX_SE2 1 1 0 0\nEDGE_SE2 0 1 2 0 0\n")
    Path("long.g2o").write_text("VERTEX_SE2 0 -1.5 0 0\nVERTEX_SE2 1 1.5 0 0\n")
    Path("bent.g2o").write_text("VERTEX_SE2 0 -1 0 0\nVERTEX_SE2 1 1 0 0.2\n")
    against = "--truth", "truth.g2o", "--graph", "truth.g2o"
    long, bent = (
        dq_sync("evaluate", f, *against, "--json").report for f in ("long.g2o", "bent.g2o")
    )
    assert [long["truth"]["position_rms"], long["truth"]["error_t"]] == pytest.approx([0.5, 0.5])
    assert long["graph"] == pytest.approx({"edges": 1, "error_r": 0, "error_t": 1})
    assert [bent["truth"]["error_r"], bent["graph"]["error_r"]] == pytest.approx([0.2, 0.4])
    assert "0.5 m RMS" in dq_sync("evaluate", "long.g2o", *against).out


def test_a_database_is_solved_and_its_trajectory_has_the_keyframes_times(dq_sync):
    shutil.copy(Path(__file__).parents[1] / "io" / "version-1.db", "recorded")
    report = dq_sync("solve", "recorded", "-o", "{robot}.tum", "--json").report
    assert (report["edges"], report["rejected"], report["components"]) == (9, 1, 3)
    assert np.allclose(np.loadtxt("r1.tum")[4, :4], [104, 10, 24, 0], 0, 1e-6)


def test_a_marker_leaves_the_trajectory_and_its_times_as_they_are(dq_sync):
    noise = "0.01 0 0 0.01 0 0.01"
    Path("in.pyfg").write_text(
        f"VERTEX_SE2 10.5 A0 0 0 0\nVERTEX_SE2 11.5 A1 0 0 0\n"
        f"EDGE_SE2 11.5 A0 A1 1 0 0 {noise}\nEDGE_SE2 11.5 A1 L0 2 2 0 {noise}\n"
    )
    assert dq_sync("solve", "in.pyfg", "-o", "out.tum", "--json").report["frames"] == 3
    assert_allclose(np.loadtxt("out.tum")[:, :2], [[10.5, 0], [11.5, 1]], atol=1e-9)


@pytest.mark.parametrize(
    ("times", "stamps"), [((0, 0, 0), (0, 1, 2)), ((5, 7, 7), (5, 7, 7.000001))]
)
def test_no_two_poses_of_a_trajectory_have_one_stamp(dq_sync, times, stamps):
    lines = [f"VERTEX_SE2 {time} A{k} 0 0 0" for k, time in enumerate(times)]
    lines += [f"EDGE_SE2 0 A{k} A{k + 1} 1 0 0 1 0 0 1 0 1" for k in range(2)]
    Path("in.pyfg").write_text("\n".join(lines))
    dq_sync("solve", "in.pyfg", "-o", "out.tum")
    assert_allclose(np.loadtxt("out.tum")[:, 0], stamps, rtol=1e-12)


def test_each_finding_is_a_line_of_the_summary(dq_sync, monkeypatch):
    finding, summary = Finding("moved", "tag_5", "tag_5 has moved"), Synchronizer.summary
    monkeypatch.setattr(Synchronizer, "summary", lambda s: replace(summary(s), findings=(finding,)))
    assert "\nfinding      tag_5 has moved\n" in dq_sync("solve", "loop.g2o").out
    assert dq_sync("solve", "loop.g2o", "--json").report["findings"] == [finding._asdict()]
