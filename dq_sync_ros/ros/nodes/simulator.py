"""The simulated fleet on ROS: what three robots and their front end would publish."""

from __future__ import annotations

import time
from bisect import bisect_right
from collections import defaultdict

from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.qos import QoSProfile
from sensor_msgs.msg import PointCloud2
from tf2_msgs.msg import TFMessage

from dq_sync_ros.errors import InputError
from dq_sync_ros.fleet import wire
from dq_sync_ros.fleet.config import TF_TOPIC
from dq_sync_ros.fleet.transforms import Transform, to_fixed_axes
from dq_sync_ros.ros.inputs.parameters import declare
from dq_sync_ros.ros.middleware import compat, process
from dq_sync_ros.ros.middleware.publishers import LosslessPublisher, latched
from dq_sync_ros.tools.simulator import COVARIANCE, LIDAR, ROBOTS, Observation, Simulation

_SCAN_EVERY = 5
_KEYFRAMES_DEPTH = 1000


class SimulatedFleet:
    def __init__(self, running: process.Process, simulation: Simulation) -> None:
        node: Node = running.node
        self._simulation, self._clock = simulation, node.get_clock()
        self._odometry = [LosslessPublisher(running, Odometry, f"/{name}/odom") for name in ROBOTS]
        self._edges = LosslessPublisher(running, Odometry, "dq_sync/edges_with_covariance")
        self.publishers = [*self._odometry, self._edges]
        self._scans = node.create_publisher(PointCloud2, "dq_sync/scans", QoSProfile(depth=50))
        self._tf = compat.tf_publisher(node, TF_TOPIC)
        self._static = node.create_publisher(TFMessage, "/tf_static", latched())
        mounts = [(f"{name}/base_link", f"{name}/lidar") for name in ROBOTS]
        self._static.publish(
            wire.PackedTransforms(mounts, [LIDAR.tolist()] * len(ROBOTS)).stamped(0)
        )

        self._stamps: list[int] = []
        self._keyframes: dict[str, list[tuple[int, str]]] = defaultdict(list)
        self._observations: dict[int, list[Observation]] = defaultdict(list)
        for seen in simulation.observations:
            self._observations[seen.tick].append(seen)
        node.create_subscription(
            TransformStamped,
            "dq_sync/keyframes",
            self._on_keyframe,
            latched(_KEYFRAMES_DEPTH),
            raw=True,
        )

    def step(self, tick: int) -> None:
        stamp = max(self._clock.now().nanoseconds, self._stamps[-1] + 1 if self._stamps else 1)
        self._stamps.append(stamp)
        links = [(f"{name}/odom", f"{name}/base_link") for name in ROBOTS]
        poses = self._simulation.odometry[:, tick]
        for publisher, link, pose in zip(self._odometry, links, poses, strict=True):
            publisher.send(wire.write_odometry(Transform(stamp, *link, pose)))
        self._tf.publish(wire.PackedTransforms(links, poses).stamped(stamp))
        for seen in self._observations[tick]:
            self._observe(seen, stamp)
        if tick % _SCAN_EVERY == 0:
            for robot, name in enumerate(ROBOTS):
                points = self._simulation.scan(robot, tick)
                self._scans.publish(compat.create_cloud(stamp, f"{name}/lidar", points))

    def _on_keyframe(self, data: bytes) -> None:
        keyframe = wire.read_transform(data)
        if self._stamps and keyframe.stamp >= self._stamps[0]:
            tick = bisect_right(self._stamps, keyframe.stamp) - 1
            self._keyframes[keyframe.child.rpartition("/")[0]].append((tick, keyframe.child))

    def _observe(self, seen: Observation, stamp: int) -> None:
        then, target = seen.then, f"{ROBOTS[seen.other]}/base_link"
        if then != seen.tick:
            # A place recogniser knows the past by the keyframes that the node has announced.
            known = self._keyframes[ROBOTS[seen.other]]
            if not (row := bisect_right(known, then, key=lambda keyframe: keyframe[0])):
                return
            then, target = known[row - 1]
        pose, source = self._simulation.measure(seen, then), f"{ROBOTS[seen.robot]}/base_link"
        edge = Transform(stamp, source, target, pose.tolist(), to_fixed_axes(COVARIANCE, pose))
        self._edges.send(wire.write_odometry(edge))


def _simulate(running: process.Process) -> None:
    rate = declare(running.node, "rate", 30.0, "Steps of 0.1 m a second")
    seed = declare(running.node, "seed", 0, "Fixes all the noise")
    if not isinstance(rate, int | float) or not rate > 0 or seed < 0:
        raise InputError("rate must be a positive number, and seed not negative")
    simulation = Simulation(seed)
    fleet = SimulatedFleet(running, simulation)
    if not all(publisher.wait_for_subscriber() for publisher in fleet.publishers):
        return
    start = time.monotonic()
    for tick in range(simulation.ticks):
        if running.stopping():
            return
        fleet.step(tick)
        running.spin_once(0.0)
        while (rest := start + (tick + 1) / rate - time.monotonic()) > 0 and not running.stopping():
            running.spin_once(min(rest, 0.1))
    for publisher in fleet.publishers:
        publisher.flush()
    running.node.get_logger().info("The robots have finished their rounds.")


def main() -> int:
    return process.run("simulator", _simulate)
