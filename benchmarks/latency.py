"""The time from publishing a closure to hearing its correction on /tf, with the database on.

A robot drives on from a graph of the given size. When TF shows its newest pose, it waits a random
moment and publishes a closure. It counts as corrected once the poses on TF have halved its chi2.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterator

import numpy as np

from benchmarks.live import Bench, bench, stream
from benchmarks.pose_graphs import Graph
from benchmarks.report import print_rows
from dq_sync_ros.core.algebra import se3

_PATIENCE = 10.0


def _chi2(ros: Bench, graph: Graph, row: int) -> float:
    poses = ros.last_poses()
    between = se3.between(poses[graph.source[row]], poses[graph.target[row]])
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


def _measure(poses: int, robust: bool, closures: int, pause: float) -> np.ndarray:
    graph, random = stream(poses + 10 * closures + 10), np.random.default_rng(0)
    sent, seconds = int(np.searchsorted(graph.target, poses)), []
    with bench() as ros:
        ros.preload(graph, sent)
        ros.begin(robust=robust)
        for row in (sent + np.flatnonzero(~graph.odometry[sent:])[:closures]).tolist():
            ros.send(graph, range(sent, row))
            while ros.newest() < graph.target[row]:
                ros.next_broadcast()
            ros.listen_for(random.uniform(0.5, 1.5) * pause)
            seconds.append(_close_loop(ros, graph, row))
            sent = row + 1
    return np.array(seconds)


def latencies(sizes: list[int], closures: int, pause: float) -> Iterator[list[str]]:
    yield ["Poses", "Rejection", "Closures corrected", "Median, ms", "p99, ms"]
    for poses in sizes:
        for robust in (False, True):
            seconds = _measure(poses, robust, closures, pause)
            corrected = seconds[np.isfinite(seconds)]
            yield [
                *(f"{poses:,}", "on" if robust else "off", f"{len(corrected)} of {closures}"),
                *(f"{1e3 * value:.1f}" for value in np.quantile(corrected, [0.5, 0.99])),
            ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.latency", description=__doc__)
    parser.add_argument("--poses", nargs="+", type=int, default=[2500, 50_000])
    parser.add_argument("--closures", type=int, default=200, help="for each row")
    parser.add_argument("--pause", type=float, default=0.3, help="mean seconds before a closure")
    given = parser.parse_args()
    print_rows("latency", latencies(given.poses, given.closures, given.pause))


if __name__ == "__main__":
    main()
