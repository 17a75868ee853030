"""GTSAM's iSAM2 with a Cauchy kernel on one robot's recording. It is told that odometry is true."""

from __future__ import annotations

import time
from typing import Any

import gtsam
import numpy as np

from benchmarks import peers
from benchmarks.outliers.recordings import Measurement, Recording, Run
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats

_NOISE = gtsam.noiseModel


class RobustIsam2:
    def __init__(self, recording: Recording) -> None:
        self._recording, measurements = recording, recording.measurements
        # GTSAM is faster in the plane, so it gets every graph that lies there as a 2D one.
        self._planar = recording.planar or all(map(_is_flat, measurements))
        ends = (name for each in measurements for name in (each.source, each.target) if name)
        self._keys = {name: key for key, name in enumerate(dict.fromkeys(ends))}

    def run(self) -> Run | None:
        """None if it throws. Only `update` and reading the newest pose are timed."""
        solver, live, seconds = gtsam.ISAM2(), {}, 0.0
        estimate = solver.calculateEstimatePose2 if self._planar else solver.calculateEstimatePose3
        try:
            for keyframe, step in self._recording.steps.items():
                factors, placed = list(map(self._factor, step)), {}
                if not live:
                    factors.append(anchor := self._anchor())
                    placed[0] = anchor.prior()
                guess = self._guess(step, placed, solver.valueExists, estimate)
                new, key = peers.factor_graph(factors), self._keys[keyframe]
                start = time.process_time()
                solver.update(new, guess)
                pose = estimate(key)
                seconds += time.process_time() - start
                live[keyframe] = _position(pose)
            values = solver.calculateEstimate()
        except RuntimeError:
            return None
        pose_at = values.atPose2 if self._planar else values.atPose3
        final = {name: _position(pose_at(self._keys[name])) for name in self._recording.truth}
        return Run(final, live, seconds)

    def _anchor(self) -> Any:
        """A prior on the first keyframe, which is vague if fixes say where the map is."""
        if fix := next((each for each in self._recording.measurements if not each.source), None):
            vague = _NOISE.Diagonal.Sigmas([1e3, 1e3, np.pi])
            return gtsam.PriorFactorPose2(0, gtsam.Pose2(*fix.xyz[:2], 0.0), vague)
        return peers.origin_prior(self._planar)

    def _guess(
        self, step: list[Measurement], placed: dict[int, Any], exists: Any, estimate: Any
    ) -> Any:
        """Values for what is `placed`, and for the step's new frames, by odometry if it can."""
        for each in sorted(step, key=lambda each: not each.odometry):
            if not each.source or exists(new := self._keys[each.target]) or new in placed:
                continue
            known = self._keys[each.source]
            start = placed[known] if known in placed else estimate(known)
            if each.xyzw is None:
                placed[new] = start.transformFrom(each.xyz[:2])
            else:
                pose = np.r_[each.xyz, each.xyzw]
                placed[new] = start.compose(peers.gtsam_pose(pose, self._planar))
        guess = gtsam.Values()
        for key, value in placed.items():
            guess.insert(key, value)
        return guess

    def _factor(self, measurement: Measurement) -> Any:
        source, target, xyz, xyzw, information, _, odometry = measurement
        j = self._keys[target]
        if source and xyzw is not None:
            noise = peers.pose_noise(information, self._planar)
            between = gtsam.BetweenFactorPose2 if self._planar else gtsam.BetweenFactorPose3
            pose = peers.gtsam_pose(np.r_[xyz, xyzw], self._planar)
            return between(self._keys[source], j, pose, noise if odometry else _cauchy(noise))
        if xyzw is not None or not self._planar:
            raise ValueError("fixes and sightings of points must be positions in the plane")
        if not source:
            noise = _NOISE.Gaussian.Information(information[:2, :2])
            return gtsam.PoseTranslationPrior2D(j, xyz[:2], _cauchy(noise))
        # GTSAM's Python has no compiled factor for a point's position, but one for its bearing and
        # range. The information is carried over to those.
        (x, y), distance = xyz[:2], float(np.hypot(*xyz[:2]))
        slopes = np.array([[-y, x / distance], [x, y / distance]])
        noise = _cauchy(_NOISE.Gaussian.Information(slopes.T @ information[:2, :2] @ slopes))
        bearing = gtsam.Rot2(np.arctan2(y, x))
        return gtsam.BearingRangeFactor2D(self._keys[source], j, bearing, distance, noise)


def _is_flat(measurement: Measurement) -> bool:
    xyzw = se3.IDENTITY[3:] if measurement.xyzw is None else measurement.xyzw
    return not (measurement.xyz[2] or xyzw[:2].any())


def _cauchy(noise: Any) -> Any:
    return _NOISE.Robust.Create(_NOISE.mEstimator.Cauchy.Create(1.0), noise)


def _position(pose: Any) -> Floats:
    return np.array([*pose.translation(), 0.0][:3])
