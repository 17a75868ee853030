"""GTSAM and g2o on our graphs. Building their factors is left out of their times."""

from __future__ import annotations

import time
from typing import Any

import g2opy
import gtsam
import numpy as np

from benchmarks.pose_graphs import Graph
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats

_PLANAR = np.ix_([0, 1, 5], [0, 1, 5])
_ROTATION_FIRST = np.ix_([3, 4, 5, 0, 1, 2], [3, 4, 5, 0, 1, 2])


def _xy_yaw(pose: Floats) -> tuple[float, float, float]:
    return pose[0], pose[1], 2 * np.arctan2(pose[5], pose[6])


def _from_xy_yaw(x: float, y: float, yaw: float) -> list[float]:
    return [x, y, 0, 0, 0, np.sin(yaw / 2), np.cos(yaw / 2)]


def _gtsam_pose(pose: Floats, planar: bool) -> Any:
    if planar:
        return gtsam.Pose2(*_xy_yaw(pose))
    return gtsam.Pose3(gtsam.Rot3.Quaternion(pose[6], *pose[3:6]), pose[:3])


def _factors(graph: Graph) -> list[Any]:
    """One for each edge, and last a prior on the first pose."""
    planar = graph.planar
    between = gtsam.BetweenFactorPose2 if planar else gtsam.BetweenFactorPose3
    prior = gtsam.PriorFactorPose2 if planar else gtsam.PriorFactorPose3
    weighted = gtsam.noiseModel.Gaussian.Information
    rows = zip(graph.source, graph.target, graph.edges, graph.information, strict=True)
    factors = [
        between(i, j, _gtsam_pose(z, planar), weighted(w[_PLANAR if planar else _ROTATION_FIRST]))
        for i, j, z, w in rows
    ]
    held = gtsam.noiseModel.Isotropic.Sigma(3 if planar else 6, 1e-3)
    return [*factors, prior(0, _gtsam_pose(se3.IDENTITY, planar), held)]


def _factor_graph(factors: list[Any]) -> Any:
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
        values.insert(k, _gtsam_pose(pose, planar))
    return values


def gtsam_batch(graph: Graph) -> tuple[float, Floats]:
    """Seconds and poses: Gauss-Newton from a chordal start, or in 2D, LM from odometry."""
    factors = _factor_graph(_factors(graph))
    if graph.planar:
        guess = _values(_dead_reckoning(graph), True)
        start = time.perf_counter()
        result = gtsam.LevenbergMarquardtOptimizer(factors, guess).optimize()
    else:
        start = time.perf_counter()
        guess = gtsam.InitializePose3.initialize(factors)
        result = gtsam.GaussNewtonOptimizer(factors, guess).optimize()
    return time.perf_counter() - start, _poses(result, graph)


def gnc(graph: Graph) -> tuple[float, Floats]:
    """Seconds and poses of graduated non-convexity, told that odometry is true."""
    factors = _factor_graph(_factors(graph))
    guess, parameters = _values(_dead_reckoning(graph), graph.planar), gtsam.GncLMParams()
    parameters.setKnownInliers([*np.flatnonzero(graph.odometry).tolist(), len(graph.edges)])
    start = time.perf_counter()
    result = gtsam.GncLMOptimizer(factors, guess, parameters).optimize()
    return time.perf_counter() - start, _poses(result, graph)


def isam2(graph: Graph) -> tuple[Floats, Floats] | None:
    """Each step's seconds and the final poses, with default parameters. None if it throws."""
    factors, solver, seconds = _factors(graph), gtsam.ISAM2(), []
    estimate = solver.calculateEstimatePose2 if graph.planar else solver.calculateEstimatePose3
    solver.update(_factor_graph(factors[-1:]), _values(se3.IDENTITY[None], graph.planar))
    for rows in graph.steps():
        i, j, z = graph.source[rows[0]], graph.target[rows[0]], factors[rows[0]].measured()
        new, guess = _factor_graph([factors[row] for row in rows]), gtsam.Values()
        guess.insert(max(i, j), estimate(min(i, j)).compose(z if i < j else z.inverse()))
        start = time.perf_counter()
        try:
            solver.update(new, guess)
            estimate(max(i, j))
        except RuntimeError:
            return None
        seconds.append(time.perf_counter() - start)
    return np.array(seconds), _poses(solver.calculateEstimate(), graph)


def g2o_batch(graph: Graph) -> tuple[float, Floats]:
    """Seconds and poses of Gauss-Newton from a spanning tree, until a step gains under 1e-5."""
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

    start, last = time.perf_counter(), np.inf
    optimizer.initialize_optimization()
    optimizer.compute_initial_guess()
    for iteration in range(30):
        optimizer.optimize(1, iteration > 0)
        optimizer.compute_active_errors()
        if abs(last - (last := optimizer.active_chi2())) < 1e-5 * last:
            break
    seconds = time.perf_counter() - start
    found = [optimizer.vertex(k).estimate() for k in range(graph.frames)]
    if graph.planar:
        return seconds, np.array([_from_xy_yaw(*pose.to_vector()) for pose in found])
    return seconds, np.array([[*p.translation(), *p.orientation().coeffs()] for p in found])
