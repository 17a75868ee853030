"""The time from publishing a closure to hearing its correction on /tf, with the database on.

A robot drives on from a graph of the given size. When TF shows its newest pose, it waits a random
moment and publishes a closure. It counts as corrected once the poses on TF have halved its chi2.
False closures are sent among the rest, and not timed.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterator

import numpy as np

from benchmarks.live import Bench, bench, edges_of, falsify, stream
from benchmarks.pose_graphs import Graph
from benchmarks.report import print_rows
from dq_sync_ros.core.algebra import se3

_PATIENCE = 10.0


def _chi2(ros: Bench, graph: Graph, row: int) -> float:
    between = se3.between(ros.link(graph.source[row]).pose, ros.link(graph.target[row]).pose)
    error = se3.log(se3.between(graph.edges[row], between))
    return float(error @ graph.information[row] @ error)


def _close_loop(ros: Bench, graph: Graph, row: int) -> float:
    """Seconds, or infinity if no correction comes."""
    before, start = _chi2(ros, graph, row), time.monotonic()
    ros.send(graph, range(row, row + 1))
    while time.monotonic() < start + _PATIENCE:
        ros.next_broadcast()
        if _chi2(ros, graph, row) < before / 2:
            return ros.arrivals[-1] - start
    return np.inf


def _measure(poses: int, robust: bool, false: float, closures: int, pause: float) -> np.ndarray:
    graph, random = stream(poses + round(20 * closures / (1 - false))), np.random.default_rng(0)
    sent, seconds = int(np.searchsorted(graph.target, poses)), []
    timed = ~graph.odometry
    timed[falsify(graph, false)] = False
    with bench() as ros:
        ros.preload(edges_of(graph, range(sent)))
        ros.begin(robust=robust)
        for row in (sent + np.flatnonzero(timed[sent:])[:closures]).tolist():
            ros.send(graph, range(sent, row))
            while ros.newest() < graph.target[row]:
                ros.next_broadcast()
            ros.listen_for(random.uniform(0.5, 1.5) * pause)
            seconds.append(_close_loop(ros, graph, row))
            sent = row + 1
    return np.array(seconds)


def latencies(sizes: list[int], false: float, closures: int, pause: float) -> Iterator[list[str]]:
    yield ["Poses", "Rejection", "False", "Closures corrected", "Median, ms", "p99, ms"]
    for poses in sizes:
        for robust, share in ((False, 0.0), (True, false)):
            seconds = _measure(poses, robust, share, closures, pause)
            corrected = seconds[np.isfinite(seconds)]
            yield [
                *(f"{poses:,}", "on" if robust else "off", f"{share:.0%}"),
                f"{len(corrected)} of {closures}",
                *(f"{1e3 * value:.1f}" for value in np.quantile(corrected, [0.5, 0.99])),
            ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.latency", description=__doc__)
    parser.add_argument("--poses", nargs="+", type=int, default=[2500, 50_000])
    parser.add_argument("--false", type=float, default=0.1, help="share, with rejection on")
    parser.add_argument("--closures", type=int, default=200, help="for each row")
    parser.add_argument("--pause", type=float, default=0.3, help="mean seconds before a closure")
    given = parser.parse_args()
    print_rows("latency", latencies(given.poses, given.false, given.closures, given.pause))


if __name__ == "__main__":
    main()
