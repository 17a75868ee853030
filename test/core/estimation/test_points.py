import numpy as np
import pytest
from numpy.testing import assert_allclose
from synthetic import (
    LEVEL,
    distance,
    laps,
    planar_pose,
    poses_of,
    random_poses,
    step,
)

from dq_sync_ros import InputError, Synchronizer
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.tools import metrics

SHARP = 1e4 * np.eye(3)
CONES = np.array([[3.0, 2, 0], [6, -3, 0], [1, -4, 0]])


def seen(pose, point):
    return se3.transform(se3.invert(pose), point)


def drive(sync, robot, start, count=6):
    poses = se3.compose(start, se3.exp(np.arange(count)[:, None] * np.array([1, 0, 0, 0, 0, 0.1])))
    for k, z in enumerate(se3.between(poses[:-1], poses[1:])):
        sync.add_edge(f"{robot}/{k}", f"{robot}/{k + 1}", z[:3], z[3:], 1e4 * np.eye(6))
    return poses


def settle(sync, online):
    step(sync) if online else sync.solve()
    return sync.summary()


@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize("planar", [False, True])
def test_points_give_gtsams_optimum(planar, online):
    gtsam = pytest.importorskip("gtsam")
    graph, rng = laps(0, 60, every=1000, turn=0.02, planar=planar), np.random.default_rng(0)
    cones = graph.truth[:40:5, :3] + rng.normal(size=(8, 3)) * [1, 1, not planar]
    information = np.array([[400.0, 100, 0], [100, 100, 0], [0, 0, 200]])
    sync, factors, values = Synchronizer(robust=False), gtsam.NonlinearFactorGraph(), gtsam.Values()

    def pose3(pose):
        return gtsam.Pose3(gtsam.Rot3.Quaternion(pose[6], *pose[3:6]), pose[:3])

    odometry = gtsam.noiseModel.Isotropic.Sigma(6, 0.02)
    sighting = gtsam.noiseModel.Gaussian.Information(information)
    for k, edge in enumerate(graph.edges(), 1):
        sync.add_edge(*edge)
        factors.add(gtsam.BetweenFactorPose3(k - 1, k, pose3(graph.poses[k - 1]), odometry))
        for cone in np.flatnonzero(np.linalg.norm(cones - graph.truth[k, :3], axis=1) < 4):
            z = seen(graph.truth[k], cones[cone]) + rng.normal(0, 0.05, 3) * [1, 1, not planar]
            sync.add_edge(edge[1], f"cone_{cone}", z, None, information)

            def error(factor, values, jacobians, z=z):
                by = np.zeros((3, 6), order="F"), np.zeros((3, 3), order="F")
                pose, point = factor.keys()
                local = values.atPose3(pose).transformTo(values.atPoint3(point), *by)
                if jacobians is not None:
                    jacobians[0], jacobians[1] = by
                return local - z

            factors.add(gtsam.CustomFactor(sighting, [k, 100 + cone], error))
        if online:
            step(sync)
    sync.refine() if online else sync.solve()
    factors.add(gtsam.NonlinearEqualityPose3(0, gtsam.Pose3()))
    for k, pose in enumerate(graph.truth):
        values.insert(k, pose3(pose))
    for cone, position in enumerate(cones):
        values.insert(100 + cone, position)
    best = gtsam.GaussNewtonOptimizer(factors, values).optimize()
    assert sync.summary().cost == pytest.approx(2 * factors.error(best), rel=1e-4)
    assert_allclose(np.concatenate(sync.pose("cone_4")), [*best.atPoint3(104), *LEVEL], atol=2e-3)
    theirs = gtsam.Marginals(factors, best).marginalCovariance(104)
    assert_allclose(sync.covariance("cone_4")[:3, :3], theirs, atol=1e-2 * theirs.max())
    snapshot = sync.snapshot()
    assert snapshot.point.tolist() == [name.startswith("cone") for name in snapshot.frames]
    assert (snapshot.xyzw[snapshot.point] == LEVEL).all()


@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize(("kind", "needed"), [("plane", 2), ("gravity", 2), ("space", 3)])
def test_robots_merge_once_their_points_fix_the_relation_and_not_before(kind, needed, online):
    sync, start = Synchronizer(robust=False), planar_pose(8, 1, 2.8)
    if kind != "plane":
        start = random_poses(np.random.default_rng(1), 1, 3.0)[0]
    truth = {"a": drive(sync, "a", se3.IDENTITY), "b": drive(sync, "b", start)}
    if kind == "gravity":
        for robot, poses in truth.items():
            sync.add_gravity(f"{robot}/2", seen([0, 0, 0, *poses[2, 3:]], (0, 0, 1)), 0.01)
    for count, cone in enumerate(CONES[:needed], 1):
        for robot in "ab" if count % 2 else "ba":
            for k in range(4):  # repeats fix nothing
                sync.add_edge(f"{robot}/{k}", f"cone_{count}", seen(truth[robot][k], cone), None)
                summary = settle(sync, online)
        assert (summary.components, summary.waiting) == ((2, 4 * count), (1, 0))[count == needed]
    assert distance(poses_of(sync, ["b/0"]), start) < 1e-6


def test_points_on_a_line_do_not_merge_robots_in_space():
    sync, rng = Synchronizer(robust=False), np.random.default_rng(0)
    for robot, start in zip("ab", random_poses(rng, 2), strict=True):
        poses = drive(sync, robot, start)
        for k in range(6):
            z = seen(poses[k], (2 * k, k, 1)) + rng.normal(0, 0.01, 3)
            sync.add_edge(f"{robot}/{k}", f"cone_{k}", z, None, SHARP)
    assert settle(sync, False).components == 2


@pytest.mark.parametrize("online", [False, True])
def test_a_robot_that_is_seen_joins_once_it_was_seen_in_two_places(online):
    sync, start, mast = Synchronizer(robust=False), planar_pose(2, 5, -2.0), (0.3, 0.1, 0)
    a, b = drive(sync, "a", se3.IDENTITY), drive(sync, "b", start)
    for k, components in (0, 2), (4, 1):
        z = seen(a[k], se3.transform(b[k], mast))
        sync.add_edge(f"a/{k}", f"b/{k}", z, None, SHARP, offset=mast)
        assert settle(sync, online).components == components
    assert distance(poses_of(sync, ["b/0"]), start) < 1e-6
    assert not sync.snapshot().point.any()


def test_a_point_that_turns_out_to_be_a_robot_leaves_until_it_is_fixed():
    sync = Synchronizer(robust=False)
    drive(sync, "a", se3.IDENTITY)
    sync.add_edge("a/1", "b/0", (1, 1, 0), None)
    assert settle(sync, True).components == 1
    drive(sync, "b", se3.IDENTITY)
    assert settle(sync, True).components == 2


@pytest.mark.parametrize("between", [False, True])
def test_a_pose_edge_gives_a_point_an_orientation(between):
    sync, tag = Synchronizer(robust=False), random_poses(np.random.default_rng(2), 1)[0]
    poses = drive(sync, "a", se3.IDENTITY)
    sync.add_edge("a/1", "tag", seen(poses[1], tag[:3]), None)
    if between:
        sync.update()
        assert sync.snapshot().point[-1]
    sync.add_edge("a/3", "tag", *np.split(se3.between(poses[3], tag), [3]))
    sync.update()
    assert not sync.snapshot().point.any()
    assert distance(poses_of(sync, ["tag"]), tag) < 1e-6


def test_waiting_sightings_count_once_a_pose_edge_joins_their_robots():
    sync = Synchronizer(robust=False)
    for robot in "ab":
        drive(sync, robot, se3.IDENTITY)
        sync.add_edge(f"{robot}/0", "cone", (1, 1, 0), None)
    assert settle(sync, True).waiting == 1
    sync.add_edge("a/0", "b/0", (0, 0, 0), LEVEL)
    sync.update()
    assert sync.edges().accepted.all()


def test_surveyed_points_put_the_map_in_their_frame():
    sync, start = Synchronizer(robust=False), planar_pose(8, 1, 2.8)
    for k, cone in enumerate(CONES):
        sync.add_prior(f"cone_{k}", cone, information=SHARP)
    sync.update()
    poses = drive(sync, "a", start)
    for k, cone in enumerate(CONES):
        sync.add_edge(f"a/{k}", f"cone_{k}", seen(poses[k], cone), None)
        step(sync)
    assert distance(poses_of(sync, ["a/0"]), start) < 1e-6
    assert sync.snapshot().in_map.all()


def test_sightings_are_replaced_fused_and_removed():
    sync, rng = Synchronizer(robust=False), np.random.default_rng(0)
    sync.add_edge("base", "cone", (9, 9, 9), None, stamp=0)
    sync.update()
    xyz = rng.normal((1, 2, 3), 0.1, (1000, 3))
    for stamps in np.split(np.arange(1000), 4):
        sync.add_edges(["base"] * 250, ["cone"] * 250, xyz[stamps], None, stamps=stamps)
        step(sync)
    assert len(sync.edges()) < 400
    assert sync.edges().position_only.all()
    assert_allclose(sync.pose("cone")[0], xyz.mean(axis=0), atol=1e-6)
    assert sync.remove_edge("base", "cone") == 1000
    assert settle(sync, True).components == 2


@pytest.mark.parametrize(
    "noise",
    [
        {"information": np.diag([1.0, 4, 9, 0, 0, 0])},
        {"covariance": np.diag([1, 1 / 4, 1 / 9, 9999, 9999, 1e6])},
    ],
)
def test_a_pose_edge_that_measures_no_rotation_is_position_only_unless_it_is_odometry(noise):
    sync, turned = Synchronizer(), planar_pose(1, 2, np.pi / 2)
    sync.add_edges(["r/0", "r/0"], ["r/1", "tag"], [turned[:3]] * 2, [turned[3:]] * 2, **noise)
    edges = sync.edges()
    assert edges.position_only.tolist() == [False, True]
    assert_allclose(edges.information[1], np.diag([4, 1, 9, 0, 0, 0]), atol=1e-9)


def test_bad_sightings_are_refused():
    sync = Synchronizer()
    with pytest.raises(InputError, match=r"shape \(3, 3\)"):
        sync.add_edge("a", "b", (1, 0, 0), None, np.eye(6))
    with pytest.raises(InputError, match="offset"):
        sync.add_edge("a", "b", (1, 0, 0), LEVEL, offset=(1, 0, 0))
    with pytest.raises(InputError, match="offset"):
        sync.add_edge("a", "b", (1, 0, 0), None, offset=(np.nan, 0, 0))
    assert sync.summary().frames == 0


@pytest.mark.parametrize("planar", [False, True])
def test_points_need_no_initial_guess_however_far_odometry_drifts(planar):
    graph = laps(3, 400, every=1000, shift=0.02, turn=0.03, planar=planar)
    graph.poses[:] = se3.compose(graph.poses, planar_pose(0, 0, 0.02))  # a turn too many in all
    sync, cones = graph.add_to(Synchronizer(robust=False)), graph.truth[:40:4, :3] * 1.2
    frames, cone = np.arange(400), np.arange(400) // 4 % 10
    xyz = seen(graph.truth[frames], cones[cone])
    sync.add_edges([graph.names[k] for k in frames], [f"cone_{k}" for k in cone], xyz, None)
    sync.solve()
    errors = metrics.position_errors(poses_of(sync, graph.names)[:, :3], graph.truth[:, :3])
    assert errors.max() < 2  # from odometry alone, it would end 10 m off


@pytest.mark.parametrize("online", [False, True])
def test_one_surveyed_point_does_not_put_a_robot_in_the_map(online):
    sync = Synchronizer(robust=False)
    drive(sync, "a", se3.IDENTITY)
    sync.add_edge("a/0", "cone", (1, 0, 0), None)
    settle(sync, online)
    sync.add_prior("cone", (5, 5, 0))
    assert settle(sync, online).waiting == 1
    assert sync.snapshot().in_map.tolist() == [False] * 6 + [True]


def test_robots_that_two_points_joined_in_the_plane_part_when_they_leave_it():
    sync = Synchronizer(robust=False)
    for robot in "ab":
        sync.add_edges([f"{robot}/0"] * 2, ["cone_0", "cone_1"], CONES[:2], None)
    assert settle(sync, True).components == 1
    sync.add_edge("b/0", "b/1", (1, 0, 1), LEVEL)
    assert settle(sync, True).components == 2


def test_parked_robots_with_fixes_get_their_headings_from_seeing_each_other():
    sync, truth = Synchronizer(robust=False), [planar_pose(5, 1, 2.0), planar_pose(9, 7, -1.0)]
    for own, other in (0, 1), (1, 0):
        sync.add_prior(f"r{own}/0", truth[own][:3])
        sync.add_edge(f"r{own}/0", f"r{other}/0", seen(truth[own], truth[other][:3]), None)
    sync.solve()
    assert distance(poses_of(sync, ["r0/0", "r1/0"]), truth) < 1e-6


@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize("robust", [False, True])
def test_two_robots_merge_by_a_point_that_a_third_saw_first(online, robust):
    sync, start = Synchronizer(robust=robust), planar_pose(8, 1, 2.8)
    sync.add_edge("a/0", "cone_0", (1, 0, 0), None)
    for robot, pose in ("b", se3.IDENTITY), ("c", start):
        settle(sync, online)
        sync.add_edges([f"{robot}/0"] * 2, ["cone_0", "cone_1"], seen(pose, CONES[:2]), None)
    assert settle(sync, online).components == 2
    assert sync.edges().waiting.tolist() == [True] + [False] * 4
    assert distance(poses_of(sync, ["c/0"]), start) < 1e-6


def test_a_robot_joins_though_its_heading_has_drifted_by_whole_turns():
    sync = Synchronizer(robust=False)
    sync.add_edges(["a/0"] * 3, ["c0", "c1", "c2"], CONES, None, np.eye(3) * 4)
    for k in range(126):  # it stands still
        sync.add_edge(f"b/{k}", f"b/{k + 1}", (0, 0, 0), planar_pose(0, 0, 0.1)[3:])
        sync.add_edges([f"b/{k}"] * 3, ["c0", "c1", "c2"], CONES, None, np.eye(3) * 40)
    sync.add_edges(["a/0"] * 3, ["c0", "c1", "c2"], CONES, None, np.eye(3) * 40)
    assert settle(sync, False).components == 1
    assert distance(poses_of(sync, ["b/60"]), se3.IDENTITY) < 0.01
