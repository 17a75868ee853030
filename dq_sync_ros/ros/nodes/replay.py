"""Publishes a graph file's edges in the order in which its robots would have made them."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator

import numpy as np
from nav_msgs.msg import Odometry

from dq_sync_ros import Edges, InputError, Snapshot, Synchronizer
from dq_sync_ros.fleet import wire
from dq_sync_ros.fleet.transforms import UNUSED_VARIANCE, Transform, to_fixed_axes
from dq_sync_ros.io import read_graph
from dq_sync_ros.io.names import is_step
from dq_sync_ros.ros.inputs.parameters import declare
from dq_sync_ros.ros.middleware import process
from dq_sync_ros.ros.middleware.publishers import LosslessPublisher


def load(path: str, information: str, warn: Callable[[str], object]) -> tuple[Snapshot, Edges]:
    """A file's frames and edges, with every information matrix mended so that it has an inverse."""
    graph, sync = read_graph(path, information=information), Synchronizer()
    graph.add_to(sync)
    edges, warnings = sync.edges(), list(graph.warnings)
    frames, trusted = sync.snapshot().frames, (edges.stated_trust > 0) | edges.odometry
    left_out = {
        "positions are replayed without their sensor's offset": edges.offset.any(),
        "what the file trusts is judged, unless it joins consecutive keyframes": any(
            source < 0 or not is_step(frames[source], frames[target])
            for source, target in zip(edges.source[trusted], edges.target[trusted], strict=True)
        ),
        "gravity is not replayed": graph.gravity,
        "an operator's rulings are not replayed": graph.rulings,
    }
    warnings += [text for text, applies in left_out.items() if applies]
    if warnings:
        warn("; ".join(warnings))
    return sync.snapshot(), edges


def robot_order(snapshot: Snapshot, edges: Edges) -> np.ndarray:
    """Each edge comes when its later keyframe is made, odometry first; robots move side by side."""
    age = np.zeros(len(snapshot.frames), np.intp)
    for robot in range(len(snapshot.robots)):
        rows = np.flatnonzero(snapshot.robot == robot)
        age[rows[np.argsort(snapshot.number[rows])]] = np.arange(len(rows))
    source, target = np.where(edges.source < 0, 0, age[edges.source]), age[edges.target]
    order = np.lexsort((np.abs(source - target), ~edges.trusted, np.maximum(source, target)))
    # The first frame named is the origin, so the file's has to be ours.
    first = np.flatnonzero(edges.source[order] == 0)[:1]
    return np.concatenate([order[first], np.delete(order, first)])


def _messages(snapshot: Snapshot, edges: Edges, map_frame: str) -> Iterator[bytes]:
    """Each edge as an Odometry."""
    for row in robot_order(snapshot, edges).tolist():
        pose = (*edges.xyz[row].tolist(), *edges.xyzw[row].tolist())
        if edges.position_only[row]:
            covariance = np.eye(6) * UNUSED_VARIANCE
            covariance[:3, :3] = np.linalg.inv(edges.information[row, :3, :3])
        else:
            covariance = to_fixed_axes(np.linalg.inv(edges.information[row]), pose)
        source = map_frame if edges.source[row] < 0 else snapshot.frames[edges.source[row]]
        # The row as the stamp: equal lines of a file stay apart, and a second replay adds nothing.
        edge = Transform(row + 1, source, snapshot.frames[edges.target[row]], pose, covariance)
        yield wire.write_odometry(edge)


def _replay(running: process.Process) -> None:
    node = running.node
    path = declare(node, "graph", "", "The graph file")
    information = declare(node, "information", "g2o", "g2o or gtsam: how a 3D g2o file is read")
    rate = declare(node, "rate", 500.0, "Edges a second; 0 sends them all at once")
    map_frame = declare(node, "map_frame", "map", "The frame that priors are given in")
    if not path:
        raise InputError("no file to replay: set the parameter graph")
    if not isinstance(rate, int | float) or not rate >= 0:
        raise InputError("rate must be a number, and not negative")
    snapshot, edges = load(path, information, node.get_logger().warning)
    publisher = LosslessPublisher(running, Odometry, "dq_sync/edges_with_covariance")
    if not publisher.wait_for_subscriber():
        return
    start = time.monotonic()
    for sent, message in enumerate(_messages(snapshot, edges, map_frame)):
        while rate and (rest := start + sent / rate - time.monotonic()) > 0:
            time.sleep(min(rest, 0.1))
            if running.stopping():
                break
        if running.stopping():
            return
        publisher.send(message)
    publisher.flush()
    node.get_logger().info(f"Replayed {len(edges.source)} edges of {path}.")


def main() -> int:
    return process.run("replay", _replay)
