"""Collects what a reader finds in one file, checks it, and makes the PoseGraph."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Floats
from dq_sync_ros.io import names, notation
from dq_sync_ros.io.graph import PoseGraph, Prior, Stamp, Up
from dq_sync_ros.io.source import Source

Lines = Sequence[int | None]

_MAX_DISTANCE = 1e9
_MAX_INFORMATION = 1e30
_UNIT_TOLERANCE = 0.1
_RIGID = 1e6  # how much stiffer than any measurement a constraint is that must hold exactly


@dataclass(frozen=True)
class Options:
    """What a reader may need to know besides its own file."""

    information: str = "g2o"  # how a 3D g2o file's rotation block is meant
    companions: Sequence[Source] = field(default_factory=tuple)  # .info files that were named
    poses: frozenset[int] = frozenset()  # the ids that the graph's files show to be poses
    points: frozenset[int] = frozenset()  # and those that they show to be points, and no poses


class Builder:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.vertices: dict[str, Floats] = {}
        self.points: dict[str, Floats] = {}
        self.times: dict[str, float] = {}
        self.gravity: list[Up] = []
        self.ids: dict[str, int] = {}
        self.frames: set[str] = set()  # besides those that something else names
        self._columns: dict[str, list[Any]] = {
            name: [] for name in ("lines", "sources", "targets", "stamps", "trusted")
        }
        self._poses = [np.zeros((0, 7))]
        self._information = [np.zeros((0, 6, 6))]
        self._position_only = [np.zeros(0, bool)]
        self._offsets = [np.zeros((0, 3))]
        self._priors: list[Prior] = []
        self._fixed: dict[str, int] = {}
        self._spatial = False
        self._skipped = 0
        self._notes: dict[str, list[int | None]] = {}

    def note(self, what: str, line: int | None) -> None:
        """Count a line toward a warning. `what` has {} in place of "3 lines"."""
        self._notes.setdefault(what, []).append(line)

    def skip(self, what: str, line: int | None) -> None:
        """`note`, for a measurement that the result will lack."""
        self.note(what, line)
        self._skipped += 1

    def refuse(self, lines: Lines, faulty: Flags, cause: str) -> None:
        if faulty.any():
            row = int(np.argmax(faulty))
            raise self.source.error(cause if lines[row] else f"entry {row}: {cause}", lines[row])

    def checked(self, lines: Lines, poses: Floats) -> Floats:
        """(m, 7) poses with unit quaternions."""
        far = np.abs(poses[:, :3]).max(axis=1) > _MAX_DISTANCE
        self.refuse(lines, far, f"the translation is beyond {_MAX_DISTANCE:g} m")
        norms = np.linalg.norm(np.clip(poses[:, 3:], -2, 2), axis=1, keepdims=True)
        off = np.abs(norms[:, 0] - 1)
        self.refuse(lines, off > _UNIT_TOLERANCE, "the quaternion is zero, or far from unit length")
        norms[off < 1e-15] = 1  # what we wrote reads back bit for bit
        return np.hstack([poses[:, :3], poses[:, 3:] / norms])

    def rigid(self, lines: Lines, matrices: Floats) -> Floats:
        """(m, 7) poses from (m, 4, 4) matrices."""
        cause = "the matrix is not a rotation and a translation"
        self.refuse(lines, ~notation.is_rigid(matrices), cause)
        return notation.from_matrices(matrices)

    def informative(self, lines: Lines, information: Floats) -> Flags:
        """Which measurements have any weight. The others are noted."""
        largest = np.abs(information).max(axis=(1, 2))
        cause = f"the information has an entry beyond {_MAX_INFORMATION:g}"
        self.refuse(lines, largest > _MAX_INFORMATION, cause)
        for row in np.flatnonzero(largest == 0).tolist():
            self.skip("skipped {} whose information is all zero", lines[row])
        return largest > 0

    def add_vertices(
        self, lines: Lines, frames: Sequence[str], poses: Floats, oriented: bool = True
    ) -> None:
        stated, size = (self.vertices, 7) if oriented else (self.points, 3)
        for line, frame, pose in zip(
            lines, frames, self.checked(lines, poses)[:, :size], strict=True
        ):
            if stated.setdefault(frame, pose) is not pose:
                self.note("skipped {} with a vertex that was already given", line)

    def add_edges(
        self,
        lines: Lines,
        sources: Sequence[str],
        targets: Sequence[str],
        poses: Floats,
        information: Floats | None,
        *,
        trusted: Sequence[bool | None] | None = None,
        stamps: Sequence[Stamp] | None = None,
        planar: bool = False,
        position_only: Flags | bool = False,
        offset: Floats | float = 0.0,
    ) -> None:
        """Edges in the Synchronizer's conventions. With no information they get default noise.

        The rotation of a position-only edge says only which axes its information is on.
        """
        poses = self.checked(lines, poses)
        if information is None:
            information, usable = np.zeros((len(poses), 6, 6)), np.ones(len(poses), bool)
        else:
            usable = self.informative(lines, information)
        for row in np.flatnonzero(usable).tolist():
            if sources[row] == targets[row]:
                usable[row] = False
                self.skip("skipped {} with an edge from a frame to itself", lines[row])
            elif sources[row] in self.points:
                usable[row] = False
                self.skip("skipped {} with an edge from a point, which has no axes", lines[row])
        rows, blank = np.flatnonzero(usable).tolist(), [None] * len(poses)
        given: tuple[Sequence[Any], ...] = (
            lines,
            sources,
            targets,
            stamps or blank,
            trusted or blank,
        )
        for column, values in zip(self._columns.values(), given, strict=True):
            column.extend([values[row] for row in rows])
        bare = np.broadcast_to(position_only, len(poses))[usable]
        self._offsets.append(np.broadcast_to(offset, (len(poses), 3))[usable] * bare[:, None])
        poses, information = poses[usable], information[usable]
        information[bare, :3, :3] = notation.on_outer_axes(information[bare], poses[bare])
        poses[bare, 3:] = se3.IDENTITY[3:]
        self._poses.append(poses)
        self._information.append(information)
        self._position_only.append(bare)
        self._spatial |= not planar

    def join(self, lines: Lines, sources: Sequence[str], targets: Sequence[str]) -> None:
        """Tie pairs of frames that are one and the same. Call it after `add_edges`."""
        poses = np.tile(se3.IDENTITY, (len(lines), 1))
        information = np.tile(self._stiffness(), (len(lines), 1, 1))
        trusted = [True] * len(lines)
        self.add_edges(lines, sources, targets, poses, information, trusted=trusted, planar=True)

    def add_prior(self, line: int | None, prior: Prior, planar: bool = False) -> None:
        self._priors.append(replace(prior, origin=(str(self.source.path), line)))
        self._spatial |= not planar

    def fix(self, line: int, frame: str) -> None:
        self._fixed.setdefault(frame, line)

    def build(self) -> PoseGraph:
        fixed = self._hold_fixed()
        order = np.argsort([line or 0 for line in self._columns["lines"]], kind="stable")
        lines, sources, targets, stamps, trusted = (
            [column[row] for row in order.tolist()] for column in self._columns.values()
        )
        poses, path = np.concatenate(self._poses)[order], str(self.source.path)
        named = self.frames.union(sources, targets, self.vertices, (p.frame for p in self._priors))
        return PoseGraph(
            sources=sources,
            targets=targets,
            xyz=poses[:, :3],
            xyzw=poses[:, 3:],
            information=np.concatenate(self._information)[order],
            stamps=stamps,
            trusted=trusted,
            origins=[(path, line) for line in lines],
            frames=names.in_order(named),
            priors=sorted(self._priors, key=lambda prior: prior.origin[1] or 0),
            vertices=self.vertices,
            fixed=fixed,
            ids=self.ids,
            times=self.times,
            planar=not self._spatial,
            warnings=[self._warning(what, lines) for what, lines in self._notes.items()],
            position_only=np.concatenate(self._position_only)[order],
            offset=np.concatenate(self._offsets)[order],
            gravity=self.gravity,
            points=self.points,
            skipped=self._skipped,
        )

    def _hold_fixed(self) -> list[str]:
        stiffness = self._stiffness()
        for frame, line in self._fixed.items():
            if (xyz := self.points.get(frame)) is not None:
                prior = Prior(frame, xyz, None, stiffness[:3, :3], trusted=True)
                self.add_prior(line, prior, planar=not xyz[2])
            elif (pose := self.vertices.get(frame)) is None:
                self.note("skipped {} with FIX of an id that has no vertex", line)
            else:
                prior = Prior(frame, pose[:3], pose[3:], stiffness, trusted=True)
                self.add_prior(line, prior, planar=not pose[2:5].any())
        return [frame for frame in self._fixed if frame in self.vertices or frame in self.points]

    def _stiffness(self) -> Floats:
        stated = self._information + [prior.information for prior in self._priors]
        largest = max(float(block.max(initial=1.0)) for block in stated)
        return min(_RIGID * largest, _MAX_INFORMATION) * np.eye(6)

    def _warning(self, what: str, lines: Lines) -> str:
        one, many = ("line", "lines") if lines[0] else ("entry", "entries")
        count = f"1 {one}" if len(lines) == 1 else f"{len(lines):,} {many}"
        where = f" ({'line' if len(lines) == 1 else 'from line'} {lines[0]})" if lines[0] else ""
        return f"{self.source.path}: {what.replace('{}', count, 1)}{where}"
