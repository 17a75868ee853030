"""Generated graphs: long trajectories, and the paper's dense random graphs."""

from __future__ import annotations

import multiprocessing
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from timeit import timeit
from typing import Any, TypeVar

import numpy as np

from benchmarks.baselines import eig, spec
from benchmarks.paper.methods import synchronized
from benchmarks.pose_graphs import trajectory
from benchmarks.random_graphs import Noise, random_graph
from benchmarks.report import peak_memory
from benchmarks.speed.online import step
from benchmarks.speed.ratios import runs
from dq_sync_ros import Synchronizer

Result = TypeVar("Result")


def _apart(work: Callable[..., Result], *arguments: Any) -> Result:
    """In a process of its own, so that the peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def _gibibytes() -> str:
    return f"{peak_memory(os.getpid()) / 2**30:.2f}"


def _fit(sync: Synchronizer) -> str:
    summary = sync.summary()
    return f"{summary.cost / (6 * (summary.edges - summary.frames + 1)):.2f}"


def _live(sizes: list[int], robust: bool) -> list[list[str]]:
    graph, sync, table, first = trajectory(sizes[-1]), Synchronizer(robust=robust), [], 1
    steps, information = graph.steps(), graph.information[0]
    for frames in sizes:
        seconds, closing = np.empty(frames - first), np.empty(frames - first, bool)
        for k, rows in enumerate(steps[first - 1 : frames - 1]):
            edges = [
                (str(graph.source[row]), str(graph.target[row]), z[:3], z[3:], information)
                for row, z in zip(rows, graph.edges[rows], strict=True)
            ]
            start = time.perf_counter()
            step(sync, edges, edges[0][1])
            seconds[k], closing[k] = time.perf_counter() - start, len(rows) > 1
        median, tail, longest = 1e3 * np.quantile(seconds[closing], [0.5, 0.99, 1])
        means = (f"{1e6 * each:.0f}" for each in (seconds.mean(), np.median(seconds[~closing])))
        closures = f"{median:.2f} / {tail:.2f} / {longest:.0f}"
        table.append(
            [f"{frames:,}", "on" if robust else "off", *means, closures, _fit(sync), _gibibytes()]
        )
        first = frames
    return table


def live(judged: list[int], unjudged: list[int]) -> Iterator[list[str]]:
    """With and without rejection. Each row covers the poses since the row above."""
    heading = ["Poses", "Rejection", "Mean step, µs", "Odometry step, µs"]
    yield [*heading, "Closure step, median / p99 / longest, ms", "chi2 / expected", "Peak, GiB"]
    yield from _apart(_live, judged, True)
    yield from _apart(_live, unjudged, False)


def _cold(frames: int, repeats: int) -> list[str]:
    graph = trajectory(frames)

    def run() -> tuple[float, str]:
        start = time.perf_counter()
        sync = graph.solved(robust=False)
        return time.perf_counter() - start, _fit(sync)

    seconds, fit = min(runs(run, repeats))
    return [f"{frames:,}", f"{seconds:.3f}", fit, _gibibytes()]


def scaling(sizes: list[int], repeats: int) -> Iterator[list[str]]:
    yield ["Poses", "Cold solve, s", "chi2 / expected", "Peak, GiB"]
    yield from (_apart(_cold, frames, repeats) for frames in sizes)


def dense(sizes: list[int], repeats: int) -> Iterator[list[str]]:
    yield ["n", "Edges", "DQGPM alone, s", "EIG / DQGPM", "SPEC / DQGPM", "Defaults / DQGPM"]
    methods = partial(synchronized, robust=False, refinement=False), eig, spec, synchronized
    for n in sizes:
        problem = random_graph(np.random.default_rng(0), n, 0.1, Noise(0.1, 10))
        timers = (partial(timeit, partial(method, problem), number=1) for method in methods)
        ours, *others = (min(runs(timer, repeats * (10 if n <= 500 else 1))) for timer in timers)
        yield [
            f"{n:,}",
            f"{len(problem.edges):,}",
            f"{ours:.4f}",
            *(f"{t / ours:.1f}" for t in others),
        ]
