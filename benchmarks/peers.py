"""GTSAM and g2o on our graphs. Building their factors is left out of their times."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import g2opy
import gtsam
import numpy as np

from benchmarks.pose_graphs import Graph, Stream
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats

_PLANAR = np.ix_([0, 1, 5], [0, 1, 5])
_ROTATION_FIRST = np.ix_([3, 4, 5, 0, 1, 2], [3, 4, 5, 0, 1, 2])


def _xy_yaw(pose: Floats) -> tuple[float, float, float]:
    return pose[0], pose[1], 2 * np.arctan2(pose[5], pose[6])


def _from_xy_yaw(x: float, y: float, yaw: float) -> list[float]:
    return [x, y, 0, 0, 0, np.sin(yaw / 2), np.cos(yaw / 2)]


def gtsam_pose(pose: Floats, planar: bool) -> Any:
    if planar:
        return gtsam.Pose2(*_xy_yaw(pose))
    return gtsam.Pose3(gtsam.Rot3.Quaternion(pose[6], *pose[3:6]), pose[:3])


def pose_noise(information: Floats, planar: bool) -> Any:
    order = _PLANAR if planar else _ROTATION_FIRST
    return gtsam.noiseModel.Gaussian.Information(information[order])


def origin_prior(planar: bool) -> Any:
    """A factor that holds the first pose."""
    prior = gtsam.PriorFactorPose2 if planar else gtsam.PriorFactorPose3
    held = gtsam.noiseModel.Isotropic.Sigma(3 if planar else 6, 1e-3)
    return prior(0, gtsam_pose(se3.IDENTITY, planar), held)


def factors_of(graph: Graph) -> list[Any]:
    """One for each edge, and last a prior on the first pose."""
    planar = graph.planar
    between = gtsam.BetweenFactorPose2 if planar else gtsam.BetweenFactorPose3
    rows = zip(graph.source, graph.target, graph.edges, graph.information, strict=True)
    factors = [between(i, j, gtsam_pose(z, planar), pose_noise(w, planar)) for i, j, z, w in rows]
    return [*factors, origin_prior(planar)]


def factor_graph(factors: list[Any]) -> Any:
    collected = gtsam.NonlinearFactorGraph()
    for factor in factors:
        collected.add(factor)
    return collected


def _poses(values: Any, graph: Graph) -> Floats:
    if graph.planar:
        return np.array([_from_xy_yaw(*row) for row in gtsam.utilities.extractPose2(values)])
    poses = (values.atPose3(k) for k in range(graph.frames))
    return np.array([[*p.translation(), *p.rotation().toQuaternion().coeffs()] for p in poses])


def _dead_reckoning(graph: Graph) -> Floats:
    poses = np.tile(se3.IDENTITY, (graph.frames, 1))
    for row, *_ in graph.steps():
        i, j, z = graph.source[row], graph.target[row], graph.edges[row]
        poses[max(i, j)] = se3.compose(poses[min(i, j)], z if i < j else se3.invert(z))
    return poses


def _values(poses: Floats, planar: bool) -> Any:
    values = gtsam.Values()
    for k, pose in enumerate(poses):
        values.insert(k, gtsam_pose(pose, planar))
    return values


def gtsam_batch(graph: Graph, own_start: bool) -> Iterator[tuple[float, Floats]]:
    """Seconds so far and poses, after each step of Gauss-Newton, until one throws.

    It starts from odometry, or from GTSAM's own start: chordal, or in the plane LAGO.
    """
    factors = factor_graph(factors_of(graph))
    guess = _values(_dead_reckoning(graph), graph.planar)
    start, seconds = time.perf_counter(), 0.0
    try:
        if own_start:
            guess = (gtsam.lago if graph.planar else gtsam.InitializePose3).initialize(factors)
        optimizer = gtsam.GaussNewtonOptimizer(factors, guess)
        while True:
            optimizer.iterate()
            seconds += time.perf_counter() - start
            yield seconds, _poses(optimizer.values(), graph)
            start = time.perf_counter()
    except (RuntimeError, ValueError):
        return


def gtsam_from(graph: Graph, start: Floats | None = None) -> Floats:
    """The poses at which Levenberg-Marquardt ends, from `start` or else from odometry."""
    guess = _values(_dead_reckoning(graph) if start is None else start, graph.planar)
    optimizer = gtsam.LevenbergMarquardtOptimizer(factor_graph(factors_of(graph)), guess)
    return _poses(optimizer.optimize(), graph)


def gnc(graph: Graph) -> tuple[float, Floats]:
    """Seconds and poses of graduated non-convexity, told that odometry is true."""
    factors = factor_graph(factors_of(graph))
    guess, parameters = _values(_dead_reckoning(graph), graph.planar), gtsam.GncLMParams()
    parameters.setKnownInliers([*np.flatnonzero(graph.odometry).tolist(), len(graph.edges)])
    start = time.perf_counter()
    result = gtsam.GncLMOptimizer(factors, guess, parameters).optimize()
    return time.perf_counter() - start, _poses(result, graph)


class Tuning(NamedTuple):
    """iSAM2's settings."""

    relinearize_threshold: float
    relinearize_skip: int
    wildfire: float


def isam2(graph: Graph, tuning: Tuning, most_seconds: float = math.inf) -> Stream | None:
    """The graph, one pose at a time. None if iSAM2 throws or runs out of time."""
    parameters = gtsam.ISAM2Params()
    parameters.setRelinearizeThreshold(tuning.relinearize_threshold)
    parameters.relinearizeSkip = tuning.relinearize_skip
    parameters.setOptimizationParams(gtsam.ISAM2GaussNewtonParams(tuning.wildfire))
    factors, solver, seconds, newest = factors_of(graph), gtsam.ISAM2(parameters), [], []
    estimate = solver.calculateEstimatePose2 if graph.planar else solver.calculateEstimatePose3
    solver.update(factor_graph(factors[-1:]), _values(se3.IDENTITY[None], graph.planar))
    for rows in graph.steps():
        i, j, z = graph.source[rows[0]], graph.target[rows[0]], factors[rows[0]].measured()
        new, guess = factor_graph([factors[row] for row in rows]), gtsam.Values()
        guess.insert(max(i, j), estimate(min(i, j)).compose(z if i < j else z.inverse()))
        frame, start = int(max(i, j)), time.perf_counter()
        try:
            solver.update(new, guess)
            pose = estimate(frame)
        except RuntimeError:
            return None
        seconds.append(time.perf_counter() - start)
        newest.append([pose.x(), pose.y(), 0.0 if graph.planar else pose.z()])
        if (most_seconds := most_seconds - seconds[-1]) < 0:
            return None
    return Stream(np.array(seconds), np.array(newest), _poses(solver.calculateEstimate(), graph))


def g2o_batch(graph: Graph, own_start: bool) -> Iterator[tuple[float, Floats]]:
    """As `gtsam_batch`. g2o's own start is a spanning tree."""
    optimizer, kind = g2opy.SparseOptimizer(), "SE2" if graph.planar else "SE3"
    solver = getattr(g2opy, f"BlockSolver{kind}")(getattr(g2opy, f"LinearSolverEigen{kind}")())
    optimizer.set_algorithm(g2opy.OptimizationAlgorithmGaussNewton(solver))

    def value(pose: Floats) -> Any:
        if graph.planar:
            return g2opy.SE2(*_xy_yaw(pose))
        return g2opy.Isometry3d(se3.rotation_matrix(pose[3:]), pose[:3, None])

    for k, pose in enumerate(_dead_reckoning(graph)):
        vertex = getattr(g2opy, f"Vertex{kind}")()
        vertex.set_id(k)
        vertex.set_estimate(value(pose))
        vertex.set_fixed(k == 0)
        optimizer.add_vertex(vertex)
    halves = np.array([1, 1, 1, 2, 2, 2])  # g2o's 3D rotation error is a half angle
    for i, j, z, w in zip(graph.source, graph.target, graph.edges, graph.information, strict=True):
        edge = getattr(g2opy, f"Edge{kind}")()
        edge.set_vertex(0, optimizer.vertex(i))
        edge.set_vertex(1, optimizer.vertex(j))
        edge.set_measurement(value(z))
        edge.set_information(w[_PLANAR] if graph.planar else w * np.outer(halves, halves))
        optimizer.add_edge(edge)

    def solved(k: int) -> list[float]:
        pose = optimizer.vertex(k).estimate()
        if graph.planar:
            return _from_xy_yaw(*pose.to_vector())
        return [*pose.translation(), *pose.orientation().coeffs()]

    start, seconds = time.perf_counter(), 0.0
    optimizer.initialize_optimization()
    if own_start:
        optimizer.compute_initial_guess()
    while optimizer.optimize(1, seconds > 0):
        seconds += time.perf_counter() - start
        yield seconds, np.array(list(map(solved, range(graph.frames))))
        start = time.perf_counter()
