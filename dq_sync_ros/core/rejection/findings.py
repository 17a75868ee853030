"""What rejection has noticed that an operator should know."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dq_sync_ros.core.graph.frames import Frames
from dq_sync_ros.core.rejection import sources, stated
from dq_sync_ros.core.rejection.agreement import Misses
from dq_sync_ros.core.rejection.belief import Belief
from dq_sync_ros.core.rejection.evidence import Evidence
from dq_sync_ros.core.rejection.sources import AGREEING, Kind

_ENOUGH = 20  # measurements of a source, to say anything about it
_LARGE_SHARE = 0.25  # of a source that is rejected: more than a sound front end gets wrong
_FAR_ABOVE, _FAR_BELOW = 2.0, 0.1  # the real deviation over the stated one, that is worth mending
_EXACT = 1e-4  # and below which the data are made up, with no noise at all


class Finding(NamedTuple):
    kind: str  # rejected, noise, moved, break, renumbered or lost
    subject: str  # the source, frame or robot that it is about
    text: str  # one line, with what to set


def of_belief(belief: Belief) -> Iterator[Finding]:
    evidence, (shown, _) = belief.evidence, stated.variances(belief)
    measurements, traits, tracks = evidence.measurements, evidence.traits, evidence.tracks
    counts, rejected = traits.fused * ~belief.apart, belief.rejected & ~belief.moved
    for (source, own), mean in zip(evidence.sources.items(), shown.tolist(), strict=True):
        total, name = int(counts[own].sum()), _name(source, tracks.frames)
        if (
            total < _ENOUGH
            or source not in belief.learned
            or (source % 2 and evidence.steps[own[0]])
        ):
            continue
        if (share := counts[own] @ rejected[own] / total) > _LARGE_SHARE:
            advice = "state more noise for them or for odometry, or raise rejection_scale"
            text = f"{share:.0%} of {total:,} {name} are rejected; if they are true, {advice}"
            yield Finding("rejected", name, text)
        variance, owner = belief.learned[source].variance, None
        if sources.kind_of(source) == Kind.ODOMETRY:
            owner = _robot_name(tracks.frames, sources.robot_of(source))
        # No scale is learned below a tenth, but the mean shows it.
        yield from _of_noise(name, variance if variance > 1 else mean, owner)

    broken = np.flatnonzero(belief.broken & ~evidence.twinned)
    broken = broken[np.argsort(tracks.frames.number[traits.observer[broken]])]
    ends = traits.observer[broken]
    apart = tracks.between(ends[:-1], ends[1:])[0] > sources.PLACE  # else it is one slip
    for row in traits.rows[broken[np.r_[True, apart][: len(broken)]]]:
        a, b = (tracks.frames.names[end[row]] for end in (measurements.source, measurements.target))
        text = f"odometry is broken at about {a} -> {b}, as if the robot was carried or had slipped"
        yield Finding("break", f"{a} -> {b}", f"{text}; that step is given next to no weight")

    if belief.moved.any():
        old = traits.take(belief.moved)
        shift = Misses.of(tracks, old, belief.estimate.poses, old.observer).squares()[0]
        for marker in np.unique(old.anchor[shift > AGREEING * old.shift]):  # else it was flipped
            name = tracks.frames.names[marker]
            text = f"{name} has been moved; it is used at its new place"
            yield Finding("moved", name, f"{text}, and the sightings at the old one are rejected")


def of_clean(variance: float) -> Iterator[Finding]:
    return _of_noise("edges", variance, None)


def of_restarts(evidence: Evidence) -> Iterator[Finding]:
    measurements, frames = evidence.measurements, evidence.tracks.frames
    for robot, rows in evidence.renumbered.items():
        first = frames.names[measurements.source[rows[0]]]
        text = f"the keyframe numbers of {_robot_name(frames, robot)} start anew at {first}"
        text += ", so those steps are rejected; give a new run higher numbers, or another name"
        yield Finding("renumbered", list(frames.robots)[robot], text)


def of_lost(frames: Frames, robot: int) -> Finding:
    text = f"the latest measurements of {_robot_name(frames, robot)} all contradict its pose"
    advice = "if they are true, give it an initial pose"
    return Finding("lost", list(frames.robots)[robot], f"{text}; {advice}")


def _of_noise(name: str, variance: float, robot: str | None) -> Iterator[Finding]:
    """`variance` is the real one over the stated one. Odometry has a `robot`."""
    ratio, factor = (float(f"{each:.1g}") for each in (variance**0.5, variance))
    if _EXACT < ratio < _FAR_BELOW or ratio > _FAR_ABOVE:
        amount = (
            f"{ratio:g} times more" if ratio > 1 else f"{float(f'{1 / ratio:.1g}'):g} times less"
        )
        text = f"{name} err {amount} than they state; multiply their"
        if robot:
            text = f"{robot}'s odometry errs {amount} than it states; multiply its"
        yield Finding("noise", name, f"{text} covariance by {factor:g}")


def _robot_name(frames: Frames, robot: int) -> str:
    return list(frames.robots)[robot] or "the robot"


def _name(source: int, frames: Frames) -> str:
    kind, robot = sources.kind_of(source), sources.robot_of(source)
    nouns = {Kind.MEETINGS: "edges between robots", Kind.GRAVITY: "gravity measurements"}
    nouns |= {Kind.ODOMETRY: "steps of odometry", Kind.FIXES: "fixes" if source % 2 else "priors"}
    owner = list(frames.robots)[robot] if robot >= 0 else ""
    return nouns.get(kind, kind.name.lower()) + f" of {owner}" * bool(owner)
