"""Bags for tests, written by the `rosbags` library."""

from typing import NamedTuple

import numpy as np
import pytest

from dq_sync_ros.fleet import wire
from dq_sync_ros.fleet.topics import CLOUD, ODOMETRY, TRANSFORMS
from dq_sync_ros.fleet.transforms import Transform

pytest.importorskip("rosbags")

from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

TYPES, TYPES_OF_ROS1 = get_typestore(Stores.ROS2_JAZZY), get_typestore(Stores.ROS1_NOETIC)
SECOND = 10**9


class Recorded(NamedTuple):
    topic: str
    type: str
    time: int
    data: bytes


def define(kind, text):
    for types in (TYPES, TYPES_OF_ROS1):
        types.register(get_types_from_msg(text, kind))


def message(kind, **fields):
    """A message with zeros in all but these fields, which are dicts where they are nested."""

    def value(node, given):
        form, about = node[0].name, node[1]
        if form == "NAME":
            return given if hasattr(given, "__msgtype__") else message(about, **(given or {}))
        if form == "BASE":
            return given if given is not None else "" if about[0] == "string" else 0
        item, size = about
        if item[0].name == "BASE":
            return np.array(np.zeros(size) if given is None else given, item[1][0]).ravel()
        return [value(item, one) for one in given or ()]

    described = TYPES.fielddefs[kind][1]
    return TYPES.types[kind](**{name: value(node, fields.get(name)) for name, node in described})


def header(frame, time):
    return {"frame_id": frame, "stamp": {"sec": time // SECOND, "nanosec": time % SECOND}}


def recorded(topic, kind, time, **fields):
    return Recorded(topic, kind, time, bytes(TYPES.serialize_cdr(message(kind, **fields), kind)))


def odometry(topic, time, parent, child, pose, covariance=None):
    data = wire.write_odometry(Transform(time, parent, child, list(pose), covariance))
    return Recorded(topic, ODOMETRY, time, data)


def transforms(topic, time, links, poses):
    return Recorded(topic, TRANSFORMS, time, wire.PackedTransforms(links, poses).stamped(time))


def cloud(topic, time, frame, points):
    axes = [
        {"name": name, "offset": 4 * k, "datatype": 7, "count": 1} for k, name in enumerate("xyz")
    ]
    data = np.array(points, "<f4").view(np.uint8)
    layout = {"height": 1, "width": len(points), "point_step": 12, "row_step": data.size}
    return recorded(
        topic, CLOUD, time, header=header(frame, time), fields=axes, data=data, **layout
    )


def write(path, messages, storage="MCAP"):
    """`storage` is MCAP, SQLITE3 or ROS1."""
    if storage == "ROS1":
        writer, types = rosbag1.Writer(path), TYPES_OF_ROS1
        define(TRANSFORMS, "geometry_msgs/TransformStamped[] transforms")
    else:
        plugin = rosbag2.StoragePlugin[storage]
        writer, types = rosbag2.Writer(path, version=9, storage_plugin=plugin), TYPES
    with writer:
        topics = dict.fromkeys(one[:2] for one in messages)
        links = {key: writer.add_connection(*key, typestore=types) for key in topics}
        for topic, kind, time, data in sorted(messages, key=lambda one: one.time):
            raw = TYPES.cdr_to_ros1(data, kind) if storage == "ROS1" else data
            writer.write(links[topic, kind], time, raw)
    return path
