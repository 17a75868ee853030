"""Where gravity and position-only measurements put the components that pose edges have made.

A point belongs to the component that saw it first. Components merge once the places that they
share fix their relation. A position prior alone needs no more: it puts its component in the map.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats, Ints
from dq_sync_ros.core.estimation import dqgpm, gravity, loose, places, relaxation
from dq_sync_ros.core.estimation.alignment import Pairs
from dq_sync_ros.core.estimation.gauge import Loose
from dq_sync_ros.core.graph.frames import WORLD

if TYPE_CHECKING:
    from dq_sync_ros.core.estimation.estimate import Estimate

_GROWTH = 8  # what is loose gets another look once the positions have grown by one in so many


def place(estimate: Estimate, rows: Ints, effort: dqgpm.Effort) -> None:
    """Finish a cold start, whose pose edges are solved, with gravity and position-only rows."""
    measurements, gauge, planar = estimate.measurements, estimate.gauge, flat(estimate, rows)
    ups, located = rows[measurements.gravity[rows]], rows[~measurements.gravity[rows]]
    prior = measurements.source[located] == WORLD
    sightings, priors = located[~prior], located[prior]

    _level(estimate, ups)
    if len(sightings):
        _attach_points(estimate, sightings)
        sightings = _take_in(estimate, sightings, ups, planar, relax=effort.steps > 0)
    if len(priors):
        _put_in_map(estimate, priors, sightings, ups, planar)
        _merge(estimate, sightings, ups, planar)
        inside = ~estimate.apart(sightings)
        estimate.close(np.concatenate([priors, sightings[inside]]), effort)
        sightings = sightings[~inside]
    agreeing = gravity.agreeing(estimate, ups)
    estimate.close(agreeing, effort)
    estimate.waiting, gauge.levelled, gauge.askew = sightings, False, len(agreeing) < len(ups)


def flat(estimate: Estimate, rows: Ints) -> bool:
    """Whether the optimum lies in the plane, also with `rows`."""
    measurements = estimate.measurements
    return measurements.dof == 3 or (bool(measurements.planar[rows].all()) and estimate.dof == 3)


def upset_by(estimate: Estimate, rows: Ints) -> bool:
    """Whether new rows may call for a rotation that only a cold start would find."""
    if _turns_a_point(estimate, rows):
        return True
    return bool(estimate.gauge.loose) and loose.fixed_by(estimate, rows)


def wait(estimate: Estimate, rows: Ints) -> bool:
    """Set aside new rows between components. False if it is time for them to join."""
    if not len(rows):
        return True
    measurements = estimate.measurements
    if (~measurements.position_only[rows] | (measurements.source[rows] == WORLD)).any():
        return False
    if _turns_a_point(estimate, rows):
        return False
    estimate.gauge.orient(rows)
    estimate.waiting = np.concatenate([estimate.waiting, rows])
    return next_merge(estimate, estimate.waiting) is None


def outdated(estimate: Estimate) -> bool:
    """Whether a join or new gravity has changed what a cold start would hold, or leave out."""
    gauge, waiting = estimate.gauge, estimate.waiting
    if len(waiting) and not estimate.apart(waiting).all():
        return True
    if not gauge.levelled:
        return False
    gauge.levelled = False
    ups = estimate.rows[estimate.measurements.gravity[estimate.rows]]
    if len(gravity.agreeing(estimate, ups)) < len(ups) or loose.tilt_has_gravity(estimate, ups):
        return True
    return next_merge(estimate, waiting) is not None


def next_merge(
    estimate: Estimate, rows: Ints, planar: bool = True
) -> tuple[int, int, Floats] | None:
    """Two roots whose relation `rows` fix, and the motion that takes the second to the first.

    `planar` is False where other rows, not yet accepted, leave the plane.
    """
    if len(rows) < 2:
        return None
    shared = places.shared(estimate.measurements, rows, estimate.poses, estimate.root)
    for older, younger, pairs in shared:
        level = planar and flat(estimate, rows)
        level = level or (estimate.gauge.both_level(older, younger) and not pairs.askew())
        if pairs.fix_motion(level):
            return older, younger, pairs.motion(level)
    return None


def _turns_a_point(estimate: Estimate, rows: Ints) -> bool:
    turned = estimate.gauge.turned(rows)
    unknown = turned[~estimate.gauge.oriented[turned]]
    return bool((estimate.root[unknown] != unknown).any())


def _level(estimate: Estimate, ups: Ints) -> None:
    if len(ups):
        estimate.gauge.turn_level(gravity.agreeing(estimate, ups), estimate.poses, estimate.root)


def _attach_points(estimate: Estimate, sightings: Ints) -> None:
    measurements, poses, root = estimate.measurements, estimate.poses, estimate.root.copy()
    seen = np.sort(sightings[~estimate.gauge.oriented[measurements.target[sightings]]])
    points, first = np.unique(measurements.target[seen], return_index=True)
    observers = measurements.source[seen[first]]
    poses[points] = se3.compose(poses[observers], measurements.pose[seen[first]])
    root[points] = root[observers]
    estimate.regroup(root)


def _take_in(estimate: Estimate, sightings: Ints, ups: Ints, planar: bool, relax: bool) -> Ints:
    """Merge and solve with all the sightings that can be used. Returns the rest."""
    measurements = estimate.measurements
    _merge(estimate, sightings, ups, planar)
    inside = ~estimate.apart(sightings)
    rows = np.concatenate([estimate.rows, sightings[inside]])
    free = estimate.root != np.arange(estimate.size)
    if relax and inside.any() and len(rows) > np.count_nonzero(free):  # there are cycles
        estimate.poses[:] = relaxation.relax(measurements, rows, estimate.poses, free, planar)
        _level(estimate, ups)
    estimate.take(sightings[inside])
    estimate.matrix.recentre(estimate.poses)
    return sightings[~inside]


def _merge(estimate: Estimate, sightings: Ints, ups: Ints, planar: bool) -> None:
    while merge := next_merge(estimate, sightings[estimate.apart(sightings)], planar):
        _move_into(estimate, *merge)
        if estimate.gauge.level[merge[1]]:
            _level(estimate, ups)


def _put_in_map(estimate: Estimate, priors: Ints, sightings: Ints, ups: Ints, planar: bool) -> None:
    """Fit each component to its priors, and to what it shares with those that are in the map."""
    measurements, gauge, root = estimate.measurements, estimate.gauge, estimate.root
    rows = np.concatenate([priors, sightings])
    sure = root[measurements.target[ups[measurements.trusted(ups, False)]]]
    oldest, counts = np.unique(root[measurements.target[priors]], return_counts=True)
    for moves in oldest[np.argsort(-counts, kind="stable")].tolist():
        if moves == WORLD:
            continue
        source, target = root[measurements.source[rows]], root[measurements.target[rows]]
        ties = (np.minimum(source, target) == WORLD) & (np.maximum(source, target) == moves)
        seen, located = places.ends(measurements, rows[ties], estimate.poses)
        sides = np.where((source[ties] == moves)[:, None], [seen, located], [located, seen])
        weights, heights = places.precisions(measurements, rows[ties])
        pairs, vertical = Pairs(sides[0], sides[1], weights), 1 / np.mean(1 / heights)
        level = planar or (gauge.level[moves] and (moves in sure or not pairs.askew(vertical)))
        fit = pairs.fit_upright(level, vertical)
        pivot = se3.transform(se3.invert(estimate.poses[moves]), pairs.centre)
        _move_into(estimate, WORLD, moves, fit.motion)
        if gauge.oriented[moves] and (fit.heading or len(fit.tilt)):
            tilt = se3.rotate(se3.conjugate_quaternion(estimate.poses[moves, 3:]), fit.tilt)
            gauge.loose.append(Loose(moves, tilt, fit.heading, pivot, len(weights) // _GROWTH))


def _move_into(estimate: Estimate, stays: int, moves: int, motion: Floats) -> None:
    members = estimate.root == moves
    estimate.poses[members] = se3.compose(motion, estimate.poses[members])
    estimate.regroup(np.where(members, stays, estimate.root))
