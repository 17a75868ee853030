"""The optional inputs. They need the front ends' own message packages."""

import importlib.util

import numpy as np
import pytest
from geometry_msgs.msg import Pose
from ros_harness import LATCHED, planar, set_pose, transform

from dq_sync_ros.core.algebra import se3


def pose_message(pose):
    message = Pose()
    set_pose(message.position, message.orientation, pose)
    return message


def test_rtabmap(ros):
    messages = pytest.importorskip("rtabmap_msgs.msg")

    def link(source, target, kind, pose):
        information = (np.eye(6) * 100).ravel()
        step = transform("", "", pose).transform
        return messages.Link(
            from_id=source, to_id=target, type=kind, transform=step, information=information
        )

    ros.start_sync({"rtabmap.topic": "/mapGraph", "rtabmap.odom_frame": "odom"})
    graph = messages.MapGraph(
        links=[link(1, 2, 0, planar(1)), link(2, 5, 6, planar(1)), link(5, -7, 8, planar(0, 1))],
        map_to_odom=transform("", "", planar(0, 3, 1)).transform,
        poses_id=[-7, 5],
        poses=[Pose(), pose_message(se3.compose(planar(0, 3, 1), planar(12)))],
    )
    graph.links += [link(5, 2, 6, planar(-1)), link(5, 5, 9, planar())]
    for second in range(3):
        graph.header.stamp.sec = second
        ros.publish("/mapGraph", graph, qos=LATCHED)
        ros.fresh()
    ros.settle({"ignored: link of type 9": 1}, edges=3, refused=0)
    ros.expect("map", "landmark_7", planar(2, 1))
    ros.expect("map", "odom", planar(-10))

    graph.links[0] = link(1, 2, 0, planar(2))
    graph.links.append(link(1, 1, 7, planar(100)))
    ros.publish("/mapGraph", graph)
    ros.expect("map", "5", planar(103))
    ros.settle(edges=3, priors=1)


def test_pose_graph_tools(ros):
    messages = pytest.importorskip("pose_graph_tools_msgs.msg")

    def edge(source, target, kind, pose):
        keys = dict(
            zip(("robot_from", "key_from", "robot_to", "key_to"), source + target, strict=True)
        )
        return messages.PoseGraphEdge(type=kind, pose=pose_message(pose), **keys)

    ros.start_sync({"pose_graph_tools.topics": ["/pose_graph"]})
    big = 2**63 + 1
    loop = edge((0, 1), (1, big), 1, planar(0, 2))
    edges = [
        edge((0, 0), (0, 1), 0, planar(1)),
        loop,
        loop,
        edge((1, big), (0, 1), 1, planar(0, -2)),
    ]
    graph = messages.PoseGraph(edges=[*edges, edge((0, 0), (0, 9), 4, planar())])
    ros.publish("/pose_graph", graph, graph)
    ros.expect("map", f"robot1/{big}", planar(1, 2))
    ros.settle(edges=2, frames=3)
    ros.publish("/pose_graph", messages.PoseGraph(edges=[edge((1, big), (0, 1), 3, planar())]))
    ros.settle(edges=1, errors=0)


@pytest.mark.skipif(bool(importlib.util.find_spec("rtabmap_msgs")), reason="rtabmap_msgs is there")
def test_a_missing_package_is_named(ros):
    node = ros.start("sync_node", {"rtabmap.topic": "/mapGraph"})
    assert node.wait(60) == 1
    assert "rtabmap_msgs" in ros.log(node) and "Traceback" not in ros.log(node)
