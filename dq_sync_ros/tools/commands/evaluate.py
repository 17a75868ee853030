"""Measure poses against true poses, or against a graph's edges.

Poses are read from the vertices of a graph file, or from TUM, KITTI, a .log trajectory, a
Stanford .conf or lines of `id x y z`. They are matched by id, or by equal stamps. error_r and
error_t are the measures of Zhao, Zhu and So; error_r is twice the angle, in radians.
"""

from __future__ import annotations

import argparse
import json
from typing import Any

import numpy as np

from dq_sync_ros.errors import FileError, InputError
from dq_sync_ros.io import PoseGraph, Poses, notation, read_graph, read_poses
from dq_sync_ros.tools import certifying, metrics, report
from dq_sync_ros.tools.commands import options
from dq_sync_ros.tools.console import Console
from dq_sync_ros.tools.report import Report

_EXAMPLES = """
  dq_sync evaluate solved.g2o --truth truth.tum
  dq_sync evaluate poses.log --graph gt.log --json
"""


def add_parser(commands: Any) -> argparse.ArgumentParser:
    parser = options.new_parser(commands, "evaluate", __doc__, _EXAMPLES)
    add = parser.add_argument
    add("poses", metavar="POSES", help="the poses to measure")
    add("--truth", metavar="FILE", help="true poses or positions")
    add(
        "--graph",
        nargs="+",
        metavar="GRAPH",
        help="reference edges; with neither this nor --truth, those in POSES itself",
    )
    options.add_information(parser)
    certifying.add_option(parser)
    add("--json", action="store_true", help="report as JSON")
    return parser


def run(arguments: argparse.Namespace, console: Console) -> None:
    console.progress("reading")
    poses, found = read_poses(arguments.poses), dict[str, Report]()
    if arguments.truth:
        found["truth"] = _against_truth(poses, read_poses(arguments.truth), console)
    if arguments.graph or arguments.certify or not arguments.truth:
        if poses.xyzw is None:
            raise FileError(f"{arguments.poses} has positions alone; measure it with --truth")
        graph = _reference(arguments)
        found["graph"] = _against_edges(poses, graph, console)
        if arguments.certify:
            console.progress("certifying")
            found |= certifying.of_poses(poses, graph)
    if arguments.json:
        console.result(json.dumps({**found, "warnings": console.warnings}))
    else:
        console.result(report.table([*_describe(found), *certifying.describe(found)]))


def _reference(arguments: argparse.Namespace) -> PoseGraph:
    try:
        return read_graph(*arguments.graph or [arguments.poses], information=arguments.information)
    except FileError as error:
        if arguments.graph:
            raise
        wanted = "--graph" if arguments.certify else "--truth or --graph"
        raise FileError(f"give {wanted} to measure against ({error})") from None


def _against_truth(poses: Poses, truth: Poses, console: Console) -> Report:
    index = {frame: row for row, frame in enumerate(poses.frames)}
    theirs = [row for row, frame in enumerate(truth.frames) if frame in index]
    ours = [index[truth.frames[row]] for row in theirs]
    if not ours:
        firsts = f"they begin with {poses.frames[0]!r} and {truth.frames[0]!r}"
        raise InputError(f"the poses and the truth have no id in common: {firsts}")
    if len(ours) < max(len(poses.frames), len(truth.frames)):
        counts = f"{len(poses.frames):,} poses and {len(truth.frames):,} true ones"
        console.warn(f"of {counts}, {len(ours):,} match by id")
    points = [name for name in poses.points if name in truth.points]
    placed, true = (
        np.vstack([side.xyz[rows], *map(side.points.__getitem__, points)])
        for side, rows in ((poses, ours), (truth, theirs))
    )
    distances, of_points = np.split(metrics.position_errors(placed, true, len(ours)), [len(ours)])
    found = {
        "poses": len(ours),
        "position_rms": float(np.sqrt(np.mean(distances**2))),
        "position_mean": float(distances.mean()),
        "position_max": float(distances.max()),
    }
    if points:
        found |= {"points": len(points), "point_rms": float(np.sqrt(np.mean(of_points**2)))}
    if poses.xyzw is not None and truth.xyzw is not None:
        both = np.hstack([poses.xyz, poses.xyzw])[ours], np.hstack([truth.xyz, truth.xyzw])[theirs]
        found["rotation_mean_degrees"] = float(np.degrees(metrics.pose_errors(*both)[0].mean()))
        found["error_r"], found["error_t"] = metrics.gauge_errors(*both)
        found["error_t_as_printed"] = metrics.gauge_errors(*both[::-1])[1]
    return found


def _against_edges(poses: Poses, graph: PoseGraph, console: Console) -> Report:
    assert poses.xyzw is not None
    index = {frame: row for row, frame in enumerate([*poses.frames, *poses.points])}
    ends = np.array([[index.get(name, -1) for name in s] for s in (graph.sources, graph.targets)])
    rows = np.flatnonzero(ends.min(axis=0) >= 0)
    if not len(rows):
        firsts = f"they begin with {poses.frames[0]!r} and {graph.frames[0]!r}"
        raise InputError(f"no edge of the graph has poses at both ends: {firsts}")
    if missing := len(graph.sources) - len(rows):
        console.warn(f"{missing:,} of {len(graph.sources):,} edges lack a pose, and are left out")
    points = notation.from_positions(np.reshape(list(poses.points.values()), (-1, 3)))
    placed, found = np.vstack([np.hstack([poses.xyz, poses.xyzw]), points]), Report()
    if len(whole := rows[~graph.position_only[rows]]):
        edges = np.hstack([graph.xyz, graph.xyzw])[whole]
        error_r, error_t = metrics.edge_errors(placed, ends[0, whole], ends[1, whole], edges)
        found |= {"edges": len(whole), "error_r": error_r, "error_t": error_t}
    if len(bare := rows[graph.position_only[rows]]):
        seen = graph.xyz[bare], graph.offset[bare]
        errors = metrics.sighting_errors(placed, ends[0, bare], ends[1, bare], *seen)
        found |= {"sightings": len(bare), "sighting_mean": np.linalg.norm(errors, axis=1).mean()}
    return found


def _describe(found: dict[str, Report]) -> list[tuple[str, str]]:
    paper, rows = "error_r {error_r:.4g}, error_t {error_t:.4g} m", []
    if truth := found.get("truth"):
        position = "{position_rms:.4g} m RMS, {position_mean:.4g} mean, {position_max:.4g} at most"
        rows += [("poses", f"{truth['poses']:,}"), ("position error", position.format(**truth))]
        if "error_r" in truth:
            rows.append(("rotation error", f"{truth['rotation_mean_degrees']:.4g} degrees mean"))
            rows.append(("gauge-aligned", paper.format(**truth)))
        if "points" in truth:
            rows.append(("point error", "{point_rms:.4g} m RMS, of {points:,}".format(**truth)))
    if "edges" in (graph := found.get("graph", {})):
        rows += [("edges", f"{graph['edges']:,}"), ("edge error", paper.format(**graph))]
    if "sightings" in graph:
        rows.append(
            ("sighting error", "{sighting_mean:.4g} m mean, of {sightings:,}".format(**graph))
        )
    return rows
