"""Our packing against rclpy's own, with names of every length modulo the alignment."""

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import Odometry, Path
from rclpy.serialization import deserialize_message, serialize_message
from ros_harness import odometry, pose_of, seconds_of, transform
from sensor_msgs.msg import NavSatFix, PointCloud2, PointField
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import Marker, MarkerArray

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.fleet import wire
from dq_sync_ros.ros.outputs.shapes import Shape, write_markers

NAMES = ["a" * length for length in range(9)] + ["é/机"]
POSES = se3.exp(np.random.default_rng(0).normal(size=(len(NAMES), 6)))
STAMP = 12_500_000_000


@pytest.mark.parametrize("parent", NAMES)
def test_transforms_both_ways(parent):
    sent = [transform(parent, child, pose, 12.5) for child, pose in zip(NAMES, POSES, strict=True)]
    plain = [
        wire.Transform(STAMP, parent, m.child_frame_id, tuple(pose_of(m.transform))) for m in sent
    ]
    assert list(wire.read_transforms(serialize_message(TFMessage(transforms=sent)))) == plain
    packed = wire.PackedTransforms([(parent, child) for child in NAMES], POSES).stamped(STAMP)
    assert deserialize_message(packed, TFMessage).transforms == sent
    for message, ours in zip(sent, plain, strict=True):
        assert wire.read_transform(serialize_message(message)) == ours
        assert deserialize_message(wire.write_transform(ours), TransformStamped) == message


@pytest.mark.parametrize("child", NAMES)
def test_odometry_both_ways(child):
    covariance = np.arange(36.0).reshape(6, 6)
    message = odometry("odom", child, POSES[0], 12.5, covariance)
    ours = wire.Transform(STAMP, "odom", child, tuple(POSES[0]), covariance)
    assert deserialize_message(wire.write_odometry(ours), Odometry) == message
    message.twist.covariance = -covariance.ravel()
    read, of_twist = wire.read_odometry(serialize_message(message))
    assert read[:4] == ours[:4]
    assert (read.covariance == covariance).all() and (of_twist == -covariance).all()


@pytest.mark.parametrize("frame", NAMES)
def test_poses_fixes_and_clouds(frame):
    made = odometry(frame, "", POSES[0], 12.5, np.arange(36.0))
    pose = wire.read_pose(
        serialize_message(PoseWithCovarianceStamped(header=made.header, pose=made.pose))
    )
    assert pose[:4] == (STAMP, frame, "", tuple(POSES[0]))
    assert pose.covariance.ravel().tolist() == list(range(36))

    fix = NavSatFix(header=made.header, latitude=1.0, longitude=2.0, altitude=3.0)
    fix.status.status, fix.position_covariance, fix.position_covariance_type = -1, np.arange(9.0), 3
    ours = wire.read_fix(serialize_message(fix))
    assert ours[:4] == (STAMP, frame, -1, (1, 2, 3))
    assert deserialize_message(wire.write_fix(ours), NavSatFix) == fix

    cloud = PointCloud2(header=made.header, height=2, width=3, point_step=4, row_step=12)
    cloud.fields = [PointField(name=name, offset=5, datatype=7, count=1) for name in NAMES]
    cloud.is_bigendian, cloud.data = True, bytes(range(24))
    fields = [(name, 5, 7) for name in NAMES]
    expected = (STAMP, frame, 2, 3, fields, True, 4, 12, bytes(range(24)))
    assert wire.read_cloud(serialize_message(cloud)) == expected


@pytest.mark.parametrize("frame", NAMES)
@pytest.mark.parametrize("count", [0, 1, 5])
def test_path(frame, count):
    path = deserialize_message(wire.write_path(STAMP, frame, POSES[:count]), Path)
    assert [tuple(pose_of(p.pose)) for p in path.poses] == list(map(tuple, POSES[:count]))
    headers = [path.header, *(pose.header for pose in path.poses)]
    assert {(h.frame_id, seconds_of(h.stamp)) for h in headers} == {(frame, 12.5)}


@pytest.mark.parametrize("name", NAMES)
def test_markers(name):
    colours = np.array([[0.5, 0.25, 0, 1]] * 2)
    shapes = [
        Shape(name, Marker.LINE_LIST, (1, 2, 3), (1, 0, 0, 1), POSES[:2, :3], colours),
        Shape("empty", Marker.LINE_LIST, (1, 2, 3), (1, 0, 0, 1)),
        Shape("t", Marker.TEXT_VIEW_FACING, (0, 0, 1), (0, 1, 0, 1), pose=POSES[3], text=name),
    ]
    data = write_markers(shapes, name)
    clear, lines, text = deserialize_message(data, MarkerArray).markers
    assert clear.action == Marker.DELETEALL
    assert (lines.ns, lines.type, lines.scale.y, lines.color.r) == (name, Marker.LINE_LIST, 2, 1)
    assert [[p.x, p.y, p.z] for p in lines.points] == POSES[:2, :3].tolist()
    assert [c.g for c in lines.colors] == [0.25, 0.25]
    assert (text.text, text.header.frame_id) == (name, name)
    assert (pose_of(text.pose) == POSES[3]).all()
