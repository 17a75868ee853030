"""How long solving takes, and so when there is time to refine."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from dq_sync_ros.fleet.clock import Clock

_LEAST_QUIET_SECONDS = 0.05
_RESTS = 18


class Schedule:
    def __init__(self, clock: Clock) -> None:
        self.seconds = {"update": 0.0, "refinement": 0.0}
        """What the last of each took."""
        self._clock = clock
        self._refine_again_at = self._quiet_at = 0.0

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        start = self._clock.steady()
        yield
        self.seconds[stage] = self._clock.steady() - start

    def note_refinement(self) -> None:
        self._refine_again_at = self._clock.steady() + self.seconds["refinement"]

    def until_rested(self) -> float:
        """Even a refinement that is needed gets at most half of the time."""
        return self._refine_again_at - self._clock.steady()

    def note_work(self) -> None:
        """Start the quiet that an optional refinement waits for.

        One that is slow takes a twentieth of the time, unless the quiet outlasts it.
        """
        now, seconds = self._clock.steady(), self.seconds["refinement"]
        turn = self._refine_again_at + _RESTS * seconds - now
        self._quiet_at = now + max(_LEAST_QUIET_SECONDS, min(2 * seconds, turn))

    def until_quiet(self) -> float:
        return self._quiet_at - self._clock.steady()
