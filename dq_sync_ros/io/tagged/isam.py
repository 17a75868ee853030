"""The lines of an iSAM file, which state the square root of their information.

TORO has two of the tags too, with information, and GTSAM two others, with covariances. No file
says whose it is, so `settle` goes by what it holds.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.io.tagged import noise
from dq_sync_ros.io.tagged.measurements import edges, vertices
from dq_sync_ros.io.tagged.tables import EULER, SE2, XY, XYZ, Record, Table

RECORDS = {
    "POSE3D_INIT": Record(vertices, "p", EULER),
    "ODOMETRY": Record(edges, "pp", SE2, noise.square_root),
    "CONSTRAINT2": Record(edges, "pp", SE2, noise.square_root),
    "LANDMARK": Record(edges, "pl", XY, noise.square_root),
    "POINT3": Record(edges, "pl", XYZ, noise.square_root),
}
_AS_TORO, _AS_GTSAM = {"EDGE2", "EDGE3"}, {"ODOMETRY", "LANDMARK"}


def settle(tables: Mapping[str, Table]) -> None:
    """Decide what the noise of the shared tags means."""
    foreign = tables.keys() - RECORDS.keys() - _AS_TORO  # such as vertices, which iSAM has not
    if foreign or _has_variances(tables.get("ODOMETRY")):
        for tag in sorted(_AS_GTSAM & tables.keys()):
            _reread(tables[tag], noise.covariance, "a covariance, as GTSAM does")
    elif "EDGE2" not in tables or noise.has_g2o_order(tables["EDGE2"]):
        for tag in sorted(_AS_TORO & tables.keys()):
            _reread(tables[tag], noise.square_root, "information's square root, as iSAM does")


def _has_variances(odometry: Table | None) -> bool:
    """As square roots, entries under 1 would have each step err by over a metre and a radian."""
    return odometry is not None and bool(np.median(odometry.entries.max(axis=1)) < 1)


def _reread(table: Table, how: Callable[[Table], Floats], meaning: str) -> None:
    if len(table.uninformed) < len(table.lines):
        table.record = replace(table.record, noise=how)
        for line in table.lines:
            table.builder.note(f"took the noise in {{}} of {table.tag} for {meaning}", line)
