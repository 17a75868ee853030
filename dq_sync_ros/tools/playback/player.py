"""Drives the fleet from a bag, by the bag's clock and with no threads."""

from __future__ import annotations

import logging
import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dq_sync_ros import InputError, Synchronizer
from dq_sync_ros.fleet import parameters, topics
from dq_sync_ros.fleet.clock import SECOND, ManualClock
from dq_sync_ros.fleet.fleet import Fleet
from dq_sync_ros.io.bag import Bag
from dq_sync_ros.io.bag.decoding import Decoder
from dq_sync_ros.tools.playback.inputs import Inputs, odometry_in
from dq_sync_ros.tools.playback.startup import Startup

Progress = Callable[[str, float | None], None]

_LOG = logging.getLogger(__name__)
_CLOCK = "/clock"
_TICK_SECONDS, _STEP_SECONDS = 0.1, 1.0  # of the bag's time
_GROWTH = 0.005  # a large map is updated when so much of it is new, or a long bag is quadratic
_DEEPEST_QUEUE = 10_000
_MOST_WARNINGS = 20


@dataclass(frozen=True)
class Playback:
    sync: Synchronizer
    times: dict[str, float]
    cloud: np.ndarray
    report: dict[str, Any]


class _BagClock(ManualClock):
    """The time of arrival or, for stamps, the simulation's time if that was recorded."""

    simulated: int | None = None

    def stamp(self) -> int:
        return super().stamp() if self.simulated is None else self.simulated


class _Log:
    """The fleet's log as the command's warnings. The summary counts what they leave out."""

    def __init__(self) -> None:
        self._count = 0

    def info(self, message: str) -> None:
        _LOG.info("%s", message)

    def warning(self, message: str) -> None:
        self._count += 1
        if self._count <= _MOST_WARNINGS:
            more = " Further warnings are left out." * (self._count == _MOST_WARNINGS)
            _LOG.warning("%s%s", message, more)

    def error(self, message: str) -> None:
        _LOG.warning("%s", message.partition("\n")[0])


def play(bag: Bag, startup: Startup, cloud: bool, progress: Progress) -> Playback:
    decoder, clock = Decoder(bag.topics.values()), _BagClock()
    values, odometry = dict(startup.values), odometry_in(bag.topics, startup.names)
    if startup.may_choose and len(odometry) == 1:
        values["odom_topic"] = odometry[0]
    fleet = Fleet(parameters.from_values(values, _Log().warning), clock, _Log())
    try:
        inputs = Inputs(bag.topics, topics.routes(fleet, decoder.deserialize), startup.names)
        inputs.check({*map(str, values.values()), *(r.odom_topic for r in fleet.config.followed)})
        fleet.resume()
        if known := fleet.settle().summary.frames:
            _LOG.warning("the bag is added to the %d frames of %s", known, fleet.config.database)
        _feed(bag, inputs, decoder, fleet, clock, progress)
        progress("refining", None)
        fleet.end_input()
        fleet.settle()  # which may queue more, as the answer to an initial pose does
        answer = fleet.worker.ask(lambda sync: sync)
        snapshot = fleet.settle().snapshot
        if not snapshot.frames:
            raise inputs.nothing_usable(bag.name)
        merged = fleet.scan_store.merged(snapshot) if cloud else np.zeros((0, 3))
    finally:
        fleet.close()
    counts = {kind: dict(fleet.problems.counts(kind)) for kind in ("refused", "ignored", "errors")}
    report = {"topics": inputs.counts, "unused": inputs.unused(), **counts}
    report["gps_origin"] = fleet.gps.origin and list(fleet.gps.origin)
    return Playback(answer.result(), fleet.times.seconds, merged, report)


def _feed(
    bag: Bag, inputs: Inputs, decoder: Decoder, fleet: Fleet, clock: _BagClock, progress: Progress
) -> None:
    total, done, worker = sum(inputs.counts.values()), 0, fleet.worker
    next_tick = next_step = 0.0
    for message in bag.messages({*inputs.routes, _CLOCK}):
        clock.set(message.time)
        if (name := message.topic.name) == _CLOCK and len(message.data) >= 8:
            start = 4 if message.topic.encoding == "cdr" else 0
            seconds, nanoseconds = struct.unpack_from("<iI", message.data.ljust(12), start)
            clock.simulated = seconds * SECOND + nanoseconds
        for route in inputs.routes.get(name, ()):
            try:
                route.take(decoder.cdr(message))
            except InputError as error:
                fleet.problems.refuse(f"a message on {name}", error)
        done += name in inputs.routes
        if (now := clock.steady()) >= next_tick:
            next_tick = now + _TICK_SECONDS
            fleet.tick()
            progress("playing", done / max(total, 1))
        due = now >= next_step and worker.depth > _GROWTH * worker.solution.summary.frames
        if due or worker.depth >= min(_DEEPEST_QUEUE, fleet.config.limits_queue / 2):
            next_step = now + _STEP_SECONDS
            worker.step()
