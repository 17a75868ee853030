"""Redwood and 3DMatch files: `i j count`, then a 4x4 pose in a .log or a 6x6 matrix in a .info.

In a graph the pose is that of j in i. In a trajectory i equals j, and the pose is in the map.
"""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.io import compression, notation
from dq_sync_ros.io.builder import Builder, Options
from dq_sync_ros.io.graph import PoseGraph
from dq_sync_ros.io.output import PathLike, digits, write_lines
from dq_sync_ros.io.source import Source, is_numeric, opened

NAME = "Redwood .log"


class _Entries(NamedTuple):
    lines: list[int]
    pairs: list[tuple[str, str]]
    matrices: Floats


def _opens_with(source: Source, size: int) -> bool:
    widths = [len(fields) for fields in map(str.split, source.opening) if is_numeric(fields)]
    return widths[:2] == [3, size] and widths[2:3] != [3]


def recognises(source: Source) -> bool:
    return _opens_with(source, 4)


def is_information(source: Source) -> bool:
    return _opens_with(source, 6)


def read(source: Source, options: Options) -> PoseGraph:
    builder, log = Builder(source), _entries(source, 4)
    poses = builder.rigid(log.lines, log.matrices)
    sources, targets = [i for i, _ in log.pairs], [j for _, j in log.pairs]
    if sources == targets:
        builder.add_vertices(log.lines, sources, poses)
    else:
        builder.add_edges(log.lines, sources, targets, poses, _information(source, log, options))
    return builder.build()


def _entries(source: Source, size: int) -> _Entries:
    lines, pairs, values, rows = [], [], [], source.rows()
    for line, fields in rows:
        if len(fields) != 3:
            cause = f"an entry begins with `i j count`, but the line has {len(fields)} values"
            raise source.error(cause, line)
        i, j, _ = (source.whole_number(field, line) for field in fields)
        lines.append(line)
        pairs.append((str(i), str(j)))
        matrix = list(islice(rows, size))
        for number, row in matrix:
            if len(row) != size:
                cause = f"a row of the matrix takes {size} values, but the line has {len(row)}"
                raise source.error(cause, number)
            values.append(source.numbers(row, number))
        if len(matrix) < size:
            raise source.error("the file ends inside this entry's matrix", line)
    return _Entries(lines, pairs, np.array(values).reshape(-1, size, size))


def _information(source: Source, log: _Entries, options: Options) -> Floats | None:
    """From the .info that was named with the log, or else from the one that lies beside it."""
    beside = _unpacked(source.path).with_suffix(".info")
    named = [info for info in options.companions if _unpacked(info.path) == beside] or [
        info for info in options.companions if _unpacked(info.path).stem == beside.stem
    ]
    if named or len(options.companions) == 1:
        return _matched((named or options.companions)[0], source, log)
    packed = [beside.with_name(beside.name + suffix) for suffix in compression.SUFFIXES]
    for path in (beside, beside.with_suffix(".INFO"), *packed):
        if path != source.path and path.is_file():
            with opened(path) as info:
                return _matched(info, source, log)
    if options.companions:
        raise source.error(f"which .info file goes with this one? Name it {beside.name}")
    return None


def _unpacked(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in compression.SUFFIXES else path


def _matched(info: Source, source: Source, log: _Entries) -> Floats:
    entries, rows = _entries(info, 6), defaultdict[tuple[str, str], deque[int]](deque)
    for row, pair in enumerate(entries.pairs):
        rows[pair].append(row)
    order = []
    for line, pair in zip(log.lines, log.pairs, strict=True):
        if not rows[pair]:
            raise source.error(f"{info.path} has no entry for the pair {' '.join(pair)}", line)
        order.append(rows[pair].popleft())
    # The benchmark's own error is the translation and the quaternion's vector part, as in g2o.
    return entries.matrices[order] * notation.HALF_ANGLE


def write_log(
    path: PathLike, xyz: ArrayLike, xyzw: ArrayLike, ids: ArrayLike | None = None
) -> None:
    """Write a trajectory. Its poses are numbered from 0 unless `ids` are given."""
    matrices = notation.to_matrices(notation.to_poses(xyz, xyzw))
    numbers = range(len(matrices)) if ids is None else np.asarray(ids).tolist()

    def lines() -> Iterator[str]:
        for number, matrix in zip(numbers, matrices, strict=True):
            yield f"{number} {number} {number + 1}"
            yield from map(digits, matrix.tolist())

    write_lines(path, lines())
