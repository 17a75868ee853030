"""The ways in which a line states its noise. Each gives the information over the line's axes."""

from __future__ import annotations

import numpy as np

from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.io import notation
from dq_sync_ros.io.tagged.tables import QUATERNION, SE2, Table

_G2O_ORDER = [0, 1, 2, 3, 4, 5]  # xx xy xt yy yt tt
_TORO_ORDER = [0, 1, 4, 2, 5, 3]  # xx xy yy tt xt yt
_LARGEST = 1e100  # so that what is absurd is refused, and does not overflow


def information(table: Table) -> Floats:
    return _symmetric(table) * (table.context.scale if table.shape is QUATERNION else 1.0)


def toro_information(table: Table) -> Floats:
    return _in_order(table, _TORO_ORDER, _G2O_ORDER)


def square_root(table: Table) -> Floats:
    roots = np.triu(_symmetric(table)).clip(-_LARGEST, _LARGEST)
    return roots.transpose(0, 2, 1) @ roots


def covariance(table: Table) -> Floats:
    variances, axes = np.linalg.eigh(_symmetric(table).clip(-_LARGEST, _LARGEST))
    cause = "the covariance is not positive definite"
    table.builder.refuse(table.lines, variances[:, 0] < 1 / _LARGEST, cause)
    inverses = axes / variances[:, None, :] @ axes.transpose(0, 2, 1)
    return (inverses + inverses.transpose(0, 2, 1)) / 2


def has_g2o_order(table: Table) -> bool:
    """Whether the matrices of 2D poses make sense in g2o's order, and not in TORO's."""
    return _only_in(table, _G2O_ORDER, _TORO_ORDER)


def _symmetric(table: Table) -> Floats:
    if table.shape.axes == SE2.axes:
        return _in_order(table, _G2O_ORDER, _TORO_ORDER)
    return notation.from_upper(table.entries, len(table.shape.axes))


def _in_order(table: Table, order: list[int], other: list[int]) -> Floats:
    """Files that were converted by renaming the tags have the `other` format's order."""
    if _only_in(table, other, order):
        order = other
        for line in table.lines:
            table.builder.note(f"read {{}} of {table.tag} with its information reordered", line)
    return notation.from_upper(table.entries[:, order], 3)


def _only_in(table: Table, order: list[int], other: list[int]) -> bool:
    """Whether no matrix has a zero on its diagonal in one order, and each has in the other."""
    sound = [(table.entries[:, o][:, [0, 3, 5]] > 0).all(axis=1) for o in (order, other)]
    return bool(sound[0].all() and not sound[1].any())
