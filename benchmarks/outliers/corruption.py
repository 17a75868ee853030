"""False closures added to a clean graph."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from benchmarks.pose_graphs import Graph
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats


class Case(NamedTuple):
    graph: str
    share: float  # of all closures, that are false
    run: int = 1  # consecutive false closures that agree with each other

    def __str__(self) -> str:
        return f"{self.graph}, {self.share:.0%}" + (f" in runs of {self.run}" * (self.run > 1))


def corrupt(graph: Graph, optimum: Floats, case: Case, seed: int) -> Graph:
    """The graph's edges, and then false ones between random poses.

    Each claims that its poses are within a metre on every axis, at any rotation, and has the
    information of a random true closure. A run goes on along both stretches of the path, exactly
    as the `optimum` would have it, were the run's first edge true.
    """
    rng, closures = np.random.default_rng(seed), np.flatnonzero(~graph.odometry)
    runs = round(len(closures) * case.share / (1 - case.share) / case.run)
    pairs = np.sort(rng.integers(graph.frames - case.run, size=(2 * runs + 20, 2)))
    i, j = pairs[pairs[:, 1] - pairs[:, 0] > case.run][:runs].T[:, :, None]
    if graph.planar:
        turns = se3.exp(rng.uniform(-np.pi, np.pi, (runs, 1)) * [0, 0, 0, 0, 0, 1])[:, 3:]
    else:
        turns = rng.normal(size=(runs, 4))
        turns /= np.linalg.norm(turns, axis=1, keepdims=True)
    first = np.hstack([rng.uniform(-1, 1, (runs, 3)) * [1, 1, not graph.planar], turns])[:, None]
    source, target = i + np.arange(case.run), j + np.arange(case.run)
    back, on = se3.between(optimum[source], optimum[i]), se3.between(optimum[j], optimum[target])
    information = graph.information[rng.choice(closures, runs)].repeat(case.run, axis=0)
    return Graph(
        np.r_[graph.source, source.ravel()],
        np.r_[graph.target, target.ravel()],
        np.vstack([graph.edges, se3.compose(se3.compose(back, first), on).reshape(-1, 7)]),
        np.concatenate([graph.information, information]),
        graph.planar,
    )
