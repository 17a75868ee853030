"""Which measurements that are not part of the estimate bear each other out."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Floats, Ints, where
from dq_sync_ros.core.graph.measurements import Measurements
from dq_sync_ros.core.rejection.assessment import (
    PLANAR_AXES,
    SAMPLES,
    Assessment,
    log_determinant,
    mahalanobis,
    outer,
)
from dq_sync_ros.core.rejection.calibration import Calibration

_NEIGHBOURS = 12  # that each edge is compared with, to find the best one to compare all with
_CONVINCING = 10.0  # the log evidence that makes a whole vote
_CONTRADICTION = 1000.0  # chi2
_MOST_TRIANGLES = 50_000


def variances(measurements: Measurements, rows: Ints) -> tuple[Floats, Floats]:
    """Each edge's variance in position and in rotation, summed over the axes that it uses."""
    axes = np.diagonal(np.linalg.inv(measurements.information[rows]), axis1=1, axis2=2).copy()
    axes[measurements.planar[rows], 2:5] = 0
    axes *= measurements.count[rows, None]
    return axes[:, :3].sum(axis=1), axes[:, 3:].sum(axis=1)


class Corrections:
    """Two edges agree if they ask for the same motion, within the uncertainty between them."""

    def __init__(
        self, assessment: Assessment, rows: Ints, flipped: Flags, calibration: Calibration
    ) -> None:
        measurements, poses = assessment.estimate.measurements, assessment.estimate.poses
        self._calibration = calibration
        # Edges that the estimate contradicts must be far closer to each other than to it.
        self._closer = assessment.statistic[np.searchsorted(assessment.rows, rows)] / 3
        self._axes = PLANAR_AXES if assessment.dof == 3 else list(range(6))
        source, target, z = (
            measurements.source[rows],
            measurements.target[rows],
            measurements.pose[rows],
        )
        still, moved = np.where(flipped, target, source), np.where(flipped, source, target)
        z = np.where(flipped[:, None], se3.invert(z), z)
        ends = poses[moved]
        ends[:, :3] -= ends[:, :3].mean(axis=0)  # short lever arms keep the sums accurate
        starts = se3.compose(ends, se3.invert(z))  # where each edge puts its still frame
        self._motions = se3.compose(poses[still], se3.invert(starts))
        self._samples = (assessment.twists(still, starts) - assessment.twists(moved, ends))[
            :, self._axes
        ]
        carry = se3.adjoint(np.where(flipped[:, None], starts, ends))[:, self._axes][
            :, :, self._axes
        ]
        noise = np.linalg.inv(measurements.information[rows][:, self._axes][:, :, self._axes])
        noise *= measurements.count[rows, None, None]
        self._noise = carry @ noise @ carry.transpose(0, 2, 1)
        radius = np.sqrt((ends[:, :3] ** 2).sum(axis=1).mean()) + 1e-3
        turned = se3.rotation_matrix(self._motions[:, 3:]).reshape(-1, 9)
        self.features = np.hstack([self._motions[:, :3], radius * turned])

    def support(self, a: Ints, b: Ints) -> Floats:
        """The evidence that the edges a and b are both true, or minus infinity if they clash."""
        gaps = se3.log(se3.between(self._motions[a], self._motions[b]))[:, self._axes]
        covariances = outer(self._samples[a] - self._samples[b]) / SAMPLES
        covariances += self._noise[a] + self._noise[b]
        chi2, spread = mahalanobis(gaps, covariances), log_determinant(covariances)
        fits = chi2 < self._calibration.limits(spread, 0.0)
        fits &= chi2 < np.minimum(self._closer[a], self._closer[b])
        return np.where(fits, self._calibration.evidence(chi2, spread), -np.inf)

    def turn_spread(self) -> Floats:
        """The standard deviation of the estimate's rotation between each edge's ends."""
        turns = self._samples[:, 2 if len(self._axes) == 3 else 3 :]
        return np.sqrt((turns**2).sum(axis=(1, 2)) / SAMPLES * self._calibration.scale)


class Positions:
    """Two position priors agree if they are as far apart as their frames, at whatever rotation."""

    _DRIFT = 0.1  # of the distance between two frames, by which the estimate may be off

    def __init__(self, assessment: Assessment, rows: Ints, calibration: Calibration) -> None:
        measurements, poses = assessment.estimate.measurements, assessment.estimate.poses
        self._points = se3.transform(poses[measurements.target[rows]], measurements.offset[rows])
        self._goals = measurements.pose[rows, :3]
        self._assessment, self._frames = assessment, measurements.target[rows]
        self._slack = calibration.ceiling * variances(measurements, rows)[0] / 3
        self.features = np.random.default_rng(0).random((len(rows), 3))  # any pair is as good

    def support(self, a: Ints, b: Ints) -> Floats:
        """As for `Corrections`, on a rough scale."""
        here, there = (np.linalg.norm(p[a] - p[b], axis=1) for p in (self._points, self._goals))
        slack = self._slack[a] + self._slack[b] + (self._DRIFT * here) ** 2
        misfit = (here - there) ** 2 / slack
        return np.where(misfit < 1, _CONVINCING * (1 - misfit / 2), -np.inf)

    def turn_spread(self) -> Floats:
        """The standard deviation of each frame's rotation in the map."""
        if self._assessment.posterior.problem.loose:
            return np.full(len(self._frames), np.inf)
        turns = self._assessment.twists(self._frames, np.tile(se3.IDENTITY, (len(self._frames), 1)))
        return np.sqrt((turns[:, 3:] ** 2).sum(axis=(1, 2)) / SAMPLES)


def groups(test: Corrections | Positions, votes: Ints, least: float = -np.inf) -> Iterator[Ints]:
    """Disjoint groups that give their first member more than `least` support, the best first."""
    count = len(votes)
    everyone = np.arange(count)
    near = cKDTree(test.features).query(test.features, min(count, _NEIGHBOURS + 1))[1]
    near = near.reshape(count, -1)
    chunks = np.array_split(everyone, 1 + count // 500)
    support = np.concatenate(
        [test.support(np.repeat(own, near.shape[1]), near[own].ravel()) for own in chunks]
    ).reshape(near.shape)
    friends = (support > least) & (near != everyone[:, None])
    worth = np.clip(support / _CONVINCING, 0.01, 1) + 1e-3 * np.clip(support, 0, 100)
    standing = votes + np.where(friends, votes[near] * worth, 0).sum(axis=1)
    free = np.ones(count, bool)
    for leader in np.argsort(-standing, kind="stable"):
        if free[leader]:
            free[leader] = False
            members = everyone[free] if friends[leader].any() else everyone[:0]
            if len(members):
                members = members[test.support(np.full(len(members), leader), members) > least]
            free[members] = False
            yield np.concatenate([[leader], members])


def contested_odometry(measurements: Measurements, trusted: Flags, frames: int) -> Ints:
    """Odometry that other odometry of the same pair flatly contradicts, where a loop can decide.

    A false closure that happens to join consecutive keyframes looks like odometry.
    """
    rows = where(trusted & (measurements.trust[: measurements.size] == 0))
    source, target = measurements.source[rows], measurements.target[rows]
    pair = np.minimum(source, target).astype(np.int64) * frames + np.maximum(source, target)
    _, first, of_pair = np.unique(pair, return_index=True, return_inverse=True)
    repeats = np.flatnonzero(first[of_pair] != np.arange(len(rows)))
    if len(repeats) == 0:
        return rows[:0]
    own, other = rows[repeats], rows[first[of_pair[repeats]]]
    alike = (measurements.source[own] == measurements.source[other])[:, None]
    z = np.where(alike, measurements.pose[other], se3.invert(measurements.pose[other]))
    gaps = se3.log(se3.between(measurements.pose[own], z))
    information = measurements.information[np.stack([own, other])]
    chi2 = np.einsum("ma,kmab,mb->km", gaps, information, gaps).min(axis=0)
    contested = rows[np.isin(of_pair, of_pair[repeats[chi2 > _CONTRADICTION]])]
    others = np.setdiff1d(measurements.alive(), contested)
    root = measurements.components(others, frames)[0]
    return contested[root[measurements.source[contested]] == root[measurements.target[contested]]]


def triangles(measurements: Measurements, rows: Ints, frames: int, limit: float) -> Ints:
    """For each edge, the number of triangles of edges through it that close."""
    alive = measurements.alive()
    alive = alive[~measurements.position_only[alive]]
    source, target = measurements.source[alive], measurements.target[alive]
    ends = np.concatenate([source, target]), np.concatenate([target, source])
    pairs = np.unique(ends[0].astype(np.int64) * frames + ends[1], return_index=True)[1]
    step = sparse.csr_matrix((pairs + 1, (ends[0][pairs], ends[1][pairs])), (frames, frames))
    i, j = measurements.source[rows], measurements.target[rows]
    degrees = np.diff(step.indptr)
    if (degrees[i] + degrees[j].astype(np.int64)).sum() > 400 * _MOST_TRIANGLES:
        return np.zeros(len(rows), int)
    edge, third = (step[i] > 0).multiply(step[j] > 0).nonzero()
    keep = slice(None, None, 1 + len(edge) // _MOST_TRIANGLES)
    edge, third = edge[keep], third[keep]
    if len(edge) == 0:
        return np.zeros(len(rows), int)

    poses = np.concatenate([measurements.pose[alive], se3.invert(measurements.pose[alive])])
    shift, turn = (np.tile(v, 2) for v in variances(measurements, alive))
    own_shift, own_turn = variances(measurements, rows)
    out, back = (
        np.asarray(step[a, b]).ravel() - 1 for a, b in ((j[edge], third), (third, i[edge]))
    )
    gap = se3.log(se3.compose(se3.compose(measurements.pose[rows[edge]], poses[out]), poses[back]))
    turns = own_turn[edge] + turn[out] + turn[back]
    reach = (poses[out, :3] ** 2 + poses[back, :3] ** 2).sum(axis=1)
    shifts = own_shift[edge] + shift[out] + shift[back] + turns * reach / 2
    misfit = (gap[:, :3] ** 2).sum(axis=1) / shifts + (gap[:, 3:] ** 2).sum(axis=1) / turns
    return np.bincount(edge[3 * misfit < limit / 2], minlength=len(rows))
