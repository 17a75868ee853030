"""Points in g2o files, read and written."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dq_sync_ros import FileError, Synchronizer, io
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.io.graph import graph_of

STEP = "EDGE_SE2 0 1 1 0 0\n"
QUARTER = f"0 0 {0.5**0.5} {0.5**0.5}"  # of a turn about z


def solved(graph):
    sync = Synchronizer(robust=False, planar=graph.planar)
    graph.add_to(sync)
    sync.solve()
    return sync


def test_a_sighting_is_a_position_of_a_plain_frame_that_keeps_its_id(read):
    graph = read(f"{STEP}VERTEX_XY 2 7 8\nEDGE_SE2_XY 1 2 3 4 10 1 20")
    assert (graph.frames, graph.ids["l2"], graph.planar) == (["0", "1", "l2"], 2, True)
    assert graph.position_only.tolist() == [False, True]
    assert_array_equal(graph.information[1, :2, :2], [[10, 1], [1, 20]])
    assert_array_equal(graph.points["l2"], [7, 8, 0])
    assert_allclose(solved(graph).pose("l2")[0], [4, 4, 0], atol=1e-9)


def test_a_3d_sighting_is_on_its_sensors_axes(read):
    graph = read(f"PARAMS_SE3OFFSET 3 1 0 2 {QUARTER}\nEDGE_SE3_TRACKXYZ 0 9 3 5 0 0 2 0 0 3 0 4")
    assert_allclose(np.r_[graph.xyz[0], graph.xyzw[0]], [1, 5, 2, 0, 0, 0, 1], atol=1e-12)
    assert_allclose(graph.information[0], np.diag([3, 2, 4, 0, 0, 0]), atol=1e-12)


def test_a_bearing_is_less_sure_the_farther_the_point(read):
    graph = read(f"EDGE2 0 1 1 0 0\nBR 0 1 {np.pi / 2} 10 0.05 0.1")
    assert graph.targets == ["1", "l1"]
    assert_allclose(graph.xyz[1], [0, 10, 0], atol=1e-12)
    assert_allclose(graph.information[1], np.diag([4, 100, 0, 0, 0, 0]), atol=1e-9)
    with pytest.raises(FileError, match=r":1: the standard deviations must be positive"):
        read("BR 0 1 0.5 10 0 0.1")


def test_an_id_is_a_point_if_it_is_declared_one_or_is_no_pose(read):
    assert read(f"{STEP}EDGE_SE2_XY 0 1 1 0\nEDGE_SE2_XY 0 2 1 0").targets == ["1", "1", "l2"]
    both = read(f"VERTEX_XY 1 0 0\n{STEP}EDGE_SE2_XY 1 1 1 0\nEDGE_PRIOR_SE2_XY 1 0 0")
    assert (both.sources, both.targets, both.priors[0].frame) == (["0", "1"], ["1", "l1"], "1")


def test_a_point_sees_nothing(read):
    graph = read(f"{STEP}VERTEX_XY 5 0 0\nEDGE_SE2_XY 5 1 1 0")
    assert (graph.sources, graph.skipped) == (["0"], 1)
    assert "from a point" in graph.warnings[0]


def test_odometry_steps_over_the_ids_of_points_but_not_over_other_gaps(read):
    graph = read("EDGE_SE2_XY 0 1 1 0\nEDGE_SE2 0 2 1 0 0\nEDGE_SE2 2 4 1 0 0")
    assert graph.trusted == [None, True, None]


def test_an_id_is_the_same_frame_in_every_file(read):
    graph = read(
        "EDGE_SE2_XY 0 1 1 0\nEDGE_SE2_XY 0 2 1 0", "EDGE_SE2 0 2 1 0 0\nEDGE_PRIOR_XY 1 5 5"
    )
    assert (graph.frames, graph.priors[0].frame) == (["0", "2", "l1"], "l1")
    assert graph.trusted == [None, None, True]


def test_fixed_points_place_the_map(read, tmp_path):
    graph = read(
        "VERTEX_XY 5 10 0\nVERTEX_XY 6 10 2\nFIX 5 6\n"
        f"{STEP}EDGE_SE2_XY 0 5 1 0\nEDGE_SE2_XY 1 6 2 0"
    )
    sync, path = solved(graph), tmp_path / "out"
    assert_allclose(sync.pose("0")[0], [10, -1, 0], atol=1e-4)
    io.write_g2o(path, sync.snapshot(), sync.edges(), planar=True, ids=graph.ids, fixed=graph.fixed)
    assert (io.read_graph(path).fixed, len(io.read_graph(path).priors)) == (["l5", "l6"], 2)


def scene(planar, offset):
    """Poses 0 to 3 see the points 4 to 6, and one another. Two of the points have priors."""
    rng, sync = np.random.default_rng(3), Synchronizer(robust=False, planar=planar)
    axes = np.array([1, 1, 0, 0, 0, 1]) if planar else np.ones(6)
    truth, names = se3.exp(2 * rng.normal(size=(7, 6)) * axes), [*"0123", "cone", "l5", "tree"]

    def noisy(xyz):
        root = rng.normal(size=(3, 6))
        return xyz + rng.normal(scale=0.02, size=3) * axes[:3], None, 100 * root @ root.T

    for i in range(3):
        step = se3.between(truth[i], truth[i + 1])
        sync.add_edge(i, i + 1, step[:3], step[3:], 400 * np.eye(6))
    for i, j in np.ndindex(4, 3):
        sync.add_edge(i, names[4 + j], *noisy(se3.between(truth[i], truth[4 + j])[:3]))
    seen = se3.transform(se3.between(truth[0], truth[3]), offset)
    sync.add_edge(0, 3, *noisy(seen), offset=offset)
    sync.add_prior(0, truth[0, :3], truth[0, 3:], 400 * np.eye(6))
    for j in (4, 5):
        sync.add_prior(names[j], *noisy(truth[j, :3]))
    sync.solve()
    return sync


SCENES = [(True, [0, 0, 0]), (False, [0, 0, 0]), (False, [0.5, 0.25, 1])]


@pytest.mark.parametrize(("planar", "offset"), SCENES)
def test_points_come_back(tmp_path, planar, offset):
    sync, path = scene(planar, offset), tmp_path / "out"
    io.write_g2o(path, sync.snapshot(), sync.edges(), planar=planar)
    again = solved(io.read_graph(path))
    assert again.summary().cost == pytest.approx(sync.summary().cost, rel=1e-4)
    for name in ("3", "cone", "l5"):
        assert_allclose(np.r_[again.pose(name)], np.r_[sync.pose(name)], atol=1e-4)
    assert set(io.read_poses(path).points) == {"cone", "l5", "tree"}


@pytest.mark.parametrize(("planar", "offset"), SCENES[:2])
def test_g2o_itself_loads_every_line_and_finds_our_cost(tmp_path, planar, offset):
    g2o = pytest.importorskip("g2opy")
    sync, path, optimizer = scene(planar, offset), tmp_path / "out", g2o.SparseOptimizer()
    io.write_g2o(path, sync.snapshot(), sync.edges(), planar=planar)
    assert optimizer.load(str(path))
    assert (len(optimizer.vertices()), len(optimizer.edges())) == (7, len(sync.edges()))
    optimizer.initialize_optimization()
    optimizer.compute_active_errors()
    assert optimizer.active_chi2() == pytest.approx(sync.summary().cost, rel=1e-2)


def test_gravity_comes_back(tmp_path):
    sync, path = Synchronizer(robust=False), tmp_path / "out"
    sync.add_edge("r/0", "r/1", [1, 0, 0], [0, 0, 0, 1])
    sync.add_gravity("r/0", [0.6, 0, 0.8], 0.01)
    sync.solve()
    io.write_g2o(path, sync.snapshot(), sync.edges(), gravity=sync.gravity())
    assert_allclose(solved(io.read_graph(path)).pose("r/1")[0], [0.8, 0, 0.6], atol=1e-6)


def test_a_synchronizers_graph_gives_it_again():
    sync = scene(False, [0.5, 0.25, 1])
    sync.add_gravity(2, [0, 0, 1], 10, stamp=5)
    sync.overrule(1, "cone", False)
    sync.solve()
    again = solved(graph_of(sync, "file", {}))
    assert (again.summary().rejected, again.gravity().stamps) == (1, [5])
    assert_allclose(again.snapshot().xyz, sync.snapshot().xyz, atol=1e-5)
