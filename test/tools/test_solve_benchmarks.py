"""The public graphs through the command line, scored by an independent program."""

import numpy as np
import pytest

OPTIMA = {
    "tinyGrid3D": 18.6278,
    "sphere2500": 1351.40,
    "parking-garage": 1.26838,
    "cubicle": 2745.55,
    "intel": 45.0042,
    "MIT": 41.2069,
    "manhattan": 3549.04,
    "kitti_00": 98.3221,
}


def scrambled_edges(path):
    rng = np.random.default_rng(0)
    edges = [line.split() for line in path.read_text().splitlines() if line.startswith("EDGE")]
    for fields in edges:
        if fields[0] == "EDGE_SE3:QUAT" and rng.random() < 0.5:
            fields[6:10] = [repr(-float(value)) for value in fields[6:10]]
    return "".join(" ".join(edges[row]) + "\n" for row in rng.permutation(len(edges)))


@pytest.mark.parametrize("name", OPTIMA)
def test_shuffled_edges_reach_the_optimum(name, dq_sync, shared_data, score, tmp_path):
    original = shared_data / "graphs" / f"{name}.g2o"
    (tmp_path / "in.g2o").write_text(scrambled_edges(original))
    flags = "--no-robust", "--information", "gtsam", "--json"
    report = dq_sync("solve", "in.g2o", "-o", "out.g2o", *flags).report

    graph, poses = score.read_graph(original), score.read_poses("out.g2o")
    assert score.edge_chi2(graph, poses).sum() == pytest.approx(OPTIMA[name], rel=0.01)
    assert report["cost_after"] == pytest.approx(OPTIMA[name], rel=0.01)
    assert report["edges"] == len(graph.source)
    assert set(poses) == {*graph.source, *graph.target}
    assert score.read_graph("out.g2o").planar == graph.planar
