"""False edges that came with their data: several robots, and a scan matcher's output."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.outliers.corrupted import rms
from benchmarks.pose_graphs import DATA, poses_of
from dq_sync_ros import Synchronizer
from dq_sync_ros.io import read_graph
from dq_sync_ros.tools import metrics

_METRES, _DEGREES = 0.3, 15  # of its true pose, within which a match counts as true


def solved(*paths: Path, **settings: bool) -> Synchronizer:
    sync = Synchronizer(**settings)
    read_graph(*paths).add_to(sync)
    sync.solve()
    return sync


def robots() -> Iterator[list[str]]:
    yield ["Data", "Edges", "Rejected", "Components", "From the clean solution, m"]
    folder = DATA / "multirobot"
    halves = [folder / "csail" / f"CSAIL_robot{k}.g2o" for k in (1, 2)]
    links = folder / "csail" / "CSAIL_interrobot_loop_closures.g2o"
    clean = poses_of(solved(*halves, links, robust=False))
    inputs = {
        "csail, three files": [*halves, links.with_stem(f"{links.stem}_outliers")],
        "csail, one file": [folder / "csail" / "CSAIL_outliers.g2o"],
        "tunnels": sorted((folder / "tunnels").glob("*.csv")),
    }
    for name, paths in inputs.items():
        sync = solved(*paths)
        summary = sync.summary()
        moved = f"{rms(poses_of(sync), clean):.3f}" if "csail" in name else ""
        yield [name, str(summary.edges), str(summary.rejected), str(summary.components), moved]


def scenes() -> Iterator[list[str]]:
    yield ["Scene", "Matches", "True", "Precision", "Recall"]
    for scene in sorted((DATA / "3dmatch").iterdir()):
        truth = read_graph(scene / "gt.log")
        pairs = zip(truth.sources, truth.targets, strict=True)
        known = dict(zip(pairs, np.hstack([truth.xyz, truth.xyzw]), strict=True))
        sync = solved(scene / "3dmatch.log", trust_odometry=False)
        edges, names, absent = sync.edges(), sync.snapshot().frames, np.full(7, np.nan)
        ends = zip(edges.source, edges.target, strict=True)
        wanted = np.array([known.get((names[i], names[j]), absent) for i, j in ends])
        true = np.linalg.norm(edges.xyz - wanted[:, :3], axis=1) < _METRES
        true &= metrics.angles(edges.xyzw, wanted[:, 3:]) < np.radians(_DEGREES)
        shares = true.mean(), true[edges.accepted].mean(), edges.accepted[true].mean()
        yield [scene.name, str(len(edges)), *(f"{share:.0%}" for share in shares)]
