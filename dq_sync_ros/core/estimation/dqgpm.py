"""Preconditioned DQGPM: the fixed point of x <- Pi(C x), in a few steps.

A plain step moves each pose by its pull divided by its degree. This one solves with the whole
Laplacian, so a correction crosses the graph at once. With a diagonal Laplacian it is the plain
step again. The real half of the fixed-point equation does not involve the dual half, so the
rotations are settled first, and the translations then obey a linear system.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dq_sync_ros.core.arrays import Flags, Floats, inner
from dq_sync_ros.core.estimation.matrix import MeasurementMatrix
from dq_sync_ros.core.estimation.sparse import System
from dq_sync_ros.core.kernels import _kernels

# Half an edge's rotation error, below which the equations are linear for all practical purposes.
_LINEAR_BELOW = 0.03


class Effort(NamedTuple):
    steps: int  # at most, for each half
    tolerance: float  # it stops when the work of a step falls to this share of the first one's
    shortcut: bool  # settle for first order in the rotation errors


ROUGH = Effort(20, 1e-6, True)  # where refinement follows
EXACT = Effort(500, 1e-22, False)
NONE = Effort(0, 1.0, True)  # where the poses are known


def iterate(
    matrix: MeasurementMatrix,
    laplacian: System,
    poses: Floats,
    moving: Flags | None,
    effort: Effort,
) -> tuple[Floats, bool]:
    """New poses, warm-started from `poses`, and whether they met the tolerance.

    `moving` flags whole components, or is None for all.
    """
    pull, cost, worst = _kernels.rotation_pull(matrix, poses, moving)
    shortcut = effort.shortcut and laplacian.pattern.coupled
    if shortcut and worst < _LINEAR_BELOW:
        poses, turned = _kernels.turn(poses, laplacian.solve(pull), 1.0), True
    else:
        poses, turned = _settle_rotations(matrix, laplacian, poses, moving, effort, pull, cost)
    if shortcut:
        # The terms left out here cancel only once the rotations are exact. Until then, they grow
        # with the size of the map.
        _kernels.shift(poses, laplacian.solve(_kernels.gap_pull(matrix, poses, moving)), 1.0)
        return poses, turned
    return poses, _settle_translations(matrix, laplacian, poses, moving, effort) and turned


def _settle_rotations(
    matrix: MeasurementMatrix,
    laplacian: System,
    poses: Floats,
    moving: Flags | None,
    effort: Effort,
    pull: Floats,
    cost: float,
) -> tuple[Floats, bool]:
    """Steps that never raise the cost, which under heavy noise a full step can."""
    first_work = None
    for _ in range(effort.steps):
        step = laplacian.solve(pull)
        work = inner(step, pull)
        first_work = first_work or work
        if work <= effort.tolerance * first_work or np.abs(step).max() < 1e-14:
            return poses.copy(), True
        for length in 0.5 ** np.arange(12):
            trial = _kernels.turn(poses, step, length)
            trial_pull, trial_cost, _ = _kernels.rotation_pull(matrix, trial, moving)
            # Close to the fixed point the cost is flat to rounding, but the slope still tells.
            overshot = inner(step, trial_pull) < -work / 2
            if trial_cost <= cost * (1 + 1e-12) and not overshot:
                break
        else:
            return poses.copy(), True
        poses, pull, cost = trial, trial_pull, trial_cost
    return poses, False


def _settle_translations(
    matrix: MeasurementMatrix,
    laplacian: System,
    poses: Floats,
    moving: Flags | None,
    effort: Effort,
) -> bool:
    """Conjugate gradients, in place. The system is the Laplacian, bent by the rotation errors."""
    pull, errors = _kernels.translation_pull(matrix, poses, moving)
    heading = laplacian.solve(pull)
    work = first_work = inner(heading, pull)
    for _ in range(effort.steps):
        change = _kernels.pull_change(matrix, errors, heading)
        curvature = -inner(heading, change)
        if not curvature > 1e-6 * work:
            return True
        _kernels.shift(poses, heading, work / curvature)
        pull += work / curvature * change
        step = laplacian.solve(pull)
        work, last_work = inner(step, pull), work
        if work <= effort.tolerance * first_work or np.abs(step).max() < 1e-14:
            return True
        heading = step + work / last_work * heading
    return False
