"""Pictures of graphs and scans, drawn without a display."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from dq_sync_ros import Edges, Snapshot
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.io.extras import require
from dq_sync_ros.io.output import PathLike, atomic
from dq_sync_ros.tools.solution import Solution

# No red and no grey: those are for rejected and accepted closures.
_COLOURS = (
    *("#0072b2", "#e69f00", "#009e73", "#9467bd", "#17becf", "#8c564b", "#bcbd22", "#e377c2"),
    *("#1b1464", "#005a32", "#56b4e9", "#6a1b6a", "#7fc97f", "#c9a36b", "#00696e"),
)
_ACCEPTED = {"colors": "#8a8a8a", "linewidths": 0.5, "zorder": 2}
_SIGHTED = {"colors": "#b0b0b0", "linewidths": 0.3, "zorder": 0}
_REJECTED = {"colors": "#d62728", "linewidths": 0.5, "linestyles": "dashed", "zorder": 1}
_WAITING = {"colors": "black", "linewidths": 0.7, "linestyles": "dotted", "zorder": 1}
_AXES = "xyz"
_MAX_LEGEND = 15
_MAX_POINTS = 150_000
_FEW_FRAMES = 200  # each gets a dot


def require_matplotlib() -> None:
    require("matplotlib.figure", "plots")


def new_figure(width: float, height: float) -> Any:
    return require("matplotlib.figure", "plots").Figure((width, height), constrained_layout=True)


def save(figure: Any, path: PathLike) -> None:
    with atomic(path) as stream:
        figure.savefig(stream, format="png", dpi=110)


def _colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def rgb(index: int) -> Ints:
    """The colour of a robot or a scan, as three bytes."""
    return np.frombuffer(bytes.fromhex(_colour(index)[1:]), np.uint8)


def plot_solution(path: PathLike, solution: Solution) -> None:
    """The graph before and after, from above, with a colour for each robot."""
    snapshot, edges = solution.snapshot, solution.edges
    source, target = edges.source, edges.target
    step = (source >= 0) & (snapshot.robot[source] == snapshot.robot[target])
    step &= edges.accepted & ~edges.position_only & _follow(snapshot, edges)
    track, labels = _tracks(solution, step)
    step &= track[source] == track[target]
    closure, view = (source >= 0) & ~step, _view(snapshot.xyz)
    plain = (track < 0) & ~snapshot.point
    kinds = {
        "accepted closures": (closure & edges.accepted & ~edges.position_only, _ACCEPTED),
        "accepted sightings": (closure & edges.accepted & edges.position_only, _SIGHTED),
        "rejected": ((source >= 0) & ~edges.accepted & ~edges.waiting, _REJECTED),
        "waiting": (closure & edges.waiting, _WAITING),
    }
    figure = new_figure(13, 6.5)
    before, after = figure.subplots(1, 2)
    for axes, poses in ((before, solution.start), (after, solution.poses)):
        points = poses[:, view]
        segments = np.stack([points[source], points[target]], axis=1)
        _draw_tracks(axes, points, segments[step], track[source[step]], track, labels)
        for name, frames, mark in (("other frames", plain, "k."), ("points", snapshot.point, "k*")):
            if frames.any():
                axes.plot(*points[frames].T, mark, markersize=4, label=name, zorder=4)
        for name, (rows, style) in kinds.items():
            if rows.any() and (axes is after or style in (_ACCEPTED, _SIGHTED)):
                count = int(rows.sum())
                alpha = float(np.clip(12 / np.sqrt(count), 0.12, 0.9))
                _draw_lines(axes, segments[rows], label=f"{name} ({count:,})", alpha=alpha, **style)
        _label_axes(axes, view, " (m)")
    for name, rows, colour in (("", edges.accepted, "black"), ("rejected ", ~edges.accepted, "r")):
        if len(priors := edges.xyz[(source < 0) & rows & edges.information[:, 0, 0].astype(bool)]):
            label = f"{name}priors ({len(priors):,})"
            after.plot(*priors[:, view].T, "+", color=colour, markersize=3, label=label, zorder=0)
    before.set_title(f"Before: {'the vertices' if solution.has_vertices else 'dead reckoning'}")
    parts = solution.summary.components
    after.set_title(f"After: {parts:,} components, each in its own frame" if parts > 1 else "After")
    _add_legend(after)
    save(figure, path)


def _follow(snapshot: Snapshot, edges: Edges) -> Flags:
    """Which edges join a keyframe to the next. Odometry may skip numbers."""
    rank = np.argsort(np.lexsort((snapshot.number, snapshot.robot, snapshot.point)))
    ranks, numbers = (
        np.abs(key[edges.source] - key[edges.target]) for key in (rank, snapshot.number)
    )
    steps = edges.trusted | edges.odometry
    return (numbers == 1) | ((ranks == 1) & steps & (snapshot.robot[edges.source] >= 0))


def _view(xyz: Floats) -> list[int]:
    """From above, unless the graph lies flat in another plane, as a camera's does."""
    spread = xyz.std(axis=0)
    thinnest = int(np.argmin(spread))
    hidden = thinnest if 3 * spread[thinnest] < spread[2] else 2
    return [axis for axis in range(3) if axis != hidden]


def _tracks(solution: Solution, step: Flags) -> tuple[Ints, list[str]]:
    """Each frame's track, or -1, and the tracks' names.

    A track is a robot. With plain ids a robot is a run of odometry, if there are only a few runs.
    """
    snapshot, edges = solution.snapshot, solution.edges
    track = np.where(snapshot.point, -1, snapshot.robot)
    labels = [robot or "trajectory" for robot in snapshot.robots]
    if "" not in snapshot.robots:
        return track, labels
    unnamed = snapshot.robots.index("")
    frames = np.flatnonzero(track == unnamed)
    frames = frames[np.argsort(snapshot.number[frames])]
    odometry = step & edges.trusted if edges.trusted[step].any() else step
    later = np.maximum(snapshot.number[edges.source], snapshot.number[edges.target])
    continued = later[odometry & (track[edges.source] == unnamed)]
    starts = np.flatnonzero(~np.isin(snapshot.number[frames], continued))
    runs = [run for run in np.split(frames, starts[1:]) if len(run) > 1]
    if 1 < len(runs) <= len(_COLOURS):
        track[frames] = -1
        places = [unnamed, *range(len(labels), len(labels) + len(runs) - 1)]
        for index, run in zip(places, runs, strict=True):
            track[run] = index
            labels[index : index + 1] = [f"{snapshot.number[run[0]]} to {snapshot.number[run[-1]]}"]
    return track, labels


def _draw_tracks(
    axes: Any, points: Floats, steps: Floats, owners: Ints, track: Ints, labels: list[str]
) -> None:
    for index, name in enumerate(labels):
        label, colour, own = name if index < _MAX_LEGEND else None, _colour(index), owners == index
        _draw_lines(axes, steps[own], colors=colour, linewidths=1.1, label=label, zorder=3)
        if len(points) <= _FEW_FRAMES or not own.any():
            axes.plot(*points[track == index].T, ".", color=colour, markersize=4, zorder=3)


def _draw_lines(axes: Any, segments: Floats, **style: Any) -> None:
    axes.add_collection(
        require("matplotlib.collections", "plots").LineCollection(segments, **style)
    )


def _label_axes(axes: Any, view: Sequence[int], unit: str) -> None:
    axes.autoscale_view()
    axes.set_aspect("equal", adjustable="datalim")
    axes.set(xlabel=_AXES[view[0]] + unit, ylabel=_AXES[view[1]] + unit)


def _add_legend(axes: Any) -> None:
    handles, labels = axes.get_legend_handles_labels()
    plain = [label.replace("$", r"\$") for label in labels]  # names are not formulas
    legend = axes.legend(handles, plain, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    for line in legend.get_lines():
        line.set(alpha=1, linewidth=1.1)


def plot_scans(
    path: PathLike, names: Sequence[str], scans: Sequence[Floats], start: Floats, poses: Floats
) -> None:
    """The scans before and after: from two sides, and a thin slice, which shows any misfit."""
    stride = max(1, sum(map(len, scans)) // _MAX_POINTS)
    owner = np.concatenate([np.full(len(scan[::stride]), k) for k, scan in enumerate(scans)])
    colours = np.array([rgb(k) for k in range(len(scans))])[owner] / 255
    figure = new_figure(14, 8.5)
    grid = figure.subplots(2, 3)
    for row, title, placed in zip(grid, ("Before", "After"), (start, poses), strict=True):
        moved = (se3.transform(at, scan[::stride]) for at, scan in zip(placed, scans, strict=True))
        points = np.concatenate(list(moved))
        for axes, view, depth in ((row[0], [0, 1], points[:, 2]), (row[1], [2, 1], -points[:, 0])):
            order = np.argsort(depth)
            axes.scatter(*points[order][:, view].T, s=1.2, c=colours[order], linewidths=0)
            _label_axes(axes, view, "")
            axes.set_title(title)
        height = points[:, 1] - np.median(points[:, 1])
        thin = np.abs(height) <= np.quantile(np.abs(height), 0.02)
        row[2].scatter(*points[thin][:, [0, 2]].T, s=2, c=colours[thin], linewidths=0)
        _label_axes(row[2], [0, 2], "")
        row[2].set_title(f"{title}: a slice")
    for index, name in enumerate(names[:_MAX_LEGEND]):
        grid[0, 2].plot([], [], "o", color=_colour(index), label=name)
    _add_legend(grid[0, 2])
    save(figure, path)
