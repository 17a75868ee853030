"""The CSV in which dpgo and Kimera-Multi log their measurements."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from functools import partial

import numpy as np

from dq_sync_ros.io import names
from dq_sync_ros.io.builder import Builder, Options
from dq_sync_ros.io.graph import PoseGraph
from dq_sync_ros.io.source import Source, shown

NAME = "dpgo CSV"

_IDS = ("robot_src", "pose_src", "robot_dst", "pose_dst")
_NUMBERS = ("tx", "ty", "tz", "qx", "qy", "qz", "qw", "kappa", "tau")
_KNOWN = "is_known_inlier"
_HEADER = re.compile(r"robot.src.*pose.src|pose.src.*robot.src", re.I)
_TRUTHS = {
    "1": True,
    "1.0": True,
    "true": True,
    "0": False,
    "0.0": False,
    "false": False,
    "": False,
}


def recognises(source: Source) -> bool:
    return any(_HEADER.search(line) for line in source.opening)


def read(source: Source, options: Options) -> PoseGraph:
    lines, sources, targets, values, trusted = [], [], [], [], []
    for line, row in _rows(source):
        robot_a, pose_a, robot_b, pose_b = (source.whole_number(row[key], line) for key in _IDS)
        lines.append(line)
        sources.append(f"{robot_a}/{pose_a}")
        targets.append(f"{robot_b}/{pose_b}")
        values.append(source.numbers([row[key] for key in _NUMBERS], line))
        known = _TRUTHS.get(row.get(_KNOWN, "").lower().replace(",", "."))
        if known is None:
            raise source.error(f"{_KNOWN} must be 0 or 1, not {shown(row[_KNOWN])}", line)
        trusted.append(True if known and not names.is_step(sources[-1], targets[-1]) else None)

    builder, table = Builder(source), np.array(values).reshape(-1, len(_NUMBERS))
    builder.refuse(lines, table[:, 7:].min(axis=1) < 0, "kappa and tau cannot be negative")
    # dpgo's cost is tau |t|^2 + kappa |R - R'|^2, and |R - R'|^2 is twice the squared angle.
    kappa, tau = np.minimum(table[:, 7:], 1e300).T[:, :, None, None]  # to be refused, not overflow
    information = tau * np.diag([1, 1, 1, 0, 0, 0]) + kappa * np.diag([0, 0, 0, 2, 2, 2])
    builder.add_edges(lines, sources, targets, table[:, :7], information, trusted=trusted)
    return builder.build()


def _rows(source: Source) -> Iterator[tuple[int, dict[str, str]]]:
    """Each line's cells by column. Files that were joined may repeat the header."""
    columns: list[str] = []
    for line, text in source.lines():
        if _HEADER.search(text):
            source.split = partial(_cells, next((mark for mark in ";,\t|" if mark in text), " "))
            columns = [re.sub(r"\W", "_", cell.lower()) for cell in source.split(text)]
            for key in _IDS + _NUMBERS:
                if columns.count(key) != 1:
                    raise source.error(f"the header must have one column {key}", line)
        elif columns and any(cells := source.split(text)):
            # Spreadsheets add empty cells at the end of some lines.
            if any(columns[len(cells) :]) or any(cells[len(columns) :]):
                cause = f"the header has {len(columns)} columns, but the line has {len(cells)}"
                raise source.error(cause, line)
            yield line, dict(zip(columns, cells, strict=False))


def _cells(delimiter: str, text: str) -> list[str]:
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        cells = [text]  # which no header fits
    return [cell.strip() for cell in cells]
