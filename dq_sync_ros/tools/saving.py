"""Writes a solution in the format that a file's name asks for."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from dq_sync_ros import io
from dq_sync_ros.core.arrays import Floats, Ints
from dq_sync_ros.errors import FileError
from dq_sync_ros.io.output import replacing
from dq_sync_ros.io.trajectory import file_stems, stamps_of
from dq_sync_ros.tools.solution import Solution

_LOG = logging.getLogger(__name__)

FORMATS = ("g2o", "tum", "kitti", "log", "json")
BAG_FORMATS = (*FORMATS, "ply", "db")
_ROBOT = "{robot}"


def format_of(path: str, stated: str | None, formats: Sequence[str] = FORMATS) -> str:
    extension = Path(path).suffix.lower().lstrip(".")
    if not stated and extension and extension not in formats:
        known = ", ".join(f".{name}" for name in formats)
        raise FileError(f"cannot tell the format of {path}: end it in {known}, or give --format")
    if stated and stated not in formats:
        raise FileError(f"cannot write {path}: only a bag gives a .{stated}")
    found = stated or extension or formats[0]
    if _ROBOT in path and found in ("g2o", "json", "ply", "db"):
        raise FileError(f"{path}: {_ROBOT} goes with a trajectory (tum, kitti or log)")
    return found


def check_outputs(outputs: Iterable[str | None], inputs: Iterable[str | None]) -> None:
    """Refuse before the work what would fail after it, or would destroy an input."""
    read = {os.path.realpath(path) for path in inputs if path}
    written: set[str] = set()
    for path in filter(None, outputs):
        real = os.path.realpath(path)
        if os.path.isdir(real):
            raise FileError(f"cannot write {path}: it is a folder")
        if not os.path.isdir(os.path.dirname(real)):
            raise FileError(f"cannot write {path}: there is no folder {os.path.dirname(path)}")
        if real in read:
            raise FileError(f"{path} is an input too; give the output another name")
        if real in written:
            raise FileError(f"{path} is named for two outputs")
        written.add(real)


@contextmanager
def new_database(paths: Sequence[str]) -> Iterator[Path]:
    """Where to record, so that an old database is replaced by a whole one, and not resumed."""
    path, *others = paths
    if others:
        raise FileError(f"{others[0]} is a second database; name only one")
    if os.path.exists(f"{os.path.realpath(path)}-wal"):
        raise FileError(f"cannot replace {path}: a node has it open, or crashed while it had")
    with replacing(path) as draft:
        yield draft


def write(path: str, form: str, solution: Solution, information: str = "g2o") -> list[str]:
    """Returns the files that were written."""
    snapshot, graph = solution.snapshot, solution.graph
    if form == "g2o":
        io.write_g2o(
            path,
            snapshot,
            solution.edges,
            information=information,
            planar=solution.planar,
            ids=graph.ids,
            fixed=graph.fixed,
            gravity=solution.gravity,
        )
    elif form == "json":
        io.write_open3d(path, snapshot, solution.edges)
    else:
        parts = list(_trajectories(path, solution))
        check_outputs((name for name, _ in parts), {file for file, _ in graph.origins})
        for name, frames in parts:
            stamps = stamps_of(frames, snapshot, graph.times if form == "tum" else {})
            write_trajectory(name, form, stamps, snapshot.xyz[frames], snapshot.xyzw[frames])
        return [name for name, _ in parts]
    return [path]


def _trajectories(path: str, solution: Solution) -> Iterator[tuple[str, Ints]]:
    """All keyframes for one file or, if its name has a place for it, each robot's for its own.

    Plain frames, such as markers, are no part of a trajectory, unless the graph has no others.
    """
    snapshot = solution.snapshot
    order = np.lexsort((snapshot.number, snapshot.robot))
    left_out = snapshot.point
    if solution.graph.times:  # such as where a robot stood before it was given its initial pose
        alone = np.bincount(snapshot.root)[snapshot.root] == 1
        left_out = left_out | (alone & ~snapshot.in_map)
    order = order[~left_out[order]]
    if _ROBOT not in path:
        keyframes = order[snapshot.robot[order] >= 0]
        if solution.graph.times and len(np.unique(snapshot.robot[keyframes])) > 1:
            _LOG.warning("%s holds several robots, so no times; %s gives each a file", path, _ROBOT)
        yield path, keyframes if len(keyframes) else order
        return
    if not snapshot.robots:
        raise FileError(f"{path}: the graph has no robots, only plain frames")
    for index, stem in enumerate(file_stems(snapshot.robots)):
        if len(keyframes := order[snapshot.robot[order] == index]):
            yield path.replace(_ROBOT, stem), keyframes


def write_trajectory(path: str, form: str, stamps: Ints, xyz: Floats, xyzw: Floats) -> None:
    if form == "kitti":
        io.write_kitti(path, xyz, xyzw)
    elif form == "log":
        io.write_log(path, xyz, xyzw, stamps)
    else:
        io.write_tum(path, stamps, xyz, xyzw)
