"""The tables of random graphs, and what explains their differences from the paper's."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.paper import published, tables
from benchmarks.paper.methods import TABULATED, measure, printed
from benchmarks.paper.run import Run
from benchmarks.random_graphs import Noise, Problem, random_graph
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.tools import metrics

N = 100
_COLUMNS = [f"{noise.translation:.2f}, {noise.degrees}°" for noise in published.LEVELS]


def problems(run: Run, p: float, noise: Noise, n: int = N, **options: Any) -> Iterator[Problem]:
    for trial in range(run.trials):
        yield random_graph(run.rng(trial), n, p, noise, **options)


def errors_and_times(run: Run) -> None:
    for p, errors in published.SYNTHETIC.items():
        cells = [measure(problems(run, p, noise), TABULATED) for noise in published.LEVELS]
        tables.show(f"p = {p}", _COLUMNS, tables.paper_errors(errors) | tables.mean_errors(cells))
        times = tables.times_over_eig(published.SYNTHETIC_SECONDS[p], cells)
        tables.show(f"Time over EIG's, p = {p}", _COLUMNS, times)


def gaps(run: Run) -> None:
    _alignment(run)
    _disconnection(run)


def _alignment(run: Run) -> None:
    """One estimate, measured in several ways."""
    away = np.r_[10.0, 0, 0, se3.IDENTITY[3:]]
    ways = {
        "Estimate aligned to truth": lambda poses, truth: (poses, truth),
        "Truth aligned to estimate": lambda poses, truth: (truth, poses),
        "The same, its origin moved by 10": lambda poses, truth: (truth, se3.compose(away, poses)),
    }
    rows = {"*Paper: DQGPM*": [f"{t:.3f}" for _, t in published.SYNTHETIC[0.3]["DQGPM"]]}
    for noise in published.LEVELS:
        solved = [(printed(problem), problem.truth) for problem in problems(run, 0.3, noise)]
        for name, way in ways.items():
            errors = [metrics.gauge_errors(*way(*both))[1] for both in solved]
            rows.setdefault(name, []).append(f"{np.mean(errors):.3f} ± {np.std(errors):.3f}")
    tables.show("error_t, p = 0.3", _COLUMNS, rows)


def _disconnection(run: Run) -> None:
    method = {"Printed algorithm, any graph": printed}
    cells = [measure(problems(run, 0.05, k, connected=False), method) for k in published.LEVELS]
    theirs = tables.paper_errors({"DQGPM": published.SYNTHETIC[0.05]["DQGPM"]})
    tables.show("p = 0.05", _COLUMNS, theirs | tables.mean_errors(cells))
