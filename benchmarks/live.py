"""The real node on a ROS domain of its own, and what the benchmarks send to it and hear from it."""

from __future__ import annotations

import sys
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from nav_msgs.msg import Odometry
from rclpy.duration import Duration

from benchmarks.pose_graphs import Graph, trajectory
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.fleet import wire
from dq_sync_ros.fleet.transforms import to_fixed_axes
from dq_sync_ros.io.database import recording
from dq_sync_ros.io.database.recorder import Recorder
from dq_sync_ros.records import Edge, Record

sys.path.append(str(Path(__file__).resolve().parents[1] / "test" / "ros"))
from ros_harness import Harness

PATIENCE = 900.0


def stream(poses: int) -> Graph:
    """A trajectory's edges in the order of their making. Each eleventh is a closure."""
    graph = trajectory(poses)
    return graph.select(np.lexsort((-graph.source, graph.target)))


def falsify(graph: Graph, share: float) -> np.ndarray:
    """Have a share of the closures tie their pose to any earlier one. Returns their rows."""
    random, closures = np.random.default_rng(0), np.flatnonzero(~graph.odometry)
    rows = random.choice(closures, round(share * len(closures)), replace=False)
    graph.source[rows] = random.integers(graph.target[rows] - 1)
    graph.edges[rows] = se3.exp(random.uniform(-1, 1, (len(rows), 6)))
    return rows


class Bench(Harness):
    """It keeps the time of every broadcast on TF, and unpacks one only when it is asked."""

    def __init__(self, folder: Path, unread: int | None) -> None:
        self.arrivals: list[float] = []
        self._unread = deque[bytes](maxlen=unread)
        self._links: dict[str, wire.Transform] = {}
        self.first: dict[str, wire.Transform] = {}
        """Like `link`, but the first, as far as that has been unpacked."""
        self._newest = 0
        self.database = folder / "map.db"
        super().__init__(folder)

    def hear_tf(self, data: bytes) -> None:
        self.arrivals.append(time.monotonic())
        self._unread.append(data)

    def link(self, child: object) -> wire.Transform | None:
        """The last transform to a frame that this run of the node has sent."""
        while self._unread:
            links = {link.child: link for link in wire.read_transforms(self._unread.popleft())}
            self._newest = max([self._newest, *map(int, filter(str.isdigit, links))])
            self._links |= links
            self.first |= {child: links[child] for child in links if child not in self.first}
        return self._links.get(str(child))

    def newest(self) -> int:
        """The number of the stream's last pose that TF has shown."""
        self.link("")
        return self._newest

    def next_broadcast(self) -> None:
        heard = len(self.arrivals)
        self.wait(lambda: len(self.arrivals) > heard, "/tf", PATIENCE)

    def listen_for(self, seconds: float) -> None:
        end = time.monotonic() + seconds
        while (rest := end - time.monotonic()) > 0:
            self.executor.spin_once(timeout_sec=rest)

    def launch(self, **parameters: object) -> None:
        """Start the node on the database."""
        self._forget_the_last_node()
        self._unread.clear()
        self._links, self.first, self._newest = {}, {}, 0
        self.sync = self.start("sync_node", {"database": str(self.database), **parameters})

    def begin(self, **parameters: object) -> None:
        """`launch`, and connect to it once it has resumed."""
        self.launch(**parameters)
        self.settle(timeout=PATIENCE)
        self.publish("~/edges_with_covariance", kind=Odometry)

    def describe_connection(self, topic: str) -> str:
        """What tells a fault of discovery or of the transport from one of the node."""
        publisher = self._publishers[topic]
        acknowledged = publisher.wait_for_all_acked(Duration(seconds=5))
        mapped = Path("/proc/self/maps").read_text().splitlines()
        stale = [m.split()[-2] for m in mapped if "fastrtps_port" in m and m.endswith("(deleted)")]
        return (
            f"{topic} has {publisher.get_subscription_count()} subscribers, and "
            f"{'all' if acknowledged else 'not all'} is acknowledged. Deleted ports of shared "
            f"memory still open here: {stale}. Frames on TF: {len(self._links)}."
        )

    def send(self, graph: Graph, rows: range) -> None:
        for edge in edges_of(graph, rows):
            covariance = to_fixed_axes(edge.covariance, edge.pose)
            message = wire.Transform(edge.stamp, edge.source, edge.target, edge.pose, covariance)
            self.publish("~/edges_with_covariance", wire.write_odometry(message))

    def preload(self, records: Iterable[Record]) -> None:
        """Put records into the database, for the node to resume from."""
        with closing(Recorder(self.database)) as recorder:
            with recording.opened(self.database) as past:
                pass
            recorder.continue_after(past)
            recorder.append(records)


def edges_of(graph: Graph, rows: range) -> Iterator[Edge]:
    for row in rows:
        ends, pose = (str(graph.source[row]), str(graph.target[row])), graph.edges[row].tolist()
        yield Edge(*ends, pose, row + 1, np.diag(1 / graph.information[row].diagonal()))


@contextmanager
def bench(unread: int | None = None) -> Iterator[Bench]:
    """Of the broadcasts between two looks at TF, only the last `unread` count."""
    with TemporaryDirectory() as folder, Bench(Path(folder), unread) as ros:
        yield ros
