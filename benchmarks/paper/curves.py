"""The paper's plots: error against iteration, heavy-tailed noise, and time against n."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from benchmarks.paper import methods, tables
from benchmarks.paper.methods import ERROR_R, ERROR_T, METHODS, SECONDS, measure
from benchmarks.paper.run import Run
from benchmarks.paper.synthetic import problems
from benchmarks.random_graphs import Noise, Problem
from dq_sync_ros import paper
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.tools import metrics, plots

_BASE = Noise(0.1, 10)
_ERRORS = {"error_r": ERROR_R, "error_t": ERROR_T}
_MARKERS = dict(zip(METHODS, "ox^sv", strict=True))
_STEPS = 10
_ROUGH_STEPS = 3  # of Algorithm 1, so that Algorithm 2 has an error to contract
_PATIENCE = 4.0  # seconds; a method that takes longer is not tried on the next size
_SIZES = (100, 200, 500, 1000, 2000, 5000)


def _decay(problem: Problem, first_stage: int) -> Floats:
    assert problem.truth is not None
    matrix, errors = methods.matrix_of(problem), []
    x = paper.project(paper.power_iteration(matrix, methods.random_start(problem.n), first_stage))
    for _ in range(_STEPS + 1):
        errors.append(metrics.gauge_errors(methods.poses_of(x), problem.truth))
        x = paper.dqgpm(matrix, x, iterations=1)
    return np.array(errors)


def iterations(run: Run) -> None:
    figure = plots.new_figure(10, 3.8)
    panels = figure.subplots(1, 2)
    for index, n in enumerate((100, 200, 400)):
        graphs = list(problems(run.fewer(10), 0.3, _BASE, n))
        for steps, style, start in ((1000, "-", "to the end"), (_ROUGH_STEPS, "--", "cut short")):
            errors = np.mean([_decay(problem, steps) for problem in graphs], axis=0)
            for axes, (name, column) in zip(panels, _ERRORS.items(), strict=True):
                label = f"n = {n}, Algorithm 1 {start}"
                axes.semilogy(errors[:, column], style, color=f"C{index}", label=label)
                axes.set(xlabel="steps of Algorithm 2", ylabel=name)
    panels[1].legend(frameon=False)
    plots.save(figure, run.plots / "paper-iterations.png")


def heavy_tails(run: Run) -> None:
    sweeps = {
        "share of edges at 0.4, 40°": {k / 10: (k / 10, Noise(0.4, 40)) for k in range(6)},
        "degrees, on a fifth of the edges": {
            d: (0.2, Noise(d / 100, d)) for d in range(20, 101, 20)
        },
    }
    figure = plots.new_figure(14, 7)
    for row, (label, sweep) in zip(figure.subplots(2, 4), sweeps.items(), strict=True):
        for p, panels in ((0.05, row[:2]), (0.3, row[2:])):
            cells = [measure(problems(run.fewer(5), p, _BASE, outliers=o)) for o in sweep.values()]
            for axes, (name, column) in zip(panels, _ERRORS.items(), strict=True):
                for method, marker in _MARKERS.items():
                    means = [cell[method][:, column].mean() for cell in cells]
                    axes.plot(list(sweep), means, marker=marker, fillstyle="none", label=method)
                axes.set(xlabel=label, title=f"{name}, p = {p}", ylim=(0, None))
            tables.show(f"{label}, p = {p}", list(map(str, sweep)), tables.mean_errors(cells))
    figure.axes[0].legend(frameon=False)
    plots.save(figure, run.plots / "paper-heavy-tails.png")


def _seconds(run: Run, sizes: list[int]) -> dict[str, Floats]:
    """Median CPU times, or NaN from the size on at which a method would take minutes."""
    seconds, running = {name: np.full(len(sizes), np.nan) for name in METHODS}, dict(METHODS)
    for column, n in enumerate(sizes):
        few = replace(run, trials=min(run.trials, max(1, 1000 // n)))
        for name, found in measure(problems(few, 0.1, _BASE, n), running).items():
            seconds[name][column] = np.median(found[:, SECONDS])
            if seconds[name][column] > _PATIENCE:
                del running[name]
    return seconds


def scaling(run: Run) -> None:
    sizes = [n for n in _SIZES if n <= run.largest]
    seconds, figure = _seconds(run, sizes), plots.new_figure(6.5, 4.2)
    axes = figure.subplots()
    for method, marker in _MARKERS.items():
        ratios = seconds[method] / seconds["EIG"][0]
        axes.loglog(sizes, ratios, marker=marker, fillstyle="none", label=method)
    axes.set(xlabel="n", ylabel=f"CPU time over EIG's at n = {sizes[0]}")
    axes.legend(frameon=False)
    plots.save(figure, run.plots / "paper-time.png")
    rows = {
        name: ["not run" if np.isnan(ratio) else f"{ratio:.1f}" for ratio in row / seconds["EIG"]]
        for name, row in seconds.items()
        if name != "EIG"
    }
    tables.show("Time over EIG's", [f"n = {n:,}" for n in sizes], rows)
