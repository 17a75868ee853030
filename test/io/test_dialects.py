"""iSAM, PyFG, and g2o as Vertigo and RTAB-Map write it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dq_sync_ros import FileError, Synchronizer

PLANE = np.ix_([0, 1, 5], [0, 1, 5])
THREE = "1 0 0 2 0 3"
SIX = "1 0 0 0 0 0 2 0 0 0 0 3 0 0 0 4 0 0 5 0 6"


def test_isam_states_the_square_root_of_its_information(read):
    graph = read("ODOMETRY 0 1 1 0 0 2 1 3 4 5 6\nLANDMARK 1 1 7 8 2 1 3\nPOINT3 1 2 1 2 3")
    root = np.array([[2, 1, 3], [0, 4, 5], [0, 0, 6]])
    assert_array_equal(graph.information[0][PLANE], root.T @ root)
    assert_array_equal(graph.information[1, :2, :2], [[4, 2], [2, 10]])
    assert (graph.targets, graph.warnings) == (["1", "l1", "l2"], [])


@pytest.mark.parametrize(
    ("edge", "vertex", "diagonal"),
    [
        (f"EDGE2 0 1 1 0 0 {THREE}", "VERTEX2 0 0 0 0", [1, 2, 0, 0, 0, 3]),
        (f"EDGE3 0 1 1 0 0 0 0 0 {SIX}", "VERTEX3 0 0 0 0 0 0 0", [1, 2, 3, 4, 5, 6]),
    ],
)
def test_toros_tags_are_isams_in_a_file_with_no_vertices(read, edge, vertex, diagonal):
    isam, toro = read(edge), read(f"{vertex}\n{edge}")
    assert_array_equal(isam.information[0], np.diag(diagonal) ** 2)
    assert "square root, as iSAM does" in isam.warnings[0]
    assert_array_equal(toro.information[0], np.diag(diagonal))


def test_gtsams_copies_of_isams_files_have_covariances(read):
    graph = read("ODOMETRY 0 1 1 0 0 0.01 0 0 0.04 0 0.25\nLANDMARK 1 2 7 8 0.5 0 0.25")
    assert_allclose(graph.information[0][PLANE], np.diag([100, 25, 4]))
    assert_allclose(graph.information[1, :2, :2], np.diag([2, 4]))
    assert "a covariance, as GTSAM does" in graph.warnings[0]


def test_pyfg_has_names_times_and_covariances(read):
    graph = read(
        "VERTEX_XY L3 5 6\nVERTEX_SE2 10.5 B12 1 2 0\n"
        "EDGE_SE2 0.0 B12 B13 1 0 0 2 1 0 2 0 0.25\nEDGE_RANGE 0.0 B12 L3 4 0.1\n"
        "EDGE_SE2_XY 0.0 B13 L3 3 4 0.5 0 0.25\nEDGE_SE2_XY 0.0 B13 L3 3 4.5 0.5 0 0.25\n"
        "VERTEX_SE2:PRIOR 0.0 B12 1 2 0 1 0 0 1 0 0.5"
    )
    assert (graph.frames, graph.times, graph.ids) == (["B/12", "B/13", "L3"], {"B/12": 10.5}, {})
    assert graph.position_only.tolist() == [False, True, True]
    assert_allclose(
        np.linalg.inv(graph.information[0][PLANE]), [[2, 1, 0], [1, 2, 0], [0, 0, 0.25]]
    )
    assert_allclose(graph.priors[0].information[PLANE], np.diag([1, 1, 2]))
    assert graph.skipped == 1
    assert "1 line with the unsupported tag EDGE_RANGE" in graph.warnings[0]


def test_pyfgs_rotations_are_in_radians(read):
    graph = read(f"EDGE_SE3:QUAT 1 A0 A1 1 0 0 0 0 0 1 {SIX}\nEDGE_SE3_XYZ 1 A1 L0 1 2 3 {THREE}")
    assert_allclose(graph.information[0], np.diag(1 / np.arange(1, 7)))
    assert_allclose(graph.information[1], np.diag([1, 1 / 2, 1 / 3, 0, 0, 0]))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("EDGE_SE2 2 A1 A2 1 0 0", "takes 12 values, but the line has 6"),
        (f"EDGE_SE2 2 A1 7 1 0 0 {THREE}", "'7' is no name such as A12"),
        ("EDGE_SE2_XY 2 A1 L2 1 0 1 0 0", "the covariance is not positive definite"),
    ],
)
def test_a_broken_pyfg_line_is_named(read, line, cause):
    with pytest.raises(FileError, match=f"file0:2: .*{cause}"):
        read(f"EDGE_SE2 1 A0 A1 1 0 0 {THREE}\n{line}")


@pytest.mark.parametrize(
    "closure",
    [
        f"EDGE_SE2_SWITCHABLE 1 2 9 7 0 0 {THREE}",
        f"EDGE_SE3_SWITCHABLE 1 2 9 7 0 0 0 0 0 1 {SIX}",
        f"EDGE_SE2_MAXMIX 1 2 0.01 7 0 0 {THREE}",
    ],
)
def test_a_switchable_edge_is_judged_and_the_others_are_odometry(read, closure):
    graph = read(f"VERTEX_SWITCH 9 1\nEDGE_SWITCH_PRIOR 9 1 1.0\n{closure}\nEDGE_SE2 2 5 1 0 0")
    assert (graph.frames, graph.trusted, graph.warnings) == (["1", "2", "5"], [False, True], [])
    assert (graph.xyz[0, 0], graph.information[0, 1, 1]) == (7, 2)


def test_rtabmaps_link_types_say_what_is_odometry(read):
    links = [(1, 2, 0), (2, 5, 6), (5, 6, 1), (6, 1, 2), (6, 7, 8)]
    graph = read("".join(f"EDGE_SE2 {i} {j} 1 0 0 {THREE} {kind}\n" for i, j, kind in links))
    assert (graph.trusted, graph.targets[-1]) == ([None, True, False, None, None], "l7")


def test_rtabmaps_markers_are_plain_frames_whichever_way_their_links_run(read):
    graph = read(
        f"EDGE_SE3:QUAT 1 2 1 0 0 0 0 0 1 {SIX}\nEDGE_SE3 2 3 4 0 0 0 0 0 1 {SIX}\n"
        f"EDGE_SE3 3 1 -5 0 0 0 0 0 1 {SIX}\nEDGE_POINTXYZ_PRIOR 2 7 8 9 {THREE}"
    )
    assert (graph.sources, graph.targets) == (["1", "2", "1"], ["2", "l3", "l3"])
    assert_array_equal(graph.xyz[:, 0], [1, 4, 5])
    assert_array_equal(graph.information[2], graph.information[1])
    assert (graph.priors[0].frame, graph.priors[0].xyzw) == ("2", None)


@pytest.mark.parametrize(("count", "trust", "trusted"), [(5, True, 5), (5, False, 0), (4, True, 0)])
def test_odometry_that_often_skips_ids_is_still_odometry(read, count, trust, trusted):
    steps = "".join(f"EDGE_SE2 {3 * k} {3 * k + 3} 1 0 0\n" for k in range(count))
    read(f"{steps}EDGE_SE2 0 9 3 0 0").add_to(sync := Synchronizer(trust_odometry=trust))
    assert sync.edges().trusted.sum() == trusted
