"""The one queue that leads to the worker."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

from dq_sync_ros import InputError, Synchronizer
from dq_sync_ros.records import Defaults, Gravity, Keyframe, Note, Origin, Record, Reset, Scan

# Taking no more at once lets TF follow a long burst, and old measurements fuse as it goes.
BATCH = 10_000
_SCAN_BYTES = 2**27


class Question(NamedTuple):
    function: Callable[[Synchronizer], Any]
    answer: Future

    def put_to(self, sync: Synchronizer) -> None:
        try:
            self.answer.set_result(self.function(sync))
        except Exception as error:
            self.answer.set_exception(error)


# These come no faster than robots move, and without one the rest would mean another thing.
_NEVER_REFUSED = Keyframe, Gravity, Origin, Note, Defaults, Reset, Question


class RecordQueue:
    """Records and questions in order. Any thread may add, and one takes."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._items: deque[Record | Question] = deque()
        self._bytes_in = self._bytes_out = 0  # of scans; each is one thread's to change

    def __len__(self) -> int:
        return len(self._items)

    @property
    def batches(self) -> int:
        return 1 + len(self) // BATCH

    def put(self, item: Record | Question, held_elsewhere: int = 0) -> None:
        if len(self._items) + held_elsewhere >= self._capacity and not isinstance(
            item, _NEVER_REFUSED
        ):
            raise InputError(f"{self._capacity} edges are waiting for the solver", "queue full")
        if isinstance(item, Scan):
            if self._bytes_in - self._bytes_out > _SCAN_BYTES:
                raise InputError(f"{_SCAN_BYTES >> 20} MiB of scans are waiting", "queue full")
            self._bytes_in += item.points.nbytes
        self._items.append(item)

    def put_first(self, records: Sequence[Record]) -> None:
        """For the thread that takes. They must not be scans."""
        self._items.extendleft(reversed(records))

    def take_batch(self) -> tuple[list[Record], Question | None]:
        """The records up to the next question, and that."""
        records: list[Record] = []
        for _ in range(min(len(self), BATCH)):
            item = self._items.popleft()
            if isinstance(item, Question):
                return records, item
            if isinstance(item, Scan):
                self._bytes_out += item.points.nbytes
            records.append(item)
        return records, None

    def records(self) -> list[Record]:
        return [item for item in list(self._items) if not isinstance(item, Question)]
