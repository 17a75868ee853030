"""The demo's errors and its before-and-after pictures."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from dq_sync_ros import Edges, Snapshot
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.tools import plots


class RobotPath(NamedTuple):
    """The (n, 3) positions of a robot's keyframes."""

    name: str
    truth: Floats
    odometry: Floats
    solved: Floats


def _alignment(points: Floats, truth: Floats) -> Callable[[Floats], Floats]:
    """The rigid motion that best lays points on the truth."""
    centre, true_centre = points.mean(axis=0), truth.mean(axis=0)
    rotation = Rotation.align_vectors(truth - true_centre, points - centre)[0]
    return lambda moved: (moved - centre) @ rotation.as_matrix().T + true_centre


def _rms(paths: Sequence[Floats], truth: Floats) -> float:
    return float(np.sqrt(np.square(np.concatenate(paths) - truth).sum(axis=1).mean()))


def fleet_picture(file: Path, paths: Sequence[RobotPath], cloud: Floats) -> tuple[float, float]:
    """Draw the fleet, and return the position errors of its odometry and of the solution.

    Each robot's odometry is laid on the truth by itself; the solution is moved as a whole.
    """
    truth = np.concatenate([path.truth for path in paths])
    align = _alignment(np.concatenate([path.solved for path in paths]), truth)
    before = [_alignment(path.odometry, path.truth)(path.odometry) for path in paths]
    after = [align(path.solved) for path in paths]
    errors = _rms(before, truth), _rms(after, truth)

    figure, panels = _panels(
        f"Odometry alone: {errors[0]:.2f} m RMS error",
        f"Synchronized, from /tf, with the scans: {errors[1]:.2f} m",
    )
    panels[1].plot(*align(cloud)[:, :2].T, ".", color="0.45", markersize=0.6)
    for panel, shown in zip(panels, (before, after), strict=True):
        for path, points in zip(paths, shown, strict=True):
            panel.plot(*path.truth[:, :2].T, color="0.85", linewidth=4, zorder=0)
            panel.plot(*points[:, :2].T, linewidth=1.2, label=path.name)
    panels[0].plot([], [], color="0.85", linewidth=4, label="truth")
    panels[0].legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncol=4, frameon=False)
    plots.save(figure, file)
    return errors


def graph_picture(file: Path, snapshot: Snapshot, edges: Edges, solved: Floats) -> None:
    """Draw a graph's odometry chained up, beside the (n, 7) poses that were heard."""
    figure, panels = _panels("Odometry alone", "Synchronized, from /tf")
    for robot in range(len(snapshot.robots)):
        rows = np.flatnonzero(snapshot.robot == robot)
        rows = rows[np.argsort(snapshot.number[rows])]
        panels[0].plot(*_dead_reckoning(rows, edges, solved)[:, :2].T, linewidth=0.7)
        panels[1].plot(*solved[rows, :2].T, linewidth=0.7)
    panels[1].plot(*solved[snapshot.robot < 0, :2].T, "k.")
    plots.save(figure, file)


def _dead_reckoning(rows: np.ndarray, edges: Edges, solved: Floats) -> Floats:
    """A robot's keyframes by its odometry, and by the solution across any gap in that."""
    poses = np.hstack([edges.xyz, edges.xyzw])
    pairs = list(zip(edges.source.tolist(), edges.target.tolist(), strict=True))
    steps = dict(zip((pair[::-1] for pair in pairs), se3.invert(poses), strict=True))
    steps |= dict(zip(pairs, poses, strict=True))
    chain = solved[rows]
    for at in range(1, len(rows)):
        a, b = rows[at - 1], rows[at]
        step = steps[a, b] if (a, b) in steps else se3.between(solved[a], solved[b])
        chain[at] = se3.compose(chain[at - 1], step)
    return chain


def _panels(*titles: str) -> tuple[Any, Any]:
    figure = plots.new_figure(11, 4.2)
    panels = figure.subplots(1, len(titles), sharex=True, sharey=True)
    for panel, title in zip(panels, titles, strict=True):
        panel.set(title=title, aspect="equal", xlabel="x (m)")
    panels[0].set_ylabel("y (m)")
    return figure, panels
