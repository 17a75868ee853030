"""Where gravity and position-only measurements put the components that pose edges have made.

A point belongs to the component that saw it first. Components merge once the places that they
share fix their relation. A position prior alone needs no more: it puts its component in the map.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats, Ints
from dq_sync_ros.core.estimation import dqgpm, places
from dq_sync_ros.core.estimation.alignment import Pairs
from dq_sync_ros.core.estimation.gauge import Loose
from dq_sync_ros.core.graph.frames import WORLD

if TYPE_CHECKING:
    from dq_sync_ros.core.estimation.estimate import Estimate

_GROWTH = 8  # what is loose gets another look once the positions have grown by one in so many


def place(estimate: Estimate, rows: Ints, effort: dqgpm.Effort) -> None:
    """Finish a cold start, whose pose edges are solved, with gravity and position-only rows."""
    measurements, gauge = estimate.measurements, estimate.gauge
    planar = bool(measurements.planar[rows].all()) and estimate.dof == 3
    gravity, located = rows[measurements.gravity[rows]], rows[~measurements.gravity[rows]]
    prior = measurements.source[located] == WORLD
    sightings, priors = located[~prior], located[prior]

    estimate.close(gravity, effort)
    if len(sightings):
        _attach_points(estimate, sightings)
        _merge(estimate, sightings, planar)
        inside = ~estimate.apart(sightings)
        estimate.close(sightings[inside], effort)
        sightings = sightings[~inside]
    if len(priors):
        _put_in_map(estimate, priors, planar)
        _merge(estimate, sightings, planar)
        inside = ~estimate.apart(sightings)
        estimate.close(np.concatenate([priors, sightings[inside]]), effort)
        sightings = sightings[~inside]
    estimate.waiting, gauge.levelled = sightings, False
    gauge.patience = 0 if any(each.heading for each in gauge.loose) else len(priors) // _GROWTH


def upset_by(estimate: Estimate, rows: Ints) -> bool:
    """Whether new rows may call for a rotation that only a cold start would find."""
    measurements, gauge = estimate.measurements, estimate.gauge
    if _turns_a_point(estimate, rows):
        return True
    if not gauge.loose:
        return False
    source, target = measurements.source[rows], measurements.target[rows]
    gravity, located = measurements.gravity[rows], measurements.position_only[rows]
    tilting = [each.frame for each in gauge.loose if len(each.tilt)]
    if gravity.all() and not tilting:
        return False
    relative = estimate.rows[measurements.source[estimate.rows] != WORLD]
    piece = measurements.components(relative, estimate.size)[0]
    if np.isin(piece[target[gravity]], piece[tilting]).any():
        return True
    loose, mapped = piece[[each.frame for each in gauge.loose]], estimate.root == WORLD
    ties = ~gravity & (piece[source] != piece[target]) & mapped[source] & mapped[target]
    ties &= np.isin(piece[source], loose) | np.isin(piece[target], loose)
    gauge.patience -= int(np.count_nonzero(ties))
    return bool(ties.any() and (gauge.patience < 0 or not located[ties].all()))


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
    return _next_merge(estimate, estimate.waiting, estimate.dof == 3) is None


def outdated(estimate: Estimate) -> bool:
    """Whether other measurements have since joined or levelled what waits or is loose."""
    gauge, waiting = estimate.gauge, estimate.waiting
    levelled, gauge.levelled = gauge.levelled, False
    if levelled and any(len(each.tilt) for each in gauge.loose):
        return True
    if not len(waiting):
        return False
    if not estimate.apart(waiting).all():
        return True
    return levelled and _next_merge(estimate, waiting, estimate.dof == 3) is not None


def _turns_a_point(estimate: Estimate, rows: Ints) -> bool:
    turned = estimate.gauge.turned(rows)
    unknown = turned[~estimate.gauge.oriented[turned]]
    return bool(len(unknown) and estimate.points()[unknown].any())


def _attach_points(estimate: Estimate, sightings: Ints) -> None:
    measurements, poses, root = estimate.measurements, estimate.poses, estimate.root.copy()
    seen = sightings[~estimate.gauge.oriented[measurements.target[sightings]]]
    seen = np.sort(seen)
    points, first = np.unique(measurements.target[seen], return_index=True)
    observers = measurements.source[seen[first]]
    poses[points] = se3.compose(poses[observers], measurements.pose[seen[first]])
    root[points] = root[observers]
    estimate.regroup(root)


def _merge(estimate: Estimate, sightings: Ints, planar: bool) -> None:
    while merge := _next_merge(estimate, sightings[estimate.apart(sightings)], planar):
        _move_into(estimate, *merge)


def _next_merge(estimate: Estimate, rows: Ints, planar: bool) -> tuple[int, int, Floats] | None:
    """Two roots whose relation `rows` fix, and the motion that takes the second to the first."""
    if len(rows) < 2:
        return None
    level = estimate.gauge.level
    for older, younger, pairs in places.shared(
        estimate.measurements, rows, estimate.poses, estimate.root
    ):
        flat = planar and bool(estimate.measurements.planar[rows].all())
        both = flat or bool(level[younger] and (level[older] or older == WORLD))
        if pairs.fix_motion(both):
            return older, younger, pairs.motion(both)
    return None


def _put_in_map(estimate: Estimate, priors: Ints, planar: bool) -> None:
    measurements, gauge = estimate.measurements, estimate.gauge
    roots = estimate.root[measurements.target[priors]]
    goals, points = places.ends(measurements, priors, estimate.poses)
    for root in np.unique(roots[roots != WORLD]).tolist():
        own = roots == root
        pairs = Pairs(points[own], goals[own], measurements.weight[priors[own]])
        fit = pairs.fit_upright(planar or bool(gauge.level[root]))
        _move_into(estimate, WORLD, root, fit.motion)
        if gauge.oriented[root] and (fit.heading or len(fit.tilt)):
            back = se3.conjugate_quaternion(estimate.poses[root, 3:])
            gauge.loose.append(Loose(root, se3.rotate(back, fit.tilt), fit.heading))


def _move_into(estimate: Estimate, stays: int, moves: int, motion: Floats) -> None:
    members, gauge = estimate.root == moves, estimate.gauge
    estimate.poses[members] = se3.compose(motion, estimate.poses[members])
    estimate.regroup(np.where(members, stays, estimate.root))
    if gauge.level[moves]:
        gauge.turn_level(estimate.rows, estimate.poses, estimate.root)
