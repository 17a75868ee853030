"""Between WGS 84 coordinates and a local east-north-up frame."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from dq_sync_ros.core.arrays import Floats

_RADIUS = 6_378_137.0
_FLATTENING = 1 / 298.257223563
_ECCENTRICITY_SQUARED = _FLATTENING * (2 - _FLATTENING)

Geodetic = Sequence[float]
"""Latitude and longitude in degrees, and metres above the ellipsoid."""


def to_enu(place: Geodetic, origin: Geodetic) -> Floats:
    return _axes(origin) @ (_earth_centred(place) - _earth_centred(origin))


def from_enu(xyz: Floats, origin: Geodetic) -> tuple[float, float, float]:
    x, y, z = (_earth_centred(origin) + xyz @ _axes(origin)).tolist()
    from_axis = math.hypot(x, y)
    latitude = math.atan2(z, from_axis)
    for _ in range(6):  # Each round gains more than two digits.
        sine = math.sin(latitude)
        latitude = math.atan2(z + _ECCENTRICITY_SQUARED * _normal(sine) * sine, from_axis)
    sine = math.sin(latitude)
    altitude = from_axis * math.cos(latitude) + z * sine - _RADIUS**2 / _normal(sine)
    return math.degrees(latitude), math.degrees(math.atan2(y, x)), altitude


def turned(covariance: Floats, start: Geodetic, end: Geodetic) -> Floats:
    """A covariance on the east, north and up of one place, on those of another."""
    turn = _axes(end) @ _axes(start).T
    return turn @ covariance @ turn.T


def _normal(sine: float) -> float:
    """The radius of curvature from east to west, at the latitude with this sine."""
    return _RADIUS / math.sqrt(1 - _ECCENTRICITY_SQUARED * sine * sine)


def _earth_centred(place: Geodetic) -> Floats:
    up = _axes(place)[2]
    normal = _normal(up[2])
    return up * (place[2] + normal * np.array([1, 1, 1 - _ECCENTRICITY_SQUARED]))


def _axes(place: Geodetic) -> Floats:
    """East, north and up, as rows."""
    latitude, longitude = math.radians(place[0]), math.radians(place[1])
    sine, cosine = math.sin(latitude), math.cos(latitude)
    x, y = math.cos(longitude), math.sin(longitude)
    return np.array([[-y, x, 0.0], [-sine * x, -sine * y, cosine], [cosine * x, cosine * y, sine]])
