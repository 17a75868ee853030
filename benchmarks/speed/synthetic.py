"""Generated graphs: long trajectories, and the paper's dense random graphs."""

from __future__ import annotations

import multiprocessing
import os
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from timeit import repeat

import numpy as np

from benchmarks.baselines import eig, spec
from benchmarks.paper.methods import synchronized
from benchmarks.pose_graphs import trajectory
from benchmarks.random_graphs import Noise, random_graph
from benchmarks.report import peak_memory

_ODOMETRY_EDGES = 2000


def _one_size(frames: int, repeats: int) -> tuple[float, float, float, float]:
    """Seconds and GiB of a cold solve, its chi2 over what is to be expected, and an edge's time."""
    graph = trajectory(frames)
    seconds = min(repeat(lambda: graph.solved(False), number=1, repeat=repeats))
    sync = graph.solved(False)
    peak = peak_memory(os.getpid()) / 2**30
    fit = sync.summary().cost / (6 * (len(graph.edges) - frames + 1))
    xyz, xyzw, times = graph.edges[0, :3], graph.edges[0, 3:], []
    for k in range(frames, frames + _ODOMETRY_EDGES):
        start = time.perf_counter()
        sync.add_edge(str(k - 1), str(k), xyz, xyzw, graph.information[0])
        sync.update()
        sync.pose(str(k))
        times.append(time.perf_counter() - start)
    return seconds, peak, fit, float(np.median(times))


def scaling(sizes: list[int], repeats: int) -> Iterator[list[str]]:
    yield [
        "Poses",
        "Cold solve, s",
        "Over the row above",
        "Peak memory, GiB",
        "chi2 / expected",
        "Odometry step, µs",
    ]
    last = None
    for frames in sizes:
        # A process for each size, so that the peak memory is its own.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, peak, fit, step = pool.submit(
                _one_size, frames, repeats if frames < 10**6 else 1
            ).result()
        growth, last = f"{seconds / last:.1f}" if last else "", seconds
        yield [
            f"{frames:,}",
            f"{seconds:.3f}",
            growth,
            f"{peak:.2f}",
            f"{fit:.2f}",
            f"{1e6 * step:.0f}",
        ]


def dense(sizes: list[int], repeats: int) -> Iterator[list[str]]:
    yield ["n", "Edges", "DQGPM alone, s", "EIG / DQGPM", "SPEC / DQGPM", "Defaults / DQGPM"]
    methods = partial(synchronized, robust=False, refinement=False), eig, spec, synchronized
    for n in sizes:
        problem = random_graph(np.random.default_rng(0), n, 0.1, Noise(0.1, 10))
        runs = repeats * (10 if n <= 500 else 1)
        ours, *others = (min(repeat(partial(m, problem), number=1, repeat=runs)) for m in methods)
        yield [
            f"{n:,}",
            f"{len(problem.edges):,}",
            f"{ours:.4f}",
            *(f"{t / ours:.1f}" for t in others),
        ]
