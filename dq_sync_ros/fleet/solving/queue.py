"""The one queue that leads to the worker."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

from dq_sync_ros import InputError, Synchronizer
from dq_sync_ros.records import Defaults, Keyframe, Record, Reset

# Taking no more at once lets TF follow a long burst, and old measurements fuse as it goes.
BATCH = 10_000


class Question(NamedTuple):
    function: Callable[[Synchronizer], Any]
    answer: Future

    def put_to(self, sync: Synchronizer) -> None:
        try:
            self.answer.set_result(self.function(sync))
        except Exception as error:
            self.answer.set_exception(error)


class RecordQueue:
    """Records and questions in order. Any thread may add, and one takes."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._items: deque[Record | Question] = deque()

    def __len__(self) -> int:
        return len(self._items)

    @property
    def batches(self) -> int:
        return 1 + len(self) // BATCH

    def put(self, item: Record | Question, held_elsewhere: int = 0) -> None:
        # Keyframes come no faster than robots move, and a missing one would break their chain.
        full = len(self._items) + held_elsewhere >= self._capacity
        if full and not isinstance(item, Keyframe | Defaults | Reset | Question):
            raise InputError(f"{self._capacity} edges are waiting for the solver", "queue full")
        self._items.append(item)

    def take_batch(self) -> tuple[list[Record], Question | None]:
        """The records up to the next question, and that."""
        records: list[Record] = []
        for _ in range(min(len(self), BATCH)):
            item = self._items.popleft()
            if isinstance(item, Question):
                return records, item
            records.append(item)
        return records, None

    def records(self) -> list[Record]:
        return [item for item in list(self._items) if not isinstance(item, Question)]
