"""The tables of docs/certificate.md: the public graphs, GTSAM's staircase, and heavy noise."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import numpy as np

from benchmarks import baselines
from benchmarks.paper.run import Run
from benchmarks.pose_graphs import Graph, load, poses_of
from benchmarks.report import print_table
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.core.certificate import terms
from dq_sync_ros.core.certificate.staircase import nearest_rotations

T = TypeVar("T")

_FOR_GTSAM = "tinyGrid3D", "sphere2500", "intel", "MIT", "manhattan"
_PUBLIC = *_FOR_GTSAM, "kitti_00", "parking-garage", "cubicle"
_NOISY_GRAPHS = 10  # of each shape
_SIGMAS = np.repeat([0.1, 0.5], 3)


def _timed(work: Callable[[], T], repeats: int = 3) -> tuple[float, T]:
    """The least CPU time of a few runs, and the result."""
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        seconds.append(time.process_time() - start)
    return min(seconds), result


def _cold_start(graph: Graph) -> Any:
    columns = graph.source, graph.target, graph.edges, graph.information
    return baselines.chordal_start(graph.frames, *columns, 2 if graph.planar else 3)


def _cold(graph: Graph) -> float:
    return baselines.se_sync(*_cold_start(graph)).minima[0].cost


def public_graphs(run: Run) -> None:
    def rows() -> Iterator[list[str]]:
        times = "`solve()`, s", "`certify()` over it", "SDR from cold, over it"
        yield ["Graph", "Certified", "Cost", "Lower bound", *times]
        for name in _PUBLIC:
            graph = load(run.data / "graphs" / f"{name}.g2o")
            solving, sync = _timed(partial(graph.solved, robust=False))
            certifying, found = _timed(sync.certify)
            cold, cost = _timed(partial(_cold, graph), 1)
            yield [
                name,
                "yes" if found.certified else "no",
                *(f"{value:.6g}" for value in (found.cost, found.lower_bound)),
                f"{solving:.3f}",
                f"{certifying / solving:.1f}",
                f"{cold / solving:.1f}" + ("" if cost < 1.0001 * found.cost else f" ({cost:.6g})"),
            ]

    print_table(rows())


def against_gtsam(run: Run) -> None:
    def rows() -> Iterator[list[str]]:
        yield ["Graph", "SDR from cold, s", "Cost", "GTSAM, s", "Cost", "Certified", "Ratio"]
        for name in _FOR_GTSAM:
            graph = load(run.data / "graphs" / f"{name}.g2o")
            ours, cost = _timed(partial(_cold, graph))
            relaxation, start = _cold_start(graph)
            theirs, result = _timed(_gtsam_staircase(graph, start.rows).optimize, 1)
            rounded = result.roundedValues()
            axes = np.array([rounded.atMatrix(frame) for frame in range(graph.frames)])
            axes[:, :, 0] *= np.sign(np.linalg.det(axes).sum())
            reached = relaxation.at(nearest_rotations(axes), start.rows[:, -1])
            yield [
                name,
                *(f"{ours:.3f}", f"{cost:.6g}"),
                *(f"{theirs:.3f}", f"{reached.cost:.6g}"),
                "yes" if result.certified else "no",
                f"{theirs / ours:.0f}",
            ]

    print_table(rows())


def _gtsam_staircase(graph: Graph, start: Floats) -> Any:
    """GTSAM's certifiable solver on the same cost, with the settings of its own example."""
    import gtsam

    d, n = start.shape[2], graph.frames
    turning, shifting = (
        getattr(gtsam, f"{name}{d}")
        for name in ("FrobeniusBetweenFactorRot", "RelativeTranslationFactor")
    )
    factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    columns = graph.source, graph.target, terms.rows_of(graph.edges, d)
    for i, j, z, kappa, tau in zip(*columns, *terms.weights(graph.information, d), strict=True):
        turn = gtsam.Rot2.atan2(z[0, 1], z[0, 0]) if d == 2 else gtsam.Rot3(z[:d].T)
        factors.add(turning(i, j, turn, gtsam.noiseModel.Isotropic.Precision(2 * d - 3, kappa)))
        factors.add(shifting(i, n + i, n + j, z[d], tau))
    for frame, rows in enumerate(start):
        values.insert(frame, rows[:d])
        values.insert(n + frame, rows[d:])
    parameters = gtsam.RiemannianStaircaseParams()
    inner = parameters.getAlmParams()
    parameters.pMin, inner.maxIterations, inner.absoluteViolationTolerance = d, 50, 1e-8
    parameters.setAlmParams(inner)
    return gtsam.RiemannianStaircaseOptimizer(factors, values, parameters)


def noisy_laps(
    rng: np.random.Generator, every: int, planar: bool, n: int = 200
) -> tuple[Graph, Floats]:
    """Laps of 20 poses, with a closure to the lap before at `every` pose; and the truth."""
    step = np.array([1, 0, 0 if planar else 0.05, 0, 0, np.pi / 10])
    truth, closing = se3.exp(np.arange(n)[:, None] * step), np.arange(20, n, every)
    source, target = np.r_[np.arange(n - 1), closing - 20], np.r_[np.arange(1, n), closing]
    noise = rng.normal(size=(len(source), 6)) * _SIGMAS * ([1, 1, 0, 0, 0, 1] if planar else 1)
    edges = se3.compose(se3.between(truth[source], truth[target]), se3.exp(noise))
    information = np.broadcast_to(np.diag(_SIGMAS**-2), (len(source), 6, 6))
    return Graph(source, target, edges, information, planar), truth


def heavy_noise(run: Run) -> None:
    from benchmarks import peers

    shapes = {
        "3D, every pose": (1, False),
        "3D, every third": (3, False),
        "2D, every third": (3, True),
    }
    rows = [["Closures", "Certified", "Largest gap", "Over 1 % above GTSAM", "Worst", "Best"]]
    for name, shape in shapes.items():
        found, ratios = [], []
        for trial in range(min(run.trials, _NOISY_GRAPHS)):
            graph, truth = noisy_laps(run.rng(trial), *shape)
            sync, goal = graph.solved(robust=False), graph.chi2(peers.gtsam_from(graph, truth))
            before = graph.chi2(poses_of(sync))
            found.append(sync.certify(improve=True))
            ratios.append([before / goal, graph.chi2(poses_of(sync)) / goal])
        rows.append(
            [
                name,
                f"{sum(each.certified for each in found)} of {len(found)}",
                f"{100 * max(each.gap for each in found):.2g} %",
                "{} → {}".format(*(np.array(ratios) > 1.01).sum(axis=0)),
                "{:.3f} → {:.3f}".format(*np.max(ratios, axis=0)),
                "{:.3f} → {:.3f}".format(*np.min(ratios, axis=0)),
            ]
        )
    print_table(rows)
