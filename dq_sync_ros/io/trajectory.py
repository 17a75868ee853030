"""One pose a line: TUM, KITTI, and bare positions."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from dq_sync_ros import Snapshot
from dq_sync_ros.core.arrays import Ints
from dq_sync_ros.errors import InputError
from dq_sync_ros.io import names, notation
from dq_sync_ros.io.builder import Builder
from dq_sync_ros.io.graph import Poses
from dq_sync_ros.io.output import PathLike, digits, write_lines
from dq_sync_ros.io.source import Source, is_numeric

NAME = "TUM, KITTI, `id x y z`"

_POSITIONS, _TUM, _KITTI = 4, 8, 12  # values in a line
_LONGEST_STEM = 50  # characters, of up to four bytes


def recognises(source: Source) -> bool:
    widths = [len(fields) for fields in map(str.split, source.opening) if is_numeric(fields)]
    return bool(widths) and widths[0] in (_POSITIONS, _TUM, _KITTI)


def read(source: Source) -> Poses:
    builder, rows = Builder(source), list(source.rows())
    lines, width = [line for line, _ in rows], len(rows[0][1])
    for line, fields in rows:
        if len(fields) != width:
            raise source.error(f"the first pose has {width} values, but this {len(fields)}", line)
    values = np.array([source.numbers(fields, line) for line, fields in rows])
    if width == _KITTI:
        matrices = np.hstack([values, np.tile([0, 0, 0, 1], (len(rows), 1))]).reshape(-1, 4, 4)
        poses, frames = builder.rigid(lines, matrices), list(map(str, range(len(rows))))
    else:
        poses = values[:, 1:] if width == _TUM else notation.from_positions(values[:, 1:])
        stamps = zip(rows, values[:, 0].tolist(), strict=True)
        frames = [_name(fields[0], stamp) for (_, fields), stamp in stamps]
    poses, seen = builder.checked(lines, poses), dict[str, int]()
    for line, frame in zip(lines, frames, strict=True):
        if seen.setdefault(frame, line) != line:
            raise source.error(f"{frame} already has a pose, in line {seen[frame]}", line)
    return Poses(frames, poses[:, :3], None if width == _POSITIONS else poses[:, 3:])


def _name(field: str, stamp: float) -> str:
    """A whole stamp is an id, however it is written."""
    if len(field) <= 20 and field.isdecimal():
        return names.name_of(int(field))
    return str(int(stamp)) if stamp.is_integer() else repr(stamp)


def file_stems(robots: Sequence[str]) -> list[str]:
    """A distinct name for each robot's file, which is never a path."""
    stems: dict[str, str] = {}
    for index, robot in enumerate(robots):
        stem = re.sub(r"[^\w-]", "_", robot[:_LONGEST_STEM]) or "robot"
        if stem.casefold() in stems:
            stem += f".{index}"
        stems[stem.casefold()] = stem
    return list(stems.values())


def stamps_of(frames: Ints, snapshot: Snapshot, times: Mapping[str, float]) -> Ints:
    """One robot's times if they are all known, else its keyframe numbers, else a count.

    Stamps are ids to a reader, so a time that an earlier keyframe has too moves on a microsecond.
    """
    if not snapshot.robot[frames].min() == snapshot.robot[frames].max() >= 0:
        return np.arange(len(frames))
    seconds = np.array([times.get(snapshot.frames[frame], np.nan) for frame in frames.tolist()])
    if np.isnan(seconds).any() or (len(seconds) > 1 and not np.ptp(seconds)):  # all zero, as a rule
        return snapshot.number[frames]
    order = np.argsort(seconds, kind="stable")
    ranks = np.arange(len(order)) - np.searchsorted(seconds[order], seconds[order])
    seconds[order] += 1e-6 * ranks
    return seconds


def write_tum(path: PathLike, stamps: ArrayLike, xyz: ArrayLike, xyzw: ArrayLike) -> None:
    """Write `stamp x y z qx qy qz qw` for each pose. Stamps are in seconds."""
    poses, times = notation.to_poses(xyz, xyzw), np.asarray(stamps)
    if times.shape != (len(poses),):
        raise InputError(f"there are {times.size} stamps for {len(poses)} poses", "bad shape")
    rows = zip(times.tolist(), poses, strict=True)
    write_lines(path, (f"{stamp} {digits(pose.tolist())}" for stamp, pose in rows))


def write_kitti(path: PathLike, xyz: ArrayLike, xyzw: ArrayLike) -> None:
    """Write the top three rows of each pose's matrix."""
    matrices = notation.to_matrices(notation.to_poses(xyz, xyzw))
    write_lines(path, (digits(matrix[:3].ravel().tolist()) for matrix in matrices))
