"""Crashes, a burst and a steady flood, through the real node with its database on.

The exit status is 1 if an edge was lost. Times are only reported.
"""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Iterator

import numpy as np

from benchmarks.live import PATIENCE, Bench, bench, stream
from benchmarks.pose_graphs import Graph
from benchmarks.report import peak_memory, print_rows
from dq_sync_ros import FileError
from dq_sync_ros.io import read_graph

_PARTS = ("kills", "burst", "flood")
_TICK = 0.002
_LONGEST_LIFE = 1.0  # seconds of the stream between two kills


class Lost(Exception):
    """An edge did not arrive, or did not stay."""


def _paced(ros: Bench, graph: Graph, rows: range, rate: float) -> Iterator[int]:
    """Send edges at a steady rate, and after each few yield the row that is next."""
    start, sent = time.monotonic(), 0
    while sent < len(rows):
        due = min(int((time.monotonic() - start) * rate), len(rows), sent + int(rate / 50) + 1)
        ros.send(graph, rows[sent:due])
        sent = due
        ros.listen_for(_TICK)
        yield rows.start + sent


def _recorded(ros: Bench, graph: Graph) -> int:
    """How many edges the database has, which must be the stream's first."""
    try:
        found = read_graph(ros.database)
    except FileError as error:
        if "no usable edge" in str(error):
            return 0
        raise
    count = len(found.stamps)
    if found.stamps != list(range(1, count + 1)) or (found.xyz != graph.edges[:count, :3]).any():
        raise Lost("the database is not the beginning of the stream")
    return count


def _arrived(ros: Bench, graph: Graph, count: int) -> None:
    """Wait until TF shows the last pose."""
    while ros.newest() < graph.target[count - 1]:
        ros.next_broadcast()
        if ros.values()["lost"] or ros.values()["refused"]:
            raise Lost(ros.status("input").message)


def _confirm(ros: Bench, graph: Graph, count: int) -> None:
    ros.settle(edges=count, lost=0, refused=0, errors=0, timeout=PATIENCE)
    if (recorded := _recorded(ros, graph)) != count:
        raise Lost(f"{recorded} of {count} edges are recorded")


def kills(count: int, rate: float, seed: int) -> Iterator[list[str]]:
    yield ["Kills in the stream", "Kills while starting", "Edges shown on TF", "Of those, lost"]
    random = np.random.default_rng(seed)
    graph, recorded, shown, early = stream(int((count + 1) * _LONGEST_LIFE * rate)), 0, 0, 0
    with bench() as ros:
        for life in range(count + 1):
            start = time.monotonic()
            ros.begin()
            starting = time.monotonic() - start
            if recorded:
                ros.next_broadcast()
                if ros.newest() != graph.target[recorded - 1]:
                    raise Lost(f"resumed at the pose {ros.newest()}, with {recorded} edges")
            if life == count:
                break
            end = time.monotonic() + random.uniform(0.1, 1) * _LONGEST_LIFE
            for _ in _paced(ros, graph, range(recorded, len(graph.edges)), rate):
                if time.monotonic() > end:
                    break
            ros.kill()
            ros.listen_for(0.2)  # to what it had broadcast
            # Edges are taken in order, so all before the newest pose's have had their effect.
            shown = int(np.searchsorted(graph.target, ros.newest())) + bool(ros.newest())
            if life % 5 == 0:
                ros.sync = ros.start("sync_node", {"database": str(ros.database)})
                ros.listen_for(random.uniform(0.4, 0.9) * starting)
                ros.kill()
                early += 1
            if (recorded := _recorded(ros, graph)) < shown:
                raise Lost(f"{shown} edges had shown on TF, and {recorded} are recorded")
    yield [str(count), str(early), f"{shown:,}", str(max(shown - recorded, 0))]


def burst(count: int) -> Iterator[list[str]]:
    yield ["Edges sent", "Arrived", "Sent in, s", "All on TF after, s"]
    graph = stream(count)
    with bench() as ros:
        ros.begin()
        start = time.monotonic()
        ros.send(graph, range(count))
        sent = time.monotonic() - start
        _arrived(ros, graph, count)
        shown = time.monotonic() - start
        _confirm(ros, graph, count)
        yield [f"{count:,}", f"{ros.values()['edges']:,}", f"{sent:.1f}", f"{shown:.1f}"]


def flood(seconds: float, rate: float, head_start: int, robust: bool) -> Iterator[list[str]]:
    yield [
        *("Edges at the end", "Edges a second", "Longest gap on TF, ms", "p99 gap, ms"),
        *("Longest lag of TF, s", "Peak memory, MiB", "Database, MiB"),
    ]
    count = head_start + int(seconds * rate)
    graph, lag = stream(count), 0.0
    with bench() as ros:
        ros.preload(graph, max(head_start, 1))
        ros.begin(robust=robust)
        ros.next_broadcast()
        first, start, looked = len(ros.arrivals) - 1, time.monotonic(), 0.0
        for row in _paced(ros, graph, range(max(head_start, 1), count), rate):
            if time.monotonic() > looked + 0.25:
                looked = time.monotonic()
                lag = max(lag, (row - np.searchsorted(graph.target, ros.newest(), "right")) / rate)
        end = time.monotonic()
        _arrived(ros, graph, count)
        lag, gaps = max(lag, time.monotonic() - end), 1e3 * np.diff(ros.arrivals[first:])
        _confirm(ros, graph, count)
        peak = peak_memory(ros.sync.pid) / 2**20
        ros.stop(ros.sync)
        yield [
            *(f"{count:,}", f"{(count - head_start) / (end - start):,.0f}"),
            *(f"{gaps.max():.0f}", f"{np.quantile(gaps, 0.99):.0f}", f"{lag:.1f}"),
            *(f"{peak:,.0f}", f"{ros.database.stat().st_size / 2**20:,.0f}"),
        ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=_PARTS, default=_PARTS)
    add("--kills", type=int, default=50, help="SIGKILLs at random moments of a stream")
    add("--seed", type=int, default=0, help="of those moments")
    add("--burst", type=int, default=50_000, help="edges sent as fast as they are taken")
    add("--seconds", type=float, default=300, help="of the flood")
    add("--rate", type=float, default=2000, help="edges a second, in the flood and between kills")
    add("--head-start", type=int, default=0, help="edges in the graph before the flood")
    add("--no-robust", action="store_true", help="switch rejection off in the flood")
    given = parser.parse_args()
    tables = {
        "kills": kills(given.kills, given.rate, given.seed),
        "burst": burst(given.burst),
        "flood": flood(given.seconds, given.rate, given.head_start, not given.no_robust),
    }
    try:
        for part in given.only:
            print_rows(part, tables[part])
    except Lost as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
