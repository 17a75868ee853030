"""The time, which the fleet is given and never reads for itself."""

from __future__ import annotations

from typing import Protocol

SECOND = 1_000_000_000


class Clock(Protocol):
    def steady(self) -> float:
        """Seconds that never go back, for waits and ages."""

    def stamp(self) -> int:
        """ROS time in nanoseconds, which may stand still or jump."""


class ManualClock:
    """A clock that moves when it is told to, for a bag or a test."""

    def __init__(self, stamp: int = 0) -> None:
        self._stamp, self._passed = stamp, 0

    def steady(self) -> float:
        return self._passed / SECOND

    def stamp(self) -> int:
        return self._stamp

    def set(self, stamp: int) -> None:
        """Go to a stamp. Steady time passes too, unless that is a jump back."""
        self._passed += max(stamp - self._stamp, 0)
        self._stamp = stamp

    def advance(self, seconds: float) -> None:
        self.set(self._stamp + round(seconds * SECOND))
