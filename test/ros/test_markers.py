"""What is drawn, and where the camera is put. No process is needed."""

import numpy as np
import pytest
import yaml
from poses import planar
from rclpy.serialization import deserialize_message
from ros_harness import ROOT
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from visualization_msgs.msg import MarkerArray

from dq_sync_ros import Synchronizer
from dq_sync_ros.fleet.outputs.robot_poses import RobotPose
from dq_sync_ros.fleet.outputs.scene import MAX_UNJOINED, Camera, Scene
from dq_sync_ros.ros.nodes import rviz
from dq_sync_ros.ros.outputs import markers
from dq_sync_ros.ros.outputs.shapes import MAX_LINES, Label, Pen, write_markers

AHEAD = [0, 0, 0, 1]


def robots(*names, steps=10):
    sync = Synchronizer()
    for name in names:
        for n in range(steps):
            sync.add_edge(f"{name}/{n}", f"{name}/{n + 1}", [1, 0, 0], planar(yaw=0.2)[3:])
    sync.update()
    return sync


def drawn(sync):
    shapes = markers.draw_graph(Scene(sync.snapshot()), sync.edges(), Pen(0.02))
    message = deserialize_message(write_markers(shapes, "map"), MarkerArray)
    return {marker.ns: marker for marker in message.markers[1:]}


def test_components_outside_the_map_lie_apart_from_it_and_from_each_other():
    sync = robots(*(f"r{n}" for n in range(30)))
    scene = Scene(sync.snapshot(), np.array([[40.0, 0, 0]]))
    assert len(scene.unjoined) == MAX_UNJOINED
    boxes = np.array([each.box for each in scene.unjoined])[:, :, :2]
    assert boxes[:, 0, 0].min() > 40
    overlap = (boxes[:, None, 0] <= boxes[None, :, 1]).all(axis=-1)
    assert (overlap & overlap.T).sum() == len(boxes)
    shown = scene.xyz[scene.shown]
    assert (scene.box[0] <= shown).all() and (shown <= scene.box[1]).all()


def test_a_robot_outside_the_map_is_dimmed_named_and_on_its_path():
    sync = robots("a", "b")
    shapes, snapshot = drawn(sync), sync.snapshot()
    assert shapes["odometry/b"].color.a < shapes["odometry/a"].color.a
    pose = RobotPose("b", 0, "map/unjoined/b/0", np.hstack(snapshot.pose("b/10")), np.eye(6))
    arrow, name, _ = markers.draw_robots(Scene(snapshot), [pose], Pen(0.02), "map")
    end = shapes["odometry/b"].points[-1]
    assert np.allclose(arrow.pose[:2], [end.x, end.y]) and name.text == "b"


def test_points_sightings_and_rulings_are_told_apart():
    sync = robots("a")
    sync.add_edge("a/0", "cone", [2, 1, 0], None)
    sync.add_edge("a/0", "tag", [2, -1, 0], AHEAD)
    sync.add_edge("a/1", "tag", [1, -1, 0], AHEAD)
    sync.overrule("a/1", "tag", False)
    sync.update()
    shapes = drawn(sync)
    assert [(p.x, p.y) for p in shapes["points"].points] == [pytest.approx((2, 1))]
    assert [(p.x, p.y) for p in shapes["frames"].points] == [pytest.approx((2, -1))]
    for name in ("sightings/accepted", "closures/accepted", "rulings/rejected"):
        assert len(shapes[name].points) == 2
    assert shapes["rulings/labels"].text == "rejected by operator"


@pytest.mark.parametrize("size", [(6, 4, 0), (560, 500, 0), (30, 260, 20), (100, 100, 100)])
def test_any_map_fills_a_view_at_any_distance(size):
    box = np.array([[-3.0, 50, 0], np.add([-3, 50, 0], size)])
    eye = Camera.fitting(box).target(20.0) + np.array([0, 0, 20])
    corners = np.array(np.meshgrid(*box.T)).reshape(3, -1).T - eye
    on_screen = corners[:, :2] / corners[:, 2:] / np.tan(np.pi / 8) / [1.15, 1]
    assert 0.8 < np.abs(on_screen).max() < 1


def test_the_camera_seldom_moves_while_a_map_grows_and_comes_back_when_it_shrinks():
    camera, distances = Camera.fitting(np.zeros((2, 3))), set()
    for x in [*np.linspace(10, 100, 1000), 10]:
        camera = camera.following(np.array([[0, 0, 0], [x, 5, 0]]))
        distances.add(camera.distance)
    assert len(distances) < 70 and camera.distance == min(distances)


def test_a_long_path_is_thinned_but_stays_whole_and_in_place():
    angle = np.linspace(0, 60, 50_001)
    spiral = np.column_stack([angle * np.cos(angle), angle * np.sin(angle), 0 * angle])
    ends = np.stack([spiral[:-1], spiral[1:]], axis=1)
    points = Pen(0.02).lines("path", ends, 3, markers.PLAIN).points
    assert MAX_LINES / 4 < len(points) / 2 <= MAX_LINES
    corners, index = np.unique(points, axis=0, return_inverse=True)
    links = coo_matrix(
        (np.ones(len(points) // 2), tuple(index.reshape(-1, 2).T)), (len(corners),) * 2
    )
    assert connected_components(links, directed=False)[0] == 1
    assert np.linalg.norm(corners, axis=1).max() > 59.9


def test_labels_never_cover_each_other():
    spots = {"first": [0, 0, 0], "hidden": [0.5, 0.1, 0], "below": [0, -1, 0], "far": [5, 0, 0]}
    labels = [Label("names", np.array(xyz), text, markers.PLAIN) for text, xyz in spots.items()]
    assert [shape.text for shape in Pen(0.02).labels(labels)] == ["first", "below", "far"]


def test_a_launch_sets_the_views_distance_by_the_graph_file(tmp_path):
    (tmp_path / "line.g2o").write_text("EDGE_SE2 0 1 300 0 0 1 0 0 1 0 1\n")
    distance = rviz.distance_for_graph(str(tmp_path / "line.g2o"), "g2o")
    text = rviz.configured((ROOT / "config" / "sync.rviz").read_text(), "world", distance)
    manager = yaml.safe_load(text)["Visualization Manager"]
    view = manager["Views"]["Current"]
    assert 300 < view["Distance"] < 400 and view["Target Frame"] == "world/view"
    assert manager["Global Options"]["Fixed Frame"] == "world"
