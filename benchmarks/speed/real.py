"""The public graphs: online against iSAM2, and in batch against GTSAM and g2o."""

from __future__ import annotations

import time
from collections.abc import Iterator
from functools import partial
from operator import itemgetter
from pathlib import Path
from statistics import geometric_mean
from typing import Any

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


def _with_means(heading: list[str], rows: Iterator[list[Any]]) -> Iterator[list[str]]:
    """A table whose ratios are its only floats, and a last row of their geometric means."""
    yield heading
    counted = []
    for row in rows:
        counted += [row] if row[0] in MEAN_OVER else []
        yield [cell if isinstance(cell, str) else f"{cell:.1f}" for cell in row]
    if len(counted) == len(MEAN_OVER):
        columns = list(zip(*counted, strict=True))[1:]
        means = [f"{geometric_mean(c):.1f}" if isinstance(c[0], float) else "" for c in columns]
        yield ["Geometric mean of the first four", *means]


def _online_row(path: Path, repeats: int) -> list[Any]:
    graph = load(path)
    closing = np.array([len(rows) > 1 for rows in graph.steps()])
    quick, total = min((stream(graph, False) for _ in range(repeats)), key=itemgetter(1))
    totals: list[Any] = [f"{total:.2f}", "throws", ""]
    tails: list[Any] = [_milliseconds(quick[closing]), "", ""]
    if first := peers.isam2(graph):
        again = (peers.isam2(graph) or first for _ in range(repeats - 1))
        seconds = min((run[0] for run in (first, *again)), key=np.sum)
        theirs, ours = np.quantile([seconds[closing], quick[closing]], 0.99, axis=1)
        totals[1:] = f"{seconds.sum():.2f}", seconds.sum() / total
        tails[1:] = _milliseconds(seconds[closing]), theirs / ours
    checks = f"{worst_excess(graph):.3f}", f"{stream(graph, True)[1]:.2f}"
    return [path.stem, *totals, *tails, *checks]


def online(paths: list[Path], repeats: int) -> Iterator[list[str]]:
    heading = ["Graph", "Total, s", "iSAM2", "Ratio", "Closure step, median / p99, ms", "iSAM2"]
    heading += ["p99 ratio", "Worst chi2 / optimum", "With rejection, s"]
    return _with_means(heading, (_online_row(path, repeats) for path in paths))


def _ours(graph: Graph, robust: bool) -> tuple[float, Floats]:
    start = time.perf_counter()
    sync = graph.solved(robust)
    return time.perf_counter() - start, poses_of(sync)


def _batch_row(path: Path, repeats: int) -> list[Any]:
    graph, cells = load(path), []
    methods = partial(_ours, robust=False), peers.gtsam_batch, peers.g2o_batch
    runs = [min((method(graph) for _ in range(repeats)), key=itemgetter(0)) for method in methods]
    for seconds, poses in runs:
        cells += [f"{seconds:.3f}", f"{graph.chi2(poses):.6g}", seconds / runs[0][0]]
    del cells[2]  # our ratio to ourselves
    return [path.stem, *cells, f"{_ours(graph, True)[0]:.2f}"]


def batch(paths: list[Path], repeats: int) -> Iterator[list[str]]:
    heading = ["Graph", "Ours, s", "chi2", "GTSAM, s", "chi2", "Ratio", "g2o, s", "chi2", "Ratio"]
    return _with_means([*heading, "With rejection, s"], (_batch_row(p, repeats) for p in paths))
