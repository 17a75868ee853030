"""Poses and points by a linear relaxation, which needs no initial guess.

A position-only edge says nothing of rotations by itself, so they cannot be solved first. But with
any matrices in place of rotations, R_j = R_i R_ij and t_j + R_j offset = t_i + R_i t_ij are linear
in all unknowns at once. The nearest rotations to that solution then give the positions.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial.transform import Rotation

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.estimation.alignment import best_rotation
from dq_sync_ros.core.estimation.sparse import System
from dq_sync_ros.core.graph.measurements import Measurements
from dq_sync_ros.core.kernels import _kernels

# A pull of this relative strength towards the given rotations settles what nothing else does.
_FALLBACK = 1e-12
_PRECISIONS = 1e-4, 1e9  # the bounds that keep the factor accurate


def relax(
    measurements: Measurements, rows: Ints, poses: Floats, free: Flags, planar: bool
) -> Floats:
    """New poses for the frames `free`, from edges of either kind."""
    source, target = measurements.source[rows], measurements.target[rows]
    pattern = _kernels.Pattern(source, target, free)
    shift, turn = _weights(measurements, rows, planar)
    z, offset = measurements.pose[rows], measurements.offset[rows]
    blocks = _in_plane if planar else _in_space
    by_source = -blocks(z, turn, shift)
    by_target = blocks(np.hstack([offset, np.tile(se3.IDENTITY[3:], (len(z), 1))]), turn, shift)

    poses = poses.copy()
    matrices = np.concatenate([se3.rotation_matrix(poses[:, 3:]), poses[:, :3, None]], axis=2)
    # A row of [R t] for each axis of the map. In the plane: cosine, sine, x and y.
    given = matrices[None, :, [0, 1, 0, 1], [0, 0, 3, 3]] if planar else matrices.swapaxes(0, 1)
    gaps = _apply(by_source, given[:, source]) + _apply(by_target, given[:, target])
    relaxed = given + _step(pattern, source, target, by_source, by_target, gaps, 2 if planar else 3)
    if planar:
        half = np.arctan2(relaxed[0, free, 1], relaxed[0, free, 0]) / 2
        poses[free, 5], poses[free, 6] = np.sin(half), np.cos(half)
    else:
        nearest = best_rotation(relaxed[:, free, :3].swapaxes(0, 1), False)
        poses[free, 3:] = Rotation.from_matrix(nearest).as_quat()

    gaps = se3.transform(poses[target], offset) - se3.transform(poses[source], z[:, :3])
    weights = shift[:, None, None]
    step = _step(pattern, source, target, -weights, weights, (shift * gaps.T)[..., None], 0)
    poses[:, :3] += step[..., 0].T
    return poses


def _weights(measurements: Measurements, rows: Ints, planar: bool) -> tuple[Floats, Floats]:
    """The roots of each row's precision in translation, and in the entries of its rotation."""
    variances = 1 / np.diagonal(measurements.information[rows], axis1=1, axis2=2)
    flat = (measurements.pose[rows, 2:5] == 0).all(axis=1)
    shift = np.where(flat, variances[:, :2].mean(axis=1), variances[:, :3].mean(axis=1))
    turn = np.where(flat, variances[:, 5], variances[:, 3:].mean(axis=1)) * (1 if planar else 2)
    shift, turn = np.sqrt(np.clip(measurements.gain[rows] / [shift, turn], *_PRECISIONS))
    return shift, turn * ~measurements.position_only[rows]


def _in_space(z: Floats, turn: Floats, shift: Floats) -> Floats:
    """The weighted (m, 4, 4) matrices that take a row of [R t] to that of [R t] z."""
    blocks = np.zeros((len(z), 4, 4))
    blocks[:, :3, :3] = turn[:, None, None] * se3.rotation_matrix(z[:, 3:]).transpose(0, 2, 1)
    blocks[:, 3, :3], blocks[:, 3, 3] = shift[:, None] * z[:, :3], shift
    return blocks


def _in_plane(z: Floats, turn: Floats, shift: Floats) -> Floats:
    """Likewise for a cosine, sine, x and y."""
    cosine, sine = turn * (z[:, 6] ** 2 - z[:, 5] ** 2), turn * 2 * z[:, 5] * z[:, 6]
    x, y, zero = shift * z[:, 0], shift * z[:, 1], np.zeros(len(z))
    blocks = [
        [cosine, -sine, zero, zero],
        [sine, cosine, zero, zero],
        [x, -y, shift, zero],
        [y, x, zero, shift],
    ]
    return np.ascontiguousarray(np.transpose(blocks, (2, 0, 1)))


def _apply(blocks: Floats, vectors: Floats) -> Floats:
    return np.einsum("mab,kmb->kma", blocks, vectors)


def _step(
    pattern: _kernels.Pattern,
    source: Ints,
    target: Ints,
    by_source: Floats,
    by_target: Floats,
    gaps: Floats,
    turning: int,
) -> Floats:
    """The (k, frames, d) least-squares step for (k, m, d) gaps. `turning` of d are a rotation's."""
    size = by_source.shape[1]
    system = System(pattern, size)
    values = _kernels.normal_matrix(pattern, source, target, by_source, by_target)
    diagonal = system.diagonal.reshape(-1, size)
    values[diagonal[:, :turning]] += _FALLBACK * values[diagonal].max(axis=1, keepdims=True)
    system.factorize(values)
    frames = len(pattern.place)
    pull = np.zeros((len(gaps), size, frames))
    for ends, blocks in (source, by_source), (target, by_target):
        forces = np.einsum("mab,kma->kbm", blocks, gaps)
        for at in np.ndindex(len(gaps), size):
            pull[at] -= np.bincount(ends, forces[at], frames)
    return system.solve(np.ascontiguousarray(pull.transpose(0, 2, 1)))
