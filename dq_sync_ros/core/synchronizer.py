"""The public face of the solver."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dq_sync_ros.core import results, settings
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.core.graph import checks
from dq_sync_ros.core.graph.checks import Stamp
from dq_sync_ros.core.graph.frames import WORLD
from dq_sync_ros.core.graph.measurements import Batch
from dq_sync_ros.core.results import Edges, Snapshot, Summary
from dq_sync_ros.core.settings import Settings
from dq_sync_ros.core.solver import Solver, silent
from dq_sync_ros.errors import InputError, SolveError

Name = str | int


class Synchronizer:
    """A pose graph that keeps its frames' poses up to date. Use it from one thread at a time.

    The keywords are the fields of `Settings`. Quaternions are `xyzw`. Information and covariance
    are ordered x y z rx ry rz, for an error on the target's axes. Bad input raises `InputError`
    and changes nothing.
    """

    def __init__(self, robust: bool = True, **options: Any) -> None:
        self._solver = Solver(settings.changed(Settings(), {"robust": robust, **options}))

    @property
    def settings(self) -> Settings:
        return self._solver.settings

    def configure(self, **changes: Any) -> None:
        """Change any setting but `planar`. The next `update` acts on it."""
        new = settings.changed(self.settings, changes)
        if new.planar != self.settings.planar:
            raise InputError("planar can only be set on a new Synchronizer", "bad setting")
        self._solver.configure(new)

    def add_frame(self, name: Name) -> None:
        """Name a frame that has no edge yet."""
        fresh: dict[str, int] = {}
        self._solver.frames.look_up([name], fresh)
        self._check_room(fresh, 0)
        self._solver.add_frames(fresh)

    def add_edge(
        self,
        source: Name,
        target: Name,
        xyz: ArrayLike,
        xyzw: ArrayLike,
        information: ArrayLike | None = None,
        stamp: Stamp = None,
        *,
        covariance: ArrayLike | None = None,
        trusted: bool | None = None,
    ) -> bool:
        """Add the pose of `target` in `source`. Returns False if it was there already.

        An edge with the same frames and stamp is replaced. Unless `trusted` says otherwise, edges
        between consecutive keyframes are trusted, and all others may be rejected.
        """
        try:
            names = [source, target]
            return self._add_edges(names, xyz, xyzw, information, covariance, [stamp], trusted) > 0
        except InputError as error:
            raise InputError(
                f"edge {_brief(source)} -> {_brief(target)}: {error}", error.reason
            ) from None

    def add_edges(
        self,
        sources: Iterable[Name],
        targets: Iterable[Name],
        xyz: ArrayLike,
        xyzw: ArrayLike,
        information: ArrayLike | None = None,
        stamps: Iterable[Stamp] | None = None,
        *,
        covariance: ArrayLike | None = None,
        trusted: ArrayLike | None = None,
    ) -> int:
        """`add_edge` for arrays, all or nothing. Returns how many edges were new."""
        sources, targets = _listed(sources, "sources"), _listed(targets, "targets")
        if len(sources) != len(targets):
            raise InputError(
                f"there are {len(sources)} sources for {len(targets)} targets", "bad shape"
            )
        names = sources + targets
        names[::2], names[1::2] = sources, targets
        try:
            return self._add_edges(names, xyz, xyzw, information, covariance, stamps, trusted)
        except InputError as error:
            if (row := error.row) is None or row >= len(sources):
                raise
            edge = f"edge {row}, {_brief(sources[row])} -> {_brief(targets[row])}"
            raise InputError(f"{edge}: {error}", error.reason, row) from None

    def add_prior(
        self,
        frame: Name,
        xyz: ArrayLike,
        xyzw: ArrayLike | None = None,
        information: ArrayLike | None = None,
        stamp: Stamp = None,
        *,
        covariance: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        trusted: bool = False,
    ) -> bool:
        """Add a frame's pose in the map. Returns False if it was there already.

        Without `xyzw` it is the position of the frame's point `offset`, such as a GPS antenna,
        and the information or covariance is 3 by 3, on the map's axes.
        """
        fresh: dict[str, int] = {}
        mended: Counter[str] = Counter()
        try:
            target, untidy = self._solver.frames.look_up([frame], fresh)
            if xyzw is not None and offset is not None:
                raise InputError("an offset goes with a position alone", "bad shape")
            size, rotation = (3, se3.IDENTITY[3:]) if xyzw is None else (6, xyzw)
            weights = np.eye(6)
            weights[:size, :size] = checks.information(
                information, covariance, 1, size, self.settings, mended
            )
            point = (
                np.zeros(3) if offset is None else self._poses(offset, rotation, 1, mended)[0, :3]
            )
            batch = Batch(
                np.array([WORLD]),
                target,
                self._poses(xyz, rotation, 1, mended),
                weights,
                information is not None or covariance is not None,
                checks.stamps([stamp], 1),
                trust=checks.trust(trusted, 1),
                offset=point if xyzw is None else None,
            )
            return self._store(batch, fresh, mended, untidy) > 0
        except InputError as error:
            raise InputError(f"prior on {_brief(frame)}: {error}", error.reason) from None

    def remove_edge(self, source: Name, target: Name, stamp: Stamp = None) -> int:
        """Remove the edges between two frames, or the one with `stamp`. Returns how many."""
        return self._remove(self._solver.frames.find(source), target, stamp)

    def remove_prior(self, frame: Name, stamp: Stamp = None) -> int:
        """Remove a frame's priors, or the one with `stamp`. Returns how many."""
        return self._remove(WORLD, frame, stamp)

    def update(self) -> None:
        """The quick answer: judge what is new, and run DQGPM from the present poses."""
        self._run(self._solver.update)

    @property
    def needs_refinement(self) -> bool:
        """Whether chi2 may be `refine_tolerance` above the optimum, or a verdict is in doubt."""
        return self._solver.needs_refinement

    def refine(self) -> None:
        """Go from the present poses to the full-covariance optimum, and revise the verdicts."""
        self._run(self._solver.refine)

    def solve(self, progress: Callable[[str], None] | None = None) -> None:
        """Solve from the measurements alone. `progress` is told of each stage."""
        self._run(self._solver.solve, progress or silent)

    def __contains__(self, frame: Name) -> bool:
        return str(frame).lstrip("/") in self._solver.frames.index

    def pose(self, frame: Name) -> tuple[Floats, Floats]:
        """`xyz` and `xyzw` in the map or, for a frame not joined to it, in its component's root."""
        pose = self._solver.estimate.poses[self._solver.frames.find(frame)].copy()
        return pose[:3], pose[3:]

    def covariance(self, frame: Name) -> Floats:
        """The 6-by-6 marginal covariance of `pose(frame)`, on the frame's own axes."""
        solver = self._solver
        return self._run(solver.judge.covariance, solver.estimate, solver.frames.find(frame))

    def snapshot(self) -> Snapshot:
        return results.snapshot(self._solver)

    def edges(self) -> Edges:
        return results.edges(self._solver)

    def summary(self) -> Summary:
        return results.summary(self._solver)

    def _add_edges(
        self,
        names: list[Name],  # source and target by turns, the order in which frames are named
        xyz: ArrayLike,
        xyzw: ArrayLike,
        information: ArrayLike | None,
        covariance: ArrayLike | None,
        stamps: Iterable[Stamp] | None,
        trusted: ArrayLike | None,
    ) -> int:
        count = len(names) // 2
        fresh: dict[str, int] = {}
        mended: Counter[str] = Counter()
        try:
            ends, untidy = self._solver.frames.look_up(names, fresh)
        except InputError as error:
            raise InputError(str(error), error.reason, (error.row or 0) // 2) from None
        source, target = ends[::2], ends[1::2]
        checks.distinct(source, target)
        batch = Batch(
            source,
            target,
            self._poses(xyz, xyzw, count, mended),
            checks.information(information, covariance, count, 6, self.settings, mended),
            information is not None or covariance is not None,
            checks.stamps(stamps, count),
            trust=checks.trust(trusted, count),
        )
        return self._store(batch, fresh, mended, untidy)

    def _poses(self, xyz: ArrayLike, xyzw: ArrayLike, count: int, mended: Counter[str]) -> Floats:
        poses = checks.poses(xyz, xyzw, count, mended)
        return se3.flatten(poses) if self.settings.planar else poses

    def _check_room(self, fresh: dict[str, int], edges: int) -> None:
        solver, limits = self._solver, self.settings
        if fresh and len(solver.frames.index) + len(fresh) > limits.max_frames:
            raise InputError(f"max_frames allows {limits.max_frames} frames", "too many frames")
        stored = solver.measurements.size - solver.measurements.removed
        if edges and stored + edges > limits.max_edges:
            raise InputError(f"max_edges allows {limits.max_edges} edges", "too many edges")

    def _store(self, batch: Batch, fresh: dict[str, int], mended: Counter[str], untidy: int) -> int:
        """The only place where a measurement changes anything; all checks come before."""
        solver = self._solver
        self._check_room(fresh, len(batch.source))
        solver.add_frames(fresh)
        rows = solver.measurements.add(batch)
        solver.added(rows)
        if untidy:
            mended["leading slash"] += untidy
        if mended:
            solver.mended.update(mended)
        return len(rows)

    def _remove(self, source: int, target: Name, stamp: Stamp) -> int:
        measurements = self._solver.measurements
        rows = measurements.find(
            source, self._solver.frames.find(target), *checks.stamps([stamp], 1)
        )
        count = int(measurements.count[rows].sum())
        measurements.remove(rows)
        return count

    def _run(self, work: Callable[..., Any], *arguments: Any) -> Any:
        try:
            with np.errstate(all="ignore"):  # results are checked before they are kept
                return work(*arguments)
        except (MemoryError, np.linalg.LinAlgError) as error:
            raise SolveError(f"the solve failed ({error}); the last good poses stand") from error


def _brief(name: object) -> str:
    text = repr(str(name))
    return text if len(text) < 60 else text[:56] + "...'"


def _listed(names: Iterable[Name], what: str) -> list[Name]:
    if isinstance(names, str | bytes) or not isinstance(names, Iterable):
        raise InputError(f"{what} must be a sequence of names, not {_brief(names)}", "bad shape")
    return names.tolist() if isinstance(names, np.ndarray) and names.ndim else list(names)
