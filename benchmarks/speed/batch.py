"""Whole graphs, against GTSAM and g2o at just the steps that they need."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any

from benchmarks import peers
from benchmarks.pose_graphs import Graph, poses_of
from benchmarks.speed.ratios import runs, with_means
from dq_sync_ros import Synchronizer
from dq_sync_ros.core.arrays import Floats

Peer = Callable[[Graph, bool], Iterator[tuple[float, Floats]]]

_WITHIN, _MOST_STEPS = 1.001, 15


def _ours(graph: Graph, robust: bool) -> float:
    names = [list(map(str, side.tolist())) for side in (graph.source, graph.target)]
    xyz, xyzw, stamps = graph.edges[:, :3], graph.edges[:, 3:], range(len(graph.edges))
    start = time.perf_counter()
    sync = Synchronizer(robust=robust)
    sync.add_edges(*names, xyz, xyzw, graph.information, stamps)
    sync.solve()
    return time.perf_counter() - start


def _theirs(peer: Peer, graph: Graph, optimum: float, repeats: int) -> tuple[float, str]:
    """The seconds to come near the optimum from the better start, and the same with the steps."""
    best = math.inf, 0, False
    for own_start in (True, False):
        for steps, (seconds, poses) in enumerate(islice(peer(graph, own_start), _MOST_STEPS), 1):
            if seconds > best[0]:
                break
            if graph.chi2(poses) <= _WITHIN * optimum:
                best = seconds, steps, own_start
                break
    seconds, steps, own_start = best
    if not steps:
        return seconds, "not reached"
    again = runs(lambda: list(islice(peer(graph, own_start), steps))[-1][0], repeats - 1)
    seconds = min([seconds, *again])
    return seconds, f"{1e3 * seconds:.1f} ({steps}, {'own' if own_start else 'odometry'})"


def _row(name: str, graph: Graph, repeats: int) -> list[Any]:
    optimum = graph.chi2(poses_of(graph.solved(robust=False)))
    ours, robust = (min(runs(partial(_ours, graph, on), repeats)) for on in (False, True))
    both = [_theirs(peer, graph, optimum, repeats) for peer in (peers.gtsam_batch, peers.g2o_batch)]
    ratio = min(both)[0] / ours if min(both)[0] < math.inf else ""
    cells = f"{optimum:.6g}", f"{1e3 * ours:.1f}", *(text for _, text in both)
    return [name, *cells, ratio, robust / ours]


def table(graphs: dict[str, Graph], repeats: int) -> Iterator[list[str]]:
    heading = ["Graph", "chi2", "Ours, ms", "GTSAM, ms (steps, start)", "g2o"]
    heading += ["The quicker / ours", "Ours with rejection / without"]
    return with_means(heading, (_row(*each, repeats) for each in graphs.items()))
