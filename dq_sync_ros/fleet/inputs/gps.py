"""Satellite fixes, as positions in an east-north-up map."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.errors import FileError, InputError
from dq_sync_ros.fleet import geodesy
from dq_sync_ros.fleet.clock import SECOND
from dq_sync_ros.fleet.config import Config
from dq_sync_ros.fleet.inputs import ties
from dq_sync_ros.fleet.inputs.validation import Validator
from dq_sync_ros.fleet.inputs.waiting import WaitingRoom
from dq_sync_ros.fleet.problems import Problems
from dq_sync_ros.fleet.robots.robot import Robot
from dq_sync_ros.fleet.robots.roster import Place, Roster
from dq_sync_ros.fleet.wire import Fix
from dq_sync_ros.records import Handover, Note, Origin, Record

_NO_FIX = -1
# Of a fix that states no covariance, by its status: plain, with satellite and with ground aid.
_SHARES_OF_NOISE = (1.0, 0.5, 0.1)
_VERTICAL = 2.0  # Satellites are all overhead, so an altitude is this much worse.
# Fixes closer than this many deviations would bend a path to their wander, up or sideways.
_SPACING = 1.5
# Altitudes count as independent this many deviations apart, where they tilt a path by 0.1 rad.
_BASELINE = 10.0
_HIGHEST = 1e5
_REVIEW = 5 * SECOND
_ALTITUDE_KNOWN = "the GPS origin has an altitude"


class _Kept(NamedTuple):
    """A robot's last fix in the graph."""

    keyframe: str
    identity: int
    stamp: int
    xyz: Floats
    sigma: float
    in_odom: Sequence[float]


class GpsInput:
    """A receiver's error wanders slowly, so many fixes at one spot are little better than one.

    A keyframe has one at most, and the next is taken when the robot has moved beyond its error.
    """

    def __init__(
        self,
        config: Config,
        problems: Problems,
        roster: Roster,
        waiting: WaitingRoom,
        put: Callable[[Record], None],
    ) -> None:
        self._config, self._problems, self._roster = config, problems, roster
        self._waiting, self._put = waiting, put
        self._valid = Validator(config, problems)
        self.reset()

    def reset(self) -> None:
        self.origin: Origin | None = None
        self.has_altitude = len(self._config.gps_origin) == 3
        self._recorded = False
        self._kept: dict[str, _Kept] = {}
        if self._config.gps_origin:
            self.origin = Origin(*(*self._config.gps_origin, 0.0)[:3])

    def take_over(self, handover: Handover) -> None:
        if stored := handover.origin:
            given = self._config.gps_origin
            if not np.allclose(given, stored[: len(given)], rtol=0, atol=1e-9):
                raise FileError(
                    f"{self._config.database} was recorded with gps.origin {list(stored)}; "
                    "set that or none, or name another database"
                )
            self.origin, self._recorded = stored, True
            self.has_altitude = handover.notes.get(_ALTITUDE_KNOWN, True)
            self._log_origin()

    def add(self, name: str, fix: Fix) -> None:
        """Take a fix of the robot of that name. Raises InputError for one that is wrong."""
        robot, (latitude, longitude, altitude) = self._roster[name], fix.place
        if fix.status < _NO_FIX:
            self._problems.warn_once(
                f"The fixes on {robot.gps_topic} do not set their status, and are ignored."
            )
        # Receivers send zeros or NaN before their first fix, and not all of them say so.
        if fix.status <= _NO_FIX or math.isnan(latitude + longitude) or latitude == longitude == 0:
            self._problems.ignore("no fix")
            return
        if abs(latitude) > 90 or abs(longitude) > 360 or abs(altitude) > _HIGHEST:
            raise InputError(f"{list(fix.place)} is no place on Earth", "absurd magnitude")
        fix = fix._replace(covariance=self._covariance(fix))
        self._waiting.admit(f"a fix on {robot.gps_topic}", partial(self._prior, robot, fix))

    def _covariance(self, fix: Fix) -> Floats:
        share = _SHARES_OF_NOISE[min(fix.status, len(_SHARES_OF_NOISE) - 1)]
        stated = fix.covariance
        variances = stated.diagonal()
        if (known := (variances > 0) & np.isfinite(variances)).all():
            self._valid.covariance(stated)
            return stated
        default = (share * self._config.gps_noise) ** 2
        east, north = variances[:2] if known[:2].all() else (default, default)
        return np.diag([east, north, _VERTICAL**2 * max(east, north)])

    def _prior(self, robot: Robot, fix: Fix) -> Record | None:
        if robot.track.has_just_missed(fix.stamp):
            return None
        place = self._roster.place_antenna(robot, fix.frame.lstrip("/"), fix.stamp)
        origin = self._origin_for(fix, place)
        missing = math.isnan(fix.place[2])
        where = (*fix.place[:2], origin.altitude + place.in_odom[2]) if missing else fix.place
        xyz, last = geodesy.to_enu(where, origin), self._kept.get(robot.name)
        identity = self._admit(robot, place, fix, xyz)
        if identity is None:
            return None
        covariance = geodesy.turned(_with_shared_altitude(fix, place, last), where, origin)
        position = (*xyz[:2].tolist(), math.nan if missing else float(xyz[2]))
        return ties.position(place, position, covariance, identity)

    def _origin_for(self, fix: Fix, place: Place) -> Origin:
        origin = self.origin or Origin(fix.place[0], fix.place[1], 0.0)
        if not (self.has_altitude or math.isnan(fix.place[2])):
            # If fixes have come without one, the robot stays at the height that it has by now.
            height = place.in_odom[2] if self._recorded else 0.0
            origin = origin._replace(altitude=fix.place[2] - height)
            self.has_altitude, self._recorded = True, False
        self.origin = origin
        if not self._recorded:
            self._put(origin)
            self._put(Note(_ALTITUDE_KNOWN, self.has_altitude))
            self._recorded = True
            self._log_origin()
        return origin

    def _log_origin(self) -> None:
        assert self.origin
        shown = list(self.origin if self.has_altitude else self.origin[:2])
        self._problems.log.info(f"The map is east-north-up, with gps.origin {shown}.")

    def _admit(self, robot: Robot, place: Place, fix: Fix, xyz: Floats) -> int | None:
        """The stamp that identifies a fix in the graph, or None if it would add nothing."""
        assert robot.track.now
        sigma = math.sqrt(max(fix.covariance.diagonal()[:2]))
        stamp = fix.stamp or robot.track.now.stamp
        new = _Kept(place.frame, stamp, stamp, xyz, sigma, place.in_odom)
        if last := self._kept.get(robot.name):
            if not self._is_news(new, last):
                return None
            if new.keyframe == last.keyframe:
                new = new._replace(identity=last.identity)
        self._kept[robot.name] = new
        return new.identity

    def _is_news(self, new: _Kept, last: _Kept) -> bool:
        if new.sigma < last.sigma / 2:
            return True
        if new.keyframe != last.keyframe:
            return math.dist(new.in_odom, last.in_odom) >= _SPACING * min(new.sigma, last.sigma)
        # A standing robot may have kept a reflection, or have been carried.
        slack = 3 * math.hypot(new.sigma, last.sigma) + 2 * self._config.keyframes_distance
        elsewhere = math.dist(new.xyz[:2], last.xyz[:2]) > slack
        return elsewhere and new.sigma <= 2 * last.sigma and new.stamp > last.stamp + _REVIEW


def _with_shared_altitude(fix: Fix, place: Place, last: _Kept | None) -> Floats:
    """Its covariance, where the fixes along a baseline together tell the altitude once.

    Else the wander of a plain receiver's altitude would pass for hills, and pitch the robot.
    """
    if last is None or last.keyframe == place.frame:
        return fix.covariance
    moved = max(math.dist(place.in_odom, last.in_odom), _SPACING * last.sigma)
    widening = np.array([1, 1, max(_BASELINE * math.sqrt(fix.covariance[2, 2]) / moved, 1) ** 0.5])
    return fix.covariance * np.outer(widening, widening)
