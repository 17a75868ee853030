"""Bad input is refused whole and by name. Untidy input is mended and counted."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from synthetic import LEVEL, distance, laps, poses_of

from dq_sync_ros import DqSyncError, InputError, Synchronizer

GOOD = {"source": "a", "target": "new", "xyz": (1, 0, 0), "xyzw": LEVEL}
BAD = [
    ({"xyz": (np.nan, 0, 0)}, "not finite"),
    ({"xyzw": (0, 0, np.inf, 1)}, "not finite"),
    ({"xyzw": (0, 0, 0, 0)}, "bad quaternion"),
    ({"xyzw": (0, 0, 90, 1)}, "bad quaternion"),
    ({"xyz": (1e300, 0, 0)}, "absurd magnitude"),
    ({"xyz": (1, 2)}, "bad shape"),
    ({"xyz": "one"}, "bad shape"),
    ({"xyz": (1j, 0, 0)}, "bad shape"),
    ({"xyzw": (0, 0, 1)}, "bad shape"),
    ({"source": "new"}, "self-edge"),
    ({"target": "/a"}, "self-edge"),
    ({"source": ""}, "empty name"),
    ({"source": "/"}, "empty name"),
    ({"source": "x" * 256}, "name too long"),
    ({"source": None}, "bad name"),
    ({"source": ["a"]}, "bad name"),
    ({"information": np.eye(5)}, "bad shape"),
    ({"information": np.full((6, 6), np.nan)}, "not finite"),
    ({"covariance": np.diag([np.inf] * 6)}, "not finite"),
    ({"information": 1e300 * np.eye(6)}, "absurd magnitude"),
    ({"information": np.eye(6), "covariance": np.eye(6)}, "bad noise"),
    ({"stamp": np.nan}, "bad stamp"),
    ({"stamp": "now"}, "bad stamp"),
    ({"trusted": "yes"}, "bad shape"),
]


@pytest.mark.parametrize(("change", "reason"), BAD, ids=[reason for _, reason in BAD])
def test_a_bad_edge_changes_nothing(change, reason):
    sync = Synchronizer()
    sync.add_edge("a", "b", (1, 0, 0), LEVEL)
    before = sync.summary()
    with pytest.raises(DqSyncError) as caught:
        sync.add_edge(**{**GOOD, **change})
    assert caught.value.reason == reason
    assert sync.summary() == before
    assert "new" not in sync


def test_a_bulk_call_is_all_or_nothing_and_names_the_row():
    sync, xyz = Synchronizer(), np.ones((3, 3))
    xyz[2, 1] = np.nan
    with pytest.raises(InputError, match=r"edge 2, 'c' -> 'd': .*NaN") as caught:
        sync.add_edges(list("abc"), list("bcd"), xyz, [LEVEL] * 3)
    assert caught.value.row == 2
    with pytest.raises(InputError, match=r"edge 1, 'b' -> '': .*empty"):
        sync.add_edges(list("abc"), ["b", "", "d"], xyz, [LEVEL] * 3)
    with pytest.raises(InputError, match="3 sources for 2 targets"):
        sync.add_edges(list("abc"), list("bc"), xyz, [LEVEL] * 3)
    assert sync.summary().frames == 0


def test_limits_refuse_by_name():
    sync = Synchronizer(max_frames=2, max_edges=1)
    sync.add_edge(0, 1, (1, 0, 0), LEVEL)
    with pytest.raises(InputError, match="max_frames"):
        sync.add_frame("third")
    with pytest.raises(InputError, match="max_edges"):
        sync.add_edge(0, 1, (2, 0, 0), LEVEL)
    with pytest.raises(InputError, match="no frame 'third'"):
        sync.pose("third")


def test_untidy_names_and_quaternions_are_mended():
    sync = Synchronizer()
    sync.add_edge("/r1/0", "r1/1", (1, 0, 0), (0, 0, 0.71, 0.71))
    assert sync.snapshot().frames == ["r1/0", "r1/1"]
    assert_allclose(sync.pose("/r1/1")[1], (0, 0, 0.5**0.5, 0.5**0.5))
    assert sync.summary().mended == {"leading slash": 1, "nearly unit quaternion": 1}


def stored(**noise):
    sync = Synchronizer()
    sync.add_edge(**GOOD, **noise)
    return sync.edges().information[0], sync.summary().mended


def test_untidy_matrices_are_mended():
    default = [100] * 3 + [400] * 3
    information, mended = stored(covariance=np.zeros(36))
    assert_allclose(information, np.diag(default))
    assert mended == {}

    information, mended = stored(covariance=np.diag([0.25, 0.25, 0, 0, 0, 0.5]))
    assert_allclose(information, np.diag([4, 4, 100, 400, 400, 2]))
    assert mended == {"singular or indefinite covariance": 1}

    information, mended = stored(information=np.eye(6) + 0.2 * np.eye(6, k=1))
    assert_allclose(information, np.eye(6) + 0.1 * (np.eye(6, k=1) + np.eye(6, k=-1)))
    assert mended == {"unsymmetric information": 1}

    information, _ = stored(information=np.eye(6) + 5 * (np.eye(6, k=3) + np.eye(6, k=-3)))
    assert_allclose(information, np.eye(6))


@pytest.mark.parametrize("kind", ["information", "covariance"])
def test_any_finite_matrix_ends_positive_definite(kind):
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(300, 6, 6)) * 10.0 ** rng.integers(-12, 12, (300, 1, 1))
    matrices[::2] = matrices[::2, :, :2] @ matrices[::2, :, :2].transpose(0, 2, 1)
    sync = Synchronizer()
    sync.add_edges(range(300), range(1, 301), np.ones((300, 3)), [LEVEL] * 300, **{kind: matrices})
    assert np.isfinite(np.linalg.cholesky(sync.edges().information)).all()


@pytest.mark.parametrize("robust", [False, True])
def test_a_2d_graph_needs_no_information_out_of_the_plane(robust):
    graph = laps(1, planar=True)
    blank = graph._replace(information=graph.information * np.diag([1, 1, 0, 0, 0, 1]))
    a, b = (poses_of(g.solved(robust=robust), graph.names) for g in (graph, blank))
    assert distance(a, b) < 1e-6


def test_64_bit_ids_stay_apart():
    sync, key = Synchronizer(), (ord("a") << 56) + 7
    sync.add_edges(np.array([key]), np.array([key + 1]), [(1, 0, 0)], [LEVEL])
    assert sync.snapshot().frames == [str(key), str(key + 1)]
    assert sync.edges().trusted.all()


@pytest.mark.parametrize("noise", [None, "information", "covariance"])
def test_an_edge_is_the_same_singly_in_bulk_and_in_any_layout(noise):
    rng = np.random.default_rng(0)
    root, xyz, xyzw = rng.normal(size=(6, 6)), rng.normal(size=3), -np.ones(4) / 2
    matrix = root @ root.T + np.eye(6)
    layouts = [matrix, np.asfortranarray(matrix), matrix.ravel(), matrix.tolist()]
    single, bulk = Synchronizer(), Synchronizer()
    bulk.add_edges([1], [5], [xyz], [xyzw], **({noise: matrix} if noise else {}))
    for number, layout in enumerate(layouts):
        given = {noise: layout} if noise else {}
        position = [xyz, np.repeat(xyz, 2)[::2], xyz.tolist(), tuple(xyz)][number]
        assert single.add_edge("1", 5, position, xyzw, **given) == (number == 0)
        assert not bulk.add_edge(1, "5", position, xyzw, **given)
    for name, column in vars(single.edges()).items():
        assert np.array_equal(column, getattr(bulk.edges(), name))
