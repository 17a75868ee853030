"""Fusing the old measurements of a pair of frames, so that a sensor rig needs flat memory."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.graph import checks
from dq_sync_ros.core.graph.measurements import Batch, Measurements

CROWDED = 256  # measurements of one pair, beyond which the old ones are fused
_KEPT = 64  # the newest, which stay as they are
_CLUSTERS = 16  # rival values of one pair that are kept apart
_CANDIDATES = 8
_CELL = 0.05  # metres, within which the offsets of positions are averaged, as odometry jitters


def crowds(measurements: Measurements) -> list[Ints]:
    """The old rows of each crowded pair, in groups that could be fused."""
    if np.bincount(measurements.target[: measurements.size]).max(initial=0) <= CROWDED:
        return []
    rows = measurements.alive()
    rows = rows[measurements.ruling[rows] == 0]  # a ruling must stay undoable
    pair = (measurements.source[rows].astype(np.int64) << 32) + measurements.target[rows]
    _, of_pair, counts = np.unique(pair, return_inverse=True, return_counts=True)
    found = []
    for crowded in np.flatnonzero(counts > CROWDED):
        old = rows[of_pair == crowded][:-_KEPT]
        cells = np.round(measurements.offset[old] / _CELL)
        flags = measurements.position_only, measurements.gravity, measurements.odometry
        columns = *flags, measurements.trust
        kinds = np.column_stack([*(column[old] for column in columns), cells])
        while len(old):
            alike = (kinds == kinds[0]).all(axis=1)
            if np.count_nonzero(alike) > 1:
                found.append(old[alike])
            old, kinds = old[~alike], kinds[~alike]
    return found


def thin(measurements: Measurements, rejected: Ints, limit: float, judged: int) -> int:
    """Fuse one pair's old rejected rows in groups that agree. Returns how many it dropped.

    What agrees with nothing else cannot be fused, nor kept for ever. So it goes, if it comes
    before the row `judged`.
    """
    for group in list(_clusters(measurements, rejected, limit)):
        fuse(measurements, group)
    strays = rejected[(rejected < judged) & (measurements.count[rejected] == 1)]
    if len(strays):
        measurements.remove(strays, fused=True)
    return len(strays)


def _clusters(measurements: Measurements, rows: Ints, limit: float) -> Iterator[Ints]:
    """Groups of one pair's measurements that agree within their own noise, the largest first."""
    for _ in range(_CLUSTERS):
        if len(rows) < 2:
            return
        sample = rows[:: 1 + len(rows) // 1000]
        leaders = sample[:: 1 + len(sample) // _CANDIDATES]
        # The factor two is for the leader's own noise.
        agreeing = [
            sample[_fits(measurements, sample, z, 2 * limit)] for z in measurements.pose[leaders]
        ]
        best = max(agreeing, key=lambda group: int(measurements.count[group].sum()))
        members = _fits(measurements, rows, _mean(measurements, best), limit)
        if np.count_nonzero(members) < 2:
            return
        yield rows[members]
        rows = rows[~members]


def fuse(measurements: Measurements, rows: Ints) -> Ints:
    """Replace measurements of one pair by their weighted mean. Returns the new row."""
    first, count = rows[0], measurements.count[rows].sum()
    information = measurements.information[rows].sum(axis=0)
    offset = np.average(measurements.offset[rows], axis=0, weights=measurements.weight[rows])
    batch = Batch(
        measurements.source[rows[:1]],
        measurements.target[rows[:1]],
        _mean(measurements, rows),
        information / max(1.0, information.max() / checks.MAX_NOISE_ENTRY),
        True,
        [None],
        int(measurements.trust[first]),
        bool(measurements.position_only[first]),
        offset,
        bool(measurements.gravity[first]),
        bool(measurements.odometry[first]),
    )
    measurements.remove(rows, fused=True)
    return measurements.add(batch, count)[0]


def _errors(measurements: Measurements, rows: Ints, pose: Floats) -> Floats:
    return se3.log(se3.between(measurements.pose[rows], pose))


def _fits(measurements: Measurements, rows: Ints, pose: Floats, limit: float) -> Flags:
    errors = _errors(measurements, rows, pose)
    chi2 = np.einsum("ma,mab,mb->m", errors, measurements.information[rows], errors)
    return chi2 < limit * measurements.count[rows]


def _mean(measurements: Measurements, rows: Ints) -> Floats:
    information, pose = measurements.information[rows], measurements.pose[rows[0]]
    for _ in range(3):
        pull = np.einsum("mab,mb->a", information, _errors(measurements, rows, pose))
        pose = se3.compose(pose, se3.exp(-np.linalg.solve(information.sum(axis=0), pull)))
    return pose
