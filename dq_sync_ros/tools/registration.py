"""Registers many scans: ICP between pairs, then synchronization, and again from the result."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dq_sync_ros import InputError, Synchronizer
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats, Ints
from dq_sync_ros.tools import icp

MIN_OVERLAP = 0.25

_VOXELS_ACROSS = 100  # a scan's diagonal, by default
_MAX_VOXELS_ACROSS = 2**19  # within the range of small_gicp's voxel coordinates
# Later passes start close to the answer, and find the pairs that the first one missed.
_PASSES = (icp.LEVELS, icp.LEVELS[1:], icp.LEVELS[2:])

Progress = Callable[[str, float], None]


class Pair(NamedTuple):
    first: int
    second: int
    pose: Floats  # of the second scan in the first
    overlap: float
    verdict: str  # accepted, rejected or poor overlap


@dataclass(frozen=True, eq=False)
class Registration:
    poses: Floats  # (n, 7)
    root: Ints  # the first scan of each scan's group, which keeps its rough pose
    pairs: list[Pair]  # those that the last pass tried
    voxel: float


def default_voxel(scans: Mapping[str, Floats]) -> float:
    """A hundredth of a typical scan's extent, stray points aside."""
    extents = [
        np.ptp(np.quantile(points, [0.01, 0.99], axis=0), axis=0) for points in scans.values()
    ]
    return float(np.median(np.linalg.norm(extents, axis=1))) / _VOXELS_ACROSS


def register(
    scans: Mapping[str, Floats],
    rough: Floats | None = None,
    *,
    voxel: float | None = None,
    min_overlap: float = MIN_OVERLAP,
    progress: Progress = lambda stage, share: None,
) -> Registration:
    """The poses of named (k, 3) scans, from (n, 7) rough ones if there are any."""
    voxel = voxel or default_voxel(scans)
    centres = np.array([[*np.median(points, axis=0), 0, 0, 0, 1] for points in scans.values()])
    surfaces = [
        _surface(name, points - centre[:3], voxel)
        for (name, points), centre in zip(scans.items(), centres, strict=True)
    ]
    scale = np.array([voxel] * 3 + [1.0] * 4)
    poses = (centres if rough is None else se3.compose(rough, centres)) / scale
    root = np.arange(len(scans))
    for number, levels in enumerate(_PASSES):
        fits = {}
        for share, i, j in _candidates(surfaces, poses, root, guessed=rough is None):
            progress(f"aligning pairs, pass {number + 1}", (number + share) / len(_PASSES))
            start, joined = se3.between(poses[i], poses[j]), root[i] == root[j]
            fits[i, j] = icp.align(
                surfaces[i], surfaces[j], start, levels if joined else icp.LEVELS
            )
            if rough is None and not joined:  # the centres may be a better guess than the origins
                other = icp.align(surfaces[i], surfaces[j], np.r_[0, 0, 0, start[3:]])
                fits[i, j] = max(fits[i, j], other, key=lambda fit: fit.overlap)
        good = {ends: fit for ends, fit in fits.items() if fit.overlap >= min_overlap}
        poses, root, verdicts = _synchronize(poses, good)

    pairs = []
    for (i, j), fit in fits.items():
        pose = se3.compose(se3.compose(centres[i], fit.pose * scale), se3.invert(centres[j]))
        pairs.append(Pair(i, j, pose, fit.overlap, verdicts.get((i, j), "poor overlap")))
    return Registration(se3.compose(poses * scale, se3.invert(centres)), root, pairs, voxel)


def _surface(name: str, centred: Floats, voxel: float) -> icp.Surface:
    within = centred[np.abs(centred).max(axis=1) < _MAX_VOXELS_ACROSS * voxel]
    if len(within) >= icp.MIN_POINTS and (surface := icp.Surface(within / voxel)).levels:
        return surface
    raise InputError(
        f"{name} has {len(centred):,} points, which fill fewer than {icp.MIN_POINTS} voxels "
        f"of {voxel:.3g}; check the scans' units, or choose another voxel size"
    )


def _candidates(
    surfaces: list[icp.Surface], poses: Floats, root: Ints, guessed: bool
) -> Iterator[tuple[float, int, int]]:
    """The pairs that may touch, each after the share of all pairs that come before it."""
    count = len(surfaces) * (len(surfaces) - 1) // 2
    for done, (i, j) in enumerate(combinations(range(len(surfaces)), 2)):
        reach = surfaces[i].radius + surfaces[j].radius
        if np.linalg.norm(poses[i, :3] - poses[j, :3]) < reach or (guessed and root[i] != root[j]):
            yield done / count, i, j


def _synchronize(
    poses: Floats, fits: dict[tuple[int, int], icp.Fit]
) -> tuple[Floats, Ints, dict[tuple[int, int], str]]:
    """New poses, each scan's root, and each pair's verdict."""
    sync = Synchronizer(robust=True, trust_odometry=False)
    for scan in range(len(poses)):
        sync.add_frame(f"scan {scan}")
    # Where the votes are equal, the pair that comes first wins.
    order = sorted(fits, key=lambda ends: -fits[ends].overlap)
    for i, j in order:
        pose, _, information = fits[i, j]
        sync.add_edge(f"scan {i}", f"scan {j}", pose[:3], pose[3:], information)
    sync.solve()
    snapshot = sync.snapshot()
    placed = se3.compose(poses[snapshot.root], np.hstack([snapshot.xyz, snapshot.xyzw]))
    verdicts = ["accepted" if accepted else "rejected" for accepted in sync.edges().accepted]
    return placed, snapshot.root, dict(zip(order, verdicts, strict=True))
