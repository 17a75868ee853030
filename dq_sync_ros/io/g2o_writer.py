"""Writes g2o files."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterator, Mapping
from itertools import chain

import numpy as np

from dq_sync_ros import Edges, Snapshot
from dq_sync_ros.core.arrays import Floats, Ints
from dq_sync_ros.io import names, notation
from dq_sync_ros.io.output import PathLike, digits, write_lines

_BLOCK = 10_000  # edges turned into Python numbers at a time


def write_g2o(
    path: PathLike,
    snapshot: Snapshot,
    edges: Edges,
    *,
    information: str = "g2o",
    planar: bool = False,
    ids: Mapping[str, int] | None = None,
    fixed: Collection[str] = (),
) -> None:
    """Write poses, edges and priors. Those that are not accepted become comments.

    `planar` gives 2D lines, unless a position prior has an offset, which they cannot hold.
    `ids` and `fixed` are those of the PoseGraph that was read, if any.
    Frames with no id get one, and a comment from which `read_graph` restores their name.
    """
    scale = notation.information_scale(information)
    planar = planar and not edges.offset[:, :2].any()
    keys = names.assign_ids(snapshot.frames, ids or {})
    held = {snapshot.index(frame) for frame in fixed}
    # GTSAM's 2D reader silently stops at a comment or FIX, so all that it can use comes first.
    order = np.lexsort((edges.source < 0, ~edges.accepted))
    lines = chain(
        _vertices(snapshot, keys, planar),
        _measurements(edges, order, keys, held, None if planar else scale),
        (f"FIX {keys[frame]}" for frame in sorted(held)),
        _legend(snapshot, keys),
    )
    write_lines(path, lines)


def _legend(snapshot: Snapshot, keys: list[int]) -> Iterator[str]:
    for key, name in zip(keys, snapshot.frames, strict=True):
        if name != names.name_of(key):
            yield f"# frame {key} {json.dumps(name)}"
    for root in np.unique(snapshot.root[~snapshot.in_map]).tolist():
        yield f"# the component of vertex {keys[root]} is not joined to the map"


def _vertices(snapshot: Snapshot, keys: list[int], planar: bool) -> Iterator[str]:
    poses = np.hstack([snapshot.xyz, snapshot.xyzw])
    tag = "VERTEX_SE2" if planar else "VERTEX_SE3:QUAT"
    values = notation.to_planar(poses) if planar else poses
    for frame in sorted(range(len(keys)), key=keys.__getitem__):
        yield f"{tag} {keys[frame]} {digits(values[frame].tolist())}"


def _measurements(
    edges: Edges, order: Ints, keys: list[int], held: set[int], scale: Floats | None
) -> Iterator[str]:
    """The edges and priors in 3D, or in 2D if there is no `scale`."""
    offsets: dict[tuple[float, ...], int] = {}
    for row, values in zip(order.tolist(), _values(edges, order, scale), strict=True):
        source, target = int(edges.source[row]), int(edges.target[row])
        if source >= 0:
            tag = "EDGE_SE2" if scale is None else "EDGE_SE3:QUAT"
            line = f"{tag} {keys[source]} {keys[target]} {digits(values)}"
        elif target in held and edges.trusted[row]:
            continue  # FIX says it
        elif scale is None and edges.position_only[row]:
            x, y, _, xx, xy, _, yy, _, _ = values
            line = f"EDGE_PRIOR_SE2_XY {keys[target]} {digits([x, y, xx, xy, yy])}"
        elif scale is None:
            line = f"EDGE_PRIOR_SE2 {keys[target]} {digits(values)}"
        else:
            offset = tuple(edges.offset[row].tolist())
            if offset not in offsets:
                offsets[offset] = len(offsets)
                yield f"PARAMS_SE3OFFSET {offsets[offset]} {digits(offset)} 0 0 0 1"
            line = f"EDGE_SE3_PRIOR {keys[target]} {offsets[offset]} {digits(values)}"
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
