"""Writes g2o files."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterator, Mapping
from itertools import chain
from operator import itemgetter

import numpy as np

from dq_sync_ros import Edges, Gravity, Snapshot
from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.io import names, notation
from dq_sync_ros.io.output import PathLike, digits, write_lines

_BLOCK = 10_000  # edges turned into Python numbers at a time

# By whether the file is 2D, whether the row is a prior, and what it measures: the tag, how many
# sensors' offsets it names, and whether it leaves the rotation out. g2o's lines for a position
# take only a point's vertex, so that of a pose is a whole pose with no weight on its rotation.
_LINES = {
    (True, False, "pose"): ("EDGE_SE2", 0, False),
    (True, False, "position"): ("EDGE_SE2", 0, False),
    (True, False, "point"): ("EDGE_SE2_XY", 0, True),
    (True, True, "pose"): ("EDGE_PRIOR_SE2", 0, False),
    (True, True, "position"): ("EDGE_PRIOR_SE2_XY", 0, True),
    (True, True, "point"): ("EDGE_PRIOR_XY", 0, True),
    (False, False, "pose"): ("EDGE_SE3:QUAT", 0, False),
    (False, False, "position"): ("EDGE_SE3_OFFSET", 2, False),
    (False, False, "point"): ("EDGE_SE3_TRACKXYZ", 1, True),
    (False, True, "pose"): ("EDGE_SE3_PRIOR", 1, False),
    (False, True, "position"): ("EDGE_SE3_PRIOR", 1, False),
    (False, True, "point"): ("EDGE_POINTXYZ_PRIOR", 0, True),
}
# Where a position and its information stand among the values of a whole pose.
_POSITION_2D, _POSITION_3D = itemgetter(0, 1, 3, 4, 6), itemgetter(0, 1, 2, 7, 8, 9, 13, 14, 18)


def write_g2o(
    path: PathLike,
    snapshot: Snapshot,
    edges: Edges,
    *,
    information: str = "g2o",
    planar: bool = False,
    ids: Mapping[str, int] | None = None,
    fixed: Collection[str] = (),
    gravity: Gravity | None = None,
) -> None:
    """Write poses, points, edges and priors. Those that are not accepted become comments.

    `planar` gives 2D lines, unless a position has an offset, which they cannot hold.
    `ids` and `fixed` are those of the PoseGraph that was read, if any.
    Frames with no id get one, and a comment from which `read_graph` restores their name.
    So is `gravity` a comment, which it alone reads.
    """
    scale = notation.information_scale(information)
    planar = planar and not edges.offset[:, :2].any()
    keys = names.assign_ids(snapshot.frames, ids or {})
    held = {snapshot.index(frame) for frame in fixed}
    # GTSAM's 2D reader silently stops at a comment or FIX, so all that it can use comes first.
    order = np.lexsort((edges.source < 0, ~edges.accepted))
    said_by_fix = (edges.source < 0) & edges.trusted & np.isin(edges.target, list(held))
    lines = chain(
        _vertices(snapshot, keys, planar),
        _measurements(
            edges, order[~said_by_fix[order]], keys, snapshot.point, None if planar else scale
        ),
        (f"FIX {keys[frame]}" for frame in sorted(held)),
        _comments(snapshot, keys, None if planar else gravity),
    )
    write_lines(path, lines)


def _comments(snapshot: Snapshot, keys: list[int], gravity: Gravity | None) -> Iterator[str]:
    """What g2o has no line for."""
    for key, name, point in zip(keys, snapshot.frames, snapshot.point.tolist(), strict=True):
        if name != (names.landmark_of if point else names.name_of)(key):
            yield f"# frame {key} {json.dumps(name)}"
    if gravity is not None:
        for row in np.flatnonzero(gravity.accepted):
            values = [*gravity.up[row].tolist(), float(gravity.sigma[row])]
            yield f"# gravity {keys[gravity.frame[row]]} {digits(values)}"
    for root in np.unique(snapshot.root[~snapshot.in_map]).tolist():
        yield f"# the component of vertex {keys[root]} is not joined to the map"


def _vertices(snapshot: Snapshot, keys: list[int], planar: bool) -> Iterator[str]:
    poses = np.hstack([snapshot.xyz, snapshot.xyzw])
    values, size = (notation.to_planar(poses), 2) if planar else (poses, 3)
    pose, point = ("VERTEX_SE2", "VERTEX_XY") if planar else ("VERTEX_SE3:QUAT", "VERTEX_TRACKXYZ")
    for frame in sorted(range(len(keys)), key=keys.__getitem__):
        tag, count = (point, size) if snapshot.point[frame] else (pose, None)
        yield f"{tag} {keys[frame]} {digits(values[frame, :count].tolist())}"


def _measurements(
    edges: Edges, order: Ints, keys: list[int], point: Flags, scale: Floats | None
) -> Iterator[str]:
    """The edges and priors in 3D, or in 2D if there is no `scale`."""
    offsets: dict[tuple[float, ...], int] = {}
    position = _POSITION_2D if scale is None else _POSITION_3D
    for row, values in zip(order.tolist(), _values(edges, order, scale), strict=True):
        ends = [end for end in (int(edges.source[row]), int(edges.target[row])) if end >= 0]
        kind = "point" if point[ends[-1]] else "position" if edges.position_only[row] else "pose"
        tag, sensors, bare = _LINES[scale is None, len(ends) == 1, kind]
        ids = [keys[end] for end in ends]
        for offset in [(0.0, 0.0, 0.0), tuple(edges.offset[row].tolist())][2 - sensors :]:
            if offset not in offsets:
                offsets[offset] = len(offsets)
                yield f"PARAMS_SE3OFFSET {offsets[offset]} {digits(offset)} 0 0 0 1"
            ids.append(offsets[offset])
        line = f"{tag} {' '.join(map(str, ids))} {digits(position(values) if bare else values)}"
        verdict = "waiting" if edges.waiting[row] else "rejected"
        yield line if edges.accepted[row] else f"# {verdict} {line}"


def _values(edges: Edges, order: Ints, scale: Floats | None) -> Iterator[list[float]]:
    """Each measurement's pose, and the upper triangle of its information."""
    for start in range(0, len(order), _BLOCK):
        rows = order[start : start + _BLOCK]
        poses, information = np.hstack([edges.xyz[rows], edges.xyzw[rows]]), edges.information[rows]
        if scale is None:
            poses = notation.to_planar(poses)
            information = information[:, notation.PLANE[:, None], notation.PLANE]
        else:
            information = information / scale
        yield from np.hstack([poses, notation.to_upper(information)]).tolist()
