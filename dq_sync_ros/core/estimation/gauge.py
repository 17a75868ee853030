"""What the measurements leave open, and where it is held.

- A root is at the identity. With gravity it is at the origin with no yaw, and free to tilt.
- A point's rotation means nothing. It turns with its neighbours, and is shown as the identity.
- Where position priors hardly fix a rotation, it is loose: it stays as the cold start chose it.
"""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Floats, Ints, Table
from dq_sync_ros.core.graph.frames import WORLD
from dq_sync_ros.core.graph.measurements import Measurements

STIFF = 1e12  # the information of what is held
UP = np.array([0.0, 0.0, 1.0])
_PLANAR_AXES = [0, 1, 5]
SATISFIED = 14.0  # the chi2 that about one true position or gravity in a thousand exceeds
ASKEW = 0.35  # radians between two ups that no slope under flat odometry explains


class Loose(NamedTuple):
    frame: int  # the oldest of those that turn together
    tilt: Floats  # (k, 3) horizontal axes, on that frame's own axes
    heading: bool
    pivot: Floats = np.zeros(3)  # the centre of its positions, in that frame
    patience: int = 0  # further positions, after which it gets another look


class Holds(NamedTuple):
    """What to add to the diagonal blocks of J' W J, so that no step goes where nothing leads."""

    frames: Ints
    axes: Floats  # (m, 6, 6) projections of a frame's step
    loose: Flags  # the rotation is unknown, rather than a matter of convention

    def blocks(self, dof: int, loose: float = STIFF) -> Floats:
        """The (m, dof, dof) blocks, with the information `loose` for a loose rotation."""
        blocks = np.where(self.loose, loose, STIFF)[:, None, None] * self.axes
        return blocks if dof == 6 else blocks[:, _PLANAR_AXES][:, :, _PLANAR_AXES]


NO_HOLDS = Holds(np.empty(0, int), np.empty((0, 6, 6)), np.empty(0, bool))


class Gauge(Table):
    """One row a frame."""

    COLUMNS: ClassVar[dict[str, tuple[Any, tuple[int, ...]]]] = {
        "oriented": (bool, ()),  # some measurement depends on the frame's rotation
        "level": (bool, ()),  # of a root: its component has gravity
        "tie": (bool, ()),  # a place by which two components were merged
        "piece": (np.intc, ()),  # see `loose`; zero where it has not been needed yet
    }
    oriented: Flags
    level: Flags
    tie: Flags
    piece: Ints

    def __init__(self, measurements: Measurements) -> None:
        super().__init__()
        self._measurements = measurements
        self.size, self.oriented[WORLD] = 1, True
        self.loose: list[Loose] = []
        self.assumed: list[Loose] = []  # nothing is held, but only untrusted gravity fixes the tilt
        self.levelled = False  # gravity has turned a component, or did not fit, since the last look
        self.flat = False  # the cold start placed positions as if in the plane
        self.waiting_roots = 0  # the sum of those of the waiting rows' ends, at the last look
        self.askew = False  # the cold start left gravity out

    def both_level(self, older: int, younger: int) -> bool:
        """Whether two roots' components have the same up."""
        return bool(self.level[younger] and (self.level[older] or older == WORLD))

    def excerpt(self, measurements: Measurements, frames: Ints, free: Flags) -> Gauge:
        """The gauge of a window. Its roots are held, so none of them is level."""
        part = Gauge(measurements)
        part.reserve(len(frames))
        part.size, part.oriented[: len(frames)] = len(frames), self.oriented[frames]
        for each in self.loose:
            inside = np.flatnonzero((frames == each.frame) & free)
            part.loose += [each._replace(frame=int(at)) for at in inside]
        return part

    def turned(self, rows: Ints) -> Ints:
        """The frames on whose rotations some rows depend."""
        measurements = self._measurements
        turns = ~measurements.position_only[rows] | measurements.offset[rows].any(axis=1)
        return np.concatenate([measurements.source[rows], measurements.target[rows[turns]]])

    def orient(self, rows: Ints) -> None:
        self.oriented[self.turned(rows)] = True

    def admit(self, gravity: Ints, chi2: Floats, root: Ints) -> bool:
        """Note new rows of gravity. False if they call for `turn_level`."""
        frames = self._measurements.target[gravity]
        self.oriented[frames], roots = True, root[frames]
        fits = self.level[roots] & (chi2 < SATISFIED)
        self.levelled |= not fits.all()
        self.level[roots] = True
        return bool((fits | (roots == WORLD) | (chi2 == 0)).all())

    def turn_level(self, rows: Ints, poses: Floats, root: Ints) -> None:
        """Turn each component outside the map as the gravity among `rows` has it, in place."""
        measurements = self._measurements
        gravity = rows[measurements.gravity[rows]]
        frames = measurements.target[gravity]
        weights = measurements.information[gravity, 3, 3] * measurements.gain[gravity]
        ups = weights[:, None] * se3.rotate(poses[frames, 3:], measurements.up(gravity))
        roots, of_root = np.unique(root[frames], return_inverse=True)
        self.oriented[frames] = self.level[roots] = self.levelled = True
        means = np.stack([np.bincount(of_root, axis, len(roots)) for axis in ups.T], axis=1)
        _move(poses, root, roots[roots != WORLD], se3.upright(means[roots != WORLD]))
        self.restore(poses, root)

    def restore(self, poses: Floats, root: Ints) -> None:
        """Move each component so that its root is where it belongs, in place."""
        roots = np.flatnonzero(root == np.arange(len(root)))
        roots = roots[(poses[roots] != se3.IDENTITY).any(axis=1)]
        if len(roots):
            homes = np.where(self.level[roots, None], _without_yaw(poses[roots]), se3.IDENTITY)
            astray = np.abs(homes - poses[roots]).max(axis=1) > 1e-15
            roots, homes = roots[astray], homes[astray]
            _move(poses, root, roots, se3.compose(homes, se3.invert(poses[roots])))
            poses[roots] = homes

    def tilting(self, root: Ints, dof: int) -> Flags:
        """The roots that a refinement must set free."""
        return (
            self.level[: len(root)] & (root == np.arange(len(root))) & (root != WORLD) & (dof == 6)
        )

    def holds(self, poses: Floats, points: Flags, tilting: Flags) -> Holds:
        unturned, roots = np.flatnonzero(points), np.flatnonzero(tilting)
        frames = np.concatenate([unturned, roots, [each.frame for each in self.loose]]).astype(int)
        axes, fixed = np.zeros((len(frames), 6, 6)), len(unturned) + len(roots)
        if len(frames):
            ups = se3.rotate(se3.conjugate_quaternion(poses[frames, 3:]), UP)
            axes[:, 3:, 3:] = ups[:, :, None] * ups[:, None, :]
            axes[: len(unturned), 3:, 3:] = axes[len(unturned) : fixed, :3, :3] = np.eye(3)
            for block, each in zip(axes[fixed:, 3:, 3:], self.loose, strict=True):
                block[:] = each.heading * block + each.tilt.T @ each.tilt
        return Holds(frames, axes, np.arange(len(frames)) >= fixed)


def _move(poses: Floats, root: Ints, roots: Ints, motions: Floats) -> None:
    """Apply one motion to the component of each of the sorted `roots`."""
    if len(roots):
        members = np.flatnonzero(np.isin(root, roots))
        poses[members] = se3.compose(motions[np.searchsorted(roots, root[members])], poses[members])


def _without_yaw(poses: Floats) -> Floats:
    """Rotations with the same up, and x over the map's x axis. A vertical x gets the least turn."""
    least = se3.upright(se3.rotate(se3.conjugate_quaternion(poses[:, 3:]), UP))
    x, y, _ = se3.rotate(least[:, 3:], (1.0, 0.0, 0.0)).T
    half = np.where(np.hypot(x, y) > 1e-2, np.arctan2(y, x), 0.0) / 2
    back = np.zeros_like(poses)
    back[:, 5], back[:, 6] = -np.sin(half), np.cos(half)
    return se3.compose(back, least)
