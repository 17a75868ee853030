import random
from pathlib import Path

import numpy as np
import pytest

from dq_sync_ros import FileError, io
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.io.stanford import write_conf
from dq_sync_ros.tools import metrics
from dq_sync_ros.tools.ply import read_ply, write_ply

pytest.importorskip("small_gicp")
pytest.importorskip("trimesh")

HEADER = "ply\nformat ascii 1.0\nelement vertex 3\n" + "".join(
    f"property float {a}\n" for a in "xyz"
)
FACES = "element face 1\nproperty list uchar int vertex_indices\n"
TRIANGLE = f"{HEADER}{FACES}end_header\n0 0 0.5\n1 0 0\n0 2 0\n3 0 1 2\n"


def height(x, y):
    return 0.15 * np.sin(5 * x) * np.cos(4 * y + x) + 0.1 * np.sin(7 * y + 2 * x * x)


def disturbed(poses, degrees, distance):
    axes = np.random.default_rng(1).normal(size=(2, len(poses), 3))
    axes /= np.linalg.norm(axes, axis=2, keepdims=True)
    errors = se3.exp(np.hstack([0 * axes[0], axes[1] * np.radians(degrees)]))
    errors[:, :3] = axes[0] * distance
    return se3.compose(poses, errors)


def terrain(starts, unit=1.0, spread=1.0):
    """Square patches of one hilly surface, each in a frame of its own. Returns files and poses."""
    rng = np.random.default_rng(0)
    truth = se3.exp(rng.normal(scale=0.3 * spread, size=(len(starts), 6)) * [1, 1, 1, 3, 3, 3])
    files = [f"view{k}.ply" for k in range(len(starts))]
    for file, start, pose in zip(files, starts, truth, strict=True):
        x, y = rng.random((2, 6000)) + np.array([[start], [0]])
        points = se3.transform(se3.invert(pose), np.column_stack([x, y, height(x, y)]))
        write_ply(file, unit * points, np.full((len(points), 3), 200, np.uint8))
    return files, truth * ([unit] * 3 + [1] * 4)


def errors(path, truth):
    found = io.read_poses(path)
    angles, distances = metrics.pose_errors(np.hstack([found.xyz, found.xyzw]), truth)
    return np.degrees(angles.mean()), distances.mean()


@pytest.mark.parametrize("unit", [1, 1000])
def test_patches_of_a_surface_merge_into_it(dq_sync, unit):
    files, truth = terrain([0, 0.3, 0.6, 0.9], unit)
    rough = np.vstack([truth[:1], disturbed(truth, 5, 0.02 * unit)[1:]])
    io.write_kitti("rough.txt", rough[:, :3], rough[:, 3:])
    outputs = "-o", "out.log", "--merged", "all.ply", "--plot", "all.png", "--json"
    report = dq_sync("register", *files, "--poses", "rough.txt", *outputs).report
    np.testing.assert_array_less(errors("out.log", truth), [0.1, 0.002 * unit])
    verdicts = {(pair["source"], pair["target"]): pair["verdict"] for pair in report["pairs"]}
    assert (verdicts["view0", "view1"], verdicts["view0", "view3"]) == ("accepted", "poor overlap")
    x, y, z = read_ply("all.ply").points.T / unit
    assert len(z) == 24_000
    assert np.abs(z - height(x, y)).max() < 0.005
    assert Path("all.png").read_bytes().startswith(b"\x89PNG")


def test_nearby_scans_need_no_poses_and_a_stranger_is_reported(dq_sync):
    files, truth = terrain([0, 0.2], spread=0.1)
    write_ply(
        "noise.ply", np.random.default_rng(0).random((3000, 3)), np.zeros((3000, 3), np.uint8)
    )
    report = dq_sync("register", *files, "noise.ply", "--json").report
    poses = np.array([scan["xyz"] + scan["xyzw"] for scan in report["scans"][:2]])
    assert np.abs(se3.log(se3.between(se3.between(*poses), se3.between(*truth)))).max() < 0.003
    assert "not joined to view0: noise" in report["warnings"][0]
    assert "no two scans overlap" in dq_sync("register", files[0], "noise.ply").err


def test_rough_poses_must_fit_the_scans(dq_sync):
    files, truth = terrain([0, 0.2])
    write_conf("one.conf", ["view0"], truth[:1, :3], truth[:1, 3:])
    io.write_log("one.log", truth[:1, :3], truth[:1, 3:])
    assert "no pose for view1.ply" in dq_sync("register", *files, "--poses", "one.conf").err
    assert "1 poses for 2 scans" in dq_sync("register", *files, "--poses", "one.log").err
    assert "another voxel size" in dq_sync("register", *files, "--voxel", "10").err


@pytest.mark.parametrize("folder", ["bunny", "dragon_stand"])
def test_stanford_scans_from_10_degrees_and_1_cm(dq_sync, shared_data, folder):
    scans = shared_data / "scans" / folder
    stated = io.read_poses(next(scans.glob("*.conf")))
    truth = np.hstack([stated.xyz, stated.xyzw])
    rough = disturbed(truth, 10, 0.01)
    write_conf("rough.conf", stated.frames[::-1], rough[::-1, :3], rough[::-1, 3:])
    files = [scans / f"{name}.ply" for name in stated.frames]
    assert dq_sync("register", *files, "--poses", "rough.conf", "-o", "out.conf").status == 0
    degrees, metres = errors("out.conf", truth)
    assert degrees < 1
    assert metres < 0.002


@pytest.mark.parametrize(
    "data",
    [
        TRIANGLE.encode(),
        TRIANGLE.encode("utf-16"),
        TRIANGLE.upper().replace("\n", "\r\n\r\n").replace(" ", "\t").encode("utf-8-sig"),
        TRIANGLE.replace("0.5", "0,5").encode(),
        HEADER.replace("ascii", "binary_big_endian").encode()
        + b"end_header\n"
        + np.array([0, 0, 0.5, 1, 0, 0, 0, 2, 0], ">f4").tobytes(),
    ],
    ids=["clean", "UTF-16", "untidy", "decimal comma", "binary"],
)
def test_ply_values(tmp_path, data):
    (tmp_path / "scan").write_bytes(data)
    assert read_ply(tmp_path / "scan").points.tolist() == [[0, 0, 0.5], [1, 0, 0], [0, 2, 0]]


@pytest.mark.parametrize("lost", ["0 2 0\n3 0 1 2\n", "1 0 0\n", "ply\n", "end_header\n"])
def test_a_ply_with_lines_missing_is_refused(tmp_path, lost):
    (tmp_path / "scan").write_text(TRIANGLE.replace(lost, ""))
    with pytest.raises(FileError, match="scan"):
        read_ply(tmp_path / "scan")


def test_a_damaged_ply_is_refused_or_gives_finite_points(tmp_path):
    rng, path, refused = random.Random(0), tmp_path / "scan", 0
    write_ply(path, np.eye(3), np.zeros((3, 3), np.uint8))
    samples = [path.read_bytes(), TRIANGLE.encode()]
    for _ in range(400):
        data = bytearray(rng.choice(samples))
        data[rng.randrange(len(data))] = rng.choice(b"0 \n-x9\xff")
        path.write_bytes(data[: rng.choice([None, rng.randrange(len(data))])])
        try:
            assert np.isfinite(read_ply(path).points).all()
        except FileError:
            refused += 1
    assert 0 < refused < 400
