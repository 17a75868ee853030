"""What rejection has noticed that an operator should know."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dq_sync_ros.core.arrays import Ints
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.graph.frames import Frames
from dq_sync_ros.core.graph.measurements import Measurements
from dq_sync_ros.core.rejection import markers, sources, start
from dq_sync_ros.core.rejection.outcome import Outcome
from dq_sync_ros.core.rejection.sources import Kind, Traits

_ENOUGH = 20  # measurements of a source, to say anything about it
_LARGE_SHARE = 0.25
_FAR_ABOVE, _FAR_BELOW = 2.0, 0.1  # the real deviation over the stated one


class Finding(NamedTuple):
    kind: str  # rejected, noise, moved, break, renumbered or lost
    subject: str  # the source, frame or robot that it is about
    text: str  # one line, with what to set


def of_outcome(outcome: Outcome, frames: Frames) -> Iterator[Finding]:
    traits, measurements = outcome.traits, outcome.estimate.measurements
    for source in np.unique(traits.source).tolist():
        own = (traits.source == source) & ~outcome.apart
        total, name = int(traits.fused[own].sum()), _name(source, frames)
        if total < _ENOUGH:
            continue
        if (share := traits.fused[own & outcome.rejected].sum() / total) > _LARGE_SHARE:
            advice = "state more noise for them or for odometry, or raise rejection_scale"
            text = f"{share:.0%} of {total:,} {name} are rejected; if they are true, {advice}"
            yield Finding("rejected", name, text)
        if mixture := outcome.model.sources.get(source):
            yield from _of_noise(name, mixture.typical * traits.restated[own].max())
    for row in outcome.breaks:
        ends = _ends(measurements, frames, row)
        text = f"odometry is broken at about {ends}, as if the robot was carried or had slipped"
        yield Finding("break", ends, f"{text}; that step is given no weight")
    for marker, old, _ in markers.moves(outcome):
        if outcome.rejected[old].all():
            name = frames.names[marker]
            text = f"{name} has been moved; it is used at its new place"
            yield Finding("moved", name, f"{text}, and the sightings at the old one are rejected")


def _of_noise(name: str, variance: float) -> Iterator[Finding]:
    """`variance` is the real one over the stated one."""
    if not _FAR_BELOW <= (ratio := float(f"{variance**0.5:.1g}")) <= _FAR_ABOVE and ratio > 1e-4:
        text = f"{name} show about {ratio:g} times the deviation that they state"
        factor = float(f"{variance:.1g}")
        yield Finding("noise", name, f"{text}; multiply their covariance by {factor:g}")


def of_clean(estimate: Estimate, traits: Traits) -> Iterator[Finding]:
    if len(traits.rows) >= _ENOUGH:
        yield from _of_noise("edges", start.noise(estimate))


def of_restarts(
    measurements: Measurements, frames: Frames, renumbered: dict[int, Ints]
) -> Iterator[Finding]:
    for robot, rows in renumbered.items():
        first = frames.names[measurements.source[rows[0]]]
        text = f"the keyframe numbers of {_robot_name(frames, robot)} start anew at {first}"
        text += ", so those steps are rejected; give a new run higher numbers, or another name"
        yield Finding("renumbered", list(frames.robots)[robot], text)


def of_lost(frames: Frames, robot: int) -> Finding:
    text = f"the latest measurements of {_robot_name(frames, robot)} all contradict its pose"
    advice = "if they are true, give it an initial pose"
    return Finding("lost", list(frames.robots)[robot], f"{text}; {advice}")


def _robot_name(frames: Frames, robot: int) -> str:
    return list(frames.robots)[robot] or "the robot"


def _ends(measurements: Measurements, frames: Frames, row: int) -> str:
    return f"{frames.names[measurements.source[row]]} -> {frames.names[measurements.target[row]]}"


def _name(source: int, frames: Frames) -> str:
    kind, robot = sources.kind_of(source), sources.robot_of(source)
    nouns = {Kind.MEETINGS: "edges between robots", Kind.GRAVITY: "gravity measurements"}
    nouns |= {Kind.ODOMETRY: "steps of odometry", Kind.FIXES: "fixes" if source % 2 else "priors"}
    owner = list(frames.robots)[robot] if robot >= 0 else ""
    return nouns.get(kind, kind.name.lower()) + f" of {owner}" * bool(owner)
