"""Applies records to the Synchronizer, and tells which of them changed it."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from dq_sync_ros import Synchronizer
from dq_sync_ros.fleet.problems import Problems
from dq_sync_ros.records import Record, Reset, apply_edges, is_bulk, runs


class Applier:
    def __init__(self, settings: dict[str, Any], problems: Problems) -> None:
        self.sync = Synchronizer(**settings)
        """A reset replaces it, and so does a copy that has been refined."""
        self.resets = 0
        self._settings, self._problems = dict(settings), problems

    def configure(self, settings: dict[str, Any]) -> None:
        self.sync.configure(**settings)
        self._settings.update(settings)

    def apply(self, records: list[Record]) -> list[Record]:
        """Returns those that changed something. What is refused is reported."""
        return [record for run in runs(records) for record in self._apply_run(run)]

    def _apply_run(self, run: list[Any]) -> list[Record]:
        if is_bulk(run):
            # Many times faster. If it fails, going one by one finds and reports the culprit.
            with suppress(Exception):
                return [*apply_edges(run, self.sync)]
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
