import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from dq_sync_ros import FileError, InputError, Synchronizer
from dq_sync_ros.core.algebra import se3

STEP = "EDGE_SE2 0 1 1 0 0\n"
UPPER = "11 1 0 0 0 6 22 0 0 0 0 33 0 0 0 44 0 2 55 0 66"
QUARTER = f"0 0 {0.5**0.5} {0.5**0.5}"  # of a turn about z


def symbol(letter, index, label="\0"):
    return ord(letter) << 56 | ord(label) << 48 | index


def solved(graph, **settings):
    sync = Synchronizer(**settings)
    graph.add_to(sync)
    sync.solve()
    return sync


def test_3d_information_is_over_half_angles_unless_gtsam_is_asked_for(read):
    line = f"EDGE_SE3:QUAT 4 9 1 2 3 0 0.6 0 0.8 {UPPER}"
    graph, radians = read(line), read(line, information="gtsam")
    assert (graph.sources, graph.targets, graph.planar) == (["4"], ["9"], False)
    assert_array_equal(np.r_[graph.xyz[0], graph.xyzw[0]], [1, 2, 3, 0, 0.6, 0, 0.8])
    assert_array_equal(np.diag(radians.information[0]), [11, 22, 33, 44, 55, 66])
    assert_array_equal(np.diag(graph.information[0]), [11, 22, 33, 11, 13.75, 16.5])
    assert graph.information[0][[1, 5, 5], [0, 0, 3]].tolist() == [1, 3, 0.5]
    with pytest.raises(InputError, match="'g2o' or 'gtsam'"):
        read(line, information="radians")


@pytest.mark.parametrize(
    "line", ["EDGE_SE2 0 1 1 2 0.5 10 1 2 20 3 30", "EDGE2 0 1 1 2 0.5 10 1 20 30 2 3"]
)
def test_each_2d_format_has_its_own_order_of_information(read, line):
    graph = read(line)
    assert graph.planar
    assert_allclose(graph.xyzw[0], [0, 0, np.sin(0.25), np.cos(0.25)])
    plane = np.ix_([0, 1, 5], [0, 1, 5])
    assert_array_equal(graph.information[0][plane], [[10, 1, 2], [1, 20, 3], [2, 3, 30]])
    assert not graph.information[0, 2:5].any()


@pytest.mark.parametrize(
    "line", ["VERTEX2 0 0 0 0\nEDGE2 0 1 1 0 0 4 0 0 5 0 6", "EDGE_SE2 0 1 1 0 0 4 0 5 6 0 0"]
)
def test_the_other_formats_order_is_noticed(read, line):
    graph = read(line)
    assert_array_equal(graph.information[0], np.diag([4, 5, 0, 0, 0, 6]))
    assert "information reordered" in graph.warnings[0]


@pytest.mark.parametrize(
    ("line", "diagonal"),
    [
        ("EDGE_SE2 0 1 1 0 0", [1, 1, 0, 0, 0, 1]),
        ("EDGE2 0 1 1 0 0", [1, 1, 0, 0, 0, 1]),
        ("EDGE3 0 1 1 0 0 0 0 0", [1] * 6),
        ("EDGE_SE3:QUAT 0 1 1 0 0 0 0 0 1", [1, 1, 1, 0.25, 0.25, 0.25]),
    ],
)
def test_no_information_means_identity(read, line, diagonal):
    assert_array_equal(read(line).information[0], np.diag(diagonal))


def test_toro_angles_are_roll_pitch_yaw(read):
    x, y, z = (Rotation.from_rotvec(axis).as_matrix() for axis in np.diag([0.1, 0.2, 0.3]))
    assert_allclose(se3.rotation_matrix(read("EDGE3 0 1 0 0 0 0.1 0.2 0.3").xyzw[0]), z @ y @ x)


def test_equiv_makes_two_ids_one_place(read):
    sync = solved(read("EDGE2 0 1 1 0 0\nEDGE2 1 2 -0.8 0 0\nEQUIV 2 0"))
    assert_allclose(sync.pose("2")[0], 0, atol=1e-6)
    assert_allclose(sync.pose("1")[0], [0.9, 0, 0], atol=1e-5)


def test_keys_keep_every_bit_and_name_their_robot(read):
    keys = [symbol("a", 1), symbol("b", 2**40 + 1), symbol("x", 3, "B"), 2**53 + 1, 2**64 - 1, -5]
    graph = read("".join(f"EDGE_SE2 0 {key} 1 0 0\n" for key in keys))
    assert graph.targets == ["a/1", f"b/{2**40 + 1}", "xB/3", *map(str, keys[3:])]
    assert [graph.ids[name] for name in graph.targets] == keys


def test_the_lowest_id_is_the_origin_whatever_the_order_of_lines(read):
    assert read("EDGE_SE2 10 9 1 0 0\nEDGE_SE2 9 2 1 0 0").frames == ["2", "9", "10"]


def test_fix_holds_every_vertex_that_it_names(read):
    vertices = "VERTEX_SE2 0 5 5 0\nVERTEX_SE2 2 8 5 0\n"
    sync = solved(read(f"{vertices}{STEP}EDGE_SE2 1 2 1 0 0\nFIX 0 2"))
    assert_allclose([sync.pose(k)[0][:2] for k in "012"], [[5, 5], [6.5, 5], [8, 5]], atol=1e-5)


def test_a_prior_is_the_pose_of_its_sensor(read):
    text = f"{STEP}EDGE_SE3_PRIOR 0 7 10 0 0 {QUARTER}\nPARAMS_SE3OFFSET 7 1 0 0 0 0 0 1"
    sync = solved(read(text))
    assert_allclose([sync.pose(k)[0] for k in "01"], [[10, -1, 0], [10, 0, 0]], atol=1e-6)


def test_an_edge_between_sensors_costs_what_it_would_in_g2o(read):
    rng = np.random.default_rng(0)
    first, second, measured, a = se3.exp(rng.normal(size=(4, 6)))
    words = [" ".join(map(str, pose.tolist())) for pose in (first, second, measured)]
    text = f"PARAMS_SE3OFFSET 1 {words[0]}\nPARAMS_SE3OFFSET 2 {words[1]}\n"
    graph = read(f"{text}EDGE_SE3_OFFSET 0 1 1 2 {words[2]} {UPPER}", information="gtsam")
    stated = read(f"EDGE_SE3:QUAT 0 1 {words[2]} {UPPER}", information="gtsam").information[0]
    theirs = se3.log(se3.between(measured, se3.between(first, se3.compose(a, second))))
    ours = se3.log(se3.between(np.r_[graph.xyz[0], graph.xyzw[0]], a))
    assert ours @ graph.information[0] @ ours == pytest.approx(theirs @ stated @ theirs)


@pytest.mark.parametrize(
    ("line", "xyz", "diagonal"),
    [
        ("EDGE_SE3_PRIORXYZ 1 7 8 9 2 0 0 3 0 4", [7, 8, 9], [2, 3, 4]),
        ("EDGE_SE3_XYZ_PRIOR 1 0 7 8 9 2 0 0 3 0 4", [7, 8, 9], [2, 3, 4]),
        ("EDGE_PRIOR_SE2_XY 1 7 8 2 0 3", [7, 8, 0], [2, 3, 0]),
        (
            f"EDGE_SE3_PRIOR 1 0 7 8 9 {QUARTER} 2 0 0 0 0 0 3 0 0 0 0 4" + " 0" * 9,
            [7, 8, 9],
            [3, 2, 4],
        ),
    ],
)
def test_position_priors_are_on_the_maps_axes(read, line, xyz, diagonal):
    (prior,) = read(f"PARAMS_SE3OFFSET 0 0 0 0 0 0 0 1\n{STEP}{line}").priors
    assert (prior.frame, prior.xyzw, prior.xyz.tolist()) == ("1", None, xyz)
    assert_allclose(prior.information, np.diag(diagonal), atol=1e-12)


@pytest.mark.parametrize(
    ("extra", "warning"),
    [
        ("VERTEX_CAM 5 1\nVERTEX_CAM 6 1", "2 lines with the unsupported tag VERTEX_CAM"),
        ("EDGE_SE2 1 1 0 0 0", "1 line with an edge from a frame to itself (line 2)"),
        ("EDGE_SE3:QUAT 1 2 0 0 0 0 0 0 1" + " 0" * 21, "1 line whose information is all zero"),
        ("FIX 1", "1 line with FIX of an id that has no vertex"),
        ("VERTEX_SE2 0 0 0 0\nVERTEX_SE2 0 1 0 0", "1 line with a vertex that was already given"),
    ],
)
def test_what_cannot_be_used_is_counted(read, caplog, extra, warning):
    graph = read(STEP + extra)
    assert (graph.sources, graph.priors) == (["0"], [])
    assert warning in graph.warnings[0]
    assert warning in caplog.text


def test_a_line_cut_off_before_its_information_is_noticed(read):
    assert "(line 2)" in read(f"EDGE_SE2 1 2 1 0 0 9 0 0 9 0 9\n{STEP}").warnings[0]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("EDGE_SE2 1 2 1 0 0 1 0", "takes 11 values, or 5 without information, but the line has 7"),
        ("EDGE_SE2 1 2 1 O 0", "'O' is not a number"),
        ("EDGE_SE2 1 2 1_5 0 0", "'1_5' is not a number"),
        ("EDGE_SE2 1 2 1 nan 0", "'nan' is not a finite number"),
        ("EDGE_SE2 1 2.5 1 0 0", "the id '2.5' is not a whole number"),
        ("EDGE_SE2 1 6.98e18 1 0 0", "the id '6.98e18' is not a whole number"),
        ("EDGE_SE2 1 2 1e12 0 0", "the translation is beyond"),
        ("EDGE_SE2 1 2 1 0 0 1e99 0 0 1 0 1", "the information has an entry beyond"),
        ("EDGE_SE2 1 2 0.5 0 0 1,000 0 0 1 0 1", "thousands separator"),
        ("EDGE_SE3:QUAT 1 2 1 0 0 0 0 0 0", "the quaternion is zero"),
        ("EDGE_SE3_PRIOR 1 3 1 0 0 0 0 0 1", "there is no PARAMS_SE3OFFSET 3"),
        ("1 0 0 1 0 1", "begins with '1', which is no tag"),
    ],
)
def test_a_broken_line_is_named_with_its_cause(read, line, cause):
    with pytest.raises(FileError, match=f"file0:3: .*{cause}"):
        read(f"{STEP}\n{line}")
