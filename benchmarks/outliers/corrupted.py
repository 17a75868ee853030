"""The public graphs, clean and with false closures added."""

from __future__ import annotations

import multiprocessing
import time
from collections.abc import Iterator

import numpy as np

from benchmarks.outliers.corruption import Case, corrupt
from benchmarks.pose_graphs import DATA, Graph, load, poses_of
from dq_sync_ros import Synchronizer
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.tools import metrics

TARGETS = [
    *(Case(name, share) for name in ("intel", "kitti_00", "manhattan") for share in (0.1, 0.5)),
    Case("sphere2500", 0.1),
    Case("kitti_00", 0.3, 10),
]
HARD = [
    Case("intel", 0.3, 10),
    *(Case(name, share) for name in ("intel", "kitti_00") for share in (0.8, 0.9)),
    Case("parking-garage", 0.1),
    Case("parking-garage", 0.5),
]


def rms(poses: Floats, reference: Floats) -> float:
    """The RMS distance between two solutions, after the best rigid fit."""
    return float(np.sqrt(np.mean(metrics.position_errors(poses[:, :3], reference[:, :3]) ** 2)))


def streamed(graph: Graph) -> Synchronizer:
    """Pose by pose, refined when that is due, and once at the end, as the node does when idle."""
    sync, arguments = Synchronizer(), graph.arguments()
    for rows in graph.steps():
        for row in rows:
            sync.add_edge(*arguments[row])
        sync.update()
        if sync.needs_refinement:
            sync.refine()
    sync.refine()
    return sync


def _gnc(graph: Graph, patience: float) -> tuple[float, Floats] | None:
    """In a process of its own, which is ended if it takes too long."""
    from benchmarks.peers import gnc  # the tests use this module without the peers

    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(gnc, (graph.select(np.flatnonzero(graph.odometry)[:1]),))  # its imports
        try:
            return pool.apply_async(gnc, (graph,)).get(patience + 1)  # a second for the factors
        except multiprocessing.TimeoutError:
            return None


def cases(
    chosen: list[Case], seeds: int, online_seeds: int, patience: float
) -> Iterator[list[str]]:
    yield [
        *("Case", "Batch, worst m", "Seeds within 0.15 m", "Online, worst m", "Batch, s"),
        *("GNC, m", "GNC, s", "GNC / ours"),
    ]
    for case in chosen:
        clean = load(DATA / "graphs" / f"{case.graph}.g2o")
        optimum = poses_of(clean.solved(robust=False))
        graphs = [corrupt(clean, optimum, case, seed) for seed in range(seeds)]
        errors, seconds = [], []
        for graph in graphs:
            start = time.perf_counter()
            sync = graph.solved(robust=True)
            seconds.append(time.perf_counter() - start)
            errors.append(rms(poses_of(sync), optimum))
        online = [rms(poses_of(streamed(graph)), optimum) for graph in graphs[:online_seeds]]
        theirs = ["", "", ""]
        if patience and (found := _gnc(graphs[0], patience)):
            theirs = [
                f"{rms(found[1], optimum):.3f}",
                f"{found[0]:.1f}",
                f"{found[0] / seconds[0]:.0f}",
            ]
        elif patience:
            theirs = ["", f"> {patience:.0f}", f"> {patience / seconds[0]:.0f}"]
        within = f"{np.count_nonzero(np.array(errors) < 0.15)} of {seeds}"
        worst_online = f"{max(online):.3f}" if online else ""
        yield [str(case), f"{max(errors):.3f}", within, worst_online, f"{seconds[0]:.2f}", *theirs]


def clean_graphs() -> Iterator[list[str]]:
    yield ["Graph", "Moved by, m", "Edges rejected"]
    for path in sorted((DATA / "graphs").glob("*.g2o")):
        graph = load(path)
        plain, robust = graph.solved(robust=False), graph.solved(robust=True)
        moved = rms(poses_of(robust), poses_of(plain))
        yield [path.stem, f"{moved:.3f}", str(robust.summary().rejected)]
