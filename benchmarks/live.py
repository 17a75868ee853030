"""The real node on a ROS domain of its own, and what the benchmarks send to it and hear from it."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from nav_msgs.msg import Odometry

from benchmarks.pose_graphs import Graph, trajectory
from dq_sync_ros.fleet import wire
from dq_sync_ros.fleet.transforms import to_fixed_axes
from dq_sync_ros.io.database import recording
from dq_sync_ros.io.database.recorder import Recorder
from dq_sync_ros.records import Edge

sys.path.append(str(Path(__file__).resolve().parents[1] / "test" / "ros"))
from ros_harness import Harness

PATIENCE = 900.0


def stream(poses: int) -> Graph:
    """A trajectory's edges in the order of their making. Each eleventh is a closure."""
    graph = trajectory(poses)
    return graph.select(np.lexsort((-graph.source, graph.target)))


class Bench(Harness):
    """It keeps the time of every broadcast on TF, but only the last one's content."""

    def __init__(self, folder: Path) -> None:
        self.arrivals: list[float] = []
        self._last = b""
        self.database = folder / "map.db"
        super().__init__(folder)

    def hear_tf(self, data: bytes) -> None:
        self.arrivals.append(time.monotonic())
        self._last = data

    def last_poses(self) -> dict[int, np.ndarray]:
        """The keyframes in the last broadcast."""
        links = wire.read_transforms(self._last) if self._last else ()
        return {int(link.child): np.array(link.pose) for link in links}

    def newest(self) -> int:
        return max(self.last_poses(), default=0)

    def next_broadcast(self) -> None:
        heard = len(self.arrivals)
        self.wait(lambda: len(self.arrivals) > heard, "/tf", PATIENCE)

    def listen_for(self, seconds: float) -> None:
        end = time.monotonic() + seconds
        while (rest := end - time.monotonic()) > 0:
            self.executor.spin_once(timeout_sec=rest)

    def begin(self, **parameters: object) -> None:
        """Start the node on the database, and connect to it."""
        self._last = b""
        self.start_sync({"database": str(self.database), **parameters}, timeout=PATIENCE)
        self.publish("~/edges_with_covariance", kind=Odometry)

    def send(self, graph: Graph, rows: range) -> None:
        for edge in _edges(graph, rows):
            covariance = to_fixed_axes(edge.covariance, edge.pose)
            message = wire.Transform(edge.stamp, edge.source, edge.target, edge.pose, covariance)
            self.publish("~/edges_with_covariance", wire.write_odometry(message))

    def preload(self, graph: Graph, count: int) -> None:
        """Put the first edges into the database, for the node to resume from."""
        with closing(Recorder(self.database)) as recorder:
            with recording.opened(self.database) as past:
                pass
            recorder.continue_after(past)
            recorder.append(_edges(graph, range(count)))
            recorder.set_rejections([])


def _edges(graph: Graph, rows: range) -> Iterator[Edge]:
    for row in rows:
        ends, pose = (str(graph.source[row]), str(graph.target[row])), graph.edges[row].tolist()
        yield Edge(*ends, pose, row + 1, np.diag(1 / graph.information[row].diagonal()))


@contextmanager
def bench() -> Iterator[Bench]:
    with TemporaryDirectory() as folder, Bench(Path(folder)) as ros:
        yield ros
