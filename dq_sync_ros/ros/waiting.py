"""Edges and scans that name a robot's frame at a time that its odometry has yet to reach."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from dq_sync_ros.errors import InputError
from dq_sync_ros.records import Record
from dq_sync_ros.ros.fleet import NotYet
from dq_sync_ros.ros.parameters import Config
from dq_sync_ros.ros.problems import Problems

# Retrying takes at most this share of the time, however many are waiting.
_RETRY_SHARE = 0.1


class _Item(NamedTuple):
    what: str
    make: Callable[[], Record | None]
    since: float


class WaitingRoom:
    """Makes each record as soon as it can be made, or refuses it after a bounded wait."""

    def __init__(
        self, capacity: int, config: Config, problems: Problems, put: Callable[[Record], None]
    ) -> None:
        self._capacity, self._config, self._problems, self._put = capacity, config, problems, put
        self._items: deque[_Item] = deque()
        self._next_retry = 0.0

    def __len__(self) -> int:
        return len(self._items)

    def clear(self) -> None:
        self._items.clear()

    def admit(self, what: str, make: Callable[[], Record | None]) -> None:
        self._try(_Item(what, make, time.monotonic()))

    def retry(self) -> None:
        start = time.monotonic()
        if self._items and start >= self._next_retry:
            for _ in range(len(self._items)):
                self._try(self._items.popleft())
            self._next_retry = start + (time.monotonic() - start) / _RETRY_SHARE

    def _try(self, item: _Item) -> None:
        try:
            try:
                if (record := item.make()) is not None:
                    self._put(record)
            except NotYet as missing:
                self._keep(item, missing)
        except InputError as error:
            self._problems.refuse(item.what, error)

    def _keep(self, item: _Item, missing: NotYet) -> None:
        wait = self._config.odometry_wait
        if time.monotonic() - item.since >= wait:
            raise InputError(f"waited {wait:g} s for {missing}", "no odometry or transform")
        if len(self._items) >= self._capacity:
            raise InputError(f"it lacks {missing}, and {len(self)} others wait", "too many waiting")
        self._items.append(item)
