"""Applies records to the Synchronizer, and tells which of them changed it."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from dq_sync_ros import Synchronizer
from dq_sync_ros.fleet.clock import Clock
from dq_sync_ros.fleet.problems import Problems
from dq_sync_ros.records import Record, Reset, apply_edges, is_bulk, runs

_WARY_SECONDS = 600.0


class Applier:
    def __init__(
        self, settings: dict[str, Any], problems: Problems, clock: Clock, recording: bool
    ) -> None:
        self.sync = Synchronizer(**settings)
        """A reset replaces it."""
        self.resets = 0
        self._settings = dict(settings)
        self._problems, self._clock, self._recording = problems, clock, recording
        self._wary_until = 0.0

    def configure(self, settings: dict[str, Any]) -> None:
        self.sync.configure(**settings)
        self._settings.update(settings)

    def apply(self, records: list[Record]) -> list[Record]:
        """Returns those that may have changed something. What is refused is reported."""
        return [record for run in runs(records) for record in self._apply_run(run)]

    def _apply_run(self, run: list[Any]) -> list[Record]:
        if is_bulk(run) and self._clock.steady() >= self._wary_until:
            # Many times faster. If it fails, going one by one finds and reports the culprit.
            with suppress(Exception):
                added = apply_edges(run, self.sync)
                # It does not tell which were new. Were all recorded whenever a front end sends
                # its whole graph again, the file would grow with the square of the graph.
                if self._recording and 0 < added < len(run) / 2:
                    self._wary_until = self._clock.steady() + _WARY_SECONDS
                return run if added else []
        return [record for record in run if self._apply_one(record)]

    def _apply_one(self, record: Record) -> bool:
        try:
            if not isinstance(record, Reset):
                return record.apply(self.sync)
            self.sync = Synchronizer(**self._settings)
            self.resets += 1
            return True
        except Exception as error:
            self._problems.catch("input", "Adding to the graph", error)
        return False
