"""From a recording to a Synchronizer."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

from dq_sync_ros import Synchronizer
from dq_sync_ros.errors import FileError, InputError
from dq_sync_ros.io.database import schema
from dq_sync_ros.io.database.recording import Numbered, Recording
from dq_sync_ros.records import (
    ASIDES,
    Defaults,
    Edge,
    Gravity,
    Keyframe,
    Prior,
    Removal,
    Ruling,
    Scan,
    Sink,
    apply_edges,
    is_bulk,
    runs,
)

Attempt = Callable[[Callable[[], object]], None]

_BATCH = 10_000
_BATCH_BYTES = 2**25  # of scans
_NAMES_NOTHING = "unknown frame", "unknown edge"
_CROWDED = 4  # edges for each pair of frames in a batch


def load(recording: Recording, sync: Synchronizer, sink: Sink) -> None:
    """Apply every record, and solve nothing."""
    recording.verify()
    for batch in _batches(recording.records()):
        _apply(recording, batch, sync, sink)


def restore(recording: Recording, sync: Synchronizer, sink: Sink, attempt: Attempt) -> None:
    """Apply every record, so that `refine` ends where the node was. `attempt` runs each solve.

    Where measurements contradict each other, the node's verdict may rest on which came first, and
    a cold solve of them all could choose otherwise. So the graph starts from the node's last
    verdicts and poses. What came later has to beat that map to change it.
    """

    def apply(records: Iterator[Numbered]) -> None:
        for batch in _batches(records):
            _apply(recording, batch, sync, sink)
            pairs = [record[:2] for _, record in batch if isinstance(record, Edge)]
            if len(batch) == _BATCH and len(pairs) > _CROWDED * len(set(pairs)):
                attempt(sync.update)  # fuses a rig's old measurements, so that memory stays flat

    recording.verify()
    own, checkpoint = Defaults.of(sync.settings), recording.checkpoint()
    if checkpoint:
        apply(recording.records(until=checkpoint.last_id))
        attempt(partial(checkpoint.warm_start, sync))
    apply(recording.records(after=checkpoint.last_id if checkpoint else 0))
    own.apply(sync)


def _batches(records: Iterator[Numbered]) -> Iterator[list[Numbered]]:
    batch, size = [], 0
    for numbered in records:
        batch.append(numbered)
        size += numbered[1].points.nbytes if isinstance(numbered[1], Scan) else 0
        if len(batch) == _BATCH or size > _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    yield batch


def _edges_together(batch: list[Numbered]) -> Iterator[Numbered]:
    """The same graph, with its frames in the same order, and long runs of edges to add at once."""
    named, later = set[str](), []
    for numbered in batch:
        record = numbered[1]
        if isinstance(record, Edge):
            named.update(record[:2])
            yield numbered
        elif isinstance(record, Prior | Gravity) and record.frame in named:
            later.append(numbered)
        elif not (record.name in named if isinstance(record, Keyframe) else type(record) in ASIDES):
            yield from (*later, numbered)
            later.clear()
    yield from later


def _apply(recording: Recording, batch: list[Numbered], sync: Synchronizer, sink: Sink) -> None:
    ordered, start = list(_edges_together(batch)), 0
    for run in runs(record for _, record in ordered):
        numbered, start = ordered[start : start + len(run)], start + len(run)
        if is_bulk(run):
            with suppress(InputError):  # one by one, the culprit has an id
                apply_edges(run, sync)
                continue
        for number, record in numbered:
            try:
                record.apply(sync)  # type: ignore[union-attr]
            except InputError as error:
                if error.reason.startswith("too many"):
                    raise FileError(
                        f"{recording.path}: the graph is over a limit: {error}"
                    ) from None
                if not (isinstance(record, Removal | Ruling) and error.reason in _NAMES_NOTHING):
                    raise schema.damaged(recording.path, f"record {number}: {error}") from None
    sink([record for _, record in batch])
