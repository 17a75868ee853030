"""Poses that are quick to write down."""

import numpy as np
from scipy.spatial.transform import Rotation

from dq_sync_ros.core.algebra import se3


def planar(x=0.0, y=0.0, yaw=0.0):
    return np.array([x, y, 0, 0, 0, np.sin(yaw / 2), np.cos(yaw / 2)])


def distance(a, b):
    """The larger of the metres and the radians between two poses."""
    twist = se3.log(se3.between(a, b))
    return max(np.linalg.norm(twist[:3]), np.linalg.norm(twist[3:]))


def turned(roll=0.0, pitch=0.0, yaw=0.0, xyz=(0.0, 0.0, 0.0)):
    return np.concatenate([xyz, Rotation.from_euler("xyz", [roll, pitch, yaw]).as_quat()])


def tilt(a, b):
    """The degrees between the z axes of two poses."""
    ups = [se3.rotate(pose[3:], [0, 0, 1]) for pose in (a, b)]
    return np.degrees(np.arccos(np.clip(np.dot(*ups), -1, 1)))


def line(start, stop):
    """Along x in steps of 0.1 m."""
    return [planar(x / 10) for x in range(round(10 * start), round(10 * stop) + 1)]


def arc(seconds, turn=0.3):
    """Where a robot is after driving at 1 m/s."""
    return se3.exp(np.multiply.outer(seconds, [1, 0, 0, 0, 0, turn]))


ARC = arc(np.arange(41) / 10)
