"""Where ROS's conventions meet the Synchronizer's: names, poses and covariance axes."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.core.graph.checks import MAX_DISTANCE
from dq_sync_ros.core.graph.frames import tidy
from dq_sync_ros.errors import InputError
from dq_sync_ros.records import Pose

UNUSED_VARIANCE = 9999.0
"""Drivers mark an axis that they do not measure by this variance, or a larger one."""

_QUATERNION_ROUNDING = 1e-5


class Transform(NamedTuple):
    """A TransformStamped, or the pose of an Odometry. The stamp is in nanoseconds."""

    stamp: int
    parent: str
    child: str
    pose: Pose
    covariance: Floats | None = None


def unjoined_prefix(map_frame: str) -> str:
    """How the root frames of components that are not in the map begin."""
    return f"{map_frame}/unjoined/"


def root_frame(map_frame: str, first_frame: str, in_map: bool) -> str:
    """The frame that a component's poses are given in."""
    return map_frame if in_map else unjoined_prefix(map_frame) + first_frame


def keyframe_name(robot: str, number: int) -> str:
    return f"{robot}/{number}" if robot else str(number)


def check_name(name: str) -> None:
    tidy(name)  # Refuses empty and overlong names.
    if not name.isprintable() or "\ufffd" in name:
        raise InputError(f"the frame name {name!r} is not printable text", "unprintable name")


def check_pose(pose: Pose) -> tuple[Pose, bool]:
    """The pose with a unit quaternion, and whether that took more than rounding."""
    x, y, z, qx, qy, qz, qw = pose
    norm = math.hypot(qx, qy, qz, qw)
    limit = MAX_DISTANCE
    if not (abs(x) <= limit and abs(y) <= limit and abs(z) <= limit and norm < math.inf):
        if not all(map(math.isfinite, pose)):
            raise InputError("the pose holds NaN or infinity", "not finite")
        raise InputError(f"the pose is beyond {limit:g} m", "absurd magnitude")
    if abs(norm - 1) < 1e-12:
        return pose, False
    if not 0.5 <= norm <= 2:
        reason = "zero quaternion" if norm < _QUATERNION_ROUNDING else "not a unit quaternion"
        raise InputError(f"the quaternion has length {norm:.3g}, not 1", reason)
    unit = (x, y, z, qx / norm, qy / norm, qz / norm, qw / norm)
    return unit, abs(norm - 1) > _QUATERNION_ROUNDING


def pose_of_transform(message: Any) -> Pose:
    """Of a geometry_msgs/Transform."""
    return _pose(message.translation, message.rotation)


def pose_of_pose(message: Any) -> Pose:
    """Of a geometry_msgs/Pose."""
    return _pose(message.position, message.orientation)


def _pose(xyz: Any, xyzw: Any) -> Pose:
    return xyz.x, xyz.y, xyz.z, xyzw.x, xyzw.y, xyzw.z, xyzw.w


def _axes(pose: Pose | Floats) -> Floats:
    """The rotation of a pose, once for translations and once for turns."""
    x, y, z, w = pose[3:]
    axes = np.zeros((6, 6))
    # Written out, since this runs for every message and array calls would take ten times longer.
    axes[:3, :3] = axes[3:, 3:] = (
        (1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w)),
        (2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w)),
        (2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y)),
    )
    return axes


def to_own_axes(covariance: Floats, pose: Pose | Floats) -> Floats:
    """A pose's covariance on its parent's fixed axes (REP 103), on the pose's own."""
    axes = _axes(pose)
    return axes.T @ covariance @ axes


def to_fixed_axes(covariance: Floats, pose: Pose | Floats) -> Floats:
    """The inverse of `to_own_axes`."""
    axes = _axes(pose)
    return axes @ covariance @ axes.T


def carry(covariance: Floats, pose: Pose | Floats) -> Floats:
    """The covariance of a frame, as that of the parent that it is rigidly fixed in at `pose`."""
    adjoint = se3.adjoint(pose)
    return adjoint @ covariance @ adjoint.T
