"""What a table becomes: vertices, edges or priors, whatever its shape and its noise."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.io import notation
from dq_sync_ros.io.graph import Prior
from dq_sync_ros.io.tagged.tables import Table


def vertices(table: Table) -> None:
    table.builder.add_vertices(table.lines, table.frames(0), table.poses, table.shape.oriented)


def edges(
    table: Table,
    poses: Floats | None = None,
    information: Floats | None = None,
    trusted: Sequence[bool | None] | None = None,
) -> None:
    table.builder.add_edges(
        table.lines,
        table.frames(0),
        table.frames(1),
        table.poses if poses is None else poses,
        table.information if information is None else information,
        trusted=trusted,
        planar=table.shape.planar,
        position_only=not table.shape.oriented,
    )


def at_frame(information: Floats, sensors: Floats) -> Floats:
    """Information about a sensor's pose, as information about the frame that carries it."""
    carry = se3.adjoint(se3.invert(sensors))
    return carry.transpose(0, 2, 1) @ information @ carry


def priors(table: Table, sensors: Floats | None = None) -> None:
    """Each line measures a frame or, with `sensors`, the sensor that the frame carries."""
    builder, frames, measured = table.builder, table.frames(0), table.poses
    rows = np.flatnonzero(builder.informative(table.lines, table.information))
    poses, carried = measured, table.information
    if sensors is not None:
        poses, carried = se3.compose(measured, se3.invert(sensors)), at_frame(carried, sensors)
    in_map = notation.on_outer_axes(table.information, measured)
    for row in rows:
        if table.information[row, 3:].any():
            prior = Prior(frames[row], poses[row, :3], poses[row, 3:], carried[row])
        else:  # also the usual way to give g2o a GPS fix
            offset = None if sensors is None else sensors[row, :3]
            prior = Prior(frames[row], measured[row, :3], None, in_map[row], offset)
        builder.add_prior(table.lines[row], prior, table.shape.planar)
