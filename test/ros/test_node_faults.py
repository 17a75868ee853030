"""Limits, lossy publishers, a slow solver, and clocks that misbehave."""

import signal

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from rclpy.qos import QoSProfile, ReliabilityPolicy
from ros_harness import KEEP_ALL, planar, seconds_of, transform
from std_srvs.srv import Trigger
from test_node_views import cloud


def test_the_limits_on_edges_and_on_a_scan(ros):
    ros.start_sync({"limits.edges": 2, "limits.scan_points": 2})
    ros.publish("~/edges", *(transform("a", name, planar(1)) for name in "bcd"))
    ros.publish("~/scans", cloud("a", np.eye(3)), cloud("b", np.eye(3)[:2]))
    ros.settle({"refused: too many edges": 1, "refused: cloud too big": 1}, edges=2, scans=1)


def test_edges_that_the_middleware_loses_are_counted(ros):
    node, shallow = ros.start_sync(), QoSProfile(depth=1)
    edges = [transform("a", f"x{n}") for n in range(20_000)]
    ros.publish("~/edges", edges[0], qos=shallow)
    ros.settle(edges=1)
    node.send_signal(signal.SIGSTOP)
    try:
        ros.publish("~/edges", *edges[1:])
    finally:
        node.send_signal(signal.SIGCONT)
    ros.wait(lambda: ros.values()["edges"] + ros.values()["lost"] == len(edges), "the count")
    assert ros.values()["lost: /dq_sync/edges"] == ros.values()["lost"] > 0
    assert ros.status("input").level == DiagnosticStatus.WARN and "KEEP_ALL" in ros.log()


def test_both_reliabilities_on_one_topic_are_heard_once_each(ros):
    ros.start_sync()
    lossy = QoSProfile(depth=100, reliability=ReliabilityPolicy.BEST_EFFORT)
    kind, bad = type(transform("a", "b")), transform("a", "a")
    publishers = [ros.node.create_publisher(kind, "/dq_sync/edges", q) for q in (lossy, KEEP_ALL)]
    ros.wait(lambda: [each.get_subscription_count() for each in publishers] == [1, 2])
    ros.fresh()
    # A graph would hide an edge that it got twice, and the count of refusals does not.
    for row, publisher in enumerate(publishers):
        for message in [bad if row else transform("b", "b")] * 10 + [transform("a", f"x{row}")]:
            publisher.publish(message)
    ros.settle(edges=2)
    assert ros.fresh()["refused"] == 20 and ros.log().count("is BEST_EFFORT") == 1


SLOW_UPDATE = """
import os, time, dq_sync_ros
update = dq_sync_ros.Synchronizer._update_deferring
def held(self):
    while os.path.exists("hold"):
        time.sleep(0.01)
    update(self)
dq_sync_ros.Synchronizer._update_deferring = held
"""


def test_tf_goes_on_during_a_long_solve_and_the_queue_is_bounded(ros):
    ros.start_sync({"limits.queue": 5}, SLOW_UPDATE)
    ros.publish("~/edges", transform("a", "b", planar(1)))
    ros.settle(edges=1)
    (ros.folder / "hold").touch()
    ros.publish("~/edges", transform("a", "c"))
    ros.settle({"queue depth": 0}, state="solving")
    ros.publish("~/edges", *(transform("a", f"x{n}") for n in range(8)))
    ros.settle({"queue depth": 5, "refused: queue full": 3}, state="solving")
    first, second = (seconds_of(ros.frames()["b"].header.stamp) for _ in range(2))
    assert second > first
    (ros.folder / "hold").unlink()
    ros.settle(edges=7)


def test_sim_time_that_is_zero_stands_still_and_jumps_back(ros):
    ros.start_sync({"use_sim_time": True})
    ros.publish("~/edges", transform("a", "b", planar(1), 500))
    ros.settle(edges=1)
    assert ros.broadcasts() == []
    for now, child in [(500, "c"), (500, "d"), (20, "e")]:
        ros.publish("~/edges", transform("b", child, planar(1), now))

        def shown(now=now, child=child):
            ros.set_clock(now)
            last = ros.broadcasts(max(ros.mark() - 1, 0))
            return any(
                f.child_frame_id == child and seconds_of(f.header.stamp) == now for f in last
            )

        ros.wait(shown, f"{child} at {now}")
    assert {seconds_of(found.header.stamp) for found in ros.broadcasts()} == {500, 20}
    assert ros.call(Trigger, "~/solve").success


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"tf.rate": 0}, "tf.rate"),
        ({"odom_topic": "no good"}, "no good"),
    ],
)
def test_a_wrong_parameter_is_named_without_a_traceback(ros, parameters, cause):
    assert cause in ros.refusal(parameters)


def test_parameters_change_while_running_within_their_ranges(ros):
    ros.start_sync()
    assert ros.set_parameter("tf.rate", 50).successful
    for name, value in [("tf.rate", 0), ("tf.rate", "fast"), ("planar", True), ("merge_votes", 0)]:
        assert not ros.set_parameter(name, value).successful
    assert ros.set_parameter("tf.publish", False).successful
    ros.publish("~/edges", transform("a", "b"))
    ros.settle(edges=1)
    assert ros.broadcasts() == []
    assert ros.set_parameter("tf.publish", True).successful
    ros.expect("map", "b", planar())
