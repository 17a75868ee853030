"""The public graphs: online against iSAM2, and in batch against GTSAM and g2o."""

from __future__ import annotations

import time
from collections.abc import Iterator
from pathlib import Path
from statistics import geometric_mean

import numpy as np

from benchmarks import peers
from benchmarks.pose_graphs import Graph, load, poses_of
from dq_sync_ros import Synchronizer
from dq_sync_ros.core.arrays import Floats

MEAN_OVER = ("sphere2500", "parking-garage", "intel", "kitti_00")
_CHECKS = 25  # steps at which chi2 is compared with the optimum so far


def stream(graph: Graph, robust: bool) -> tuple[Floats, float]:
    """Each step's seconds to the quick answer, and the total with refinement."""
    sync, arguments, quick = Synchronizer(robust=robust), graph.arguments(), []
    steps = [[arguments[row] for row in rows] for rows in graph.steps()]
    begin = time.perf_counter()
    for number, edges in enumerate(steps, 1):
        start = time.perf_counter()
        for edge in edges:
            sync.add_edge(*edge)
        sync.update()
        sync.pose(str(number))
        quick.append(time.perf_counter() - start)
        if sync.needs_refinement:
            sync.refine()
    return np.array(quick), time.perf_counter() - begin


def worst_excess(graph: Graph) -> float:
    """The largest ratio of chi2 to the optimum so far.

    It is taken just before each refinement, where it peaks, and at steps spread over the run.
    """
    sync, arguments, steps = Synchronizer(robust=False), graph.arguments(), graph.steps()
    costs, checked = [], set(range(len(steps) - 1, 0, -(len(steps) // _CHECKS + 1)))
    for number, rows in enumerate(steps):
        for row in rows:
            sync.add_edge(*arguments[row])
        sync.update()
        if sync.needs_refinement:
            sync.refine()
            checked.add(max(number - 1, 0))
        costs.append(sync.summary().cost)
    optima = (graph.select(np.concatenate(steps[: k + 1])).solved(False) for k in checked)
    ratios = zip(checked, (best.summary().cost for best in optima), strict=True)
    return max(costs[k] / best for k, best in ratios if best > 1e-6)


def _milliseconds(seconds: Floats) -> str:
    return f"{1e3 * np.median(seconds):.2f} / {1e3 * np.quantile(seconds, 0.99):.2f}"


def online(paths: list[Path], repeats: int) -> Iterator[list[str]]:
    yield [
        *("Graph", "Total, s", "iSAM2", "Ratio", "Closure step, median / p99, ms", "iSAM2"),
        *("p99 ratio", "Worst chi2 / optimum", "With rejection, s"),
    ]
    ratios = {}
    for path in paths:
        graph = load(path)
        closing = np.array([len(rows) > 1 for rows in graph.steps()])
        quick, total = min((stream(graph, False) for _ in range(repeats)), key=lambda run: run[1])
        theirs = ["throws", "", "", ""]
        if first := peers.isam2(graph):
            again = (peers.isam2(graph) or first for _ in range(repeats - 1))
            seconds = min((run[0] for run in (first, *again)), key=np.sum)
            tails = np.quantile([seconds[closing], quick[closing]], 0.99, axis=1)
            ratios[path.stem] = speed, tail = seconds.sum() / total, tails[0] / tails[1]
            theirs = [
                f"{seconds.sum():.2f}",
                f"{speed:.1f}",
                _milliseconds(seconds[closing]),
                f"{tail:.1f}",
            ]
        checks = f"{worst_excess(graph):.3f}", f"{stream(graph, True)[1]:.2f}"
        yield [
            path.stem,
            f"{total:.2f}",
            *theirs[:2],
            _milliseconds(quick[closing]),
            *theirs[2:],
            *checks,
        ]
    if set(MEAN_OVER) <= set(ratios):
        speed, tail = (geometric_mean(ratios[name][k] for name in MEAN_OVER) for k in (0, 1))
        yield [
            "Geometric mean of the first four",
            "",
            "",
            f"{speed:.1f}",
            "",
            "",
            f"{tail:.1f}",
            "",
            "",
        ]


def _ours(graph: Graph, robust: bool) -> tuple[float, Floats]:
    start = time.perf_counter()
    sync = graph.solved(robust)
    return time.perf_counter() - start, poses_of(sync)


def batch(paths: list[Path], repeats: int) -> Iterator[list[str]]:
    yield [
        "Graph",
        "Ours, s",
        "chi2",
        "GTSAM, s",
        "chi2",
        "Ratio",
        "g2o, s",
        "chi2",
        "Ratio",
        "With rejection, s",
    ]
    ratios = {}
    for path in paths:
        graph, cells, seconds = load(path), [path.stem], []
        for method in (lambda g: _ours(g, False), peers.gtsam_batch, peers.g2o_batch):
            took, poses = min((method(graph) for _ in range(repeats)), key=lambda run: run[0])
            seconds.append(took)
            cells += [f"{took:.3f}", f"{graph.chi2(poses):.6g}", f"{took / seconds[0]:.1f}"]
        del cells[3]  # our ratio to ourselves
        ratios[path.stem] = np.array(seconds[1:]) / seconds[0]
        yield [*cells, f"{_ours(graph, True)[0]:.2f}"]
    if set(MEAN_OVER) <= set(ratios):
        means = (f"{geometric_mean(ratios[name][k] for name in MEAN_OVER):.1f}" for k in (0, 1))
        yield [
            "Geometric mean of the first four",
            "",
            "",
            *(cell for mean in means for cell in ("", "", mean)),
            "",
        ]
