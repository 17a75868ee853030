"""Real front ends' output, with its truth, and our runs on it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from benchmarks.pose_graphs import DATA
from dq_sync_ros import Synchronizer, io
from dq_sync_ros.core.arrays import Floats, Ints
from dq_sync_ros.tools import metrics

NAMES = ("kitti_02", "kitti_09", "bicocca", "lecture_hall", "berlin", "sugar_0054", "cracker_0001")


@dataclass(frozen=True, eq=False)
class Recording:
    """The keyframes are numbered from zero. A higher number is an object that they see."""

    graph: io.PoseGraph
    source: Ints
    target: Ints
    known: Ints  # the keyframes that have a true position
    truth: Floats

    @classmethod
    def load(cls, name: str) -> Recording:
        graph = io.read_graph(DATA / "recorded" / f"{name}.g2o", information="gtsam")
        truth = np.loadtxt(DATA / "recorded" / f"{name}.truth.txt")
        source, target = np.array(graph.sources, int), np.array(graph.targets, int)
        return cls(graph, source, target, truth[:, 0].astype(int), truth[:, 1:])

    @property
    def keyframes(self) -> int:
        return int(self.target[self.target - self.source == 1].max()) + 1

    def steps(self) -> list[tuple[list[int], list[io.Prior]]]:
        """For each keyframe, the edges that come with it, odometry first, and the fixes."""
        steps: list[tuple[list[int], list[io.Prior]]] = [([], []) for _ in range(self.keyframes)]
        for row in np.argsort(np.abs(self.source - self.target), kind="stable").tolist():
            ends = self.source[row], self.target[row]
            steps[max(end for end in ends if end < len(steps))][0].append(row)
        for prior in self.graph.priors:
            steps[int(prior.frame)][1].append(prior)
        return steps

    def error(self, positions: Floats) -> float:
        """RMS metres: after a rigid fit, unless fixes say where the map is."""
        positions = positions[self.known]
        if self.graph.priors:
            return float(np.sqrt(((positions - self.truth) ** 2).sum(axis=1).mean()))
        return float(np.sqrt(np.mean(metrics.position_errors(positions, self.truth) ** 2)))

    def positions(self, sync: Synchronizer) -> Floats:
        snapshot = sync.snapshot()
        return snapshot.xyz[np.argsort(snapshot.number)[: self.keyframes]]

    def unaided(self) -> Floats:
        """The positions by odometry alone or, where there are fixes, by those alone."""
        if self.graph.priors:
            return np.array([fixes[0].xyz for _, fixes in self.steps()])
        sync, rows = Synchronizer(), np.abs(self.source - self.target) == 1
        ends = self.source[rows], self.target[rows]
        sync.add_edges(*ends, self.graph.xyz[rows], self.graph.xyzw[rows])
        return self.positions(sync)

    def batch(self, seed: int | None = None) -> Synchronizer:
        """Solved at once. A seed shuffles the measurements."""
        sync, graph, priors = Synchronizer(), self.graph, list(self.graph.priors)
        rows = np.arange(len(self.source))
        if seed is not None:
            rng = np.random.default_rng(seed)
            rows, priors = rng.permutation(rows), [priors[k] for k in rng.permutation(len(priors))]
        columns = self.source, self.target, graph.xyz, graph.xyzw, graph.information
        sync.add_edges(*(column[rows] for column in columns))
        for prior in priors:
            sync.add_prior(prior.frame, prior.xyz, prior.xyzw, prior.information)
        sync.solve()
        return sync

    def online(self) -> tuple[Synchronizer, Floats]:
        """Keyframe by keyframe, refined only on request; and each position when it was new."""
        sync, graph, live = Synchronizer(), self.graph, []
        sync.add_frame(0)
        for frame, (rows, fixes) in enumerate(self.steps()):
            for row in rows:
                ends = graph.sources[row], graph.targets[row]
                sync.add_edge(*ends, graph.xyz[row], graph.xyzw[row], graph.information[row])
            for fix in fixes:
                sync.add_prior(fix.frame, fix.xyz, fix.xyzw, fix.information)
            sync.update()
            if sync.needs_refinement:
                sync.refine()
            live.append(sync.pose(frame)[0])
        return sync, np.array(live)
