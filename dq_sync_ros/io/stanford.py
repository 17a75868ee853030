"""The Stanford repository's .conf: `bmesh FILE x y z qx qy qz qw` for each scan.

A point p of the scan lies at R(q)^T p + t, so the quaternion is that of the inverse rotation.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from dq_sync_ros.io import notation
from dq_sync_ros.io.builder import Builder
from dq_sync_ros.io.graph import Poses
from dq_sync_ros.io.output import PathLike, digits, write_lines
from dq_sync_ros.io.source import Source, is_numeric, shown

NAME = "Stanford .conf"

_CONJUGATE = np.array([1, 1, 1, -1, -1, -1, 1])


def recognises(source: Source) -> bool:
    return any(line.lower().split()[0] == "bmesh" for line in source.opening)


def scan_name(path: str) -> str:
    """The name by which a scan's pose is known: that of its file, without `.ply`."""
    return re.sub(r"(?i)\.ply$", "", path.replace("\\", "/"))


def read(source: Source) -> Poses:
    lines, values = dict[str, int](), []
    for line, text in source.lines():
        tag, *fields = text.split()
        if tag.lower() != "bmesh":
            if tag.lower() not in ("camera", "mesh") and is_numeric(fields):
                raise source.error(f"the line begins with {shown(tag)}, not with bmesh", line)
            continue
        if len(fields) < 8:
            raise source.error("bmesh takes a file's name and 7 values", line)
        name = scan_name(" ".join(fields[:-7]))
        if lines.setdefault(name, line) != line:
            raise source.error(f"{shown(name)} already has a pose, in line {lines[name]}", line)
        values.append(source.numbers(fields[-7:], line))
    poses = Builder(source).checked(list(lines.values()), np.array(values) * _CONJUGATE)
    return Poses(list(lines), poses[:, :3], poses[:, 3:], of_scans=True)


def write_conf(path: PathLike, scans: Sequence[str], xyz: np.ndarray, xyzw: np.ndarray) -> None:
    rows = zip(scans, (notation.to_poses(xyz, xyzw) * _CONJUGATE).tolist(), strict=True)
    write_lines(path, (f"bmesh {scan}.ply {digits(values)}" for scan, values in rows))
