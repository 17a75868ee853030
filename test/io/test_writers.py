import os
import stat

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dq_sync_ros import FileError, InputError, Synchronizer, io
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.io.output import write_lines

PAIRS = [(0, 1), (1, 2), (2, 3), (3, 4), (0, 2), (4, 1), (0, 4)]


def solved(names="01234", planar=False, robust=False):
    rng, sync = np.random.default_rng(1), Synchronizer(robust=robust, planar=planar)
    axes = [1, 1, 0, 0, 0, 1] if planar else 1
    truth = se3.exp(rng.normal(size=(5, 6)) * axes)
    for i, j in PAIRS:
        noise = se3.exp(rng.normal(scale=0.02, size=6) * axes)
        edge, root = se3.compose(se3.between(truth[i], truth[j]), noise), rng.normal(size=(6, 12))
        sync.add_edge(names[i], names[j], edge[:3], edge[3:], 100 * root @ root.T)
    sync.solve()
    return sync


def resolved(graph):
    sync = Synchronizer(robust=False, planar=graph.planar)
    graph.add_to(sync)
    sync.solve()
    return sync


@pytest.fixture
def path(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def written(path):
    def write(sync, **options):
        io.write_g2o(path, sync.snapshot(), sync.edges(), **options)
        return str(path)

    return write


@pytest.mark.parametrize("information", ["g2o", "gtsam"])
def test_g2o_keeps_every_digit(written, information):
    sync = solved()
    path, edges = written(sync, information=information), sync.edges()
    graph = io.read_graph(path, information=information)
    for column in ("xyz", "xyzw", "information"):
        assert_array_equal(getattr(graph, column), getattr(edges, column))
    assert_array_equal(io.read_poses(path).xyz, sync.snapshot().xyz)


@pytest.mark.parametrize("offset", [None, [0.5, 0.25, 0]])
@pytest.mark.parametrize("planar", [False, True])
def test_priors_come_back(written, planar, offset):
    sync = solved(planar=planar)
    sync.add_prior("0", [5, 6, 0], [0, 0, 0.6, 0.8], np.diag([1, 2, 3, 4, 5, 6]))
    sync.add_prior("3", [7, 5, 0], None, np.diag([3, 2, 1]), offset=offset)
    sync.solve()
    again = resolved(io.read_graph(written(sync, planar=planar)))
    assert again.summary().priors == 2
    assert again.summary().cost == pytest.approx(sync.summary().cost, rel=1e-4)
    assert_allclose(again.snapshot().xyz, sync.snapshot().xyz, atol=1e-3)


def test_names_are_data_and_come_back(written, path):
    names = ["r1/0", "r1/1", "r2/0", "7", 'tag "5"\nFIX 0 # é']
    sync = solved(names)
    graph = io.read_graph(written(sync))
    assert graph.sources == [names[i] for i, _ in PAIRS]
    assert [graph.ids[name] for name in names] == [9, 10, 12, 7, 14]
    io.write_open3d(path, sync.snapshot(), sync.edges())
    assert io.read_graph(path).sources == graph.sources


def test_a_rejected_edge_is_kept_as_a_comment(written, path):
    sync = solved(robust=True)
    sync.add_edge("0", "3", [50, 0, 0], [0, 0, 0, 1])
    sync.solve()
    assert len(io.read_graph(written(sync)).sources) == len(PAIRS)
    assert "\n# rejected EDGE_SE3:QUAT 0 3 50.0 0 0 " in path.read_text()


def test_open3d_round_trip(path):
    sync = solved()
    io.write_open3d(path, sync.snapshot(), sync.edges())
    graph = io.read_graph(path)
    assert_array_equal(graph.information, sync.edges().information)
    assert graph.trusted == [None] * 4 + [False] * 3
    assert resolved(graph).summary().cost == pytest.approx(sync.summary().cost)


@pytest.mark.parametrize(
    "write", [io.write_kitti, io.write_log, lambda path, *p: io.write_tum(path, range(9), *p)]
)
def test_trajectory_round_trip(path, write):
    poses = se3.exp(np.random.default_rng(0).normal(size=(9, 6)) * [1e6, 1, 1e-9, 1, 1, 1])
    write(path, poses[:, :3], poses[:, 3:])
    back = io.read_poses(path)
    assert back.frames == list("012345678")
    assert_array_equal(back.xyz, poses[:, :3])
    assert_allclose(se3.rotation_matrix(back.xyzw), se3.rotation_matrix(poses[:, 3:]), atol=1e-14)
    with pytest.raises(InputError):
        write(path, poses[:, :3], poses[1:, 3:])


def test_a_failed_write_leaves_the_old_file_and_no_other(path):
    def lines():
        yield "new"
        raise OSError(28, "No space left on device")

    path.write_text("old")
    with pytest.raises(FileError, match=r"cannot write .*out: No space left"):
        write_lines(path, lines())
    assert (path.read_text(), os.listdir(path.parent)) == ("old", ["out"])


def test_a_link_and_the_permissions_survive(path):
    path.write_text("old")
    path.chmod(0o640)
    link = path.with_name("link")
    link.symlink_to(path)
    write_lines(link, ["new"])
    assert link.is_symlink()
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode)) == ("new\n", 0o640)


@pytest.mark.parametrize("planar", [False, True])
def test_gtsam_loads_our_g2o(written, planar):
    gtsam, sync = pytest.importorskip("gtsam"), solved(["r/0", "r/1", "r/2", "s/0", "tag"], planar)
    factors, values = gtsam.readG2o(written(sync, information="gtsam", planar=planar), not planar)
    assert (factors.size(), values.size()) == (len(PAIRS), 5)
    assert 2 * factors.error(values) == pytest.approx(sync.summary().cost, rel=0.01)


def g2o_optimizer(path):
    g2o = pytest.importorskip("g2opy")
    optimizer = g2o.SparseOptimizer()
    solver = g2o.BlockSolverX(g2o.LinearSolverEigenX())
    optimizer.set_algorithm(g2o.OptimizationAlgorithmLevenberg(solver))
    assert optimizer.load(str(path))
    optimizer.vertex(0).set_fixed(True)
    optimizer.initialize_optimization()
    return optimizer


def g2o_cost(optimizer, steps=0):
    if steps:
        optimizer.optimize(steps)
    optimizer.compute_active_errors()
    return optimizer.active_chi2()


@pytest.mark.parametrize("planar", [False, True])
def test_g2o_loads_our_g2o_and_finds_nothing_to_improve(written, planar):
    sync = solved(["r/0", "r/1", "r/2", "s/0", "tag"], planar)
    sync.add_prior("r/0", [0, 0, 0], [0, 0, 0, 1])
    sync.add_prior("tag", sync.pose("tag")[0] + [0.1, 0, 0])
    sync.solve()
    optimizer = g2o_optimizer(written(sync, planar=planar))
    assert (len(optimizer.edges()), len(optimizer.vertices())) == (len(PAIRS) + 2, 5)
    assert g2o_cost(optimizer, 20) == pytest.approx(sync.summary().cost, rel=0.02)


@pytest.mark.parametrize("name", ["tinyGrid3D", "parking-garage", "intel"])
def test_our_optimum_is_g2os_own(written, shared_data, name):
    original = shared_data / "graphs" / f"{name}.g2o"
    theirs, graph = g2o_cost(g2o_optimizer(original), 20), io.read_graph(original)
    ours = g2o_cost(g2o_optimizer(written(resolved(graph), planar=graph.planar)))
    assert ours == pytest.approx(theirs, rel=0.01)


def test_evo_loads_our_tum_and_kitti(path):
    files, snapshot = pytest.importorskip("evo.tools.file_interface"), solved().snapshot()
    stamps = 1.7e9 + np.arange(5) / 3
    io.write_tum(path, stamps, snapshot.xyz, snapshot.xyzw)
    tum = files.read_tum_trajectory_file(path)
    assert_array_equal(tum.timestamps, stamps)
    assert_array_equal(tum.positions_xyz, snapshot.xyz)
    io.write_kitti(path, snapshot.xyz, snapshot.xyzw)
    assert_allclose(files.read_kitti_poses_file(path).poses_se3, tum.poses_se3, atol=1e-14)
