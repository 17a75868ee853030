"""From the arguments of one call to a checked batch. Nothing here changes the graph."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.graph import checks
from dq_sync_ros.core.graph.checks import Stamp
from dq_sync_ros.core.graph.frames import WORLD, Frames
from dq_sync_ros.core.graph.measurements import Batch
from dq_sync_ros.core.settings import Settings
from dq_sync_ros.errors import InputError

Name = str | int

_ROUNDING = 1e-9  # radians of tilt that leave a flat graph flat
_DEFINITE = 1e-11  # the share by which a turned matrix's diagonal grows, to outweigh rounding


class Intake:
    def __init__(self, frames: Frames, settings: Settings) -> None:
        self._frames, self._settings = frames, settings
        self.fresh: dict[str, int] = {}  # the frames that the call names first
        self.mended: Counter[str] = Counter()
        self._unturned: Flags | None = None  # rows whose 6-by-6 noise measures no rotation

    def ends(self, names: list[Name]) -> tuple[Ints, Ints]:
        """The sources and targets of names that come by turns, the order in which they count."""
        try:
            ends = self._look_up(names)
        except InputError as error:
            raise InputError(str(error), error.reason, (error.row or 0) // 2) from None
        checks.distinct(ends[::2], ends[1::2])
        return ends[::2], ends[1::2]

    def from_map(self, frame: Name) -> tuple[Ints, Ints]:
        return np.array([WORLD]), self._look_up([frame])

    def edges(
        self,
        source: Ints,
        target: Ints,
        xyz: ArrayLike,
        xyzw: ArrayLike | None,
        information: ArrayLike | None,
        covariance: ArrayLike | None,
        offset: ArrayLike | None,
        stamps: Iterable[Stamp] | None,
        trusted: ArrayLike | None,
    ) -> Batch:
        count = len(source)
        if xyzw is not None and offset is not None:
            raise InputError("an offset goes with a position alone", "bad shape")
        odometry = checks.is_odometry(trusted) and xyzw is not None and WORLD not in source
        poses = self._poses(xyz, xyzw, count)
        weights, self._unturned = checks.information(
            information, covariance, count, 3 if xyzw is None else 6, self._settings, self.mended
        )
        return Batch(
            source,
            target,
            poses,
            _padded(weights) if xyzw is None else weights,
            information is not None or covariance is not None,
            checks.stamps(stamps, count),
            0 if odometry else checks.trust(trusted, count),
            xyzw is None,
            0.0 if offset is None else self._offsets(offset, count),
            odometry=odometry,
        )

    def gravity(
        self, frame: Name, up: ArrayLike, sigma: float, stamp: Stamp, trusted: bool
    ) -> Batch:
        ends, direction = self.from_map(frame), checks.direction(up, "up")
        flat = self._settings.planar or (np.hypot(*direction[:2]) < _ROUNDING < direction[2])
        information = np.eye(6)
        information[3, 3] = information[4, 4] = checks.sigma(sigma) ** -2
        return Batch(
            *ends,
            se3.IDENTITY if flat else se3.upright(direction),
            information,
            True,
            checks.stamps([stamp], 1),
            checks.trust(trusted, 1),
            gravity=True,
        )

    def without_unmeasured_rotations(self, batch: Batch) -> Batch:
        """The batch, with position-only rows for those whose noise gives the rotation no weight.

        Odometry keeps its rotation, which a trajectory needs to hold together. The batch's frames
        must exist by now.
        """
        if self._unturned is None:
            return batch
        robot, number = (
            column[batch.source] - column[batch.target]
            for column in (self._frames.robot, self._frames.number)
        )
        unturned = self._unturned & ((robot != 0) | (np.abs(number) != 1))
        poses = batch.pose.copy()
        information = np.broadcast_to(batch.information, (len(poses), 6, 6)).copy()
        axes = se3.rotation_matrix(poses[unturned, 3:])
        turned = axes @ information[unturned, :3, :3] @ axes.transpose(0, 2, 1)
        turned *= 1 + _DEFINITE * np.eye(3)
        information[unturned] = _padded((turned + turned.transpose(0, 2, 1)) / 2)
        poses[unturned, 3:] = se3.IDENTITY[3:]
        return batch._replace(pose=poses, information=information, position_only=unturned)

    def _look_up(self, names: list[Name]) -> Ints:
        frames, untidy = self._frames.look_up(names, self.fresh)
        if untidy:
            self.mended["leading slash"] += untidy
        return frames

    def _poses(self, xyz: ArrayLike, xyzw: ArrayLike | None, count: int) -> Floats:
        xyzw = np.tile(se3.IDENTITY[3:], (count, 1)) if xyzw is None else xyzw
        poses = checks.poses(xyz, xyzw, count, self.mended)
        return se3.flatten(poses) if self._settings.planar else poses

    def _offsets(self, offset: ArrayLike, count: int) -> Floats:
        """One for all rows, or one for each."""
        try:
            return self._poses(offset, None, 1)[:, :3]
        except InputError:
            try:
                return self._poses(offset, None, count)[:, :3]
            except InputError as error:
                raise InputError(f"in the offset, {error}", error.reason, error.row) from None


def _padded(information: Floats) -> Floats:
    """(m, 6, 6) from (m, 3, 3). The rest meets a residual of zero, and keeps it definite."""
    padded = np.tile(np.eye(6), (len(information), 1, 1))
    padded[:, :3, :3] = information
    return padded
