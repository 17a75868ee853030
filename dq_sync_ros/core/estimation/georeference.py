"""Putting components in the map by their position priors."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Ints
from dq_sync_ros.core.estimation import places
from dq_sync_ros.core.estimation.alignment import Pairs
from dq_sync_ros.core.estimation.gauge import Loose
from dq_sync_ros.core.estimation.relaxation import Relaxation
from dq_sync_ros.core.graph.frames import WORLD

if TYPE_CHECKING:
    from dq_sync_ros.core.estimation.estimate import Estimate

_GROWTH = 8  # what is loose gets another look once its positions have grown by one in so many


class Georeference:
    """It moves the estimate's frames, and leaves the priors for the caller to accept."""

    def __init__(self, estimate: Estimate, priors: Ints, sightings: Ints) -> None:
        self._estimate, self._priors = estimate, priors
        self._rows = np.concatenate([priors, sightings])
        self._piece = estimate.root.copy()
        self._loose: dict[int, Loose] = {}
        self._assumed: dict[int, Loose] = {}
        self._bent: set[int] = set()

    def fit(self, sure: Flags, relax: bool) -> None:
        """`sure` flags the roots whose up is beyond doubt. To `relax` is to undo drift too."""
        estimate = self._estimate
        roots = self._piece[estimate.measurements.target[self._priors]]
        roots, counts = np.unique(roots[roots != WORLD], return_counts=True)
        for root in roots[np.argsort(-counts, kind="stable")].tolist():
            self._fit(root, sure[root])
        if len(self._rows) > len(self._priors):  # one that came later may orient one that sees it
            for root in list(self._loose):
                self._fit(root, sure[root])
        estimate.gauge.loose = list(self._loose.values())
        estimate.gauge.assumed = list(self._assumed.values())
        if relax and self._bent:
            measurements, free = estimate.measurements, np.isin(self._piece, list(self._bent))
            rows = np.concatenate([estimate.rows, self._priors])
            relaxation = Relaxation(measurements, rows[free[measurements.target[rows]]], free)
            relaxation.in_heading(estimate.poses)
            estimate.matrix.recentre(estimate.poses)

    def _fit(self, root: int, sure: bool) -> None:
        """Fit a piece to its priors, and to the places that it shares with the map so far."""
        estimate, rows = self._estimate, self._rows
        measurements, gauge, poses = estimate.measurements, estimate.gauge, estimate.poses
        members, mapped = self._piece == root, estimate.root == WORLD
        source, target = measurements.source[rows], measurements.target[rows]
        rows = rows[(members[source] & mapped[target]) | (members[target] & mapped[source])]
        seen, located = places.ends(measurements, rows, poses)
        seeing = members[measurements.source[rows], None]
        weights, heights = places.precisions(measurements, rows)
        pairs = Pairs(np.where(seeing, seen, located), np.where(seeing, located, seen), weights)
        vertical = float(1 / np.mean(1 / heights))
        level, assumed = bool(gauge.level[root]), False
        if level and not (sure or gauge.flat):
            free = pairs.fit_upright(False, vertical)
            level = not free.askew
            assumed = level and len(free.tilt) > 0
        fit = pairs.fit_upright(level or gauge.flat, vertical)
        if fit.heading and gauge.flat and not level:  # which matters to a covariance in space
            fit = fit._replace(tilt=np.eye(3)[:2])

        pivot = se3.transform(se3.invert(poses[root]), pairs.centre)
        poses[members] = se3.compose(fit.motion, poses[members])
        estimate.regroup(np.where(members, WORLD, estimate.root))
        self._loose.pop(root, None)
        tilt = se3.rotate(se3.conjugate_quaternion(poses[root, 3:]), fit.tilt)
        watched = Loose(root, tilt, fit.heading, pivot, len(rows) // _GROWTH)
        if fit.heading or len(fit.tilt):
            self._loose[root] = watched
        elif assumed:
            self._assumed[root] = watched
        if not fit.heading and pairs.bent(fit.motion):
            self._bent.add(root)
