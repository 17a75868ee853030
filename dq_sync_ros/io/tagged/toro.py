"""The lines of a TORO file."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.spatial.transform import Rotation

from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.io.tagged import tables
from dq_sync_ros.io.tagged.tables import Context, Record, Table


def _poses(table: Table) -> Floats:
    """From x y z roll pitch yaw, where R = Rz Ry Rx."""
    turns = Rotation.from_euler("xyz", table.values[:, 3:].copy())
    return np.hstack([table.values[:, :3], turns.as_quat()])


def _vertices(table: Table, context: Context) -> None:
    context.builder.add_vertices(table.lines, table.frames(0, context), _poses(table))


def _edges(table: Table, context: Context) -> None:
    ends = table.frames(0, context), table.frames(1, context)
    context.builder.add_edges(table.lines, *ends, _poses(table), table.information)


def _equivalences(table: Table, context: Context) -> None:
    context.builder.join(table.lines, table.frames(0, context), table.frames(1, context))


_planar_edges = partial(tables.planar_edges, order=tables.TORO_ORDER, other=tables.G2O_ORDER)
_VERTEX2 = Record(tables.planar_vertices, ids=1, values=3)
_EDGE2 = Record(_planar_edges, ids=2, values=3, size=3, identity=(1, 0, 1, 1, 0, 0))

# Tables are used in this order, and EQUIV must know the edges to be stiffer than they are.
RECORDS = {
    "VERTEX": _VERTEX2,
    "VERTEX2": _VERTEX2,
    "VERTEX3": Record(_vertices, ids=1, values=6),
    "EDGE": _EDGE2,
    "EDGE2": _EDGE2,
    "EDGE3": Record(_edges, ids=2, values=6, size=6),
    "EQUIV": Record(_equivalences, ids=2, values=0),
}
