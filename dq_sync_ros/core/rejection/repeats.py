"""`events.gains`, kept up to date as measurements come."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from dq_sync_ros.core.arrays import Ints
from dq_sync_ros.core.estimation import revision
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.graph.frames import WORLD, Frames
from dq_sync_ros.core.graph.measurements import Measurements
from dq_sync_ros.core.rejection import events
from dq_sync_ros.core.rejection.sources import Kind
from dq_sync_ros.core.rejection.tracks import Tracks

_REMEMBERED = 256  # places
_SLACK, _EXACT = 1.25, 16  # by which a gain may be too high, at a place that has over so many


@dataclass
class _Place:
    most: float  # repeats that count in full
    gain: float = 0.0  # that sharing gives each of them, once it has begun
    rows: list[int] = field(default_factory=list)
    count: int = 0


class Repeats:
    """The measurements at the places that were visited last."""

    def __init__(self, measurements: Measurements, frames: Frames, tracks: Tracks) -> None:
        self._measurements, self._frames, self._tracks = measurements, frames, tracks
        self._places: dict[tuple, _Place] = {}

    def recall(self, rows: Ints) -> None:
        """Start from the newest of some rows, which have their gains."""
        self._places.clear()
        for row in np.sort(rows)[-_REMEMBERED:].tolist():
            self._enter(row)

    def add(self, row: int, estimate: Estimate) -> bool:
        """Give a new row its gain, and older ones at its place. Returns whether that is not 1."""
        gain, place = self._measurements.gain, self._enter(row)
        if place is None or place.count <= place.most:
            return False
        wanted = place.most / place.count
        if place.count > _EXACT and place.gain and place.gain <= _SLACK * wanted:
            gain[row] *= place.gain
            return True
        place.gain, every = wanted, np.array(place.rows, np.intc)
        accepted = every[estimate.accepted(every)]
        wanted *= gain[row]  # which is below 1 if its noise is understated
        revision.reweigh(estimate, accepted, np.full(len(accepted), wanted))
        gain[every] = wanted
        return True

    def _enter(self, row: int) -> _Place | None:
        measurements, track, travel = self._measurements, self._tracks.track, self._tracks.travel
        a, b = measurements.source.item(row), measurements.target.item(row)
        on_a, on_b, robot = track.item(a), track.item(b), self._frames.robot
        if not (on_a or on_b or a == WORLD or (robot[a] >= 0) != (robot[b] >= 0)):
            return None
        if measurements.gravity[row] or measurements.odometry[row]:
            return None
        one = on_a or a, int(travel.item(a) / events.PLACE + 1e-6)
        other = on_b or b, int(travel.item(b) / events.PLACE + 1e-6)
        key = min(one, other), max(one, other), measurements.position_only.item(row)
        kind = Kind.CLOSURES if on_a and on_b else Kind.SIGHTINGS
        place = self._places[key] = self._places.pop(key, _Place(events.MOST_REPEATS[kind]))
        place.rows.append(row)
        place.count += measurements.count.item(row)
        if len(self._places) > _REMEMBERED:
            del self._places[next(iter(self._places))]
        return place
