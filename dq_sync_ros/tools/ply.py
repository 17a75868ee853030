"""PLY point clouds, by way of trimesh."""

from __future__ import annotations

import io
import logging
import re
import warnings
from itertools import dropwhile, islice, takewhile
from typing import Any, NamedTuple

import numpy as np

from dq_sync_ros.core.arrays import Floats, Ints
from dq_sync_ros.io.extras import require
from dq_sync_ros.io.output import PathLike, atomic
from dq_sync_ros.io.source import Source, opened

_LOG = logging.getLogger(__name__)
_VERTICES = re.compile(rb"^element\s+vertex\s+(\d{1,12})", re.M)
_MAX_DISTANCE = 1e9


class Cloud(NamedTuple):
    points: Floats
    colours: Ints | None  # (n, 3), from 0 to 255


def read_ply(path: PathLike) -> Cloud:
    """The vertices of a cloud or a mesh, without those that mark a missing return."""
    with opened(path) as source:
        loaded = _load(source)
        points = np.asarray(loaded["vertices"], float)
        sound = (np.abs(points) <= _MAX_DISTANCE).all(axis=1)
        if not sound.any():
            raise source.error("the file has no finite point")
    if not sound.all():
        _LOG.warning("%s: skipped %d points that are not finite", path, np.count_nonzero(~sound))
    colours = np.asarray(loaded.get("vertex_colors"))
    coloured = colours.dtype == np.uint8 and colours.shape in ((len(sound), 3), (len(sound), 4))
    return Cloud(points[sound], colours[sound, :3] if coloured else None)


def _load(source: Source) -> dict[str, Any]:
    load_ply, data = require("trimesh.exchange.ply", "scans").load_ply, _tidied(source)
    header, end, _ = data.partition(b"end_header")
    if not data.startswith(b"ply") or not end:
        raise source.error("this is not a PLY file: it has no header from `ply` to `end_header`")
    stated = int(match[1]) if (match := _VERTICES.search(header)) else 0
    if not stated:
        raise source.error("the file has no vertices")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", DeprecationWarning)  # older NumPy's word for bad text
            warnings.simplefilter("ignore", RuntimeWarning)
            loaded = load_ply(io.BytesIO(data), fix_texture=False, skip_materials=True)
    except Exception as error:  # trimesh raises whatever its parsing runs into
        raise source.error(f"the PLY data does not fit its header ({error!r})") from None
    vertices = np.asarray(loaded.get("vertices"))
    if vertices.shape != (stated, 3) or vertices.dtype.kind not in "fiu":
        raise source.error(f"the header states {stated:,} vertices, but some are missing or broken")
    return loaded


def _tidied(source: Source) -> bytes:
    """An ASCII file as trimesh needs it, whatever an editor made of it.

    What follows the vertices is cut off: faces and range grids take most of the time to parse.
    """
    if source.encoding is None or b"format binary" in source.head:
        return source.data
    lines = dropwhile(lambda line: line[1].lower() != "ply", source.lines())
    header = list(takewhile(lambda text: text != "end_header", (t.lower() for _, t in lines)))
    header = [text for text in header if not text.startswith(("comment", "obj_info"))]
    elements = [at for at, text in enumerate(header) if text.startswith("element")] + [len(header)]
    properties = header[elements[0] + 1 : elements[1]] if len(elements) > 1 else []
    first = _VERTICES.match(header[elements[0]].encode()) if properties else None
    if not first or any("list" in text.split() for text in properties):
        return "\n".join([*header, "end_header", *(text for _, text in lines)]).encode()
    rows = []
    for line, text in islice(lines, int(first[1])):
        if (count := len(text.split())) != len(properties):
            cause = f"a vertex takes {len(properties)} values, but the line has {count}"
            raise source.error(cause, line)
        rows.append(text.replace(",", "."))
    return "\n".join([*header[: elements[1]], "end_header", *rows]).encode()


def write_ply(path: PathLike, points: Floats, colours: Ints | None = None) -> None:
    """Write a binary cloud, in single precision as viewers expect. This needs no library."""
    columns, properties = (
        [points.astype("<f4", order="C").view(np.uint8)],
        ["float x", "float y", "float z"],
    )
    if colours is not None:
        columns.append(colours.astype(np.uint8))
        properties += ["uchar red", "uchar green", "uchar blue"]
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {len(points)}"]
    header += [*(f"property {text}" for text in properties), "end_header\n"]
    with atomic(path) as stream:
        stream.write("\n".join(header).encode() + np.hstack(columns).tobytes())
