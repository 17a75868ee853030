"""The public face of the solver."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dq_sync_ros.core import results, settings
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.certificate.verdict import Certificate
from dq_sync_ros.core.graph import checks
from dq_sync_ros.core.graph.checks import Stamp, Trust
from dq_sync_ros.core.graph.frames import WORLD
from dq_sync_ros.core.graph.intake import Intake, Name
from dq_sync_ros.core.graph.measurements import Batch
from dq_sync_ros.core.results import Added, Edges, Gravity, Snapshot, Summary
from dq_sync_ros.core.settings import Settings
from dq_sync_ros.core.solver import Solver, silent
from dq_sync_ros.errors import InputError, SolveError


class Synchronizer:
    """A pose graph that keeps its frames' poses up to date. Use it from one thread at a time.

    The keywords are the fields of `Settings`. Quaternions are `xyzw`. Information and covariance
    are ordered x y z rx ry rz, for an error on the target's axes. Bad input raises `InputError`
    and changes nothing.
    """

    def __init__(self, robust: bool = True, **options: Any) -> None:
        self._solver = Solver(settings.changed(Settings(), {"robust": robust, **options}))
        self._plain = checks.plain_edge()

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
        xyzw: ArrayLike | None,
        information: ArrayLike | None = None,
        stamp: Stamp = None,
        *,
        covariance: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        trusted: Trust = None,
    ) -> bool:
        """Add the pose of `target` in `source`. Returns False if it was there already.

        An edge with the same frames and stamp is replaced. Unless `trusted` says otherwise, edges
        between consecutive keyframes are trusted, and all others may be rejected. With
        `trusted="odometry"` an edge is taken like one between consecutive keyframes, and so follows
        the setting `trust_odometry`. If `xyzw` is None, the edge is the position of the target's
        point `offset`, and the information or covariance is 3 by 3, on the source's axes.
        """
        try:
            solver = self._solver
            edge = source, target, xyz, xyzw, information, covariance, stamp, trusted
            fresh = self._plain.read(solver.frames.index, solver.settings, *edge)
            if fresh is not None and offset is None:
                self._check_room(fresh, 1)
                return solver.add_plain(self._plain, fresh)
            intake = self._intake()
            ends = intake.ends([source, target])
            batch = intake.edges(
                *ends, xyz, xyzw, information, covariance, offset, [stamp], trusted
            )
            return bool(self._store(batch, intake)[0])
        except InputError as error:
            raise InputError(
                f"edge {_brief(source)} -> {_brief(target)}: {error}", error.reason
            ) from None

    def add_edges(
        self,
        sources: Iterable[Name],
        targets: Iterable[Name],
        xyz: ArrayLike,
        xyzw: ArrayLike | None,
        information: ArrayLike | None = None,
        stamps: Iterable[Stamp] | None = None,
        *,
        covariance: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        trusted: ArrayLike | None = None,
    ) -> Added:
        """`add_edge` for arrays, all or nothing. Returns how many edges were new, and which."""
        sources, targets = _listed(sources, "sources"), _listed(targets, "targets")
        if len(sources) != len(targets):
            raise InputError(
                f"there are {len(sources)} sources for {len(targets)} targets", "bad shape"
            )
        names = sources + targets
        names[::2], names[1::2] = sources, targets
        intake = self._intake()
        try:
            ends = intake.ends(names)
            batch = intake.edges(*ends, xyz, xyzw, information, covariance, offset, stamps, trusted)
            return Added(self._store(batch, intake))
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
        intake = self._intake()
        try:
            ends = intake.from_map(frame)
            batch = intake.edges(
                *ends, xyz, xyzw, information, covariance, offset, [stamp], trusted
            )
            return bool(self._store(batch, intake)[0])
        except InputError as error:
            raise InputError(f"prior on {_brief(frame)}: {error}", error.reason) from None

    def add_gravity(
        self,
        frame: Name,
        up: ArrayLike,
        sigma: float,
        stamp: Stamp = None,
        *,
        trusted: bool = False,
    ) -> bool:
        """Add the map's z on a frame's axes, to `sigma` radians. False if it was there already.

        It levels the frame's component, and ties it to no other.
        """
        intake = self._intake()
        try:
            return bool(self._store(intake.gravity(frame, up, sigma, stamp, trusted), intake)[0])
        except InputError as error:
            raise InputError(f"gravity on {_brief(frame)}: {error}", error.reason) from None

    def remove_edge(self, source: Name, target: Name, stamp: Stamp = None) -> int:
        """Remove the edges between two frames, or the one with `stamp`. Returns how many."""
        return self._remove(self._find(self._solver.frames.find(source), target, stamp))

    def remove_prior(self, frame: Name, stamp: Stamp = None) -> int:
        """Remove a frame's priors, or the one with `stamp`. Returns how many."""
        return self._remove(self._find(WORLD, frame, stamp))

    def remove_gravity(self, frame: Name, stamp: Stamp = None) -> int:
        """Remove a frame's gravity measurements, or the one with `stamp`. Returns how many."""
        return self._remove(self._find(WORLD, frame, stamp, gravity=True))

    def overrule(
        self, source: Name | None, target: Name, accept: bool | None, stamp: Stamp = None
    ) -> int:
        """Trust or reject the edges between two frames, or the one with `stamp`. Returns how many.

        An `accept` of None undoes that. A `source` of None stands for the target's priors.
        """
        if not (accept is None or isinstance(accept, bool | np.bool_)):
            raise InputError(f"accept must be True, False or None, not {accept!r}", "bad shape")
        solver = self._solver
        rows = self._find(WORLD if source is None else solver.frames.find(source), target, stamp)
        solver.overrule(rows, 0 if accept is None else 1 if accept else -1)
        return int(solver.measurements.count[rows].sum())

    def update(self) -> None:
        """The quick answer: judge what is new, and run DQGPM from the present poses."""
        if not self._solver.up_to_date:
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

    def certify(
        self, xyz: ArrayLike | None = None, xyzw: ArrayLike | None = None, *, improve: bool = False
    ) -> Certificate:
        """Whether the poses lie at the global minimum of SE-Sync's cost over what is accepted.

        `xyz` and `xyzw` are other poses to check, in the order of `snapshot().frames`. No pose
        changes, unless `improve` is set and the check meets poses of lower chi2.
        """
        if xyz is None and xyzw is None:
            return self._run(self._solver.certify, None, improve)
        if xyz is None or xyzw is None:
            raise InputError("give both xyz and xyzw, or neither", "bad shape")
        if improve:
            raise InputError("improve goes with the Synchronizer's own poses", "bad shape")
        poses = checks.poses(xyz, xyzw, len(self._solver.frames.index), Counter())
        return self._run(self._solver.certify, np.vstack([se3.IDENTITY, poses]), False)

    def __contains__(self, frame: Name) -> bool:
        return str(frame).lstrip("/") in self._solver.frames.index

    def pose(self, frame: Name) -> tuple[Floats, Floats]:
        """`xyz` and `xyzw` in the map or, for a frame not joined to it, in its component's root."""
        estimate, at = self._solver.estimate, self._solver.frames.find(frame)
        pose = estimate.poses[at].copy()
        return pose[:3], pose[3:] if estimate.gauge.oriented[at] else se3.IDENTITY[3:].copy()

    def covariance(self, frame: Name) -> Floats:
        """The 6-by-6 marginal covariance of `pose(frame)`, on the frame's own axes."""
        solver, at = self._solver, self._solver.frames.find(frame)
        covariance = self._run(solver.covariance, at)
        if solver.estimate.gauge.oriented[at]:
            return covariance
        axes = np.kron(np.diag([1.0, 0.0]), se3.rotation_matrix(solver.estimate.poses[at, 3:]))
        return axes @ covariance @ axes.T

    def snapshot(self) -> Snapshot:
        return results.snapshot(self._solver)

    def edges(self) -> Edges:
        return results.edges(self._solver)

    def gravity(self) -> Gravity:
        return results.gravity(self._solver)

    def summary(self) -> Summary:
        return results.summary(self._solver)

    def __deepcopy__(self, memo: dict[int, Any]) -> Synchronizer:
        return self._copy()

    def __getstate__(self) -> Solver:
        return self._solver.copy()  # which has no factors

    def __setstate__(self, solver: Solver) -> None:
        self._solver, self._plain = solver, checks.plain_edge()

    def _copy(self) -> Synchronizer:
        """An independent twin, which may go to another thread."""
        return copy.copy(self)

    def _update_deferring(self) -> None:
        """`update`, but what would take a cold start or a review waits for `refine`."""
        self._run(self._solver.update, True)

    def _warm_start(
        self, accepted: Flags, poses: Floats | None = None, accepted_gravity: Flags | None = None
    ) -> None:
        """Take verdicts on `edges()` and `gravity()`, and a snapshot's (n, 7) poses, unchecked.

        Without poses, the accepted rows are solved from cold.
        """
        measurements = self._solver.measurements
        rows = measurements.alive()
        gravity, verdicts = measurements.gravity[rows], np.ones(len(rows), bool)
        verdicts[~gravity] = accepted
        verdicts[gravity] = True if accepted_gravity is None else accepted_gravity
        known = None if poses is None else np.vstack([se3.IDENTITY, poses])
        self._run(self._solver.warm_start, verdicts, known)

    def _intake(self) -> Intake:
        return Intake(self._solver.frames, self.settings)

    def _check_room(self, fresh: dict[str, int], edges: int) -> None:
        solver, limits = self._solver, self.settings
        if fresh and len(solver.frames.index) + len(fresh) > limits.max_frames:
            raise InputError(f"max_frames allows {limits.max_frames} frames", "too many frames")
        stored = solver.measurements.size - solver.measurements.removed
        if edges and stored + edges > limits.max_edges:
            raise InputError(f"max_edges allows {limits.max_edges} edges", "too many edges")

    def _store(self, batch: Batch, intake: Intake) -> Flags:
        """The only place where a measurement changes anything; all checks come before."""
        solver = self._solver
        self._check_room(intake.fresh, len(batch.source))
        solver.add_frames(intake.fresh)
        rows, new = solver.measurements.add(intake.without_unmeasured_rotations(batch))
        solver.added(rows)
        if intake.mended:
            solver.mended.update(intake.mended)
        return new

    def _find(self, source: int, target: Name, stamp: Stamp, gravity: bool = False) -> Ints:
        solver, checked = self._solver, checks.stamps([stamp], 1)[0]
        return solver.measurements.find(source, solver.frames.find(target), checked, gravity)

    def _remove(self, rows: Ints) -> int:
        measurements = self._solver.measurements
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
