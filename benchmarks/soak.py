"""Crashes, a burst, a steady flood and a large resumption, through the real node with its database.

The exit status is 1 if an edge or a robot was lost. Times are only reported.
"""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Iterator

import numpy as np
from nav_msgs.msg import Odometry

from benchmarks.live import PATIENCE, Bench, bench, edges_of, falsify, stream
from benchmarks.pose_graphs import Graph
from benchmarks.report import peak_memory, print_rows
from dq_sync_ros import FileError
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.fleet import wire
from dq_sync_ros.fleet.clock import SECOND
from dq_sync_ros.io import read_graph
from dq_sync_ros.records import Keyframe, Record

_PARTS = ("kills", "burst", "flood", "resume")
_TICK = 0.002
_LONGEST_LIFE = 1.0  # seconds of the stream between two kills
_RECONNECTED = 60.0  # seconds, well beyond the 20 for which DDS remembers a killed node
_UNCHANGED = 1e-3  # metres and radians
_LAST_FEW = 6  # broadcasts, which have the newest pose among them


class Lost(Exception):
    """An edge did not arrive, or did not stay, or a robot came back elsewhere."""


class Robot:
    """r1, whose odometry goes on while the node is down."""

    def __init__(self, ros: Bench, pose: np.ndarray = se3.IDENTITY) -> None:
        self._ros, self.pose = ros, pose

    def drive(self, metres: float) -> None:
        self.pose = se3.compose(self.pose, se3.exp([metres, 0, 0, 0, 0, metres / 10]))
        self._send("/r1/odom", "r1/odom", self.pose)

    def be_seen(self, error: np.ndarray) -> None:
        """From the stream's first pose. Odometry after it says where the robot was by then."""
        self._send("~/edges_with_covariance", "0", se3.compose(self.pose, se3.exp(error)))
        self.drive(0)

    def first_correction(self, timeout: float = PATIENCE) -> wire.Transform:
        """Stand until the node has sent map -> odom."""
        ros = self._ros
        self.drive(0)
        try:
            ros.wait(lambda: ros.link("r1/odom") or self.drive(0), "map -> odom", timeout)
        except AssertionError as error:
            raise Lost(f"{error}\n{ros.describe_connection('/r1/odom')}") from None
        return ros.first["r1/odom"]

    def _send(self, topic: str, parent: str, pose: np.ndarray) -> None:
        message = wire.Transform(time.time_ns(), parent, "r1/base_link", pose, np.zeros((6, 6)))
        self._ros.publish(topic, wire.write_odometry(message), kind=Odometry)


def _change(before: wire.Transform, after: wire.Transform, pose: np.ndarray) -> float:
    """How far a new map -> odom moves a robot that is at `pose` in its odometry."""
    if (before.parent, after.parent) != ("map", "map"):
        raise Lost(f"the robot was in {before.parent}, and came back in {after.parent}")
    places = (se3.compose(link.pose, pose) for link in (before, after))
    return np.abs(se3.log(se3.between(*places))).max()


def _unchanged(before: wire.Transform, after: wire.Transform) -> float:
    if (change := _change(before, after, se3.IDENTITY)) > _UNCHANGED:
        raise Lost(f"map -> odom came back changed by {change:.2g} m or rad")
    return change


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
    rows = [row for row, target in enumerate(found.targets) if target.isdigit()]
    count, stamps = len(rows), [found.stamps[row] for row in rows]
    if stamps != list(range(1, count + 1)) or (found.xyz[rows] != graph.edges[:count, :3]).any():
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
    yield [
        *("Kills in the stream", "Kills while starting", "Edges shown on TF", "Of those, lost"),
        "Largest change of map -> odom, m or rad",
    ]
    random, change, before = np.random.default_rng(seed), 0.0, None
    graph, recorded, shown, early = stream(int((count + 1) * _LONGEST_LIFE * rate)), 0, 0, 0
    with bench() as ros:
        robot = Robot(ros)
        for life in range(count + 1):
            start = time.monotonic()
            ros.begin(robots=["r1"])
            starting, after = time.monotonic() - start, robot.first_correction(_RECONNECTED)
            change = max(change, _unchanged(before or after, after))
            if recorded and ros.wait(ros.newest, "/tf") != graph.target[recorded - 1]:
                raise Lost(f"resumed at the pose {ros.newest()}, with {recorded} edges")
            if life == count:
                break
            edges = ros.values()["edges"]
            for _ in range(10):
                robot.drive(0.12)
            robot.be_seen(random.normal(0, 0.02, 6))
            ros.wait(lambda edges=edges: ros.values()["edges"] > edges + 2, "the robot's edges")
            ros.fresh()
            ros.settle(timeout=PATIENCE)
            end = time.monotonic() + random.uniform(0.1, 1) * _LONGEST_LIFE
            for _ in _paced(ros, graph, range(recorded, len(graph.edges)), rate):
                if time.monotonic() > end:
                    break
            ros.kill()
            ros.listen_for(0.2)  # to what it had broadcast
            before = ros.link("r1/odom")
            # Edges are taken in order, so all before the newest pose's have had their effect.
            shown = int(np.searchsorted(graph.target, ros.newest())) + bool(ros.newest())
            if life % 5 == 0:
                ros.launch()
                ros.listen_for(random.uniform(0.3, 0.9) * starting)
                ros.kill()
                early += 1
            if (recorded := _recorded(ros, graph)) < shown:
                raise Lost(f"{shown} edges had shown on TF, and {recorded} are recorded")
    yield [str(count), str(early), f"{shown:,}", str(max(shown - recorded, 0)), f"{change:.1g}"]


def burst(count: int) -> Iterator[list[str]]:
    yield ["Edges sent", "Arrived", "Sent in, s", "All on TF after, s"]
    graph = stream(count)
    with bench(_LAST_FEW) as ros:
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
    with bench(_LAST_FEW) as ros:
        ros.preload(edges_of(graph, range(max(head_start, 1))))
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


def resume(keyframes: int, false: float) -> Iterator[list[str]]:
    yield [
        *("Keyframes", "False", "Ended by", "Node up after, s", "Then map -> odom after, s"),
        *("Whole graph after, s", "Change of map -> odom, m or rad"),
        "Robot moved by the next refinement, m or rad",
    ]
    graph = stream(keyframes)
    falsify(graph, false)
    records = list(_driven(graph))
    with bench() as ros:
        ros.preload(records)
        robot = Robot(ros, next(r.pose for r in reversed(records) if isinstance(r, Keyframe)))
        ros.begin(robots=["r1"])
        for name, end in (("SIGKILL", ros.kill), ("Ctrl-C", ros.stop)):
            robot.first_correction()
            ros.fresh()
            ros.settle(timeout=PATIENCE)
            before = ros.link("r1/odom")
            end(ros.sync)
            start = time.monotonic()
            ros.launch(robots=["r1"])
            ros.wait(lambda: "Recording to" in ros.log(), "the node's first line")
            up, after = time.monotonic(), robot.first_correction()
            shown = time.monotonic()
            ros.settle(timeout=PATIENCE)
            seconds = up - start, shown - up, time.monotonic() - up
            changes = _unchanged(before, after), _change(before, ros.link("r1/odom"), robot.pose)
            times = (f"{value:.2f}" for value in seconds)
            yield [f"{keyframes:,}", f"{false:.0%}", name, *times, *(f"{c:.1g}" for c in changes)]


def _driven(graph: Graph) -> Iterator[Record]:
    """What a node would have recorded of r1, had that just driven the stream."""
    pose, start = se3.IDENTITY, time.time_ns() - graph.frames * SECOND
    yield Keyframe("r1/0", "r1", 0, 1, start, "r1/odom", pose.tolist(), None)
    for edge, odometry in zip(
        edges_of(graph, range(len(graph.edges))), graph.odometry, strict=True
    ):
        number = int(edge.target)
        edge = edge._replace(source=f"r1/{edge.source}", target=f"r1/{number}")
        if odometry:
            pose, stamp = se3.compose(pose, edge.pose), start + number * SECOND
            yield Keyframe(edge.target, "r1", number, 1, stamp, "r1/odom", pose.tolist(), edge)
        else:
            yield edge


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
    add("--keyframes", type=int, default=100_000, help="in the database that is resumed")
    add("--false", type=float, default=0.1, help="share of its closures")
    given = parser.parse_args()
    tables = {
        "kills": kills(given.kills, given.rate, given.seed),
        "burst": burst(given.burst),
        "flood": flood(given.seconds, given.rate, given.head_start, not given.no_robust),
        "resume": resume(given.keyframes, given.false),
    }
    try:
        for part in given.only:
            print_rows(part, tables[part])
    except Lost as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
