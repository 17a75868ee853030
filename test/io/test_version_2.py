"""version-2.db was recorded by a fleet. Every release must open it: never remake it.

A trusted prior sets r1 down at (10, 20), heading along y, and it drives four metres. Of its two
closures, the solver has rejected one and an operator the other.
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

POSES = {f"r1/{n}": at(10, 20 + n, math.pi / 2) for n in range(5)}
POSES |= {"tag": at(9, 22, math.pi / 2), "cone": (12, 22, 0.5, 0, 0, 0, 1)}


@pytest.fixture
def database(tmp_path):
    return Path(shutil.copy(Path(__file__).with_name("version-2.db"), tmp_path))


def test_it_resumes(database):
    records = []
    sync = restored(database, records.extend)
    assert sync.snapshot().frames == [*POSES, "alone", "gone"]
    for name, pose in POSES.items():
        assert np.allclose(np.concatenate(sync.pose(name)), pose, 0, 1e-6), name
    summary, edges = sync.summary(), sync.edges()
    assert (summary.edges, summary.priors, summary.rejected) == (9, 2, 2)
    assert [edges.stamps[row] for row in np.flatnonzero(edges.ruling)] == [5]
    assert sorted(edges.stamps[row] for row in np.flatnonzero(edges.stated_trust > 0)) == [1, 7]
    assert np.allclose(edges.information[edges.stamps.index(6)].diagonal()[:3], [100, 50, 100 / 3])
    assert sync.gravity().sigma[sync.gravity().stamps.index(8)] == pytest.approx(0.25)
    (scan,) = (item for item in records if isinstance(item, Scan))
    assert scan.points.tolist() == [[1, 0, 0], [0, 2, 0.5], [-300.25, 7, -1]]


def test_it_has_what_a_node_needs_first(database):
    with recording.opened(database) as past:
        handover, checkpoint, anchors = past.handover(), past.checkpoint(), past.anchors()
    assert handover.origin == (48.5, 11.25, 520) and handover.notes["colour"] == {"r1": [1, 2]}
    assert np.allclose(handover.keyframes["r1"][-1].pose, at(4))
    assert {row[:3] for row in checkpoint.rejections} >= {("r1/0", "r1/3", 4), ("r1/1", "r1/4", 5)}
    assert np.allclose(checkpoint.poses.of(list(POSES)), list(POSES.values()), 0, 1e-6)
    assert anchors[-1][:2] == ("r1/4", None) and np.allclose(anchors[-1].pose, POSES["r1/4"])


def test_it_reads_as_a_graph_and_can_be_recorded_to(database):
    assert read_graph(database).times == pytest.approx({f"r1/{n}": 100 + n for n in range(5)})
    record(database, [Edge("r1/4", "alone", at(1))])
    assert np.allclose(restored(database).pose("alone")[0], [10, 25, 0], 0, 1e-6)
