"""Edges in, frames out."""

import numpy as np
import pytest
from ros_harness import distance, odometry, planar, pose_of, transform
from std_srvs.srv import SetBool, Trigger
from tf2_msgs.msg import TFMessage

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.ros.nodes import replay as replaying


def chain(count, robot="r1"):
    return [transform(f"{robot}/{n}", f"{robot}/{n + 1}", planar(1)) for n in range(count)]


def test_all_three_topics_feed_one_graph_and_ctrl_c_is_clean(ros):
    node = ros.start_sync()
    ros.publish("~/edges", transform("a", "b", planar(1, 0, np.pi / 2)))
    ros.settle(edges=1)
    ros.publish("~/edges_with_covariance", odometry("b", "c", planar(2)))
    ros.publish("~/edge_batches", TFMessage(transforms=[transform("d", "c", planar(0, 1))]))
    ros.expect("map", "a", planar())
    ros.expect("map", "d", planar(2, 2, np.pi / 2))
    assert ros.stop(node) == 0
    assert "Traceback" not in ros.log()


def test_a_burst_of_parking_garage_reaches_the_optimum(ros, shared_data, score):
    graph = score.read_graph(shared_data / "graphs" / "parking-garage.g2o")
    turn = np.zeros_like(graph.information)
    turn[:, :3, :3] = turn[:, 3:, 3:] = se3.rotation_matrix(graph.xyzw)
    covariances = turn @ np.linalg.inv(graph.information) @ turn.transpose(0, 2, 1)
    rows = zip(graph.source, graph.target, np.hstack(graph[2:4]), covariances, strict=True)
    messages = [odometry(str(a), str(b), pose, covariance=c) for a, b, pose, c in rows]
    ros.start_sync({"tf.max_frames": 2000})
    ros.publish("~/edges_with_covariance", *messages)
    ros.settle(edges=6275, refused=0, lost=0)
    poses = {int(name): pose_of(found.transform) for name, found in ros.frames().items()}
    assert len(poses) == 1661
    assert score.edge_chi2(graph, poses).sum() < 1.01 * 1.26838


@pytest.mark.parametrize(("name", "edges", "optimum"), [("intel", 2512, 45.0042)])
def test_replay_of_a_planar_file(ros, shared_data, score, name, edges, optimum):
    path = shared_data / "graphs" / f"{name}.g2o"
    ros.start_sync({"tf.max_frames": 2000, "robust": False})
    replay = ros.start("replay_node", {"graph": str(path), "rate": 0})
    ros.settle(edges=edges)
    poses = {int(name): pose_of(found.transform) for name, found in ros.frames().items()}
    assert score.edge_chi2(score.read_graph(path), poses).sum() < 1.01 * optimum
    assert replay.wait(60) == 0


@pytest.mark.parametrize(
    ("lines", "warning"),
    [
        ("", ""),
        ("EDGE_SE2_XY 1 2 1 1 1 0 1\nEDGE_SE2 1 3 1 0 0\n", "what the file trusts is judged"),
        ("VERTEX_SE2 0 5 0 0\nFIX 0\n", "what the file trusts is judged"),
        ("# gravity 0 0 0 1 0.1\n", "gravity is not replayed"),
    ],
)
def test_replay_says_what_no_message_carries(tmp_path, lines, warning):
    path, warnings = tmp_path / "graph.g2o", []
    path.write_text("EDGE_SE2 0 1 1 0 0\n" + lines)
    replaying.load(str(path), "g2o", warnings.append)
    assert warning in warnings[0] if warning else not warnings


def test_replay_names_a_missing_file(ros):
    replay = ros.start("replay_node", {"graph": "nowhere.g2o"})
    assert replay.wait(60) == 1
    assert "nowhere.g2o" in ros.log(replay) and "Traceback" not in ros.log(replay)


def test_plain_frames_come_first_then_the_newest_keyframes(ros):
    ros.start_sync({"tf.max_frames": 5, "map_frame": "world"})
    tag, link = transform("r1/0", "tag"), transform("r1/0", "r2/0")
    ros.publish("~/edges", tag, *chain(9)[::-1], link, *chain(4, "r2"))
    ros.settle(edges=15)
    assert set(ros.frames()) == {"tag", "r1/9", "r1/8", "r2/4", "r2/3"}
    assert ros.set_parameter("tf.max_frames", 1).successful
    assert {name: f.header.frame_id for name, f in ros.frames().items()} == {"tag": "world"}


def test_a_false_closure_never_shows_and_its_verdict_does(ros):
    ros.start_sync()
    ros.publish("~/edges", *chain(10), transform("r1/0", "r1/10", planar(10)))
    ros.settle(edges=11)
    mark = ros.mark()
    ros.publish("~/edges", transform("r1/1", "r1/9", planar(-20, 15, 2)))
    ros.settle(edges=12, rejected=1)
    ros.wait(lambda: "chi2" in ros.values().get("rejected: r1/1 -> r1/9", ""))
    ends = [pose_of(f.transform) for f in ros.broadcasts(mark) if f.child_frame_id == "r1/10"]
    assert ends and all(distance(pose, planar(10)) < 1e-3 for pose in ends)

    assert ros.set_parameter("robust", False).successful
    ros.settle(rejected=0)
    assert distance(pose_of(ros.frames()["r1/10"].transform), planar(10)) > 1


def test_services_pause_solve_and_reset(ros):
    ros.start_sync()
    ros.publish("~/edges", *chain(1))
    ros.settle(edges=1)
    assert ros.call(SetBool, "~/pause", SetBool.Request(data=True)).success
    ros.publish("~/edges", *chain(2))
    assert ros.fresh()["state"] == "paused"
    assert set(ros.frames()) == {"r1/0", "r1/1"}
    ros.call(SetBool, "~/pause", SetBool.Request(data=False))
    ros.expect("map", "r1/2", planar(2))
    solved = ros.call(Trigger, "~/solve")
    assert solved.success and "3 frames" in solved.message
    assert ros.call(Trigger, "~/reset").success
    ros.publish("~/edges", transform("x", "y", planar(4)))
    ros.settle(frames=2, edges=1)
    assert set(ros.frames()) == {"x", "y"}


def test_a_million_measurements_of_a_rig_leave_memory_flat(ros):
    from dq_sync_ros.fleet import wire

    node = ros.start_sync({"noise.translation": 0.01, "noise.rotation": 0.01})
    rig = {"base": planar(), "lidar": planar(1, 0, 1), "camera": planar(0, 1, 2), "imu": planar(-1)}
    links = [(a, b) for a in rig for b in rig if a < b]
    exact = np.array([se3.between(rig[a], rig[b]) for a, b in links])
    random, sent = np.random.default_rng(0), 0

    def send(count):
        nonlocal sent
        # Short bursts: the pages of a long backlog stay resident, by amounts that vary with load.
        for _ in range(count // 15_000):
            poses = se3.compose(exact, se3.exp(random.normal(0, 0.01, (2_500, len(links), 6))))
            for batch in poses.reshape(25, -1, 7):
                # No stamps: measurements with different values are different edges.
                data = wire.PackedTransforms(links * 100, batch).stamped(0)
                ros.publish("~/edge_batches", data, kind=TFMessage)
            sent += 15_000
            ros.settle(edges=sent, refused=0, lost=0)
        with open(f"/proc/{node.pid}/statm") as sizes:
            return int(sizes.read().split()[1]) * 4096

    early, late = send(240_000), send(780_000)
    assert sent > 1_000_000 and late - early < 30e6
    # Only all of them together are this exact: a single one is off by 0.02.
    ros.expect("map", "camera", rig["camera"], 2e-4)
