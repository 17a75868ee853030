"""Where gravity and position-only measurements put the components that pose edges have made.

A point belongs to the map if it has a prior, and else to the component that saw it first.
Components merge once the places that they share fix their relation. A position prior on any other
frame needs no more: it puts its component in the map.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats, Ints
from dq_sync_ros.core.estimation import dqgpm, gravity, loose, places
from dq_sync_ros.core.estimation.georeference import Georeference
from dq_sync_ros.core.estimation.relaxation import Relaxation
from dq_sync_ros.core.graph.frames import WORLD

if TYPE_CHECKING:
    from dq_sync_ros.core.estimation.estimate import Estimate


def place(estimate: Estimate, rows: Ints, effort: dqgpm.Effort) -> None:
    """Finish a cold start, whose pose edges are solved, with gravity and position-only rows."""
    measurements, gauge = estimate.measurements, estimate.gauge
    ups, located = rows[measurements.gravity[rows]], rows[~measurements.gravity[rows]]
    prior = (measurements.source[located] == WORLD) & gauge.oriented[measurements.target[located]]
    sightings, priors = located[~prior], located[prior]

    gauge.flat = measurements.dof == 3 and len(located) > 0
    _level(estimate, ups)
    if len(sightings):
        _attach_points(estimate, sightings)
        sightings = _take_in(estimate, sightings, ups, relax=effort.steps > 0)
    if len(priors):
        sure = np.zeros(estimate.size, bool)
        sure[estimate.root[measurements.target[ups[measurements.trusted(ups, False)]]]] = True
        Georeference(estimate, priors, sightings).fit(sure, relax=effort.steps > 0)
        _merge(estimate, sightings, ups, settled=True)
        inside = ~estimate.apart(sightings)
        estimate.close(np.concatenate([priors, sightings[inside]]), effort)
        sightings = sightings[~inside]
    agreeing = gravity.agreeing(estimate, ups)
    estimate.close(agreeing, effort)
    estimate.waiting, gauge.levelled, gauge.askew = sightings, False, len(agreeing) < len(ups)


def upset_by(estimate: Estimate, rows: Ints) -> bool:
    """Whether new rows may call for a rotation that only a cold start would find."""
    if _turns_a_point(estimate, rows):
        return True
    watched = estimate.gauge.loose, estimate.gauge.assumed
    return any(each and loose.fixed_by(estimate, rows, each) for each in watched)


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
    estimate.gauge.waiting_roots = _roots(estimate, estimate.waiting)
    return _next_merge(estimate, estimate.waiting) is None


def outdated(estimate: Estimate) -> bool:
    """Whether a join or new gravity has changed what a cold start would hold, or leave out."""
    gauge, waiting = estimate.gauge, estimate.waiting
    if gauge.flat and estimate.measurements.dof == 6:
        return True
    if len(waiting):
        before, gauge.waiting_roots = gauge.waiting_roots, _roots(estimate, waiting)
        if not estimate.apart(waiting).all():
            return True
        if before != gauge.waiting_roots and _next_merge(estimate, waiting):
            return True
    if not gauge.levelled:
        return False
    gauge.levelled = False
    ups = estimate.rows[estimate.measurements.gravity[estimate.rows]]
    if len(gravity.agreeing(estimate, ups)) < len(ups) or loose.tilt_has_gravity(estimate, ups):
        return True
    return _next_merge(estimate, waiting) is not None


def _next_merge(
    estimate: Estimate, rows: Ints, settled: bool = False
) -> tuple[places.Shared, Floats] | None:
    """Two components whose relation `rows` fix, and the motion of the younger.

    Unless the points are `settled`, the two may take some from a third that needs none as a tie.
    """
    if len(rows) < 2:
        return None
    measurements, gauge, root = estimate.measurements, estimate.gauge, estimate.root
    movable = ~(gauge.oriented | gauge.tie)[: len(root)] & (root != WORLD) & (not settled)
    for each in places.shared(measurements, rows, estimate.poses, root, movable):
        level = measurements.dof == 3
        if not level and gauge.both_level(each.older, each.younger):
            level = not each.pairs.fit_upright(False).askew
        if each.pairs.fix_motion(level):
            return each, each.pairs.motion(level)
    return None


def _roots(estimate: Estimate, rows: Ints) -> int:
    """A sum that falls whenever a join moves an end of one of the rows."""
    measurements, root = estimate.measurements, estimate.root
    return int(root[measurements.source[rows]].sum() + root[measurements.target[rows]].sum())


def _turns_a_point(estimate: Estimate, rows: Ints) -> bool:
    turned = estimate.gauge.turned(rows)
    unknown = turned[~estimate.gauge.oriented[turned]]
    return bool((estimate.root[unknown] != unknown).any())


def _level(estimate: Estimate, ups: Ints) -> None:
    if len(ups):
        estimate.gauge.turn_level(gravity.agreeing(estimate, ups), estimate.poses, estimate.root)


def _attach_points(estimate: Estimate, sightings: Ints) -> None:
    measurements, poses, root = estimate.measurements, estimate.poses, estimate.root.copy()
    seen = sightings[~estimate.gauge.oriented[measurements.target[sightings]]]
    seen = seen[np.lexsort((seen, measurements.source[seen] != WORLD))]
    points, first = np.unique(measurements.target[seen], return_index=True)
    observers = measurements.source[seen[first]]
    poses[points] = se3.compose(poses[observers], measurements.pose[seen[first]])
    root[points] = root[observers]
    estimate.regroup(root)


def _take_in(estimate: Estimate, sightings: Ints, ups: Ints, relax: bool) -> Ints:
    """Merge and solve with all the sightings that can be used. Returns the rest."""
    measurements = estimate.measurements
    _merge(estimate, sightings, ups)
    inside = ~estimate.apart(sightings)
    rows = np.concatenate([estimate.rows, sightings[inside]])
    free = estimate.root != np.arange(estimate.size)
    if relax and inside.any() and len(rows) > np.count_nonzero(free):  # there are cycles
        relaxation = Relaxation(measurements, rows, free)
        (relaxation.in_heading if estimate.gauge.flat else relaxation.in_space)(estimate.poses)
        _level(estimate, ups)
    estimate.take(sightings[inside])
    estimate.matrix.recentre(estimate.poses)
    return sightings[~inside]


def _merge(estimate: Estimate, sightings: Ints, ups: Ints, settled: bool = False) -> None:
    while merge := _next_merge(estimate, sightings[estimate.apart(sightings)], settled):
        (stays, moves, ties, _), motion = merge
        members = estimate.root == moves
        estimate.poses[members] = se3.compose(motion, estimate.poses[members])
        estimate.regroup(np.where(members, stays, estimate.root))
        estimate.gauge.tie[ties] = True
        if len(taken := ties[estimate.root[ties] != stays]):  # from a third that saw them first
            source, target = estimate.measurements.source, estimate.measurements.target
            own = (estimate.root[source[sightings]] == stays) & np.isin(target[sightings], taken)
            _attach_points(estimate, sightings[own])
        if estimate.gauge.level[moves]:
            _level(estimate, ups)
