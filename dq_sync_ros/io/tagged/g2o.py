"""The lines of a g2o file, with those that Vertigo, RTAB-Map and hdl_graph_slam have added."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.io import names, notation
from dq_sync_ros.io.tagged import measurements
from dq_sync_ros.io.tagged.measurements import priors, vertices
from dq_sync_ros.io.tagged.noise import information
from dq_sync_ros.io.tagged.tables import QUATERNION, SE2, XY, XYZ, Record, Shape, Table

_NEIGHBOUR_LINKS, _LANDMARK_LINK = (0, 6), 8  # RTAB-Map's types
_WEIGHTED_SE2 = Shape(4, SE2.axes, lambda values: notation.from_planar(values[:, 1:]))


def _offsets(table: Table) -> None:
    table.context.offsets.update(zip(table.ids(0), table.poses, strict=True))


def _sensors(table: Table, column: int) -> Floats:
    """The (m, 7) offsets that a column of parameter ids stands for."""
    offsets = table.context.offsets
    for line, key in zip(table.lines, table.ids(column), strict=True):
        if key not in offsets:
            raise table.builder.source.error(f"there is no PARAMS_SE3OFFSET {key}", line)
    return np.array([offsets[key] for key in table.ids(column)])


def name_markers(tables: Mapping[str, Table]) -> None:
    """RTAB-Map gives its markers the ids after the poses', and their edges a tag or type."""
    if "EDGE_SE3" in tables and "EDGE_SE3:QUAT" in tables:
        markers = tables["EDGE_SE3"]
        markers.link_types = dict.fromkeys(range(len(markers.lines)), _LANDMARK_LINK)
    for table in tables.values():
        if table.record.ids == "pp" and table.link_types:
            highest = list(map(max, table.ids(0), table.ids(1)))
            for key in {highest[r] for r, t in table.link_types.items() if t == _LANDMARK_LINK}:
                table.context.names.setdefault(key, names.landmark_of(key))


def _edges(table: Table) -> None:
    ends, poses = (table.frames(0), table.frames(1)), table.poses.copy()
    trusted: list[bool | None] = [None] * len(poses)
    for row, kind in table.link_types.items():
        source, target = ends[0][row], ends[1][row]
        if kind == _LANDMARK_LINK and not names.keyframe(source):
            # RTAB-Map inverts such a link's pose, and leaves its information as it was.
            ends[0][row], ends[1][row], poses[row] = target, source, se3.invert(poses[row])
        elif (kind in _NEIGHBOUR_LINKS) != names.is_step(source, target):
            trusted[row] = kind in _NEIGHBOUR_LINKS
    table.builder.add_edges(
        table.lines, *ends, poses, table.information, trusted=trusted, planar=table.shape.planar
    )


def _closures(table: Table) -> None:
    measurements.edges(table, trusted=[False] * len(table.lines))


def _sensor_edges(table: Table) -> None:
    first, second = _sensors(table, 2), _sensors(table, 3)
    bare, offset = np.asarray(~table.information[:, 3:].any(axis=(1, 2))), second[:, :3].copy()
    second[bare] = se3.IDENTITY  # such an edge locates the second sensor itself
    table.builder.add_edges(
        table.lines,
        table.frames(0),
        table.frames(1),
        se3.compose(se3.compose(first, table.poses), se3.invert(second)),
        measurements.at_frame(table.information, second),
        position_only=bare,
        offset=offset,
    )


def _sensor_sightings(table: Table) -> None:
    measurements.edges(table, se3.compose(_sensors(table, 2), table.poses))


def _sensor_priors(table: Table) -> None:
    priors(table, _sensors(table, 1))


def _fixed(table: Table) -> None:
    for line, frame in zip(table.lines, table.frames(0), strict=True):
        table.builder.fix(line, frame)


# Tables are used in this order, so the offsets come first.
RECORDS = {
    "PARAMS_SE3OFFSET": Record(_offsets, "-", QUATERNION),
    "VERTEX_SE2": Record(vertices, "p", SE2),
    "VERTEX_SE3:QUAT": Record(vertices, "p", QUATERNION),
    "VERTEX_XY": Record(vertices, "l", XY),
    "VERTEX_TRACKXYZ": Record(vertices, "l", XYZ),
    "EDGE_SE2": Record(_edges, "pp", SE2, information),
    "EDGE_SE3:QUAT": Record(_edges, "pp", QUATERNION, information),
    "EDGE_SE3_OFFSET": Record(_sensor_edges, "pp--", QUATERNION, information),
    "EDGE_SE2_XY": Record(measurements.edges, "ee", XY, information),
    "EDGE_SE3_TRACKXYZ": Record(_sensor_sightings, "ee-", XYZ, information),
    "EDGE_PRIOR_SE2": Record(priors, "p", SE2, information),
    "EDGE_SE3_PRIOR": Record(_sensor_priors, "p-", QUATERNION, information),
    "EDGE_PRIOR_SE2_XY": Record(priors, "e", XY, information),
    "EDGE_PRIOR_XY": Record(priors, "e", XY, information),
    "EDGE_POINTXYZ_PRIOR": Record(priors, "e", XYZ, information),
    # It names an offset too, which g2o leaves out of the error.
    "EDGE_SE3_XYZ_PRIOR": Record(priors, "e-", XYZ, information),
    "FIX": Record(_fixed, "e"),
    # hdl_graph_slam's.
    "EDGE_SE3_PRIORXY": Record(priors, "e", XY, information),
    "EDGE_SE3_PRIORXYZ": Record(priors, "e", XYZ, information),
    # Vertigo's: a closure names its switch, or the weight of its being false.
    "EDGE_SE2_SWITCHABLE": Record(_closures, "pp-", SE2, information),
    "EDGE_SE3_SWITCHABLE": Record(_closures, "pp-", QUATERNION, information),
    "EDGE_SE2_MAXMIX": Record(_closures, "pp", _WEIGHTED_SE2, information),
    # RTAB-Map's, for a marker.
    "EDGE_SE3": Record(_edges, "pp", QUATERNION, information),
    # iSAM's landmarks, in the copies of its data sets that have g2o's edges.
    "LANDMARK2": Record(measurements.edges, "pl", XY, information),
}
SWITCHABLE = {tag for tag, record in RECORDS.items() if record.use is _closures}
IGNORED = {"VERTEX_SWITCH", "EDGE_SWITCH_PRIOR", "PARAMS_SE2OFFSET"}  # they measure nothing
