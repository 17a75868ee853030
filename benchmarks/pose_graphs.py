"""Pose graphs with frames numbered from zero, as the benchmarks hand them to every solver."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dq_sync_ros import Synchronizer
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.io import read_graph
from dq_sync_ros.tools import metrics

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@dataclass(frozen=True, eq=False)
class Graph:
    source: Ints
    target: Ints
    edges: Floats  # (m, 7)
    information: Floats  # (m, 6, 6)
    planar: bool

    @property
    def frames(self) -> int:
        return int(max(self.source.max(), self.target.max())) + 1

    @property
    def odometry(self) -> Flags:
        return np.abs(self.source - self.target) == 1

    def select(self, rows: Ints | slice) -> Graph:
        columns = self.source, self.target, self.edges, self.information
        return Graph(*(column[rows] for column in columns), self.planar)

    def steps(self) -> list[Ints]:
        """For each pose after the first, the edges that come with it, odometry first."""
        last = np.maximum(self.source, self.target)
        order = np.lexsort((np.abs(self.source - self.target), last))
        return np.split(order, np.flatnonzero(np.diff(last[order])) + 1)

    def arguments(self) -> list[tuple[Any, ...]]:
        """The arguments of `add_edge`, for each edge. Stamps keep equal edges apart."""
        names = (map(str, side.tolist()) for side in (self.source, self.target))
        columns = self.edges[:, :3], self.edges[:, 3:], self.information, range(len(self.edges))
        return list(zip(*names, *columns, strict=True))

    def add_to(self, sync: Synchronizer) -> Synchronizer:
        xyz, xyzw, stamps = self.edges[:, :3], self.edges[:, 3:], range(len(self.edges))
        names = (list(map(str, side.tolist())) for side in (self.source, self.target))
        sync.add_edges(*names, xyz, xyzw, self.information, stamps)
        return sync

    def solved(self, robust: bool) -> Synchronizer:
        sync = self.add_to(Synchronizer(robust=robust))
        sync.solve()
        return sync

    def chi2(self, poses: Floats) -> float:
        each = metrics.chi2(poses, self.source, self.target, self.edges, self.information)
        return float(each.sum())


class Stream(NamedTuple):
    """What an online solver made of a graph's `steps`."""

    seconds: Floats
    newest: Floats  # each pose's position when it was the newest
    poses: Floats  # at the end


def load(path: Path) -> Graph:
    """A g2o file, read as GTSAM reads it, and mended once so that the peers can take it too."""
    sync = Synchronizer()
    found = read_graph(path, information="gtsam")
    found.add_to(sync)
    numbers, edges = sync.snapshot().number, sync.edges()
    poses = np.hstack([edges.xyz, edges.xyzw])
    ends = numbers[edges.source], numbers[edges.target]
    return Graph(*ends, poses, np.array(edges.information), found.planar)


def poses_of(sync: Synchronizer) -> Floats:
    """(n, 7) poses, by frame number."""
    snapshot = sync.snapshot()
    return np.hstack([snapshot.xyz, snapshot.xyzw])[np.argsort(snapshot.number)]


def trajectory(frames: int, seed: int = 0) -> Graph:
    """A wandering 3D path. Every tenth pose closes a loop to one 5 to 50 poses back."""
    rng = np.random.default_rng(seed)
    truth = se3.exp([1, 0, 0, 0, 0, 0] + rng.normal(size=(frames, 6)) * [0, 0, 0, 0.01, 0.01, 0.1])
    reach = 1
    while reach < frames:  # a running product, by doubling
        truth[reach:] = se3.compose(truth[:-reach], truth[reach:])
        reach *= 2
    closing = np.arange(50, frames, 10)
    source = np.r_[np.arange(frames - 1), closing - rng.integers(5, 51, len(closing))]
    target = np.r_[np.arange(1, frames), closing]
    return _measured(rng, truth, source, target, 0.02, 0.005)


def grid(side: int, seed: int = 0) -> Graph:
    """A path that snakes through a cube, with edges to most neighbours, as in smallGrid3D."""
    rng, number = np.random.default_rng(seed), np.arange(side**3)
    z, y, x = np.unravel_index(number, (side,) * 3)
    x, y = np.where((z * side + y) % 2, side - 1 - x, x), np.where(z % 2, side - 1 - y, y)
    turns = se3.exp(rng.normal(size=(side**3, 6)) * [0, 0, 0, 1, 1, 1])
    truth = np.column_stack([x, y, z, turns[:, 3:]])
    adjacent = np.abs(truth[:, None, :3] - truth[:, :3]).sum(axis=2) == 1
    source, target = np.nonzero(np.triu(adjacent))
    kept = (target - source == 1) | (rng.random(len(source)) < 0.98)
    return _measured(rng, truth, source[kept], target[kept], 0.1, 0.2)


def _measured(
    rng: np.random.Generator, truth: Floats, source: Ints, target: Ints, shift: float, turn: float
) -> Graph:
    sigmas = np.array([shift] * 3 + [turn] * 3)
    noise = se3.exp(rng.normal(size=(len(source), 6)) * sigmas)
    edges = se3.compose(se3.between(truth[source], truth[target]), noise)
    information = np.broadcast_to(np.diag(sigmas**-2), (len(source), 6, 6))
    return Graph(source, target, edges, information, planar=False)
