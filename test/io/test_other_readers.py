"""Known values for Redwood, Open3D, dpgo and the files of poses."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dq_sync_ros import FileError
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.io import read_graph, read_poses

MATRIX = "0 -1 0 1\n1 0 0 2\n0 0 1 3\n0 0 0 1\n"
POSE = [1, 2, 3, 0, 0, 0.5**0.5, 0.5**0.5]
LOG = f"0 2 9\n{MATRIX}"
INFO = "0 2 9\n" + "".join(" ".join(map(str, row)) + "\n" for row in np.diag([1, 2, 3, 4, 8, 12]))
HEADER = "robot_src,pose_src,robot_dst,pose_dst,qx,qy,qz,qw,tx,ty,tz,kappa,tau,is_known_inlier\n"


def assert_pose(found, expected=POSE):
    misfit = se3.log(se3.between(np.r_[found.xyz[0], found.xyzw[0]], expected))
    assert_allclose(misfit, 0, atol=1e-12)


def open3d(**changes):
    edge = {
        "source_node_id": 0,
        "target_node_id": 1,
        "transformation": [0, 1, 0, 0, -1, 0, 0, 0, 0, 0, 1, 0, 1, 2, 3, 1],
        "information": np.diag([4, 5, 6, 1, 2, 3]).ravel().tolist(),
        "uncertain": True,
    }
    nodes = [{"pose": np.eye(4).ravel().tolist()}] * 2
    return json.dumps({"class_name": "PoseGraph", "nodes": nodes, "edges": [edge | changes]})


def test_a_log_alone_has_default_noise(read):
    graph = read(LOG)
    assert (graph.sources, graph.targets) == (["0"], ["2"])
    assert_pose(graph)
    assert not graph.information.any()


def test_an_info_is_found_beside_its_log_or_among_the_files(save, read):
    save(INFO, "scene.info")
    for graph in read_graph(save(LOG, "scene.log")), read(INFO, LOG):
        assert_array_equal(graph.information[0], np.diag([1, 2, 3, 1, 2, 3]))


def test_open3d_has_the_source_in_the_target_and_rotation_first(read):
    graph = read(open3d())
    assert (graph.sources, graph.targets, graph.trusted) == (["1"], ["0"], [False])
    assert_pose(graph)
    assert_array_equal(graph.information[0], np.diag([1, 2, 3, 4, 5, 6]))


def test_dpgo_weights_become_information(read):
    values = "0,0,0.7071067811865476,0.7071067811865476,1,2,3,50,7"
    graph = read(f"{HEADER}0,4,1,9,{values},0\n0,4,2,9,{values},1\n0,4,0,5,{values},1")
    assert (graph.sources, graph.targets) == (["0/4"] * 3, ["1/9", "2/9", "0/5"])
    assert graph.trusted == [None, True, None]
    assert_pose(graph)
    assert_array_equal(graph.information[0], np.diag([7, 7, 7, 100, 100, 100]))


@pytest.mark.parametrize(
    ("text", "frame"),
    [
        ("1.5 1 2 3 0 0 0.7071067811865476 0.7071067811865476", "1.5"),
        ("7.000 1 2 3 0 0 0.7071067811865476 0.7071067811865476", "7"),
        ("0 -1 0 1 1 0 0 2 0 0 1 3", "0"),
        (f"4 4 5\n{MATRIX}", "4"),
        ("VERTEX3 8 1 2 3 0 0 1.5707963267948966", "8"),
        ("camera 0 0 0 0 0 0 1\nbmesh a b.ply 1 2 3 0 0 -0.70710678 0.70710678", "a b"),
    ],
)
def test_poses_of_every_format(save, text, frame):
    poses = read_poses(save(text))
    assert poses.frames == [frame]
    assert_pose(poses)


def test_positions_alone(save):
    poses = read_poses(save("id x y z\n3 1 2 3\n"))
    assert (poses.frames, poses.xyz.tolist(), poses.xyzw) == (["3"], [[1, 2, 3]], None)


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ([LOG + "0 3 9\n1 0 0 0\n"], "file0:6: the file ends inside"),
        ([LOG + LOG.replace("1 0 0 2", "1 0 0")], "file0:8: a row of the matrix takes 4"),
        ([LOG.replace("0 0 1 3", "0 0 -1 3")], "file0:1: the matrix is not a rotation"),
        ([LOG, INFO.replace("0 2 9", "0 1 9")], "file1 has no entry for the pair 0 2"),
        ([INFO], "name its .log too"),
        ([open3d()[:-1]], "file0:1: broken JSON"),
        ([open3d(source_node_id=2)], 'edge 0: "source_node_id" must be one of the 2 nodes'),
        ([open3d(information=[1])], 'edge 0: "information" must be a list of 36'),
        (['{"class_name": "PinholeCameraIntrinsic"}'], "not an Open3D pose graph"),
        ([HEADER.replace("tau", "t")], "file0:1: the header must have one column tau"),
        ([HEADER + "0,1,0,2,0,0,0,1,0,5,0,0,1,1,1"], "file0:2: the header has 14 columns"),
        ([HEADER], "no usable edge"),
        (["VERTEX_SE2 0 0 0 0\nVERTEX_SE2 1 0 0 0"], "no usable edge, only 2 poses"),
        (["1 0 0 0 0 0 0 1"], "no usable edge, only poses"),
        (["# nothing\n"], "the file is empty"),
        (["Dear reader"], "the format is none of .*g2o.*'Dear reader'"),
        ([b"\x7fELF\0\0\1\1"], "it is binary"),
        ([b"\x1f\x8b\x08\0"], "cannot unpack it"),
    ],
)
def test_errors_say_where_and_why(read, texts, message):
    with pytest.raises(FileError, match=message):
        read(*texts)


def test_a_missing_file_and_a_folder(tmp_path):
    with pytest.raises(FileError, match=r"cannot read .*absent: No such file"):
        read_graph(tmp_path / "absent")
    with pytest.raises(FileError, match="Is a directory"):
        read_graph(tmp_path)


def test_a_file_over_the_limit_is_refused_unread(save):
    path = save("EDGE_SE2 0 1 1 0 0\n" * 500)
    with open(path, "r+b") as stream:
        stream.truncate(2**31 + 1)  # sparse, so it takes no room
    with pytest.raises(FileError, match="larger than the limit of 2 GiB"):
        read_graph(path)
    path.unlink()
