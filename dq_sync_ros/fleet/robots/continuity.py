"""Whether odometry goes on, or has been reset."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.fleet.clock import SECOND
from dq_sync_ros.fleet.config import Config
from dq_sync_ros.fleet.robots.history import separation, within
from dq_sync_ros.records import Keyframe, Pose

ORIGIN = tuple(se3.IDENTITY.tolist())
SAME = 0.05
"""Two poses this close, in metres and radians, are the same place."""

_EXACT = 0.001
# How many times its recent pace a robot may plausibly move.
_HEADROOM = 3.0
_PACE_DECAY = 0.99
_WALKING = 1.0  # m/s, which a robot that stood may have reached since
_LONG_ABSENCE = 600.0  # s
_DETOUR = 10.0


class Pace:
    """The largest recent steps of a robot, to tell motion from a jump."""

    def __init__(self) -> None:
        self.distance = self.angle = self.speed = self.turn_rate = 0.0

    def follow(self, distance: float, angle: float, seconds: float) -> None:
        self.distance = max(distance, self.distance * _PACE_DECAY)
        self.angle = max(angle, self.angle * _PACE_DECAY)
        if seconds > 0:
            self.speed = max(distance / seconds, self.speed * _PACE_DECAY)
            self.turn_rate = max(angle / seconds, self.turn_rate * _PACE_DECAY)

    def is_jump(self, last: Pose, pose: Pose, seconds: float, max_jump: float) -> bool:
        distance, angle = separation(last, pose)
        reach = _HEADROOM * max(self.distance, self.speed * seconds)
        # After a reset, the first message may already be a step or two from the origin.
        if not within(pose, ORIGIN, SAME + 2 * self.distance, SAME + 2 * self.angle):
            return distance > reach + max_jump
        # A robot that drove there during a gap would not have hit the origin exactly.
        driving = 0.0 if within(pose, ORIGIN, _EXACT, _EXACT) else seconds
        return (
            distance > _HEADROOM * self.distance + self.speed * driving + 4 * SAME
            or angle > _HEADROOM * self.angle + self.turn_rate * driving + math.pi / 4
        )


def driven_since(
    keyframes: Sequence[Keyframe], stamp: int, pose: Pose, config: Config
) -> float | None:
    """How far a robot may have gone since the last of these keyframes, while nobody listened.

    None if its odometry is more likely to have restarted: if the pose is out of reach, or if it is
    nearer to the origin than to the course that the robot was on.
    """
    last = keyframes[-1]
    seconds, (distance, angle) = max(stamp - last.stamp, 0) / SECOND, separation(last.pose, pose)
    if within(pose, ORIGIN, _EXACT, _EXACT):
        return 0.0 if within(last.pose, ORIGIN, SAME, SAME) else None
    if within(last.pose, pose, config.keyframes_distance, config.keyframes_angle):
        return 0.0
    twist = np.zeros(6)
    if len(keyframes) > 1 and (took := last.stamp - keyframes[-2].stamp) > 0:
        twist = se3.log(se3.between(keyframes[-2].pose, last.pose)) * SECOND / took
    speed = math.hypot(*twist[:3])
    reach = _HEADROOM * max(speed, _WALKING) * seconds + config.keyframes_distance
    if distance > reach + config.odometry_max_jump:
        return None
    from_origin = sum(separation(ORIGIN, pose))
    if seconds > _LONG_ABSENCE:  # Time enough to go anywhere, so it has to be about where it was.
        goes_on = _HEADROOM * (distance + angle) <= from_origin
    else:
        course = se3.compose(last.pose, se3.exp(np.linspace(0, seconds * twist, 200)))
        goes_on = min(sum(separation(on, pose)) for on in course.tolist()) <= from_origin + SAME
    return min(speed * seconds, _DETOUR * distance) if goes_on else None
