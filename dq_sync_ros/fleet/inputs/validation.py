"""The checks that every incoming name, pose and covariance passes."""

from __future__ import annotations

import math

import numpy as np

from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.core.graph.checks import MAX_NOISE_ENTRY
from dq_sync_ros.errors import InputError
from dq_sync_ros.fleet.config import Config
from dq_sync_ros.fleet.problems import Problems
from dq_sync_ros.fleet.transforms import check_name, check_pose, unjoined_prefix
from dq_sync_ros.records import Pose


class Validator:
    """Mends and counts what is untidy, and raises InputError for what is wrong."""

    def __init__(self, config: Config, problems: Problems) -> None:
        self._map_frame, self._unjoined = config.map_frame, unjoined_prefix(config.map_frame)
        self._config, self._problems = config, problems

    def parent(self, name: str) -> str:
        """A frame's name, which may be the map's."""
        if name.startswith("/"):
            name = name.lstrip("/")
            self._problems.mend("leading slash")
        check_name(name)
        if name.startswith(self._unjoined):
            raise InputError(f"names that begin {self._unjoined} are the node's own", "TF loop")
        return name

    def frame(self, name: str) -> str:
        """The name of a frame that is to be placed in the map."""
        name = self.parent(name)
        if name == self._map_frame:
            raise InputError(f"{name} is the root of the tree, and can have no parent", "TF loop")
        return name

    def pose(self, pose: Pose) -> Pose:
        pose, mended = check_pose(pose)
        if mended:
            self._problems.mend("nearly unit quaternion")
        return pose

    def covariance(self, stated: Floats | None) -> Floats | None:
        """A 6x6 or 3x3 covariance, or None if it is all zeros. The core mends the rest."""
        # This runs for every message, and on so few numbers Python is faster than NumPy.
        if stated is None or not (norm := math.hypot(*(entries := stated.ravel().tolist()))):
            return None
        if not (norm <= MAX_NOISE_ENTRY or (largest := np.abs(stated).max()) <= MAX_NOISE_ENTRY):
            reason = "absurd magnitude" if np.isfinite(largest) else "not finite"
            raise InputError(f"the covariance holds {largest:g}", reason)
        covariance = stated.astype(np.float64)
        if min(entries[:: len(stated) + 1]) <= 0:
            # Axes left blank can only be told before the matrix is turned onto others.
            self._problems.mend("singular or indefinite covariance")
            blank = np.flatnonzero(covariance.diagonal() <= 0)
            deviations = np.repeat([self._config.noise_translation, self._config.noise_rotation], 3)
            covariance[blank] = covariance[:, blank] = 0
            covariance[blank, blank] = deviations[blank] ** 2
        return covariance
