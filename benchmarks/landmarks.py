"""Print the tables of docs/landmarks.md: two recordings of point landmarks, against GTSAM.

GTSAM's Python has no factor for a point's position, so its timed runs take a sighting as a bearing
and a range with the same noise. Building its factors is left out of its times. All maps are scored
by the same chi2, of all rows.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import gtsam
import numpy as np

from benchmarks.pose_graphs import DATA
from benchmarks.report import print_rows
from dq_sync_ros import Synchronizer
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats, Ints
from dq_sync_ros.io import PoseGraph, read_graph
from dq_sync_ros.tools import metrics

_PLANAR = np.ix_([0, 1, 5], [0, 1, 5])


class Result(NamedTuple):
    poses: Floats  # in the order of the graph's frames
    seconds: float | None
    components: int = 1


class Recording:
    """A planar graph of odometry and sightings, whose vertices, if any, are the truth."""

    def __init__(self, graph: PoseGraph) -> None:
        self.graph, index = graph, {name: k for k, name in enumerate(graph.frames)}
        self.source, self.target = (
            np.array([index[name] for name in side]) for side in (graph.sources, graph.targets)
        )
        self.sighting, self.edges = graph.position_only, np.hstack([graph.xyz, graph.xyzw])
        self.point = np.isin(np.arange(len(index)), self.target[self.sighting])
        self.truth = {index[name]: pose for name, pose in graph.vertices.items()}
        self.starts = np.setdiff1d(self.source, self.target).tolist()
        times = np.array([graph.times.get(name, 0.0) for name in graph.frames])
        self.order = np.argsort(np.maximum(times[self.source], times[self.target]), kind="stable")

    def steps(self) -> list[Ints]:
        """The rows in order of time: each step of odometry, with the sightings that follow it."""
        return np.split(self.order, np.flatnonzero(~self.sighting[self.order][1:]) + 1)

    def chi2(self, poses: Floats) -> float:
        gaps = se3.between(self.edges, se3.between(poses[self.source], poses[self.target]))
        errors = np.where(self.sighting[:, None], gaps[:, :6] * [1, 1, 0, 0, 0, 0], se3.log(gaps))
        return float(np.einsum("ma,mab,mb->", errors, self.graph.information, errors))

    def cells(self, result: Result) -> list[str]:
        error = ""
        if self.truth:
            truth = np.array(list(self.truth.values()))[:, :3]
            errors = metrics.position_errors(result.poses[list(self.truth), :3], truth)
            error = f"{np.sqrt(np.mean(errors**2)):.3f}"
        seconds = "" if result.seconds is None else f"{result.seconds:.2f}"
        return [f"{self.chi2(result.poses):,.0f}", error, str(result.components), seconds]


def _result(sync: Synchronizer, graph: PoseGraph, seconds: float) -> Result:
    poses = np.array([np.concatenate(sync.pose(name)) for name in graph.frames])
    return Result(poses, seconds, sync.summary().components)


def batch(graph: PoseGraph, robust: bool) -> Result:
    sync = Synchronizer(robust=robust)
    graph.add_to(sync)
    start = time.process_time()
    sync.solve()
    return _result(sync, graph, time.process_time() - start)


def online(graph: PoseGraph, steps: list[Ints], robust: bool) -> Result:
    """It refines only when `needs_refinement` says so, also at the end."""
    sync, start = Synchronizer(robust=robust), time.process_time()
    for rows in steps:
        for row in rows.tolist():
            xyzw, size = (None, 3) if graph.position_only[row] else (graph.xyzw[row], 6)
            ends, noise = (graph.sources[row], graph.targets[row]), graph.information[row]
            xyz, trusted = graph.xyz[row], graph.trusted[row]
            sync.add_edge(*ends, xyz, xyzw, noise[:size, :size], row, trusted=trusted)
        sync.update()
        if sync.needs_refinement:
            sync.refine()
    return _result(sync, graph, time.process_time() - start)


def with_markers(recording: Recording, poses: Floats) -> PoseGraph:
    """The same graph, if each sighting had also measured a rotation, to 0.1 radians."""
    graph, seen = recording.graph, recording.sighting
    noise = np.zeros((len(seen), 6))
    noise[:, 5] = np.random.default_rng(0).normal(0, 0.1, len(seen))
    turns = se3.compose(
        se3.between(poses[recording.source], poses[recording.target]), se3.exp(noise)
    )
    information = graph.information.copy()
    information[seen, 5, 5] = 100
    xyzw = np.where(seen[:, None], turns[:, 3:], graph.xyzw)
    return replace(graph, xyzw=xyzw, information=information, position_only=seen & False)


class Peer:
    """GTSAM on a recording. Each robot is held at its true start, or else at the origin."""

    def __init__(self, recording: Recording) -> None:
        self._recording, self._held, self._starts = recording, [], gtsam.Values()
        for frame in recording.starts:
            start = _pose2(recording.truth.get(frame, se3.IDENTITY))
            sigma = 1e-3 if frame == recording.starts[0] else 1e3  # the others only as a guess
            noise = gtsam.noiseModel.Isotropic.Sigma(3, sigma)
            self._held.append(gtsam.PriorFactorPose2(frame, start, noise))
            self._starts.insert(frame, start)

    def batch(self, cauchy: bool) -> Result:
        """Levenberg-Marquardt from odometry."""
        guess = gtsam.Values(self._starts)
        for row in self._recording.order.tolist():
            if not guess.exists(self._recording.target[row]):
                self._place(row, guess.atPose2(self._recording.source[row]), guess)
        factors = _graph(self._held + self._factors(cauchy))
        start = time.process_time()
        values = gtsam.LevenbergMarquardtOptimizer(factors, guess).optimize()
        return self._result(values, time.process_time() - start)

    def online(self, cauchy: bool) -> Result:
        """iSAM2 at its default settings, reading the newest pose at each step."""
        recording, factors, solver = self._recording, self._factors(cauchy), gtsam.ISAM2()
        solver.update(_graph(self._held), self._starts)
        known, seconds = set(recording.starts), 0.0
        for rows in recording.steps():
            guess = gtsam.Values()
            for row in rows.tolist():
                i, j = int(recording.source[row]), int(recording.target[row])
                if j not in known:
                    known.add(j)
                    at = guess.atPose2(i) if guess.exists(i) else solver.calculateEstimatePose2(i)
                    self._place(row, at, guess)
            new, start = _graph([factors[row] for row in rows]), time.process_time()
            solver.update(new, guess)
            solver.calculateEstimatePose2(int(recording.source[rows[-1]]))
            seconds += time.process_time() - start
        return self._result(solver.calculateEstimate(), seconds)

    def exact(self, poses: Floats) -> Result:
        """Levenberg-Marquardt from `poses` on the chi2 itself, with factors written in Python."""
        recording, guess, factors = self._recording, gtsam.Values(), self._factors(False)
        for frame, pose in enumerate(poses):
            guess.insert(frame, pose[:2] if recording.point[frame] else _pose2(pose))
        for row in np.flatnonzero(recording.sighting):
            noise = gtsam.noiseModel.Gaussian.Information(recording.graph.information[row, :2, :2])
            keys = [recording.source[row], recording.target[row]]
            factors[row] = gtsam.CustomFactor(noise, keys, _position(recording.edges[row, :2]))
        optimizer = gtsam.LevenbergMarquardtOptimizer(_graph(self._held + factors), guess)
        return self._result(optimizer.optimize(), None)

    def _factors(self, cauchy: bool) -> list[Any]:
        recording, models, factors = self._recording, gtsam.noiseModel, []
        rows = recording.source, recording.target, recording.edges, recording.graph.information
        for seen, i, j, z, information in zip(recording.sighting, *rows, strict=True):
            if not seen:
                noise = models.Gaussian.Information(information[_PLANAR])
                factors.append(gtsam.BetweenFactorPose2(i, j, _pose2(z), noise))
                continue
            sigma, distance = information[0, 0] ** -0.5, float(np.hypot(*z[:2]))
            noise = models.Diagonal.Sigmas(np.array([sigma / distance, sigma]))
            if cauchy:
                noise = models.Robust.Create(models.mEstimator.Cauchy.Create(1.0), noise)
            bearing = gtsam.Rot2(np.arctan2(z[1], z[0]))
            factors.append(gtsam.BearingRangeFactor2D(i, j, bearing, distance, noise))
        return factors

    def _place(self, row: int, source: Any, values: Any) -> None:
        pose = source.compose(_pose2(self._recording.edges[row]))
        seen = self._recording.sighting[row]
        values.insert(self._recording.target[row], pose.translation() if seen else pose)

    def _result(self, values: Any, seconds: float | None) -> Result:
        poses = np.tile(se3.IDENTITY, (len(self._recording.point), 1))
        for frame, point in enumerate(self._recording.point):
            if point:
                poses[frame, :2] = values.atPoint2(frame)
            else:
                pose = values.atPose2(frame)
                poses[frame, :2] = pose.translation()
                poses[frame, 5:] = np.sin(pose.theta() / 2), np.cos(pose.theta() / 2)
        return Result(poses, seconds)


def _pose2(pose: Floats) -> Any:
    return gtsam.Pose2(pose[0], pose[1], 2 * np.arctan2(pose[5], pose[6]))


def _graph(factors: list[Any]) -> Any:
    graph = gtsam.NonlinearFactorGraph()
    for factor in factors:
        graph.add(factor)
    return graph


def _position(measured: Floats) -> Any:
    def error(factor: Any, values: Any, jacobians: Any) -> Floats:
        pose, point = factor.keys()
        by = np.zeros((2, 3), order="F"), np.zeros((2, 2), order="F")
        local = values.atPose2(pose).transformTo(values.atPoint2(point), *by)
        if jacobians is not None:
            jacobians[0], jacobians[1] = by
        return local - measured

    return error


def table(recording: Recording, incremental: bool) -> Iterator[list[str]]:
    graph, peer, cells = recording.graph, Peer(recording), recording.cells
    yield ["Solver", "chi2", "RMS error, m", "Maps", "Seconds"]
    yield ["Ours, batch", *cells(batch(graph, True))]
    yield ["Ours, batch, `robust=False`", *cells(plain := batch(graph, False))]
    yield ["GTSAM, from odometry", *cells(best := peer.batch(False))]
    yield ["GTSAM, from odometry, Cauchy", *cells(peer.batch(True))]
    if not incremental:
        return
    steps = recording.steps()
    yield ["Ours, online", *cells(online(graph, steps, True))]
    yield ["Ours, online, `robust=False`", *cells(online(graph, steps, False))]
    markers = online(with_markers(recording, plain.poses), steps, False)
    yield ["The same, if the sightings were pose edges", "", "", "", f"{markers.seconds:.2f}"]
    try:
        yield ["iSAM2", *cells(tracked := peer.online(False))]
        best = min(best, tracked, key=lambda result: recording.chi2(result.poses))
    except RuntimeError:
        yield ["iSAM2", "throws", "", "", ""]
    yield ["GTSAM's best, polished on the exact chi2", *cells(peer.exact(best.poses))]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.landmarks", description=__doc__)
    recordings = [DATA / "recorded" / name for name in ("victoriaPark.txt", "mrclam6.pyfg")]
    parser.add_argument("files", nargs="*", type=Path, default=recordings)
    parser.add_argument("--batch", action="store_true", help="leave out the online runs")
    given = parser.parse_args()
    for path in given.files:
        print_rows(path.stem, table(Recording(read_graph(path)), not given.batch))


if __name__ == "__main__":
    main()
