"""The lines of a TORO file, and the sightings that GTSAM adds to them."""

from __future__ import annotations

import numpy as np

from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.io import notation
from dq_sync_ros.io.tagged import noise
from dq_sync_ros.io.tagged.measurements import edges, vertices
from dq_sync_ros.io.tagged.tables import EULER, SE2, XY, Record, Shape, Table


def _equivalences(table: Table) -> None:
    table.builder.join(table.lines, table.frames(0), table.frames(1))


def _from_polar(values: Floats) -> Floats:
    """The point at a bearing and a range, on axes along and across the line of sight."""
    bearing, distance = values[:, 0], values[:, 1]
    position = distance * np.cos(bearing), distance * np.sin(bearing)
    return notation.from_planar(np.column_stack([*position, bearing]))


def _bearings_and_ranges(table: Table) -> None:
    poses, (_, distance, of_bearing, of_range) = table.poses, table.values.clip(-1e30, 1e30).T
    cause = "the standard deviations must be positive"
    table.builder.refuse(table.lines, np.minimum(of_bearing, of_range) < 1e-30, cause)
    # No point is known to be nearer than the noise of its range.
    sigmas = np.column_stack([of_range, of_bearing * np.maximum(np.abs(distance), of_range)])
    edges(table, poses, notation.widen(sigmas[:, :, None] ** -2 * np.eye(2), XY.axes))


_VERTEX2 = Record(vertices, "p", SE2)
_EDGE2 = Record(edges, "pp", SE2, noise.toro_information, identity=(1, 0, 1, 1, 0, 0))

# Tables are used in this order, and EQUIV must know the edges to be stiffer than they are.
RECORDS = {
    "VERTEX": _VERTEX2,
    "VERTEX2": _VERTEX2,
    "VERTEX3": Record(vertices, "p", EULER),
    "EDGE": _EDGE2,
    "EDGE2": _EDGE2,
    "EDGE3": Record(edges, "pp", EULER, noise.information),
    "BR": Record(_bearings_and_ranges, "pl", Shape(4, XY.axes, _from_polar)),
    "EQUIV": Record(_equivalences, "pp"),
}
