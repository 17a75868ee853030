"""How a robot's clock differs from ours, as its odometry's stamps tell."""

from __future__ import annotations

from dq_sync_ros.fleet.clock import SECOND

_JITTER = SECOND // 10
_PERSISTENCE_SECONDS = 1.0
# Listeners keep 10 s of TF. So what is dated by our clock serves a robot that is less behind.
_CACHED = 8 * SECOND
_LATENCY = SECOND


class ClockOffset:
    """A stamp alone may be late or astray, so the offset follows only what persists."""

    def __init__(self) -> None:
        self.offset = 0
        """Its stamps less our clock, in nanoseconds."""
        self.differs = False
        """Whether the offset is steady, and more than a network explains."""
        self._since: float | None = None
        self._deviating_since: float | None = None

    @property
    def shift(self) -> int:
        """What to add to our clock, for a transform to cover the robot's stamps."""
        return 0 if -_CACHED < self.offset <= _JITTER else self.offset

    def follow(self, offset: int, now: float) -> None:
        if self._since is not None and abs(offset - self.offset) <= _JITTER:
            self._deviating_since = None
            if now - self._since >= _PERSISTENCE_SECONDS:
                self.differs = not -_LATENCY < self.offset <= _JITTER
            return
        if self._deviating_since is None:
            self._deviating_since = now
        gaining = self.shift and offset > self.offset
        if self._since is None or gaining or now - self._deviating_since >= _PERSISTENCE_SECONDS:
            self.offset, self._since, self._deviating_since = offset, now, None

    def describe(self) -> str:
        how = "ahead of" if self.offset > 0 else "behind"
        return f"its clock is {abs(self.offset) / SECOND:.1f} s {how} the node's"
