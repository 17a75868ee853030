"""What RViz gets, and the files in config/."""

import time

import numpy as np
import pytest
import yaml
from geometry_msgs.msg import Point, PointStamped
from nav_msgs.msg import Path
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy, qos_profile_sensor_data
from rclpy.serialization import serialize_message
from ros_harness import ROOT, planar, pose_of, set_stamp, transform
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import Marker, MarkerArray

from dq_sync_ros import InputError, Synchronizer
from dq_sync_ros.fleet import wire
from dq_sync_ros.fleet.config import Config
from dq_sync_ros.fleet.inputs.scans import unpack_points
from dq_sync_ros.fleet.outputs.scan_store import ScanStore
from dq_sync_ros.fleet.parameters import PARAMETERS
from dq_sync_ros.records import Scan

DISPLAY_TYPES = {"MarkerArray": MarkerArray, "PointCloud2": PointCloud2}


def read_cloud(message, limit):
    return unpack_points(wire.read_cloud(serialize_message(message)), limit)


def cloud(frame, points, stamp=0.0, layout="<f4", height=1, padding=0):
    """With an intensity field in front, and `padding` bytes after each row."""
    rows = np.insert(np.array(points, float), 0, 7, axis=1).astype(layout).reshape(height, -1)
    size, kind = rows.itemsize, PointField.FLOAT32 if "4" in layout else PointField.FLOAT64
    message = PointCloud2(height=height, width=len(points) // height, point_step=4 * size)
    message.header.frame_id, message.is_bigendian = frame, layout[0] == ">"
    set_stamp(message.header.stamp, stamp)
    message.fields = [
        PointField(name=name, offset=size * column, datatype=kind, count=1)
        for column, name in enumerate("ixyz")
    ]
    message.row_step = message.width * message.point_step + padding
    message.data = b"".join(row.tobytes() + bytes(padding) for row in rows)
    return message


def points_of(message):
    return sorted(np.frombuffer(message.data, "<f4").astype(float).reshape(-1, 3).round(3).tolist())


def drawn(message):
    return {marker.ns: marker for marker in message.markers if marker.action == Marker.ADD}


def test_every_display_of_the_rviz_file_gets_a_late_picture(ros):
    ros.start_sync({"robots": ["r1"]})
    ros.drive("r1", [planar(x / 10) for x in range(11)])
    ros.publish("~/scans", cloud("r1/0", [[1, 2, 3]]))
    ros.settle(edges=2, scans=1)
    manager = yaml.safe_load((ROOT / "config" / "sync.rviz").read_text())["Visualization Manager"]
    assert manager["Global Options"]["Fixed Frame"] == Config.map_frame
    displays = [display for display in manager["Displays"] if "Topic" in display]
    assert len(displays) == 3
    for display in displays:
        topic, kind = display["Topic"], DISPLAY_TYPES[display["Class"].split("/")[1]]
        qos = QoSProfile(
            depth=topic["Depth"],
            reliability=ReliabilityPolicy[topic["Reliability Policy"].upper().replace(" ", "_")],
            durability=DurabilityPolicy[topic["Durability Policy"].upper().replace(" ", "_")],
        )
        (offered,) = ros.node.get_publishers_info_by_topic(topic["Value"])
        assert offered.topic_type.endswith(f"/{kind.__name__}")
        assert offered.qos_profile.reliability == qos.reliability
        assert offered.qos_profile.durability == qos.durability
        first = ros.receive(kind, topic["Value"], qos)
        # Nothing was drawn while nobody listened, so the first picture is the current one.
        assert first.width if kind is PointCloud2 else drawn(first)
        # After RViz's Reset, only a message brings a picture back.
        heard = ros.listen(kind, topic["Value"], qos)
        ros.wait(lambda heard=heard: len(heard) >= 3, "the same picture again")
    view = manager["Views"]["Current"]
    assert view["Distance"] == Config.views_distance
    assert any(found.child_frame_id == view["Target Frame"] for found in ros.broadcasts())
    for tool in (tool for tool in manager["Tools"] if "Topic" in tool):
        assert ros.node.count_subscribers(tool["Topic"]["Value"]), tool


def test_markers_tell_robots_and_verdicts_apart(ros):
    ros.start_sync()
    edges = [transform(f"{r}/{n}", f"{r}/{n + 1}", planar(1)) for r in "abc" for n in range(5)]
    edges += [transform(f"a/{n}", f"b/{n}", planar(0, 2)) for n in (0, 3, 5)]
    edges += [transform("a/1", "b/4", planar(-30, 9, 2)), transform("a/2", "tag", planar(0, -1))]
    ros.publish("~/edge_batches", TFMessage(transforms=edges))
    ros.settle(edges=20, rejected=1)
    shapes = drawn(ros.receive(MarkerArray, "/dq_sync/graph", 1))
    assert len({str(shapes[f"odometry/{robot}"].color) for robot in "abc"}) == 3
    assert {marker.header.frame_id for marker in shapes.values()} == {"map"}
    assert shapes["unjoined"].text == "c: not in the map"
    assert ros.frames()["c/3"].header.frame_id == "map/unjoined/c/0"
    assert len(shapes["odometry/a"].points) == 10 and len(shapes["closures/accepted"].points) == 8
    assert np.allclose([(p.x, p.y) for p in shapes["closures/rejected"].points], [(1, 0), (4, 2)])
    assert float(shapes["residuals"].text.removeprefix("chi2=")) > 1000
    assert shapes["names"].text == "tag"
    path = ros.receive(Path, "/dq_sync/b/path")
    assert np.allclose([pose_of(p.pose)[:2] for p in path.poses], [(x, 2) for x in range(6)])


def test_a_click_rejects_a_closure_and_a_second_undoes_that(ros):
    ros.start_sync()
    edges = [transform(f"{r}/{n}", f"{r}/{n + 1}", planar(1)) for r in "ab" for n in range(5)]
    edges += [transform(f"a/{n}", f"b/{n}", planar(0, 2), 7) for n in (0, 3, 5)]
    ros.publish("~/edge_batches", TFMessage(transforms=edges))
    ros.settle(edges=13, rejected=0)
    click = PointStamped(header=Header(frame_id="map"), point=Point(x=5.01, y=1.0))
    for rejected in (1, 0):
        ros.publish("~/clicks", click)
        ros.settle(rejected=rejected)
    assert "The operator rejects a/5 -> b/5." in ros.log()
    click.header.frame_id = "odom"
    ros.publish("~/clicks", click)
    ros.settle({"refused: not in the map frame": 1}, rejected=0)


def test_the_cloud_follows_corrections(ros):
    ros.start_sync({"robots": ["r1"]})
    clouds = ros.listen(PointCloud2, "/dq_sync/cloud")

    def expect(points):
        ros.wait(lambda: clouds and points_of(clouds[-1]) == points, points)

    ros.drive("r1", [planar(), planar(0.2), planar(0.2)])
    ros.settle(frames=1)
    ros.publish("~/edges", transform("r1/0", "dock", planar(5), 1))
    scans = [
        cloud("dock", [[1.02, 0, 0], [1.03, 0, 0], [np.nan, 0, 0]]),
        cloud("r1/base_link", [[0, 1, 0]], 100.1),
        cloud("r1/base_link", [[0, 9, 0]], 100.2),
    ]
    ros.publish("~/scans", *scans, qos=qos_profile_sensor_data)
    expect([[0.2, 1, 0], [6.02, 0, 0]])
    ros.publish("~/edges", transform("r1/0", "dock", planar(5, 0, np.pi / 2), 1))
    expect([[0.2, 1, 0], [5, 1.02, 0]])
    broken = cloud("dock", [[1, 2, 3]])
    broken.width = 2
    ros.publish("~/scans", broken)
    ros.settle({"refused: malformed cloud": 1}, scans=2)


@pytest.mark.parametrize("layout", ["<f4", ">f4", "<f8"])
@pytest.mark.parametrize("padding", [0, 8])
def test_cloud_layouts(layout, padding):
    points = np.arange(18.0).reshape(6, 3)
    assert (read_cloud(cloud("a", points, 0, layout, 2, padding), 6) == points).all()


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda message: message.fields.pop(), "field z"),
        (lambda message: setattr(message.fields[1], "datatype", 99), "field x"),
        (lambda message: setattr(message.fields[2], "offset", 14), "beyond point_step"),
        (lambda message: setattr(message, "height", 2), "16 of 32 bytes"),
        (lambda message: setattr(message, "width", 4_000_000_000), "over the limit"),
    ],
)
def test_malformed_clouds(spoil, cause):
    message = cloud("a", [[1, 2, 3]])
    spoil(message)
    with pytest.raises(InputError, match=cause):
        read_cloud(message, 100)


def test_scans_are_thinned_to_their_budget():
    store, sync = ScanStore(Config(cloud_max_points=20_000)), Synchronizer()
    random = np.random.default_rng(0)
    for number in range(100):
        sync.add_edge(str(number), str(number + 1), [100, 0, 0], [0, 0, 0, 1])
        store.take([Scan(str(number), "", random.uniform(0, 50, (5000, 3)).astype("f4"))])
        assert store.points <= 20_000
    sync.update()
    assert set(store.merged(sync.snapshot())[:, 0] // 100) == set(range(100))


def test_a_hundred_thousand_poses_are_drawn_while_tf_goes_on(ros):
    ros.start_sync()
    sizes = []
    for kind, topic in [(MarkerArray, "graph"), (Path, "r1/path")]:
        sizes.append([0])
        record = lambda data, heard=sizes[-1]: heard.append(len(data))  # noqa: E731
        ros.node.create_subscription(kind, f"/dq_sync/{topic}", record, 1, raw=True)
    for first in range(0, 100_000, 1000):
        links = [(f"r1/{n}", f"r1/{n + 1}") for n in range(first, first + 1000)]
        data = wire.PackedTransforms(links, [planar(1)] * 1000).stamped(0)
        ros.publish("~/edge_batches", data, kind=TFMessage)
    ros.wait(lambda: 0 < sizes[0][-1] < 1_000_000 and sizes[1][-1] > 100_000 * 72, "the pictures")
    found = ros.expect("map", "r1/100000", planar(100_000), 1e-3)
    assert found.header.stamp.sec > time.time() - 60


def flattened(tree, prefix=""):
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def test_the_parameter_file_and_the_manual_have_every_parameter():
    text = (ROOT / "config" / "sync.yaml").read_text()
    stated = dict(flattened(yaml.safe_load(text)["/**/dq_sync"]["ros__parameters"]))
    # Lists are empty by default, and stand in comments with an example.
    lists = [name for name, entry in PARAMETERS.items() if entry.default == ()]
    assert stated == {
        name: entry.default for name, entry in PARAMETERS.items() if name not in lists
    }
    assert all(f" {name.split('.')[-1]}: [" in text for name in lists)
    manual = (ROOT / "docs" / "ros.md").read_text()
    assert [name for name in PARAMETERS if f"`{name}`" not in manual] == []
