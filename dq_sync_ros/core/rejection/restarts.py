"""A front end that has started to count anew, so that its names are those of other keyframes."""

from __future__ import annotations

import numpy as np

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.rejection import model
from dq_sync_ros.core.rejection.tracks import Tracks

_BEHIND = 4  # keyframes, by which a front end may go back to measure a step again
_IN_A_ROW = 3  # steps, that show a new run rather than one false edge


def late(tracks: Tracks, rows: Ints) -> Flags:
    """Which steps have a stamp after that of the step to a far higher number."""
    frames, target = tracks.frames, tracks.measurements.target[rows]
    newest = np.array([tracks.newest.get(robot, 0) for robot in frames.robot[target].tolist()], int)
    behind = frames.number[newest] - frames.number[target] >= _BEHIND
    return behind & (stamps(tracks, rows) > stamps(tracks, tracks.step[newest] - 1))


def renumbered(tracks: Tracks, twins: Ints) -> dict[int, Ints]:
    """By robot, the steps that repeat others, are later than higher ones, and lead elsewhere."""
    measurements, frames, found = tracks.measurements, tracks.frames, {}
    twins = twins[~np.isnan(stamps(tracks, twins)) & (measurements.ruling[twins] == 0)]
    ends = measurements.source[twins], measurements.target[twins]
    later = np.where(frames.number[ends[0]] > frames.number[ends[1]], *ends)
    firsts = tracks.step[later] - 1
    swap = stamps(tracks, firsts) > stamps(tracks, twins)  # whichever came first
    olds, news = np.where(swap, twins, firsts), np.where(swap, firsts, twins)
    for robot in np.unique(frames.robot[later]).tolist():
        own = np.flatnonzero(frames.robot[later] == robot)
        own = own[np.argsort(stamps(tracks, news[own]), kind="stable")]
        old, new, number = olds[own], news[own], frames.number[later[own]]
        ahead = np.flatnonzero(tracks.step[: tracks.size] * (frames.robot[: tracks.size] == robot))
        early = stamps(tracks, np.r_[tracks.step[ahead] - 1, old]) < stamps(tracks, new[:1])
        highest = np.r_[frames.number[ahead], number][early].max(initial=-1)
        if highest - number[0] < _BEHIND or (np.diff(number[:_IN_A_ROW]) != 1).any():
            continue
        alike = (measurements.source[old] == measurements.source[new])[:, None]
        z = np.where(alike, measurements.pose[old], se3.invert(measurements.pose[old]))
        total = np.cumsum(se3.log(se3.between(measurements.pose[new], z)), axis=0)
        chi2 = np.einsum("ma,mab,mb->m", total, measurements.information[new], total)
        chi2 /= 2 * np.arange(1, len(new) + 1)  # the variance of a sum of differences
        if (chi2[_IN_A_ROW - 1 :] > 2 * model.limit(measurements.dof)).any():
            found[robot] = new
    return found


def stamps(tracks: Tracks, rows: Ints) -> Floats:
    """NaN for none."""
    return tracks.measurements.stamp[rows].astype(float)
