"""A topic that is drawn only for those who listen."""

from __future__ import annotations

import time
from typing import Any

from rclpy.publisher import Publisher

# RViz forgets what it was sent on Reset and on a change of fixed frame, and does not subscribe
# again. So a picture is repeated: this often at most, and within this budget if it is large.
_REPEAT_SECONDS, _LONGEST_SECONDS = 2.0, 30.0
_BYTES_A_SECOND = 300_000


class View:
    """A publisher that knows whether its subscribers have the current version."""

    def __init__(self, publisher: Publisher) -> None:
        self.publisher = publisher
        self._subscribers = 0
        self._version: object = None
        self._stale_at = 0.0

    def is_watched(self) -> bool:
        return self.publisher.get_subscription_count() > 0

    def is_due(self, version: object) -> bool:
        """Whether to draw anew. The caller is trusted to do so."""
        before, self._subscribers = self._subscribers, self.publisher.get_subscription_count()
        due = self._subscribers > 0 and (self._subscribers > before or version != self._version)
        if due:
            self._version = version
        return due

    def is_stale(self) -> bool:
        """Whether to send the same again."""
        return self._subscribers > 0 and time.monotonic() >= self._stale_at

    def publish(self, message: Any, size: int) -> None:
        self.publisher.publish(message)
        rest = min(max(size / _BYTES_A_SECOND, _REPEAT_SECONDS), _LONGEST_SECONDS)
        self._stale_at = time.monotonic() + rest
