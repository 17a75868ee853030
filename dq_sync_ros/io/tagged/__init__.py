"""Reads g2o, TORO and iSAM files, which differ only in their tags, and which some writers mix."""

from __future__ import annotations

from dq_sync_ros.io import odometry
from dq_sync_ros.io.builder import Options
from dq_sync_ros.io.graph import PoseGraph
from dq_sync_ros.io.source import Source
from dq_sync_ros.io.tagged import g2o, isam, toro
from dq_sync_ros.io.tagged.reader import OPENING, Reader

NAME = "g2o, TORO, iSAM"

_RECORDS = g2o.RECORDS | isam.RECORDS | toro.RECORDS


def recognises(source: Source) -> bool:
    return any(OPENING.match(line) for line in source.opening)


def read(source: Source, options: Options) -> PoseGraph:
    reader = Reader(source, options, _RECORDS).gather(g2o.IGNORED)
    isam.settle(reader.tables)
    g2o.name_markers(reader.tables)
    graph = reader.build()
    odometry.span_gaps(graph, closures_marked=not g2o.SWITCHABLE.isdisjoint(reader.tables))
    return graph
