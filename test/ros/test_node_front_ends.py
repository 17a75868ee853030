"""The wiring of the optional inputs. They need the front ends' own message packages."""

import importlib.util

import numpy as np
import pytest
from geometry_msgs.msg import Pose
from poses import planar
from ros_harness import LATCHED, set_pose, transform


def pose_message(pose):
    message = Pose()
    set_pose(message.position, message.orientation, pose)
    return message


def test_rtabmap(ros):
    messages = pytest.importorskip("rtabmap_msgs.msg")
    ros.start_sync({"rtabmap.topic": "/rtabmap/mapGraph", "rtabmap.odom_frame": "odom"})
    step, information = transform("", "", planar(2)).transform, (np.eye(6) * 100).ravel()
    link = messages.Link(from_id=1, to_id=2, type=0, transform=step, information=information)
    graph = messages.MapGraph(links=[link], poses_id=[2], poses=[pose_message(planar(12))])
    ros.publish("/rtabmap/mapGraph", graph, qos=LATCHED)
    ros.expect("map", "odom", planar(-10))


def test_pose_graph_tools(ros):
    messages = pytest.importorskip("pose_graph_tools_msgs.msg")
    ros.start_sync({"pose_graph_tools.topics": ["/pose_graph"]})
    edge = messages.PoseGraphEdge(robot_to=1, key_to=2**63, type=1, pose=pose_message(planar(1)))
    ros.publish("/pose_graph", messages.PoseGraph(edges=[edge]))
    ros.expect("map", f"robot1/{2**63}", planar(1))


@pytest.mark.skipif(bool(importlib.util.find_spec("rtabmap_msgs")), reason="rtabmap_msgs is there")
def test_a_missing_package_is_named(ros):
    node = ros.start("sync_node", {"rtabmap.topic": "/mapGraph"})
    assert node.wait(60) == 1
    assert "rtabmap_msgs" in ros.log(node) and "Traceback" not in ros.log(node)
