"""Every reader, on its sample as other programs would save it, and with random damage."""

import bz2
import gzip
import json
import lzma
import random
import re

import numpy as np
import pytest

from dq_sync_ros import FileError, Synchronizer
from dq_sync_ros.io import read_graph, read_poses

MATRIX = "0.8 -0.6 0 1.5\n0.6 0.8 0 -2.25\n0 0 1 3\n0 0 0 1\n"
COLUMNS = [0.8, 0.6, 0, 0, -0.6, 0.8, 0, 0, 0, 0, 1, 0, 1.5, -2.25, 3, 1]
EDGE = {"source_node_id": 1, "target_node_id": 0, "transformation": COLUMNS, "uncertain": False}
GRAPHS = {
    "g2o": "VERTEX_SE3:QUAT 0 0.5 0 0 0 0 0 1\nFIX 0\nPARAMS_SE3OFFSET 0 0.1 0 0 0 0 0 1\n"
    "EDGE_SE3:QUAT 0 1 1.5 -2.25 3e-1 0 0.6 0 0.8 9 0 0 0 0 0 9 0 0 0 0 9 0 0 0 4.5 0 0 4 0 4\n"
    "EDGE_SE2 1 2 1.125 0 0.5 10 0 0 10 0 20\nEDGE_SE3_PRIOR 1 0 2.1 -2.25 0.3 0 0.6 0 0.8\n"
    "EDGE_SE3_PRIORXYZ 2 2 -2 0\n",
    "toro": "VERTEX2 0 0 0 0\nEDGE2 0 1 1.5 0 0.25 1 0 1 1 0 0\nEDGE3 1 2 1 2 3 0.1 0.2 0.3\n"
    "EQUIV 2 3\n",
    "points": "VERTEX_XY 7 1.5 2\nFIX 7\nEDGE_SE2 0 1 1.125 0 0.5\nEDGE_SE2_XY 1 7 0.5 -2 4 0.5 3\n"
    "BR 0 1 0.25 3.5 0.01 0.1\nVERTEX_SWITCH 9 1\nEDGE_SE2_SWITCHABLE 0 3 9 1.5 0 0\n",
    "isam": "ODOMETRY 0 1 1.5 -2.25 0.5 10 0.5 0 10 0 20\nLANDMARK 1 2 3.5 0.25 2 0 2\n",
    "pyfg": "VERTEX_XY L3 0.5 2\nVERTEX_SE2 10.5 A0 0 0 0.25\n"
    "EDGE_SE2 11.5 A0 A1 1.5 0 0.5 0.01 0 0 0.01 0 0.04\nEDGE_RANGE 11.5 A1 L3 2.5 0.01\n"
    "EDGE_SE2_XY 11.5 A1 L3 0.5 2 0.25 0 0.25\nVERTEX_XY:PRIOR 0.0 L3 0.5 2 0.1 0 0.1\n",
    "log": f"0 1 3\n{MATRIX}0 2 3\n{MATRIX}",
    "dpgo": "robot_src;pose_src;robot_dst;pose_dst;qx;qy;qz;qw;tx;ty;tz;kappa;tau;weight\n"
    "0;0;0;1;0;0.6;0;0.8;1.5;-2.25;3;10000;100;1\n0;1;1;0;0;0;0;1;0.5;0;0;10000;100;0.25\n",
    "open3d": json.dumps(
        {
            "class_name": "PoseGraph",
            "nodes": [{"pose": COLUMNS}] * 2,
            "edges": [EDGE | {"information": np.eye(6).ravel().tolist()}],
        },
        indent=1,
    ),
}
POSES = {
    "tum": "0.5 1.5 -2.25 3 0 0.6 0 0.8\n1.5 0 0 0 0 0 0 1\n",
    "kitti": "0.8 -0.6 0 1.5 0.6 0.8 0 -2.25 0 0 1 3\n1 0 0 0 0 1 0 0 0 0 1 0\n",
    "positions": "0 1.5 -2.25 3\n1 0 0.125 0\n",
    "conf": "bmesh 1.ply 1.5 -2.25 3 0 0.6 0 0.8\nbmesh 2.ply 0 0 0 0 0 0 1\n",
}
SAMPLES = GRAPHS | POSES
CHANGES = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "code page": lambda text: f"# Meßfahrt\n{text}".encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: re.sub("[ ;]", "\t", text),
    "blank lines": lambda text: "\n" + text.replace("\n", " \n\n  "),
    "comments": lambda text: "// first\n" + text.replace("\n", "\n# 1, 2.5\n"),
    "title": lambda text: f"Edge list of run 7, second floor\n{text}",
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode("utf-16")),
    "xz": lambda text: lzma.compress(text.encode()),
    "lower case": str.lower,
    "upper case": lambda text: text.upper().replace("FALSE", "false"),
    "decimal commas": lambda text: re.sub(r"(?<=\d)\.(?=\d)", ",", text),
}
JUNK = ["", "nan", "-inf", "1e308", "-1e308", "1e-320", "9" * 5000, "0", "-1", "x", ",", "\0", "\n"]
JUNK += ["null", "[]", '"', "{", "²", "FIX", "0.5", "1e29"]


def content(name, path):
    if name in POSES:
        poses = read_poses(path)
        return poses.frames, poses.xyz.tolist(), np.asarray(poses.xyzw).tolist()
    graph = read_graph(path)
    arrays = [graph.xyz, graph.xyzw, graph.information, *(prior.xyz for prior in graph.priors)]
    return graph.sources, graph.targets, graph.fixed, [array.tolist() for array in arrays]


@pytest.mark.parametrize(
    ("name", "change"),
    [(n, c) for n in SAMPLES for c in CHANGES if (n, c) != ("open3d", "decimal commas")],
)
def test_an_untidy_file_reads_as_the_clean_one(save, name, change):
    untidy = save(CHANGES[change](SAMPLES[name]), "untidy")
    assert content(name, untidy) == content(name, save(SAMPLES[name]))


def test_a_csv_with_commas_may_quote_its_decimal_commas(save):
    quoted = re.sub(r"(-?\d)\.(\d+)", r'"\1,\2"', GRAPHS["dpgo"]).replace(";", ",")
    assert content("dpgo", save(quoted, "quoted")) == content("dpgo", save(GRAPHS["dpgo"]))


@pytest.mark.parametrize("ending", ["", ",,"])
def test_a_comma_between_cells_is_no_decimal_mark(save, ending):
    clean = GRAPHS["dpgo"].replace("1.5", "1.125")
    spaced = clean.replace(";", ", ").replace("0.25\n", f"{ending}\n")
    assert content("dpgo", save(spaced, "spaced")) == content("dpgo", save(clean))


def test_a_thousands_separator_in_a_cell_is_not_taken_for_a_decimal_mark(save):
    with pytest.raises(FileError, match=r"data:2: '10,000' may be a decimal"):
        read_graph(save(GRAPHS["dpgo"].replace(";", ",").replace("10000", '"10,000"')))


def damaged(text, rng):
    pieces = re.split(r"([\s;,]+)", text)
    for _ in range(rng.randint(1, 3)):
        pieces[rng.randrange(len(pieces))] = rng.choice(rng.choice([JUNK, pieces]))
    data = bytearray("".join(pieces).encode())
    if rng.random() < 0.2:
        data[rng.randrange(len(data))] = rng.randrange(256)
    return bytes(data[: rng.randrange(len(data))] if rng.random() < 0.2 else data)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", [*SAMPLES, "info"])
def test_a_damaged_file_is_refused_by_name_or_gives_sound_values(save, name):
    rng, refused = random.Random(name), 0
    weights = "".join(" ".join(map(str, row)) + "\n" for row in np.eye(6))
    text = SAMPLES.get(name, f"0 1 3\n{weights}0 2 3\n{weights}")
    log = [save(GRAPHS["log"], "data.log")] if name == "info" else []
    for _ in range(400):
        path = save(damaged(text, rng))
        try:
            found = read_poses(path) if name in POSES else read_graph(*log, path)
            if name not in POSES:
                found.add_to(Synchronizer())
        except FileError as error:
            assert str(path) in str(error)
            refused += 1
            continue
        assert np.isfinite(found.xyz).all()
        if found.xyzw is not None:
            np.testing.assert_allclose(np.linalg.norm(found.xyzw, axis=1), 1)
    assert 0 < refused < 400
