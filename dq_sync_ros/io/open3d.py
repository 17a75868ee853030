"""Open3D's pose-graph JSON.

An edge there holds the pose of its source in its target, with the error in the source's frame:
it is our edge with the ends exchanged. Matrices go column by column, and rotation comes first.
"""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from dq_sync_ros import Edges, Snapshot
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.io import names, notation
from dq_sync_ros.io.builder import Builder, Options
from dq_sync_ros.io.graph import PoseGraph
from dq_sync_ros.io.output import PathLike, write_lines
from dq_sync_ros.io.source import Source

NAME = "Open3D pose-graph JSON"

_VERSION = {"version_major": 1, "version_minor": 0}
_Item = dict[str, Any]


def recognises(source: Source) -> bool:
    return any(line.startswith("{") for line in source.opening[:2])


def read(source: Source, options: Options) -> PoseGraph:
    builder, document = Builder(source), _parse(source)
    nodes, edges = _items(source, document, "nodes"), _items(source, document, "edges")
    frames = [str(node.get("name", index)) for index, node in enumerate(nodes)]
    if len(set(frames)) < len(frames):
        raise source.error("two nodes have the same name")
    no_lines = [None] * max(len(nodes), len(edges))
    poses = builder.rigid(no_lines, _matrices(source, nodes, "node", "pose", 4))
    builder.add_vertices(no_lines[: len(nodes)], frames, poses)

    sources = _ends(source, edges, "target_node_id", frames)
    targets = _ends(source, edges, "source_node_id", frames)
    builder.add_edges(
        no_lines[: len(edges)],
        sources,
        targets,
        builder.rigid(no_lines, _matrices(source, edges, "edge", "transformation", 4)),
        _exchange_blocks(_matrices(source, edges, "edge", "information", 6)),
        trusted=[_trust(source, *ends) for ends in zip(edges, sources, targets, strict=True)],
    )
    return builder.build()


def _parse(source: Source) -> _Item:
    # Titles and comments are blanked, so that the parser's line numbers are the file's.
    lines = source.text().read().lstrip("\ufeff").rstrip("\x1a").split("\n")
    lines = ["" if line.lstrip().startswith(("#", "//")) else line for line in lines]
    start = next((n for n, line in enumerate(lines) if line.lstrip().startswith("{")), 0)
    try:
        document = json.loads("\n" * start + "\n".join(lines[start:]))
    except json.JSONDecodeError as error:
        raise source.error(f"broken JSON: {error.msg}", error.lineno) from None
    except (RecursionError, ValueError) as error:
        raise source.error(f"broken JSON: {error}") from None
    if not isinstance(document, dict) or _lowered(document).get("class_name") is None:
        raise source.error('this JSON is not an Open3D pose graph: it has no "class_name"')
    document = _lowered(document)
    if str(document["class_name"]).lower() != "posegraph":
        raise source.error('this JSON is not an Open3D pose graph: "class_name" is not "PoseGraph"')
    return document


def _lowered(item: _Item) -> _Item:
    return {key.lower(): value for key, value in item.items()}


def _items(source: Source, document: _Item, key: str) -> list[_Item]:
    items = document.get(key) or []  # Open3D writes null for an empty list
    if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
        raise source.error(f'"{key}" must be a list of objects')
    return [_lowered(item) for item in items]


def _matrices(source: Source, items: list[_Item], kind: str, key: str, size: int) -> Floats:
    for index, item in enumerate(items):
        values = item.get(key)
        if not (
            isinstance(values, list)
            and len(values) == size**2
            and all(type(value) in (int, float) and abs(value) < 1e300 for value in values)
        ):
            raise source.error(
                f'{kind} {index}: "{key}" must be a list of {size**2} finite numbers'
            )
    return np.array([item[key] for item in items], float).reshape(-1, size, size).transpose(0, 2, 1)


def _ends(source: Source, edges: list[_Item], key: str, frames: list[str]) -> list[str]:
    for index, edge in enumerate(edges):
        if type(edge.get(key)) not in (int, float) or edge[key] not in range(len(frames)):
            raise source.error(f'edge {index}: "{key}" must be one of the {len(frames)} nodes')
    return [frames[int(edge[key])] for edge in edges]


def _trust(source: Source, edge: _Item, first: str, second: str) -> bool | None:
    uncertain = edge.get("uncertain")
    if uncertain not in (None, True, False):
        raise source.error(f'the edge of {first} and {second}: "uncertain" must be true or false')
    if uncertain is None or (not uncertain and names.is_step(first, second)):
        return None
    return not uncertain


def _exchange_blocks(information: Floats) -> Floats:
    return np.roll(information, 3, axis=(1, 2))


def write_open3d(path: PathLike, snapshot: Snapshot, edges: Edges) -> None:
    """Write the poses and the accepted edges. The format has no priors, and no offsets.

    A node whose name is not its index gets a "name", which Open3D ignores and we read.
    """
    nodes = [
        {"class_name": "PoseGraphNode", "pose": pose, **_VERSION}
        for pose in _columns(notation.to_matrices(np.hstack([snapshot.xyz, snapshot.xyzw])))
    ]
    for index, name in enumerate(snapshot.frames):
        if name != str(index):
            nodes[index]["name"] = name
    rows = np.flatnonzero(edges.accepted & (edges.source >= 0) & ~edges.offset.any(axis=1))
    poses = _columns(notation.to_matrices(np.hstack([edges.xyz, edges.xyzw])[rows]))
    weights = _columns(_exchange_blocks(edges.information[rows]))
    links = [
        {
            "class_name": "PoseGraphEdge",
            "source_node_id": int(edges.target[row]),
            "target_node_id": int(edges.source[row]),
            "transformation": pose,
            "information": information,
            "uncertain": not edges.trusted[row],
            "confidence": 1.0,
            **_VERSION,
        }
        for row, pose, information in zip(rows, poses, weights, strict=True)
    ]
    document = {"class_name": "PoseGraph", "nodes": nodes, "edges": links, **_VERSION}
    write_lines(path, [json.dumps(document)])


def _columns(matrices: Floats) -> list[list[float]]:
    return matrices.transpose(0, 2, 1).reshape(-1, matrices.shape[-1] ** 2).tolist()
