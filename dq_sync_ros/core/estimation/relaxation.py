"""Poses and points by linear relaxations, which need no good initial guess.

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


class Relaxation:
    """Edges of either kind, and the frames that they may move."""

    def __init__(self, measurements: Measurements, rows: Ints, free: Flags) -> None:
        self._ends = measurements.source[rows], measurements.target[rows]
        self._pattern, self._free = _kernels.Pattern(*self._ends, free), free
        self._z, self._offset = measurements.pose[rows], measurements.offset[rows]
        self._turns = ~measurements.position_only[rows]
        information = np.diagonal(measurements.information[rows], axis1=1, axis2=2)
        self._variances = 1 / (information * measurements.gain[rows, None])

    def in_space(self, poses: Floats) -> None:
        """Solve for all rotations and positions, in place. The unknowns are rows of [R t]."""
        flat, variances = (self._z[:, 2:5] == 0).all(axis=1), self._variances
        shift = _weights(np.where(flat, variances[:, :2].mean(1), variances[:, :3].mean(1)))
        turn = self._turns * _weights(2 * np.where(flat, variances[:, 5], variances[:, 3:].mean(1)))
        blocks = np.zeros((2, len(shift), 4, 4))
        blocks[0, :, :3, :3] = se3.rotation_matrix(self._z[:, 3:]).transpose(0, 2, 1)
        blocks[1, :, :3, :3] = np.eye(3)
        blocks[:, :, 3, :3], blocks[:, :, 3, 3] = (self._z[:, :3], self._offset), 1
        blocks *= np.column_stack([turn, turn, turn, shift])[:, :, None]
        given = np.concatenate([se3.rotation_matrix(poses[:, 3:]), poses[:, :3, None]], axis=2)
        relaxed = self._solve(blocks, given.swapaxes(0, 1), 3)[:, self._free, :3]
        nearest = best_rotation(relaxed.swapaxes(0, 1), False)
        poses[self._free, 3:] = Rotation.from_matrix(nearest).as_quat()
        self._translate(poses, shift, 3)

    def in_heading(self, poses: Floats) -> None:
        """Solve for a turn of each frame about z, and for x and y, in place. Nothing tilts.

        The unknowns are the turn's cosine and sine, x and y. The pose edges' rotations are taken
        to be met already.
        """
        shift = _weights(self._variances[:, :2].mean(axis=1))
        turn = self._turns * _weights(self._variances[:, 5])
        arms = self._arms(poses)
        blocks = np.tile(np.eye(4), (2, len(shift), 1, 1))
        blocks[..., 2:, 0] = arms[..., :2]
        blocks[..., 2, 1], blocks[..., 3, 1] = -arms[..., 1], arms[..., 0]
        blocks *= np.column_stack([turn, turn, shift, shift])[:, :, None]
        given = np.column_stack([np.ones(len(poses)), np.zeros(len(poses)), poses[:, :2]])
        cosine, sine = self._solve(blocks, given[None], 2)[0, :, :2].T
        half, turns = np.arctan2(sine, cosine) / 2, np.zeros((len(poses), 4))
        turns[:, 2], turns[:, 3] = np.sin(half), np.cos(half)
        poses[:, 3:] = se3.multiply_quaternions(turns, poses[:, 3:])
        self._translate(poses, shift, 2)

    def _arms(self, poses: Floats) -> Floats:
        """(2, m, 3): from each row's source and target to where they should meet."""
        source, target = self._ends
        return se3.rotate(poses[[source, target], 3:], [self._z[:, :3], self._offset])

    def _translate(self, poses: Floats, weights: Floats, axes: int) -> None:
        """The best positions along the first `axes`, for the rotations as they are."""
        blocks, (out, back) = np.tile(weights[:, None, None], (2, 1, 1, 1)), self._arms(poses)
        gaps = (weights * (back - out).T)[:axes, :, None]
        poses[:, :axes] = self._solve(blocks, poses.T[:axes, :, None], 0, gaps)[..., 0].T

    def _solve(
        self, blocks: Floats, given: Floats, turning: int, gaps: Floats | float = 0.0
    ) -> Floats:
        """The (k, frames, d) x that minimise the sum of |gap + B_1 x_target - B_0 x_source|².

        The first `turning` of a frame's d unknowns are a rotation's.
        """
        size, by = blocks.shape[-1], (-blocks[0], blocks[1])
        system = System(self._pattern, size)
        values = _kernels.normal_matrix(self._pattern, *self._ends, *by)
        diagonal = system.diagonal.reshape(-1, size)
        values[diagonal[:, :turning]] += _FALLBACK * values[diagonal].max(axis=1, keepdims=True)
        system.factorize(values)
        sides = list(zip(self._ends, by, strict=True))
        gaps = gaps + sum(np.einsum("mab,kmb->kma", each, given[:, end]) for end, each in sides)
        pull = np.zeros(given.shape)
        for end, each in sides:
            forces = np.einsum("mab,kma->kbm", each, gaps)
            for k, axis in np.ndindex(len(given), size):
                pull[k, :, axis] -= np.bincount(end, forces[k, axis], given.shape[1])
        return given + system.solve(pull)


def _weights(variances: Floats) -> Floats:
    return np.sqrt(np.clip(1 / variances, *_PRECISIONS))
