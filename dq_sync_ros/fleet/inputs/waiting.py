"""Edges and scans that name a robot's frame at a time that its odometry has yet to reach."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from dq_sync_ros.errors import InputError
from dq_sync_ros.fleet.clock import Clock
from dq_sync_ros.fleet.config import Config
from dq_sync_ros.fleet.problems import Problems
from dq_sync_ros.fleet.robots.roster import NotYet
from dq_sync_ros.records import Record

# The pause after a retry for each that waits, beyond a few: some ten times what its retry costs.
_REST_SECONDS = 2e-4
_FEW = 10


class _Item(NamedTuple):
    what: str
    make: Callable[[], Record | None]
    since: float


class WaitingRoom:
    """Makes each record as soon as it can be made, or refuses it after a bounded wait."""

    def __init__(
        self,
        capacity: int,
        config: Config,
        problems: Problems,
        clock: Clock,
        put: Callable[[Record], None],
    ) -> None:
        self._capacity, self._config, self._problems, self._put = capacity, config, problems, put
        self._clock = clock
        self._items: deque[_Item] = deque()
        self._next_retry = 0.0

    def __len__(self) -> int:
        return len(self._items)

    def clear(self) -> None:
        self._items.clear()

    def admit(self, what: str, make: Callable[[], Record | None]) -> None:
        self._try(_Item(what, make, self._clock.steady()))

    def retry(self) -> None:
        if self._items and self._clock.steady() >= self._next_retry:
            self._try_all()
            self._next_retry = self._clock.steady() + _REST_SECONDS * max(len(self) - _FEW, 0)

    def flush(self) -> None:
        """Try each for the last time."""
        self._try_all(last=True)

    def _try_all(self, last: bool = False) -> None:
        for _ in range(len(self._items)):
            self._try(self._items.popleft(), last)

    def _try(self, item: _Item, last: bool = False) -> None:
        try:
            try:
                if (record := item.make()) is not None:
                    self._put(record)
            except NotYet as missing:
                if last:
                    text = f"the input ended without {missing}"
                    raise InputError(text, "no odometry or transform") from None
                self._keep(item, missing)
        except InputError as error:
            self._problems.refuse(item.what, error)

    def _keep(self, item: _Item, missing: NotYet) -> None:
        wait = self._config.odometry_wait
        if self._clock.steady() - item.since >= wait:
            raise InputError(f"waited {wait:g} s for {missing}", "no odometry or transform")
        if len(self._items) >= self._capacity:
            raise InputError(f"it lacks {missing}, and {len(self)} others wait", "too many waiting")
        self._items.append(item)
