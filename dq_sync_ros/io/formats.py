"""Recognises a file by its content, and hands it to its reader.

To add a format, write a module that fits `GraphFormat` and name it in `_GRAPH_FORMATS`.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Protocol

import numpy as np

from dq_sync_ros.errors import FileError, InputError
from dq_sync_ros.io import (
    bag,
    database,
    dpgo,
    names,
    notation,
    open3d,
    redwood,
    stanford,
    tagged,
    trajectory,
)
from dq_sync_ros.io.builder import Options
from dq_sync_ros.io.graph import PoseGraph, Poses
from dq_sync_ros.io.joining import join
from dq_sync_ros.io.output import PathLike
from dq_sync_ros.io.source import Source, opened, shown
from dq_sync_ros.io.tagged import pyfg

_LOG = logging.getLogger(__name__)


class Format(Protocol):
    NAME: str

    def recognises(self, source: Source) -> bool: ...


class GraphFormat(Format, Protocol):
    def read(self, source: Source, options: Options) -> PoseGraph: ...


class PoseFormat(Format, Protocol):
    def read(self, source: Source) -> Poses: ...


# The first to recognise a file reads it. Binary formats go first: they look at `source.head`
# alone, so that the file is neither loaded nor held to the limit on size.
_GRAPH_FORMATS: tuple[GraphFormat, ...] = (database, pyfg, tagged, open3d, dpgo, redwood)
_POSE_FORMATS: tuple[PoseFormat, ...] = (stanford, trajectory)


def read_graph(*paths: PathLike, information: str = "g2o") -> PoseGraph:
    """Read one graph from any number of files, of any of the formats.

    `information` says how a 3D g2o file's rotation block is meant: "g2o" for half angles,
    "gtsam" for radians. What was skipped is logged, and kept in the result's `warnings`.
    """
    notation.information_scale(information)
    if not paths:
        raise InputError("no file was named", "no file")
    with ExitStack() as stack:
        sources = [stack.enter_context(_opened(path)) for path in paths]
        formats = [_graph_format(source) for source in sources]
        others = [source for source, found in zip(sources, formats, strict=True) if not found]
        for source in others:
            if not (redwood in formats and redwood.is_information(source)):
                raise _unknown(source, _GRAPH_FORMATS)
        options = Options(information, companions=others)
        readers = [partial(f.read, source) for source, f in zip(sources, formats, strict=True) if f]
        graphs = [read(options) for read in readers]
        if len(graphs) > 1 and any(graph.ids and graph.position_only.any() for graph in graphs):
            options = _with_roles(options, graphs)
            graphs = [
                read(options) if g.ids else g for read, g in zip(readers, graphs, strict=True)
            ]
    graph = join(graphs)
    for warning in graph.warnings:
        _LOG.warning("%s", warning)
    if not graph.sources:
        found = f", only {len(graph.vertices):,} poses" if graph.vertices else ""
        raise FileError(f"{', '.join(map(str, paths))}: there is no usable edge{found}")
    return graph


def read_poses(path: PathLike) -> Poses:
    """Read a trajectory, or the poses that a graph file states."""
    with _opened(path) as source:
        if graph_format := _graph_format(source):
            graph = graph_format.read(source, Options())
            if not (vertices := graph.vertices):
                raise source.error("the file states no poses; `dq_sync solve` makes them of edges")
            poses = np.array(list(vertices.values()))
            return Poses(list(vertices), poses[:, :3], poses[:, 3:], points=graph.points)
        for pose_format in _POSE_FORMATS:
            if pose_format.recognises(source):
                return pose_format.read(source)
        raise _unknown(source, _GRAPH_FORMATS + _POSE_FORMATS)


def _with_roles(options: Options, graphs: Sequence[PoseGraph]) -> Options:
    """Whether an id is a pose or a point may show only in another of the files."""
    poses, points = set[int](), set[int]()
    for graph in graphs:
        oriented = {*graph.sources, *compress(graph.targets, ~graph.position_only), *graph.vertices}
        for name, key in graph.ids.items():
            if name in oriented:
                poses.add(key)
            elif name == names.landmark_of(key):
                points.add(key)
    return replace(options, poses=frozenset(poses), points=frozenset(points - poses))


def _opened(path: PathLike) -> AbstractContextManager[Source]:
    if bag.files_of(Path(path)):
        raise FileError(f"{path}: this is a bag; `dq_sync solve` takes it, with no graph beside it")
    if Path(path).is_dir():
        raise FileError(f"cannot read {path}: Is a directory, with no bag's files in it")
    return opened(path)


def _graph_format(source: Source) -> GraphFormat | None:
    if source.compressed and database.recognises(source):
        raise source.error("a compressed database cannot be read; unpack it first")
    return next((found for found in _GRAPH_FORMATS if found.recognises(source)), None)


def _unknown(source: Source, formats: Sequence[Format]) -> FileError:
    if source.head[257:262] == b"ustar":
        return source.error("this is a tar archive; unpack it, and name its files")
    if source.encoding and not source.opening:
        return source.error("the file is empty, so there is no usable edge or pose")
    if redwood.is_information(source):
        return source.error("this .info file has no usable edge by itself; name its .log too")
    known = ", ".join(found.NAME for found in formats)
    if any(found.recognises(source) for found in _POSE_FORMATS):
        return source.error(f"there is no usable edge, only poses; graphs are read from {known}")
    begins = f"it begins with {shown(source.opening[0])}" if source.opening else "it is binary"
    return source.error(f"the format is none of {known}: {begins}")
