"""What sync.rviz shows, where its camera looks, and the clicks that come back from it."""

from __future__ import annotations

from collections import deque

import numpy as np
from geometry_msgs.msg import PointStamped
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import MarkerArray

from dq_sync_ros import Edges, InputError, Snapshot
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.fleet import wire
from dq_sync_ros.fleet.config import TF_TOPIC
from dq_sync_ros.fleet.fleet import Fleet
from dq_sync_ros.fleet.outputs.scene import Camera, Scene
from dq_sync_ros.fleet.outputs.verdicts import rulings_for_click
from dq_sync_ros.ros.middleware import compat
from dq_sync_ros.ros.middleware.publishers import advertise, latched
from dq_sync_ros.ros.outputs import markers
from dq_sync_ros.ros.outputs.shapes import Pen, write_markers
from dq_sync_ros.ros.outputs.view import View

_REACH_PIXELS = 10
_MAX_CLICKS = 100
_CLOUD_SAMPLE, _STRAY_SHARE = 5000, 0.02
_RULED = {True: "trusts", False: "rejects", None: "takes back the ruling on"}


class Pictures:
    """All but the clicks' subscription runs on the views' thread."""

    def __init__(self, node: Node, fleet: Fleet) -> None:
        self.graph = View(advertise(node, MarkerArray, "~/graph", latched()))
        self.robots = View(advertise(node, MarkerArray, "~/robots", latched()))
        self.clicks: deque[PointStamped] = deque(maxlen=_MAX_CLICKS)
        self._fleet, self._config = fleet, fleet.config
        self._cloud = View(advertise(node, PointCloud2, "~/cloud", latched()))
        self._tf = advertise(node, TFMessage, TF_TOPIC, compat.TF_DEPTH)
        node.create_subscription(PointStamped, "~/clicks", self._on_click, _MAX_CLICKS)
        self._camera = Camera.fitting(np.zeros((2, 3)))
        self._scene: Scene | None = None
        self._drawn = b""
        self._points = np.empty((0, 3), np.float32)
        self._cloud_box: Floats | None = None

    def draw_cloud(self, snapshot: Snapshot, version: int) -> None:
        scans = self._fleet.scan_store
        if self._cloud.is_due(
            (version if len(scans) else 0, scans.version, self._config.cloud_voxel)
        ):
            self._points = scans.merged(snapshot).astype(np.float32)
            sample = self._points[:: len(self._points) // _CLOUD_SAMPLE + 1]
            shares = [_STRAY_SHARE, 1 - _STRAY_SHARE]
            self._cloud_box = np.quantile(sample, shares, axis=0) if len(sample) else None
            self._scene = None
        elif not self._cloud.is_stale():
            return
        # Stamp 0, as on the markers: at now, RViz could not place it in a robot's frame yet.
        cloud = compat.create_cloud(0, self._config.map_frame, self._points)
        self._cloud.publish(cloud, self._points.nbytes)

    def draw_graph(self, snapshot: Snapshot, edges: Edges) -> None:
        scene = self._arrange(snapshot)
        shapes = markers.draw_graph(scene, edges, Pen(self._camera.pixel))
        self._drawn = write_markers(shapes, self._config.map_frame)
        self.graph.publish(self._drawn, len(self._drawn))

    def repeat_graph(self) -> None:
        if self._drawn and self.graph.is_stale():
            self.graph.publish(self._drawn, len(self._drawn))

    def draw_robots(self, snapshot: Snapshot) -> None:
        scene, map_frame = self._arrange(snapshot), self._config.map_frame
        robots, pen = self._fleet.poses.current(snapshot), Pen(self._camera.pixel)
        shapes = list(markers.draw_robots(scene, robots, pen, map_frame))
        self.robots.publisher.publish(write_markers(shapes, map_frame))

    def aim_camera(self) -> None:
        """No message sets RViz's view, but the view can follow a frame."""
        config, stamp = self._config, self._fleet.clock.stamp()
        if stamp and config.tf_publish and config.views_distance and self.graph.is_watched():
            pose = (*self._camera.target(config.views_distance), 0.0, 0.0, 0.0, 1.0)
            link = config.map_frame, f"{config.map_frame}/view"
            self._tf.publish(wire.PackedTransforms([link], [pose]).stamped(stamp))

    def rule_on_click(self, snapshot: Snapshot, edges: Edges) -> None:
        """Take the oldest click. The next is to be judged once this one has been applied."""
        click, map_frame = self.clicks.popleft(), self._config.map_frame
        point = np.array([click.point.x, click.point.y, click.point.z])
        try:
            if click.header.frame_id.lstrip("/") != map_frame:
                raise InputError(f"RViz's fixed frame must be {map_frame}", "not in the map frame")
            scene = self._arrange(snapshot)
            rulings = rulings_for_click(scene, edges, point, _REACH_PIXELS * self._camera.pixel)
            for ruling in rulings:
                self._fleet.worker.put(ruling)
        except InputError as error:
            self._fleet.problems.refuse("a click", error)
            return
        source, target, accept, _ = rulings[0]
        self._fleet.problems.log.info(
            f"The operator {_RULED[accept]} {source or map_frame} -> {target}."
        )

    def _on_click(self, click: PointStamped) -> None:
        self.clicks.append(click)

    def _arrange(self, snapshot: Snapshot) -> Scene:
        if self._scene is None or self._scene.snapshot is not snapshot:
            self._scene = Scene(snapshot, self._cloud_box)
            self._camera = self._camera.following(self._scene.box)
        return self._scene
