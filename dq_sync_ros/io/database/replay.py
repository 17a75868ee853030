"""From a recording to a Synchronizer."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from dq_sync_ros import Synchronizer
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.errors import FileError, InputError
from dq_sync_ros.io.database import schema
from dq_sync_ros.io.database.recording import Numbered, Recording
from dq_sync_ros.records import Defaults, Edge, Prior, Removal, Sink, apply_edges, is_bulk, runs

Attempt = Callable[[Callable[[], object]], None]

_BATCH = 10_000
_CROWDED = 4  # edges for each pair of frames in a batch


def load(recording: Recording, sync: Synchronizer, sink: Sink) -> None:
    """Apply every record, and solve nothing."""
    for batch in _batches(recording.records()):
        _apply(recording, batch, sync, sink)


def restore(recording: Recording, sync: Synchronizer, sink: Sink, attempt: Attempt) -> None:
    """Apply every record, and solve to where the node was. `attempt` runs each solver call.

    Where measurements contradict each other, the node's verdict may rest on which came first, and
    a cold solve of them all could choose otherwise. So that solve gets only what the node had
    accepted. The rest comes afterwards, and has to beat the map to change it.
    """
    own, rejected = Defaults.of(sync.settings), _Rejected(recording, sync.settings.planar)
    stages = (
        (rejected.without(recording.records(until=recording.last_judged)), sync.solve),
        (rejected.held_back(), sync.refine),
        (recording.records(after=recording.last_judged), sync.refine),
    )
    for records, solve in stages:
        for batch in _batches(records):
            _apply(recording, batch, sync, sink)
            pairs = [record[:2] for _, record in batch if isinstance(record, Edge)]
            if len(batch) == _BATCH and len(pairs) > _CROWDED * len(set(pairs)):
                attempt(sync.update)  # fuses a rig's old measurements, so that memory stays flat
        attempt(solve)
    own.apply(sync)


def _batches(records: Iterator[Numbered]) -> Iterator[list[Numbered]]:
    return iter(lambda: list(islice(records, _BATCH)), [])


def _apply(recording: Recording, batch: list[Numbered], sync: Synchronizer, sink: Sink) -> None:
    records, start = [record for _, record in batch], 0
    for run in runs(records):
        numbered, start = batch[start : start + len(run)], start + len(run)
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
                if not (isinstance(record, Removal) and error.reason == "unknown frame"):
                    raise schema.damaged(recording.path, f"record {number}: {error}") from None
    sink(records)


class _Mention(NamedTuple):
    """Stands in for a measurement: the order in which frames are named decides the origin."""

    frames: Sequence[str | None]

    def apply(self, sync: Synchronizer) -> None:
        for frame in self.frames:
            if frame is not None:
                sync.add_frame(frame)


class _Rejected:
    """Takes the measurements that the node had not accepted out of a stream of records."""

    def __init__(self, recording: Recording, planar: bool) -> None:
        self._planar = planar
        self._turns = defaultdict[tuple, list](list)
        for source, target, stamp, pose in recording.rejections():
            self._turns[_key(source, target, stamp, pose)].append(pose[3:])
        self._ends = {key[:2] for key in self._turns}
        self._held = defaultdict[frozenset, list](list)
        self._defaults: list[Numbered] = []

    def without(self, records: Iterable[Numbered]) -> Iterator[Numbered]:
        for number, record in records:
            if isinstance(record, Defaults):
                self._defaults.append((number, record))
            elif isinstance(record, Removal):
                held = self._held.get(frozenset(record[:2]), [])
                held[:] = [pair for pair in held if record.stamp not in (None, pair[1].stamp)]
            elif isinstance(record, Edge | Prior):
                ends = record[:2] if isinstance(record, Edge) else (None, record.frame)
                if ends in self._ends and self._is_listed(ends, record):
                    self._held[frozenset(ends)].append((number, record))
                    yield number, _Mention(ends)  # type: ignore[misc]
                    continue
            yield number, record

    def held_back(self) -> Iterator[Numbered]:
        """What `without` has taken out, each under the default noise of its time."""
        held = (pair for pairs in self._held.values() for pair in pairs)
        yield from sorted([*self._defaults, *held], key=itemgetter(0))

    def _is_listed(self, ends: tuple, record: Edge | Prior) -> bool:
        pose = record.pose if isinstance(record, Edge) else (*record.xyz, *(record.xyzw or ()))
        turns = self._turns.get(_key(ends[0], ends[1], record.stamp, pose))
        if not turns or record.stamp is not None or len(pose) < 7:
            return bool(turns)
        with np.errstate(all="ignore"):  # a damaged pose is refused when it is applied
            given = np.array(pose, float)
            turn = (se3.flatten(given) if self._planar else given)[3:]
            return bool(np.abs(np.dot(turns, turn)).max() > (1 - 1e-12) * np.linalg.norm(turn))


def _key(source: str | None, target: str, stamp: float | None, pose: Sequence[float]) -> tuple:
    """A measurement with no stamp is known by its value, of which the solver keeps x and y."""
    return source, target, tuple(pose[:2]) if stamp is None else stamp
