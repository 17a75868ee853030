"""Markers that have been moved. The latest place that is borne out counts, not the most seen."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.rejection.outcome import Outcome
from dq_sync_ros.core.rejection.sources import Kind

_ENOUGH = 4  # sightings in a run, to show a place


def moves(outcome: Outcome) -> Iterator[tuple[int, Flags, Flags]]:
    """Each marker that has moved, its sightings at the old place, and the latest at the new.

    Those of one of the two places are rejected. It takes another measurement to tell a marker
    that has moved from a robot that has.
    """
    traits, label = outcome.traits, outcome.runs.label
    sighting = (traits.kind == Kind.SIGHTINGS) & ~outcome.apart
    firm = np.bincount(label, traits.fused)[label] >= _ENOUGH
    for marker in np.unique(traits.anchor[sighting & outcome.rejected]).tolist():
        own = np.flatnonzero(sighting & (traits.anchor == marker))
        times = _times(outcome, own)
        if times is None or not outcome.accepted[own].any():
            continue
        accepted, latest = outcome.accepted[own], own[times.argmax()]
        if outcome.rejected[latest]:
            new, old = label[own] == label[latest], accepted
        else:
            new, old = accepted, ~accepted & (times < times[accepted].min())
        enough = firm[own[new]].any() or outcome.runs.votes[np.unique(label[own[new]])].sum() >= 2
        if not (enough and firm[own[old]].any() and times[old].max() < times[new].min()):
            continue
        if _robot_is_sure(
            outcome, marker, own[old][times[old].argmax()], own[new][times[new].argmin()]
        ):
            flags = np.zeros((2, len(label)), bool)
            flags[:, own] = old, new
            yield marker, flags[0], flags[1]


def _times(outcome: Outcome, members: Ints) -> Floats | None:
    """Numbers that put sightings in order, if there are any."""
    observer, tracks = outcome.traits.observer[members], outcome.tracks
    stamps = outcome.estimate.measurements.stamp[outcome.traits.rows[members]].tolist()
    times = np.array([np.nan if stamp is None else stamp for stamp in stamps], float)
    if np.ptp(tracks.track[observer]):
        return None if np.isnan(times).any() else times
    return np.argsort(np.lexsort((np.nan_to_num(times), tracks.along[observer]))).astype(float)


def _robot_is_sure(outcome: Outcome, marker: int, last_old: int, first_new: int) -> bool:
    """Whether another accepted measurement ties the robot, from then on, to the map of before."""
    traits, tracks = outcome.traits, outcome.tracks
    along, track = tracks.along[traits.observer], tracks.track[traits.observer]
    others = outcome.accepted & (traits.anchor != marker) & (traits.kind != Kind.GRAVITY)
    own = track == track[first_new]
    before = along[last_old] if own[last_old] else -np.inf
    known = np.zeros(tracks.size, bool)
    known[0], known[traits.anchor[others & (~own | (along <= before))]] = True, True
    mobile = tracks.track[: tracks.size] > 0
    elsewhere = tracks.track[: tracks.size] != track[first_new]
    known[mobile] = (elsewhere | (tracks.along[: tracks.size] <= before))[mobile]
    return bool((others & own & (along >= along[first_new]) & known[traits.anchor]).any())
