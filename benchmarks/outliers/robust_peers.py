"""GTSAM's robust solvers on a recording. They are told that odometry is true."""

from __future__ import annotations

from typing import Any

import gtsam
import numpy as np

from benchmarks import peers
from benchmarks.outliers.recordings import Recording
from benchmarks.pose_graphs import Graph
from dq_sync_ros.core.arrays import Floats


class RobustPeers:
    def __init__(self, recording: Recording) -> None:
        self._recording, graph = recording, recording.graph
        self._planar, self._steps = graph.planar, recording.steps()
        poses = np.hstack([graph.xyz, graph.xyzw])
        edges = Graph(recording.source, recording.target, poses, graph.information, graph.planar)
        *self._edges, self._anchor = peers.factors_of(edges)
        self._odometry = edges.odometry

    def gnc(self) -> list[Floats]:
        """The positions by graduated non-convexity, with each of its schedulers."""
        factors, guess, known = self._problem(cauchy=False)
        found = []
        for scheduler in gtsam.GncScheduler.Linear, gtsam.GncScheduler.SuperLinear:
            parameters = gtsam.GncLMParams()
            parameters.setKnownInliers(known)
            parameters.setScheduler(scheduler)
            found.append(gtsam.GncLMOptimizer(factors, guess, parameters).optimize())
        return list(map(self._positions, found))

    def cauchy(self) -> Floats:
        factors, guess, _ = self._problem(cauchy=True)
        return self._positions(gtsam.LevenbergMarquardtOptimizer(factors, guess).optimize())

    def isam2(self) -> tuple[Floats, Floats] | None:
        """With the Cauchy kernel: the positions at the end, and live. None if it throws."""
        solver, live = gtsam.ISAM2(), []
        pose = solver.calculateEstimatePose2 if self._planar else solver.calculateEstimatePose3
        try:
            for frame in range(len(self._steps)):
                factors, guess = self._step(frame, True, pose, solver.valueExists)
                solver.update(peers.factor_graph([factor for factor, _ in factors]), guess)
                live.append([*pose(frame).translation(), 0.0][:3])
        except RuntimeError:
            return None
        return self._positions(solver.calculateEstimate()), np.array(live)

    def _problem(self, cauchy: bool) -> tuple[Any, Any, list[int]]:
        """All factors, dead reckoning, and which factors are known to be true."""
        values, factors = gtsam.Values(), []
        pose = values.atPose2 if self._planar else values.atPose3
        for frame in range(len(self._steps)):
            new, guess = self._step(frame, cauchy, pose, values.exists)
            values.insert(guess)
            factors += new
        known = [index for index, (_, true) in enumerate(factors) if true]
        return peers.factor_graph([factor for factor, _ in factors]), values, known

    def _step(self, frame: int, cauchy: bool, pose: Any, exists: Any) -> tuple[list[Any], Any]:
        """A keyframe's factors, each with whether it is known to be true, and its new poses."""

        def noise(model: Any) -> Any:
            kernel = gtsam.noiseModel.mEstimator.Cauchy.Create(1.0)
            return gtsam.noiseModel.Robust.Create(kernel, model) if cauchy else model

        (rows, fixes), factors, placed = self._steps[frame], [], {}
        if frame == 0:
            placed[0], anchor = self._anchor.prior(), self._anchor
            if fixes:  # they say where the map is
                placed[0] = gtsam.Pose2(*fixes[0].xyz[:2], 0.0)
                vague = gtsam.noiseModel.Diagonal.Sigmas([1e3, 1e3, np.pi])
                anchor = gtsam.PriorFactorPose2(0, placed[0], vague)
            factors.append((anchor, True))
        for row in rows:
            edge, true = self._edges[row], bool(self._odometry[row])
            (i, j), z = edge.keys(), edge.measured()
            if not (exists(j) or j in placed):
                placed[j] = (placed.get(i) or pose(i)).compose(z)
            factors.append((edge if true else type(edge)(i, j, z, noise(edge.noiseModel())), true))
        for fix in fixes:
            model = noise(gtsam.noiseModel.Gaussian.Information(fix.information[:2, :2]))
            factors.append((gtsam.PoseTranslationPrior2D(frame, fix.xyz[:2], model), False))
        guess = gtsam.Values()
        for key, value in placed.items():
            guess.insert(key, value)
        return factors, guess

    def _positions(self, values: Any) -> Floats:
        pose = values.atPose2 if self._planar else values.atPose3
        return np.array([[*pose(k).translation(), 0.0][:3] for k in range(len(self._steps))])
