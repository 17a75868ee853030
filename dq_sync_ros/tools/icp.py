"""Aligns one pair of scans, from coarse to fine, and says how well they then fit.

Lengths here are in voxels and each scan is centred on its own origin, so that the constants hold
for a figurine as for a building, in any unit.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.io import notation
from dq_sync_ros.io.extras import require

LEVELS = (4, 2, 1)  # cell sizes
MIN_POINTS = 50

_NEIGHBOURS = 12  # that a normal is fitted to
_REACH = {4: 14.0, 2: 4.0, 1: 1.5}  # how far apart matching points may be, at each level
_OFF_SURFACE = 0.3  # how far from the other scan's surface a point still overlaps it
_PARALLEL = np.cos(np.radians(30))
_SIGMA = 0.1  # the error across the surfaces that a pair of full overlap is believed to have
_SLIDING = 0.01  # the weight of an error along the surfaces, relative to one across them


class Surface:
    """A scan, thinned out at each level."""

    def __init__(self, points: Floats) -> None:
        preprocess = require("small_gicp", "scans").preprocess_points
        thinned = {size: preprocess(points, size, _NEIGHBOURS) for size in LEVELS}
        self.levels = {size: pair for size, pair in thinned.items() if pair[0].size() >= MIN_POINTS}
        finest = thinned[LEVELS[-1]][0]
        self.points, self.normals = finest.points()[:, :3], finest.normals()[:, :3]
        self.radius = float(np.linalg.norm(self.points, axis=1).max(initial=0))
        self.tree = cKDTree(self.points)


class Fit(NamedTuple):
    pose: Floats  # of the second scan in the first
    overlap: float  # the share of the smaller scan that lies on the other
    information: Floats


def align(first: Surface, second: Surface, start: Floats, levels: Sequence[int] = LEVELS) -> Fit:
    """Generalized ICP, from a guess at the pose of `second` in `first`."""
    run, matrix = require("small_gicp", "scans").align, notation.to_matrices(start[None])[0]
    for size in levels:
        if size in first.levels and size in second.levels:
            cloud, tree = first.levels[size]
            matrix = run(
                cloud,
                second.levels[size][0],
                tree,
                matrix,
                max_correspondence_distance=_REACH[size],
                max_iterations=30,
                rotation_epsilon=3e-4 * size,
                translation_epsilon=5e-3 * size,
            ).T_target_source.copy()
    if not np.isfinite(matrix).all():
        return Fit(start, 0.0, np.zeros((6, 6)))
    return _assess(first, second, notation.from_matrices(matrix[None])[0])


def _assess(first: Surface, second: Surface, pose: Floats) -> Fit:
    moved = se3.transform(pose, second.points)
    distances, nearest = first.tree.query(moved, distance_upper_bound=_REACH[1])
    near = np.flatnonzero(np.isfinite(distances))
    normals = first.normals[nearest[near]]
    across = np.einsum("ij,ij->i", moved[near] - first.points[nearest[near]], normals)
    facing = np.einsum("ij,ij->i", se3.rotate(pose[3:], second.normals[near]), normals)
    shared = near[(np.abs(across) < _OFF_SURFACE) & (np.abs(facing) > _PARALLEL)]
    size = min(len(first.points), len(second.points))
    information = _stiffness(second.points[shared], second.normals[shared]) / size / _SIGMA**2
    return Fit(pose, min(1.0, len(shared) / size), information)


def _stiffness(points: Floats, normals: Floats) -> Floats:
    """The Hessian, over a twist, of the points' squared motions across and along their surface."""

    def along(directions: Floats) -> Floats:
        jacobian = np.hstack([directions, np.cross(points, directions)])
        return jacobian.T @ jacobian

    axes = (np.broadcast_to(axis, points.shape) for axis in np.eye(3))
    return along(normals) + _SLIDING * sum(map(along, axes))
