"""Poses that are quick to write down."""

import numpy as np

from dq_sync_ros.core.algebra import se3


def planar(x=0.0, y=0.0, yaw=0.0):
    return np.array([x, y, 0, 0, 0, np.sin(yaw / 2), np.cos(yaw / 2)])


def distance(a, b):
    """The larger of the metres and the radians between two poses."""
    twist = se3.log(se3.between(a, b))
    return max(np.linalg.norm(twist[:3]), np.linalg.norm(twist[3:]))


def arc(seconds, turn=0.3):
    """Where a robot is after driving at 1 m/s."""
    return se3.exp(np.multiply.outer(seconds, [1, 0, 0, 0, 0, turn]))


ARC = arc(np.arange(41) / 10)
