"""Run the node and a publisher as processes of their own, listen to /tf, and report."""

from __future__ import annotations

import argparse
import os
import random
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import TransformStamped
from sensor_msgs.msg import PointCloud2
from tf2_msgs.msg import TFMessage

from dq_sync_ros import DqSyncError
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.fleet import wire
from dq_sync_ros.fleet.inputs.scans import unpack_points
from dq_sync_ros.fleet.transforms import Transform
from dq_sync_ros.ros.middleware import compat, process
from dq_sync_ros.ros.middleware.publishers import latched
from dq_sync_ros.ros.nodes.replay import load
from dq_sync_ros.tools import demo_report
from dq_sync_ros.tools.simulator import MERGE_VOTES, ROBOTS, Simulation

_EVERY_FRAME = 1_000_000
_SIMULATION_RATE = 150.0
_REPLAY_SECONDS = 5.0
_QUIET_REPORTS = 3


class Listener:
    """What any other node on the network would see."""

    def __init__(self, running: process.Process) -> None:
        self.broadcasts = 0
        self.keyframes: list[Transform] = []
        self.values: dict[str, str] = {}
        self.cloud = np.empty((0, 3))
        self._running = running
        self._frames = b""
        self._quiet = 0
        node = running.node
        node.create_subscription(TFMessage, "/tf", self._on_tf, compat.TF_DEPTH, raw=True)
        node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 10)
        node.create_subscription(
            TransformStamped,
            "dq_sync/keyframes",
            self._on_keyframe,
            latched(10_000),
            raw=True,
        )

    def frames(self) -> dict[str, Transform]:
        """Listen until every frame has been heard anew."""
        found: dict[str, Transform] = {}

        def complete() -> bool:
            for frame in wire.read_transforms(self._frames) if self._frames else ():
                if not frame.child.endswith(("/odom", "/base_link")):
                    found[frame.child] = frame
            self._frames = b""
            return len(found) >= int(self.values["frames"])

        self._frames = b""
        if not self._running.spin_until(complete):
            raise DqSyncError("interrupted")
        return found

    def watch(self, node: subprocess.Popen, publisher: subprocess.Popen) -> None:
        """Listen until the publisher has ended and the node has settled."""

        def settled() -> bool:
            if node.poll() is not None or publisher.poll():
                raise DqSyncError("a process of the demo ended with an error")
            if publisher.returncode is None:
                self._quiet = 0
            return self._quiet >= _QUIET_REPORTS

        if not self._running.spin_until(settled):
            raise DqSyncError("interrupted")

    def fetch_cloud(self) -> None:
        clouds: list[bytes] = []
        self._running.node.create_subscription(
            PointCloud2, "dq_sync/cloud", clouds.append, latched(), raw=True
        )
        patience = time.monotonic() + 10
        if self._running.spin_until(lambda: clouds or time.monotonic() > patience) and clouds:
            self.cloud = unpack_points(wire.read_cloud(clouds[-1]), sys.maxsize)

    def _on_keyframe(self, data: Any) -> None:
        self.keyframes.append(wire.read_transform(data))

    def _on_tf(self, data: bytes) -> None:
        self.broadcasts += 1
        self._frames = data

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        values = {pair.key: pair.value for status in message.status for pair in status.values}
        same = values["edges"] == self.values.get("edges")
        self._quiet = self._quiet + 1 if same and values["state"] == "idle" else 0
        self.values = values
        if sys.stdout.isatty():
            print(f"  {values['frames']} frames, {values['edges']} edges", end="\r", flush=True)


@contextmanager
def _started(module: str, parameters: dict[str, object]) -> Iterator[subprocess.Popen]:
    command = [sys.executable, "-m", f"dq_sync_ros.ros.{module}", "--ros-args"]
    for name, value in parameters.items():
        command += ["-p", f"{name}:={value!r}"]
    child = subprocess.Popen([*command, "--log-level", "warn"])
    try:
        yield child
    finally:
        child.send_signal(signal.SIGINT)
        try:
            child.wait(10)
        except subprocess.TimeoutExpired:
            child.kill()


def _summarise(listener: Listener) -> dict[str, Transform]:
    frames, values = listener.frames(), listener.values
    roots = sorted({frame.parent for frame in frames.values()})
    print(f"Heard {listener.broadcasts} broadcasts on /tf.", " " * 20)
    print(f"They show {len(frames)} frames, under {', '.join(roots[:5])}.")
    print(
        f"The node has {values['edges']} edges at a cost (chi2) of {values['cost']};"
        f" it rejected {values['rejected']} and refused {values['refused']}."
    )
    return frames


def _run_fleet(picture: Path, running: process.Process) -> None:
    print("Three simulated robots start at unknown poses, drift, and meet ...", flush=True)
    listener, simulation = Listener(running), Simulation()
    settings = {"robots": list(ROBOTS), "merge_votes": MERGE_VOTES, "tf.max_frames": _EVERY_FRAME}
    with (
        _started("sync_node", settings) as node,
        _started("simulator_node", {"rate": _SIMULATION_RATE}) as simulator,
    ):
        listener.watch(node, simulator)
        listener.fetch_cloud()
        frames = _summarise(listener)
    print(
        f"The front end sent {sum(seen.false for seen in simulation.observations)} false closures."
    )
    paths = []
    for index, name in enumerate(ROBOTS):
        own = [keyframe for keyframe in listener.keyframes if keyframe.parent == f"{name}/odom"]
        if any(frames[keyframe.child].parent != "map" for keyframe in own):
            raise DqSyncError(f"{name} has not joined the map")
        in_odom = np.array([keyframe.pose for keyframe in own])
        apart = np.abs(in_odom[:, None, :2] - simulation.odometry[index, None, :, :2]).sum(axis=-1)
        truth = simulation.truth[index, apart.argmin(axis=1), :3]
        solved = np.array([frames[keyframe.child].pose[:3] for keyframe in own])
        paths.append(demo_report.RobotPath(name, truth, in_odom[:, :3], solved))
    before, after = demo_report.fleet_picture(picture, paths, listener.cloud)
    print(f"Position error (RMS): odometry {before:.3f} m, synchronized {after:.3f} m.")
    print(f"Before and after: {picture}")


def _run_file(path: Path, information: str, picture: Path, running: process.Process) -> None:
    snapshot, edges = load(str(path), information, warn=lambda _: None)
    print(f"Replaying {len(edges.source)} edges of {path} ...", flush=True)
    listener, rate = Listener(running), max(len(edges.source) / _REPLAY_SECONDS, 100.0)
    replay = {"graph": str(path), "information": information, "rate": rate}
    with (
        _started("sync_node", {"tf.max_frames": _EVERY_FRAME}) as node,
        _started("replay_node", replay) as publisher,
    ):
        listener.watch(node, publisher)
        frames = _summarise(listener)
    solved = [frames[name].pose if name in frames else se3.IDENTITY for name in snapshot.frames]
    demo_report.graph_picture(picture, snapshot, edges, np.array(solved))
    print(f"Before and after: {picture}")


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/demo", description=__doc__)
    parser.add_argument("graph", nargs="?", type=Path, help="a file to replay (default: a fleet)")
    parser.add_argument("--information", choices=("g2o", "gtsam"), default="g2o")
    parser.add_argument("--picture", type=Path, default=Path("demo.png"), help="default: demo.png")
    options = parser.parse_args()
    # Keep clear of any robot on this machine or network.
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ.setdefault("ROS_DOMAIN_ID", str(random.randint(60, 100)))
    if options.graph is None:
        return process.run("demo", partial(_run_fleet, options.picture), [])
    body = partial(_run_file, options.graph.resolve(), options.information, options.picture)
    return process.run("demo", body, [])
