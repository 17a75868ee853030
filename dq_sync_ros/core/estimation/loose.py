"""When new measurements may fix a rotation that the cold start left loose.

A piece is a part of the map that would hold together without the priors.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Ints
from dq_sync_ros.core.estimation import places
from dq_sync_ros.core.estimation.gauge import SATISFIED, Loose
from dq_sync_ros.core.graph.frames import WORLD
from dq_sync_ros.core.kernels import _kernels

if TYPE_CHECKING:
    from dq_sync_ros.core.estimation.estimate import Estimate

_RECENT = 64  # accepted rows along which a new frame's piece is traced, before all are


def fixed_by(estimate: Estimate, rows: Ints, loose: list[Loose]) -> bool:
    """Whether rows within components call for another look. Each position uses up patience."""
    measurements = estimate.measurements
    rows = rows[estimate.root[measurements.target[rows]] == WORLD]
    if not any(len(each.tilt) for each in loose):
        rows = rows[~measurements.gravity[rows]]
    if not len(rows):
        return False
    ends = [measurements.source[rows], measurements.target[rows], [each.frame for each in loose]]
    source, target, pieces = np.split(
        _pieces(estimate, np.concatenate(ends)), [len(rows), 2 * len(rows)]
    )
    for k, (each, piece) in enumerate(zip(loose, pieces, strict=True)):
        ties = rows[(source == piece) != (target == piece)]
        if not len(each.tilt):
            ties = ties[~measurements.gravity[ties]]
        if not measurements.position_only[ties].all():
            return True
        if each.heading and len(ties):
            ties = _with_leverage(estimate, ties, each)
            if (_kernels.chi2(measurements, ties, estimate.poses) > SATISFIED).any():
                return True
        if len(ties) > each.patience:
            return True
        if len(ties):
            loose[k] = each._replace(patience=each.patience - len(ties))
    return False


def _with_leverage(estimate: Estimate, rows: Ints, loose: Loose) -> Ints:
    """The rows that a turn would move by more than their noise, unlike a parked robot's."""
    measurements, poses = estimate.measurements, estimate.poses
    arms = places.ends(measurements, rows, poses)[1] - se3.transform(
        poses[loose.frame], loose.pivot
    )
    return rows[(arms**2).sum(axis=1) * places.precisions(measurements, rows)[0] > 1]


def _pieces(estimate: Estimate, frames: Ints) -> Ints:
    """The pieces of frames in the map. Only the world's is zero."""
    measurements, piece = estimate.measurements, estimate.gauge.piece
    named = frames[frames != WORLD]
    if not piece[named].all():
        recent = estimate.rows[-_RECENT:]
        sources, targets = measurements.source[recent], measurements.target[recent]
        new = (sources != WORLD) & ((piece[sources] == 0) != (piece[targets] == 0))
        first = new.argmax()
        for i, j in zip(sources[first:].tolist(), targets[first:].tolist(), strict=True):
            if i != WORLD and not (piece[i] and piece[j]):
                piece[i] = piece[j] = piece[i] or piece[j]
    if not piece[named].all():
        relative = estimate.rows[measurements.source[estimate.rows] != WORLD]
        roots = measurements.components(relative, estimate.size)[0]
        piece[: estimate.size] = roots * (estimate.root == WORLD)
    return piece[frames]


def tilt_has_gravity(estimate: Estimate, gravity: Ints) -> bool:
    """Whether accepted gravity has been joined to a piece whose tilt is loose."""
    tilting = [each.frame for each in estimate.gauge.loose if len(each.tilt)]
    frames = estimate.measurements.target[gravity]
    frames = frames[estimate.root[frames] == WORLD]
    if not (tilting and len(frames)):
        return False
    pieces = _pieces(estimate, np.concatenate([tilting, frames]))
    return bool(np.isin(pieces[: len(tilting)], pieces[len(tilting) :]).any())
