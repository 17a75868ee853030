"""Position priors: the rigid fit of a component to them, and the rotations that they leave open."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats, Ints
from dq_sync_ros.core.graph.frames import WORLD
from dq_sync_ros.core.graph.measurements import Measurements

# Priors fix the rotation about an axis once they know it to 1 / sqrt(this) radians. Until then
# their noise would decide it, and could lay the map on its side.
_FIXED_FROM = 25.0
_SPREAD_OF_NOISE = 4.0  # twice what each prior's noise adds to the spread about a straight line
_EXACT = 1e-6


class Fit(NamedTuple):
    root: int  # the oldest frame of a component that position priors alone place
    motion: Floats  # what takes the component onto its priors
    loose: Floats  # (k, 3) axes of the map about which the priors do not fix it


def fit_components(
    measurements: Measurements, rows: Ints, poses: Floats, planar: bool
) -> Iterator[Fit]:
    """One fit for each component that the position priors among `rows` alone tie to the map."""
    located = measurements.position_only[rows]
    if not located.any():
        return
    root = measurements.components(rows[~located], len(poses))[0]
    priors = rows[located]
    roots = root[measurements.target[priors]]
    for oldest in np.unique(roots[roots != WORLD]):
        own = priors[roots == oldest]
        points = se3.transform(poses[measurements.target[own]], measurements.offset[own])
        yield Fit(
            oldest, *_fit(points, measurements.pose[own, :3], measurements.weight[own], planar)
        )


def _fit(points: Floats, goals: Floats, weights: Floats, planar: bool) -> tuple[Floats, Floats]:
    centre, goal_centre = (np.average(side, axis=0, weights=weights) for side in (points, goals))
    arms, reaches = points - centre, goals - goal_centre
    products = (weights[:, None] * reaches).T @ arms
    scatter = (weights[:, None] * reaches).T @ reaches
    tie = 1e-9 * np.trace(scatter) + 1e-12  # among equal fits, the smallest turn
    misfit = arms @ _best_rotation(products + tie * np.eye(3), planar).T - reaches
    noise = np.mean(weights * (misfit**2).sum(axis=1))
    # Poses that were solved follow the priors' noise, so only an exact fit vouches for less.
    noise = tie + (max(noise, 1.0) if noise > _EXACT else noise)

    inertia, axes = np.linalg.eigh(np.trace(scatter) * np.eye(3) - scatter)
    if planar:
        inertia, axes = np.array([np.trace(scatter)]), np.eye(3)[:, 2:]
    enough = (_FIXED_FROM + _SPREAD_OF_NOISE * len(weights)) * noise
    loose = inertia < enough
    upright = enough * loose.any()
    rotation = _best_rotation(products + np.diag([tie, tie, tie + upright]), planar)
    xyzw = Rotation.from_matrix(rotation).as_quat()
    motion = np.concatenate([goal_centre - rotation @ centre, xyzw])
    if not planar and loose.sum() == 2:  # points that coincide, but for noise
        loose[:] = True
    return motion, axes.T[loose]


def _best_rotation(products: Floats, planar: bool) -> Floats:
    """The rotation R that maximises trace(R' products)."""
    size = 2 if planar else 3
    u, _, vt = np.linalg.svd(products[:size, :size])
    u[:, -1] *= np.sign(np.linalg.det(u @ vt))
    rotation = np.eye(3)
    rotation[:size, :size] = u @ vt
    return rotation
