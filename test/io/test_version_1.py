"""version-1.db was recorded by sync_node in two runs. Every release must open it: never remake it.

A prior sets r1 down at (10, 20), heading along y, and it drives four metres. In the second run it
drives one more, in a segment that nothing joins to the map.
"""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from recordings import at, record, restored

from dq_sync_ros.io import read_graph
from dq_sync_ros.io.database import recording
from dq_sync_ros.records import Edge, Scan

IN_THE_MAP = {f"r1/{n}": at(10, 20 + n, math.pi / 2) for n in range(5)}
IN_THE_MAP["tag"] = at(9, 22, math.pi / 2)
APART = {"gone": at(0), "r1/6": at(0), "r1/7": at(1), "dock": at(3)}


@pytest.fixture
def database(tmp_path):
    return Path(shutil.copy(Path(__file__).with_name("version-1.db"), tmp_path))


def test_it_resumes(database):
    records = []
    sync = restored(database, records.extend)
    assert sync.snapshot().frames == [*IN_THE_MAP, *APART]
    assert sync.snapshot().in_map.tolist() == [True] * len(IN_THE_MAP) + [False] * len(APART)
    for name, pose in (IN_THE_MAP | APART).items():
        assert np.allclose(np.concatenate(sync.pose(name)), pose, 0, 1e-6), name
    summary = sync.summary()
    assert (summary.edges, summary.priors, summary.rejected) == (9, 2, 1)
    (scan,) = (item for item in records if isinstance(item, Scan))
    assert scan.frame == "r1/1" and sorted(scan.points.tolist()) == [[0, 2, 0.5], [1, 0, 0]]
    with recording.opened(database) as past:
        assert past.numbering() == {"r1": (7, 2)}
        assert [row[:2] for row in past.rejections()] == [("r1/0", "r1/3")]


def test_it_reads_as_a_graph(database):
    graph = read_graph(database)
    pairs = zip(graph.sources, graph.targets, strict=True)
    variances = dict(zip(pairs, 1 / graph.information.diagonal(0, 1, 2), strict=True))
    assert np.allclose(variances["r1/0", "r1/4"], np.arange(1, 7) * 1e-3)
    assert np.allclose(variances["r1/2", "tag"][::3], [0.1**2, 0.05**2])
    assert np.allclose(variances["r1/7", "dock"][::3], [0.2**2, 0.05**2])
    assert graph.times == {f"r1/{n}": 100 + n for n in range(5)} | {"r1/6": 200, "r1/7": 201}
    assert graph.priors[1].xyzw is None and graph.priors[1].offset.tolist() == [0, 0, 1]


def test_it_can_be_recorded_to(database):
    record(database, [Edge("r1/4", "r1/6", at(1))])
    assert np.allclose(restored(database).pose("dock")[0], [10, 28, 0], 0, 1e-6)
