"""Steps of odometry that were measured twice, and differently."""

from __future__ import annotations

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats, Ints
from dq_sync_ros.core.graph.frames import Frames
from dq_sync_ros.core.graph.measurements import Measurements
from dq_sync_ros.core.rejection.model import CEILING
from dq_sync_ros.core.rejection.tracks import Tracks

_CONTRADICTION = 1000.0  # chi2
_BEHIND = 4  # keyframes, by which a front end may go back to measure a step again
_IN_A_ROW = 3  # steps, that make a new run


def contested(measurements: Measurements, tracks: Tracks, repeats: Ints) -> Ints:
    """Steps whose measurements flatly contradict each other, where a loop can decide.

    A false closure that happens to join consecutive keyframes looks like odometry.
    """
    first, gaps = _against_first(measurements, tracks, repeats)
    information = measurements.information[np.stack([repeats, first])]
    chi2 = np.einsum("ma,kmab,mb->km", gaps, information, gaps).min(axis=0)
    steps = np.unique(first[chi2 > _CONTRADICTION])
    if not len(steps):
        return steps
    rows = np.concatenate([steps, repeats[np.isin(first, steps)]])
    rows = rows[(measurements.trust[rows] == 0) & (measurements.ruling[rows] == 0)]
    root = measurements.components(np.setdiff1d(measurements.usable(), rows), tracks.size)[0]
    return rows[root[measurements.source[rows]] == root[measurements.target[rows]]]


def is_late(measurements: Measurements, frames: Frames, tracks: Tracks, row: int) -> bool:
    """Whether a step's stamp is after that of a step with a far higher number."""
    frame, stamp = measurements.target[row], measurements.stamp[row]
    newest = tracks.newest.get(frames.robot[frame], frame)
    return (
        stamp is not None
        and frames.number[newest] - frames.number[frame] >= _BEHIND
        and (stamp > _stamp(measurements, tracks.step[newest] - 1))
    )


def renumbered(
    measurements: Measurements, frames: Frames, tracks: Tracks, repeats: Ints
) -> dict[int, Ints]:
    """By robot, the steps of a front end that started to count anew.

    Their stamps follow those of far higher numbers, and they lead elsewhere.
    """
    found = {}
    repeats = repeats[~np.isnan(_stamp(measurements, repeats))]
    repeats = repeats[measurements.ruling[repeats] == 0]
    robots = frames.robot[measurements.target[repeats]]
    for robot in np.unique(robots).tolist():
        own = repeats[robots == robot]
        first = _against_first(measurements, tracks, own)[0]
        # Whichever came first, the later by its stamp is the new one.
        swap = np.greater(_stamp(measurements, first), _stamp(measurements, own))
        old, new = np.where(swap, own, first), np.where(swap, first, own)
        order = np.argsort(_stamp(measurements, new), kind="stable")
        old, new, number = old[order], new[order], frames.number[measurements.target[own[order]]]
        ahead, steps = tracks.steps()
        on = frames.robot[ahead] == robot
        early = _stamp(measurements, np.r_[steps[on], old]) < _stamp(measurements, new[0])
        highest = np.r_[frames.number[ahead[on]], number][early].max(initial=-1)
        if highest - number[0] < _BEHIND or (np.diff(number[:_IN_A_ROW]) != 1).any():
            continue
        total = np.cumsum(_gaps(measurements, new, old), axis=0)
        chi2 = np.einsum("ma,mab,mb->m", total, measurements.information[new], total)
        chi2 /= 2 * np.arange(1, len(new) + 1)
        if (chi2[_IN_A_ROW - 1 :] > CEILING[measurements.dof]).any():
            found[robot] = new
    return found


def _stamp(measurements: Measurements, rows: Ints | int) -> Floats:
    return np.array(measurements.stamp[rows], float)


def _against_first(measurements: Measurements, tracks: Tracks, rows: Ints) -> tuple[Ints, Floats]:
    """The row that the tracks have for each step, and the twist from that to each of `rows`."""
    source, target = measurements.source[rows], measurements.target[rows]
    first = tracks.step[target] - 1
    wrong = (first < 0) | (
        measurements.source[first] + measurements.target[first] != source + target
    )
    first = np.where(wrong, tracks.step[source] - 1, first)
    return first, _gaps(measurements, rows, first)


def _gaps(measurements: Measurements, rows: Ints, others: Ints) -> Floats:
    alike = (measurements.source[rows] == measurements.source[others])[:, None]
    z = np.where(alike, measurements.pose[others], se3.invert(measurements.pose[others]))
    return se3.log(se3.between(measurements.pose[rows], z))
