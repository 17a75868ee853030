"""The graphs of other SLAM systems, with every value as those programs fill it in."""

from itertools import pairwise
from types import SimpleNamespace as Message

import numpy as np
import pytest
from poses import distance, planar
from scipy.spatial.distance import pdist

from dq_sync_ros import Synchronizer
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.graph.fusion import CROWDED
from dq_sync_ros.errors import InputError
from dq_sync_ros.io import read_graph

RTABMAP = {"rtabmap.topic": "/rtabmap/mapGraph", "rtabmap.odom_frame": "odom"}
KIMERA = {"pose_graph_tools.topics": ["/pose_graph"]}
NEIGHBOUR, CLOSURE, VIRTUAL, MERGED, PRIOR, LANDMARK, GRAVITY = 0, 1, 5, 6, 7, 8, 9
STOCK_TAG = [1e-4] * 3 + [9999.0] * 3
MARKER = [1e-3] * 3 + [1e-2] * 3


def fields(pose):
    """Serves as a Pose and as a Transform."""
    xyz, xyzw = (Message(**dict(zip("xyzw", part, strict=False))) for part in (pose[:3], pose[3:]))
    return Message(position=xyz, translation=xyz, orientation=xyzw, rotation=xyzw)


def link(source, target, kind, pose, variances=(0.01,) * 6):
    """RTAB-Map keeps its transforms in single precision."""
    transform = fields(np.float32(pose).tolist())
    information = np.linalg.inv(np.diag(variances)).ravel()
    return Message(
        from_id=source, to_id=target, type=kind, transform=transform, information=information
    )


def sighting(node, tag, pose, variances):
    """It is sent from the landmark, with the information of the way that it was seen."""
    return link(-tag, node, LANDMARK, se3.invert(pose), variances)


def send_map(rig, links, nodes=None, map_to_odom=se3.IDENTITY):
    """Links and nodes come in the order of their ids, so landmarks are first."""
    nodes = dict(sorted((nodes or {}).items()))
    graph = Message(
        links=sorted(links, key=lambda link: link.from_id),
        poses_id=np.int32(list(nodes)),
        poses=list(map(fields, nodes.values())),
        map_to_odom=fields(map_to_odom),
    )
    rig.fleet.rtabmap.add(graph)


def edges_of(rig):
    answer = rig.fleet.worker.ask(lambda sync: sync.edges())
    rig.settle()
    return answer.result()


def test_rtabmaps_links_are_taken_once_and_replaced_when_they_change(rig):
    rig.start(RTABMAP)
    links = [link(1, 2, NEIGHBOUR, planar(1)), link(2, 5, MERGED, planar(1))]
    links += [link(5, 2, MERGED, planar(-1)), link(5, 1, VIRTUAL, planar(), [100] * 6)]
    for _ in range(3):
        send_map(rig, links, {5: se3.compose(planar(0, 3, 1), planar(12))}, planar(0, 3, 1))
    rig.settle({"ignored: link of type 5": 1}, edges=2, refused=0)
    rig.expect("map", "odom", planar(-10))
    assert edges_of(rig).trusted.all()
    send_map(rig, [link(1, 2, NEIGHBOUR, planar(2)), link(1, 1, PRIOR, planar(100))])
    rig.expect("map", "5", planar(103))
    rig.settle(edges=2, priors=1)


@pytest.mark.parametrize("variances", [STOCK_TAG, MARKER])
def test_a_landmarks_link_is_turned_round_and_keeps_its_information(rig, variances):
    rig.start(RTABMAP)
    seen = se3.exp([2, 1, 0.5, 0.3, -1, 2])
    send_map(rig, [link(1, 2, NEIGHBOUR, planar(1)), sighting(2, 7, seen, variances)])
    edges, turns = edges_of(rig), variances is MARKER
    expected = se3.compose(planar(1), seen)
    rig.expect("map", "1", planar())
    rig.expect("map", "landmark_7", expected if turns else [*expected[:3], 0, 0, 0, 1], 1e-5)
    assert edges.position_only.tolist() == [not turns, False]
    stated = 6 if turns else 3
    assert np.allclose(edges.information[0].diagonal()[:stated] * variances[:stated], 1)


@pytest.mark.parametrize("seed", range(3))
def test_tags_whose_rotation_is_unreliable_mend_a_drifting_loop(rig, seed):
    random = np.random.default_rng(seed)
    truth = [planar(8 * np.sin(a), 8 - 8 * np.cos(a), a) for a in np.arange(80) * np.pi / 20]
    tags = [[10 * np.sin(a), 8 - 10 * np.cos(a), 1, 0, 0, 0, 1] for a in np.arange(8) * np.pi / 4]
    sigmas = np.full(6, 0.02)
    steps, sightings = [], []
    for key, (pose, after) in enumerate(pairwise(truth), 1):
        step = se3.compose(se3.between(pose, after), se3.exp(random.normal(0, sigmas)))
        steps.append(link(key, key + 1, NEIGHBOUR, step, sigmas**2))
        for number, tag in enumerate(tags, 1):
            if np.linalg.norm((seen := se3.between(pose, tag))[:3]) < 6:
                seen = se3.compose(seen, se3.exp(random.normal(0, [0.01] * 3 + [0] * 3)))
                seen = se3.compose(seen, se3.exp(random.normal(0, [0] * 3 + [0.5] * 3)))
                sightings.append(sighting(key, number, seen, STOCK_TAG))

    def error(links):
        """Of the distances between nodes, which the first node's own noise does not turn."""
        rig.start(RTABMAP)
        send_map(rig, links)
        shown = rig.shown()
        found = np.array([shown[str(key)][1] for key in range(1, len(truth) + 1)])
        return np.abs(pdist(found[:, :3]) - pdist(np.array(truth)[:, :3])).mean()

    assert error(steps + sightings) < error(steps) / 3


def test_gravity_links_level_a_map_that_starts_on_a_ramp(rig):
    rig.start(RTABMAP)
    ramp = se3.exp([0, 0, 0, 0, -0.2, 0])
    attitude = se3.compose(planar(0, 0, 2.5), ramp)  # An IMU has a heading of its own.
    links = [link(key, key, GRAVITY, attitude, [1] * 6) for key in (1, 2)]
    send_map(rig, [*links, link(1, 2, NEIGHBOUR, planar(10))])
    rig.expect("map", "2", se3.compose(ramp, planar(10)), 1e-4)


def test_a_gps_prior_is_a_position_whatever_its_bearing(rig):
    rig.start(RTABMAP)
    fixes = {1: planar(0, 0, 2), 2: planar(0, 30, -1)}
    links = [link(key, key, PRIOR, fix, [0.5, 0.5, 1] + [9999] * 3) for key, fix in fixes.items()]
    send_map(rig, [*links, link(1, 2, NEIGHBOUR, planar(30))])
    rig.expect("map", "2", planar(0, 30, np.pi / 2), 1e-3)


def test_a_robot_that_has_not_moved_yet_is_in_the_map(rig):
    rig.start(RTABMAP)
    send_map(rig, [], {1: planar(3), 4: planar(3.01)})
    rig.expect("map", "odom", planar(-3))
    rig.settle(frames=1)


def test_in_localisation_mode_the_robot_is_placed_by_the_node_nearest_to_it(rig):
    """RTAB-Map's map has kept a false closure, and is shorter than ours."""
    rig.start(RTABMAP)
    links = [link(key, key + 1, NEIGHBOUR, planar(2)) for key in range(1, 10)]
    nodes = {key: planar(1.5 * (key - 1)) for key in range(1, 11)}
    in_odom = planar(5, 5, 1)
    for key, theirs, ours in [(11, planar(3, 0.2), planar(4, 0.2)), (12, planar(9), planar(12))]:
        send_map(rig, links, nodes | {key: theirs}, se3.compose(theirs, se3.invert(in_odom)))
        parent, correction = rig.shown()["odom"]
        assert parent == "map" and distance(se3.compose(correction, in_odom), ours) < 1e-6
    rig.settle(frames=10)


def edge(source, target, kind, pose, covariance=None):
    keys = dict(zip(("robot_from", "key_from", "robot_to", "key_to"), source + target, strict=True))
    matrix = np.zeros(36) if covariance is None else covariance.ravel()
    return Message(type=kind, pose=fields(pose), covariance=matrix, **keys)


def test_kimeras_closures_come_twice_and_may_be_taken_back(rig):
    rig.start(KIMERA)
    big = 2**63 + 1
    loop = edge((0, 1), (1, big), 1, planar(0, 2))
    edges = [edge((0, 0), (0, 1), 0, planar(1)), loop, loop, edge((0, 0), (0, 9), 4, planar())]
    graph = Message(edges=[*edges, edge((1, big), (0, 1), 1, planar(0, -2))])
    rig.publish("/pose_graph", graph, graph)
    rig.expect("map", f"robot1/{big}", planar(1, 2))
    rig.settle(edges=2, frames=3)
    assert np.allclose(edges_of(rig).information[0].diagonal(), [100] * 3 + [400] * 3)
    for kind, count in [(3, 1), (1, 2), (3, 1)]:
        rig.publish("/pose_graph", Message(edges=[edge((1, big), (0, 1), kind, planar())]))
        rig.settle(edges=count, refused=0)


def test_kimera_pgmos_covariance_has_rotation_first_and_its_priors_count(rig):
    rig.start(KIMERA)
    theirs = np.diag([1e-4, 2e-4, 3e-4, 0.1, 0.2, 0.3])
    ours = np.diag([0.1, 0.2, 0.3, 1e-4, 2e-4, 3e-4])
    theirs[2, 4] = theirs[4, 2] = ours[5, 1] = ours[1, 5] = 1e-3  # yaw with y
    edges = [edge((0, 0), (0, 1), 0, planar(1, 0, 1), theirs)]
    rig.publish("/pose_graph", Message(edges=[*edges, edge((0, 0), (0, 0), 7, planar(5), theirs)]))
    rig.expect("map", "robot0/1", planar(6, 0, 1))
    assert np.allclose(np.linalg.inv(edges_of(rig).information), ours)
    rig.publish("/pose_graph", Message(edges=[edge((0, 0), (0, 0), 8, planar(5), theirs)]))
    rig.settle(edges=1, priors=0, refused=0)


def send_rtabmap(rig, steps, closures):
    links = [link(a, b, NEIGHBOUR, planar(1)) for a, b in steps]
    send_map(rig, links + [link(a, b, CLOSURE, pose) for a, b, pose in closures])


def send_kimera(rig, steps, closures):
    edges = [edge((0, a), (0, b), 0, planar(1)) for a, b in steps]
    edges += [edge((0, a), (0, b), 1, pose) for a, b, pose in closures]
    rig.publish("/pose_graph", Message(edges=edges))


FRONT_ENDS = pytest.mark.parametrize(
    ("values", "send"), [(RTABMAP, send_rtabmap), (KIMERA, send_kimera)], ids=["rtabmap", "kimera"]
)
STEPS = [(1, 2), (2, 5), (5, 6), (6, 9)]
CLOSURES = [(1, 2, planar(1)), (2, 5, planar(1)), (1, 9, planar(4))]


def assert_only_steps_follow(edges, trust):
    steps = np.array(edges.stamps) == 1
    assert (steps.sum(), len(edges)) == (len(STEPS), len(STEPS) + len(CLOSURES))
    assert edges.odometry[steps].all() and not edges.stated_trust[steps].any()
    assert edges.trusted.tolist() == (steps & trust).tolist() and edges.accepted.all()


@FRONT_ENDS
@pytest.mark.parametrize("at_first", [True, False])
def test_trust_odometry_covers_the_steps_that_are_already_in(rig, values, send, at_first):
    rig.start({**values, "trust_odometry": at_first})
    send(rig, STEPS, CLOSURES)
    assert_only_steps_follow(edges_of(rig), at_first)
    for trust in (not at_first, at_first):
        rig.set_parameter("trust_odometry", trust)
        assert_only_steps_follow(edges_of(rig), trust)


@FRONT_ENDS
def test_a_false_step_has_the_same_verdicts_whether_or_not_it_skips_ids(rig, values, send):
    def verdicts(keys):
        rig.start(values)
        across = [(keys[i], keys[j], planar(30 + j - i)) for i in range(3) for j in range(4, 7)]
        send(rig, pairwise(keys), across)
        before = edges_of(rig)
        assert before.accepted[before.odometry].all()
        rig.set_parameter("trust_odometry", False)
        after = edges_of(rig)
        assert not after.accepted.all()
        return before.accepted.tolist(), after.accepted.tolist()

    assert verdicts([1, 2, 3, 4, 7, 8, 9]) == verdicts([1, 2, 3, 4, 5, 6, 7])


@FRONT_ENDS
@pytest.mark.parametrize("at_first", [True, False])
def test_steps_are_still_odometry_when_resumed_or_read(rig, tmp_path, values, send, at_first):
    values = {**values, "database": str(tmp_path / "map.db")}
    rig.start({**values, "trust_odometry": at_first})
    send(rig, STEPS, CLOSURES)
    rig.settle()
    rig.start({**values, "trust_odometry": not at_first})
    assert_only_steps_follow(edges_of(rig), not at_first)
    rig.set_parameter("trust_odometry", at_first)
    assert_only_steps_follow(edges_of(rig), at_first)
    rig.crash()
    for trust in (True, False):
        read_graph(tmp_path / "map.db").add_to(sync := Synchronizer(trust_odometry=trust))
        sync.solve()
        assert_only_steps_follow(sync.edges(), trust)


def test_kimeras_odometry_is_trusted_between_keys_too_large_for_keyframe_numbers(rig):
    rig.start(KIMERA)
    keys = [2**63 + n for n in range(4)]
    send_kimera(rig, pairwise(keys), [(keys[0], keys[3], planar(3))])
    rig.expect("map", f"robot0/{keys[3]}", planar(3))
    assert edges_of(rig).trusted.tolist() == [True, True, True, False]


def test_steps_that_skip_ids_are_fused_apart_from_closures():
    sync, count = Synchronizer(), 2 * CROWDED
    for stamp in range(count):
        sync.add_edge(
            1, 5, [1, 0, 0], [0, 0, 0, 1], stamp=stamp, trusted=("odometry", None)[stamp % 2]
        )
    sync.solve()
    edges = sync.edges()
    assert len(edges) < count and edges.count[edges.odometry].sum() == count // 2
    assert edges.trusted.tolist() == edges.odometry.tolist()


def test_only_a_pose_between_frames_can_be_odometry():
    sync = Synchronizer()
    for refused in (
        lambda: sync.add_edge(1, 5, [1, 0, 0], None, trusted="odometry"),
        lambda: sync.add_edge(1, 5, [1, 0, 0], [0, 0, 0, 1], trusted="yes"),
        lambda: sync.add_prior(1, [1, 0, 0], [0, 0, 0, 1], trusted="odometry"),
        lambda: sync.add_gravity(1, [0, 0, 1], 0.1, trusted="odometry"),
    ):
        with pytest.raises(InputError, match="trusted must be"):
            refused()
    assert not len(sync.edges())
