"""The lines of a g2o file that bear on poses."""

from __future__ import annotations

from functools import partial

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.io import notation
from dq_sync_ros.io.graph import Prior
from dq_sync_ros.io.tagged import tables
from dq_sync_ros.io.tagged.tables import Context, Record, Table


def _offsets(table: Table, context: Context) -> None:
    poses = context.builder.checked(table.lines, table.values)
    context.offsets.update(zip(table.ids(0), poses, strict=True))


def _sensors(table: Table, column: int, context: Context) -> Floats:
    """The (m, 7) offsets that a column of parameter ids stands for."""
    for line, key in zip(table.lines, table.ids(column), strict=True):
        if key not in context.offsets:
            raise context.builder.source.error(f"there is no PARAMS_SE3OFFSET {key}", line)
    return np.array([context.offsets[key] for key in table.ids(column)])


def _at_frame(information: Floats, sensors: Floats) -> Floats:
    """Information about a sensor's pose, as information about the frame that carries it."""
    carry = se3.adjoint(se3.invert(sensors))
    return carry.transpose(0, 2, 1) @ information @ carry


def _vertices(table: Table, context: Context) -> None:
    context.builder.add_vertices(table.lines, table.frames(0, context), table.values)


def _edges(table: Table, context: Context) -> None:
    ends = table.frames(0, context), table.frames(1, context)
    context.builder.add_edges(table.lines, *ends, table.values, table.information * context.scale)


def _sensor_edges(table: Table, context: Context) -> None:
    first, second = _sensors(table, 2, context), _sensors(table, 3, context)
    measured = context.builder.checked(table.lines, table.values)
    context.builder.add_edges(
        table.lines,
        table.frames(0, context),
        table.frames(1, context),
        se3.compose(se3.compose(first, measured), se3.invert(second)),
        _at_frame(table.information * context.scale, second),
    )


def _priors(table: Table, context: Context) -> None:
    builder, frames = context.builder, table.frames(0, context)
    sensors, measured = _sensors(table, 1, context), builder.checked(table.lines, table.values)
    information = table.information * context.scale
    rows = np.flatnonzero(builder.informative(table.lines, information))
    poses, carried = se3.compose(measured, se3.invert(sensors)), _at_frame(information, sensors)
    axes = se3.rotation_matrix(measured[:, 3:])
    in_map = axes @ information[:, :3, :3] @ axes.transpose(0, 2, 1)
    for row in rows:
        if information[row, 3:].any():
            prior = Prior(frames[row], poses[row, :3], poses[row, 3:], carried[row])
        else:  # the usual way to give g2o a GPS fix
            prior = Prior(frames[row], measured[row, :3], None, in_map[row], sensors[row, :3])
        builder.add_prior(table.lines[row], prior)


def _planar_priors(table: Table, context: Context) -> None:
    builder, frames = context.builder, table.frames(0, context)
    poses = builder.checked(table.lines, notation.from_planar(table.values))
    information = notation.widen(table.information, notation.PLANE)
    for row in np.flatnonzero(builder.informative(table.lines, information)):
        prior = Prior(frames[row], poses[row, :3], poses[row, 3:], information[row])
        builder.add_prior(table.lines[row], prior, planar=True)


def _position_priors(table: Table, context: Context) -> None:
    builder, frames, size = context.builder, table.frames(0, context), table.record.size
    poses = np.tile(se3.IDENTITY, (len(frames), 1))
    poses[:, :size] = table.values
    xyz = builder.checked(table.lines, poses)[:, :3]
    information = notation.widen(table.information, range(size))[:, :3, :3]
    for row in np.flatnonzero(builder.informative(table.lines, information)):
        prior = Prior(frames[row], xyz[row], None, information[row])
        builder.add_prior(table.lines[row], prior, planar=size == 2)


def _fixed(table: Table, context: Context) -> None:
    for line, frame in zip(table.lines, table.frames(0, context), strict=True):
        context.builder.fix(line, frame)


_planar_edges = partial(tables.planar_edges, order=tables.G2O_ORDER, other=tables.TORO_ORDER)

# Tables are used in this order, so the offsets come first.
RECORDS = {
    "PARAMS_SE3OFFSET": Record(_offsets, ids=1, values=7),
    "VERTEX_SE2": Record(tables.planar_vertices, ids=1, values=3),
    "VERTEX_SE3:QUAT": Record(_vertices, ids=1, values=7),
    "EDGE_SE2": Record(_planar_edges, ids=2, values=3, size=3),
    "EDGE_SE3:QUAT": Record(_edges, ids=2, values=7, size=6),
    "EDGE_SE3_OFFSET": Record(_sensor_edges, ids=4, values=7, size=6),
    "EDGE_PRIOR_SE2": Record(_planar_priors, ids=1, values=3, size=3),
    "EDGE_PRIOR_SE2_XY": Record(_position_priors, ids=1, values=2, size=2),
    "EDGE_SE3_PRIOR": Record(_priors, ids=2, values=7, size=6),
    # It names an offset too, which g2o leaves out of the error.
    "EDGE_SE3_XYZ_PRIOR": Record(_position_priors, ids=2, values=3, size=3),
    # hdl_graph_slam's own.
    "EDGE_SE3_PRIORXY": Record(_position_priors, ids=1, values=2, size=2),
    "EDGE_SE3_PRIORXYZ": Record(_position_priors, ids=1, values=3, size=3),
    "FIX": Record(_fixed, ids=1, values=0),
}
