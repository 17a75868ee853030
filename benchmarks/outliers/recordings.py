"""Real front ends' output, with its truth, and our runs on it."""

from __future__ import annotations

import json
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.pose_graphs import DATA
from dq_sync_ros import Synchronizer
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.tools import metrics

FOLDER = DATA / "field"
NAMES = tuple(sorted(path.stem for path in FOLDER.glob("*.npz")))

Positions = Mapping[str, Floats]


class Measurement(NamedTuple):
    source: str  # empty for a fix
    target: str
    xyz: Floats
    xyzw: Floats | None  # None for a position alone, whose information is 3 by 3
    information: Floats
    stamp: int
    odometry: bool

    def adder(self, sync: Synchronizer) -> Callable[[], bool]:
        """The call that adds it, with its arguments ready."""
        values = self.target, self.xyz, self.xyzw, self.information, self.stamp
        if self.source:
            return partial(sync.add_edge, self.source, *values)
        return partial(sync.add_prior, *values)


class Run(NamedTuple):
    """Keyframe by keyframe."""

    final: Positions
    live: Positions  # of each keyframe when it was the newest
    seconds: float  # of CPU


@dataclass(frozen=True, eq=False)
class Recording:
    family: str
    planar: bool
    steps: dict[str, list[Measurement]]  # each keyframe in turn, with what came with it
    truth: Positions
    unaided: float  # the error of odometry alone or, where there are fixes, of those alone
    peers: dict[str, float]  # the errors of other solvers' maps, as the file has them

    @classmethod
    def load(cls, name: str) -> Recording:
        with np.load(FOLDER / f"{name}.npz") as file:
            about = json.loads(file["about"].item())
            truth = dict(zip(file["known"].tolist(), file["truth"], strict=True))
            labels = [file[key].tolist() for key in ("newest", "source", "target", "odometry")]
            rows = zip(*labels, file["xyz"], file["xyzw"], file["information"], strict=True)
        steps: dict[str, list[Measurement]] = {}
        for stamp, (newest, source, target, odometry, xyz, xyzw, weight) in enumerate(rows, 1):
            if np.isnan(xyzw).any():
                xyzw, weight = None, weight[:3, :3].copy()
            measurement = Measurement(source, target, xyz, xyzw, weight, stamp, odometry)
            steps.setdefault(newest, []).append(measurement)
        return cls(about["family"], about["planar"], steps, truth, about["alone"], about["maps"])

    @property
    def measurements(self) -> list[Measurement]:
        return [measurement for step in self.steps.values() for measurement in step]

    @property
    def has_fixes(self) -> bool:
        return any(not measurement.source for measurement in self.measurements)

    def error(self, positions: Positions) -> float:
        """RMS metres: after a rigid fit or, if fixes say where the map is, over the ground."""
        names = [name for name in self.truth if name in positions]
        found, truth = (
            np.array([side[name] for name in names]) for side in (positions, self.truth)
        )
        if self.has_fixes:
            distances = np.linalg.norm((found - truth)[:, :2], axis=1)
        else:
            distances = metrics.position_errors(found, truth)
        return float(np.sqrt(np.mean(distances**2)))

    def batch(self, seed: int | None = None) -> Positions:
        """Solved at once. A seed shuffles the measurements."""
        sync, measurements = Synchronizer(planar=self.planar), self.measurements
        if seed is not None:
            order = np.random.default_rng(seed).permutation(len(measurements))
            measurements = [measurements[row] for row in order]
        for measurement in measurements:
            measurement.adder(sync)()
        sync.solve()
        return _positions(sync)

    def online(self) -> Run:
        """Refined only on request."""
        sync, live = Synchronizer(planar=self.planar), {}
        calls = {name: [each.adder(sync) for each in step] for name, step in self.steps.items()}
        start = time.process_time()
        for keyframe, adders in calls.items():
            for add in adders:
                add()
            sync.update()
            if sync.needs_refinement:
                sync.refine()
            live[keyframe] = sync.pose(keyframe)[0]
        seconds = time.process_time() - start
        return Run(_positions(sync), live, seconds)


def _positions(sync: Synchronizer) -> Positions:
    snapshot = sync.snapshot()
    return dict(zip(snapshot.frames, snapshot.xyz, strict=True))
