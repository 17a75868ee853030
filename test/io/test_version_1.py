"""version-1.db was recorded by sync_node in two runs. Every release must open it: never remake it.

A prior sets r1 down at (10, 20), heading along y, and it drives four metres. In the second run it
drives one more, in a segment that nothing joins to the map.
"""

import math
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from recordings import POINTS, at, record, restored

from dq_sync_ros.io import read_graph
from dq_sync_ros.io.database import recording
from dq_sync_ros.records import Edge, Gravity, Scan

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
        assert [row[:2] for row in past.checkpoint().rejections] == [("r1/0", "r1/3")]


def test_it_reads_as_a_graph(database):
    graph = read_graph(database)
    pairs = zip(graph.sources, graph.targets, strict=True)
    variances = dict(zip(pairs, 1 / graph.information.diagonal(0, 1, 2), strict=True))
    assert np.allclose(variances["r1/0", "r1/4"], np.arange(1, 7) * 1e-3)
    assert np.allclose(variances["r1/2", "tag"][::3], [0.1**2, 0.05**2])
    assert np.allclose(variances["r1/7", "dock"][::3], [0.2**2, 0.05**2])
    assert graph.times == {f"r1/{n}": 100 + n for n in range(5)} | {"r1/6": 200, "r1/7": 201}
    assert graph.priors[1].xyzw is None and graph.priors[1].offset.tolist() == [0, 0, 1]


def test_reading_leaves_it_as_it_is(database):
    before = database.read_bytes()
    read_graph(database), restored(database)
    assert database.read_bytes() == before and list(database.parent.iterdir()) == [database]


def version(database):
    with recording.opened(database) as past:
        return past.version


def test_it_is_migrated_to_be_recorded_to(database):
    more = [Edge("r1/4", "r1/6", at(1)), Gravity("r1/6", (0, 0, 1), 0.1), Scan("r1/6", "", POINTS)]
    record(database, more)
    records = []
    sync = restored(database, records.extend)
    assert version(database) == 2 and (sync.summary().gravity, sync.summary().rejected) == (1, 1)
    assert np.allclose(sync.pose("dock")[0], [10, 28, 0], 0, 1e-6)
    old, new = (item.points for item in records if isinstance(item, Scan))
    assert sorted(old.tolist()) == [[0, 2, 0.5], [1, 0, 0]] and (new == POINTS).all()


MIGRATE = """
import os, resource, shutil, signal, sys
from pathlib import Path
from dq_sync_ros import FileError
from dq_sync_ros.io.database import recorder, recording

def migrate(path, fault, when):
    connect, statements = recorder.connect, []

    def trace(statement):
        statements.append(statement)
        if fault == "kill" and len(statements) == when:
            os.kill(os.getpid(), signal.SIGKILL)

    def traced(*arguments):
        connection = connect(*arguments)
        connection.execute("PRAGMA cache_size = 1")  # so that unfinished work reaches the disk
        connection.set_trace_callback(trace)
        return connection

    recorder.connect = traced
    if fault == "full":
        resource.setrlimit(resource.RLIMIT_FSIZE, (8192 * when, -1))
    writer = recorder.Recorder(path)
    with recording.opened(path) as past:
        pass
    try:
        writer.continue_after(past)
    except FileError:
        return 1
    finally:
        writer.close()
    return 0

original, fault = Path(sys.argv[1]), sys.argv[2]
for when in range(1, 100):
    path = Path(shutil.copy(original, original.with_name(f"{when:02}.copy")))
    if not (child := os.fork()):
        os._exit(migrate(path, fault, when))
    print(status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    if not status:
        break
"""


@pytest.mark.parametrize(("fault", "status"), [("kill", -signal.SIGKILL), ("full", 1)])
def test_a_migration_that_is_cut_short_anywhere_spoils_nothing(database, fault, status):
    """It is killed before each statement in turn, or has a little more room each time."""
    command = [sys.executable, "-c", MIGRATE, database, fault]
    *failures, last = map(int, subprocess.check_output(command, timeout=120).split())
    assert set(failures) == {status} and last == 0
    versions, whole = [], read_graph(database)
    for copy in sorted(database.parent.glob("*.copy")):
        versions.append(version(copy))
        for _ in range(2):
            graph = read_graph(copy)
            assert graph.sources == whole.sources and (graph.xyz == whole.xyz).all()
            assert version(record(copy, [])) == 2
    assert versions == sorted(versions) and versions.count(1) > 3 and versions[-1] == 2
