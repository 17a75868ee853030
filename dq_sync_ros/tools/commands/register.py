"""Align PLY scans with one another, and merge them.

Pairs are aligned by ICP, those of poor overlap are dropped, and the rest are synchronized with
false ones rejected. The first scan keeps its rough pose. Without rough poses, neighbouring scans
must already be within some 30 degrees of each other.
"""

from __future__ import annotations

import argparse
import json
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from dq_sync_ros import io
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.errors import FileError, InputError
from dq_sync_ros.io import stanford
from dq_sync_ros.io.extras import require
from dq_sync_ros.tools import plots, ply, registration, report, saving
from dq_sync_ros.tools.commands import options
from dq_sync_ros.tools.console import Console
from dq_sync_ros.tools.registration import Registration

_EXAMPLES = """
  dq_sync register scans/*.ply --poses rough.conf -o poses.conf --merged all.ply --plot all.png
  dq_sync register view_0.ply view_1.ply view_2.ply -o poses.tum --voxel 0.05
"""
_FORMATS = ("conf", "tum", "kitti", "log")


def add_parser(commands: Any) -> argparse.ArgumentParser:
    parser = options.new_parser(commands, "register", __doc__, _EXAMPLES)
    add = parser.add_argument
    add("scans", nargs="+", metavar="SCAN.ply", help="two or more clouds or meshes")
    add(
        "--poses",
        metavar="FILE",
        help="rough poses: a Stanford .conf, by file name, or any other file of poses, "
        "with one for each scan in the order given",
    )
    add(
        "--voxel",
        type=options.ranged(float, 1e-9, 1e9),
        metavar="SIZE",
        help="the finest detail used, in the scans' unit (default: a hundredth of a scan's extent)",
    )
    add(
        "--min-overlap",
        type=options.ranged(float, 0.01, 1),
        default=registration.MIN_OVERLAP,
        metavar="SHARE",
        help="drop a pair if less of the smaller scan lies on the other (default %(default)s)",
    )
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", metavar="OUT", help="write the poses as .conf, .tum, .kitti or .log")
    add("--format", choices=_FORMATS, help="the poses' format, whatever the name")
    add("--merged", metavar="PLY", help="write all scans as one cloud")
    add("--json", action="store_true", help="report as JSON, with each pose and each pair")
    add("--plot", metavar="PNG", help="draw the scans before and after")
    return parser


def run(arguments: argparse.Namespace, console: Console) -> None:
    form = arguments.output and saving.format_of(arguments.output, arguments.format, _FORMATS)
    outputs = [arguments.output, arguments.merged, arguments.plot]
    saving.check_outputs(outputs, [*arguments.scans, arguments.poses])
    names = _names(arguments.scans)
    require("small_gicp", "scans")
    if arguments.plot:
        plots.require_matplotlib()
    rough = _rough_poses(arguments.poses, names) if arguments.poses else None

    clouds: list[ply.Cloud] = []
    for path in arguments.scans:
        console.progress(f"reading {path}", len(clouds) / len(names))
        clouds.append(ply.read_ply(path))
    scans = [cloud.points for cloud in clouds]
    result = registration.register(
        dict(zip(names, scans, strict=True)),
        rough,
        voxel=arguments.voxel,
        min_overlap=arguments.min_overlap,
        progress=console.progress,
    )
    _check_joined(result, names, console)

    console.progress("writing")
    if arguments.output:
        _write_poses(arguments.output, form, names, result.poses)
    if arguments.merged:
        _write_merged(arguments.merged, clouds, result, console)
    if arguments.plot:
        start = np.tile(se3.IDENTITY, (len(names), 1)) if rough is None else rough
        plots.plot_scans(arguments.plot, names, scans, start, result.poses)
    found = _report(result, names) | {"warnings": console.warnings}
    found["written"] = list(filter(None, outputs))
    console.result(json.dumps(found) if arguments.json else report.table(_describe(found)))


def _names(paths: list[str]) -> list[str]:
    """The files' names or, if they repeat as in `a/scan.ply b/scan.ply`, their paths."""
    if len(paths) < 2:
        raise InputError("registration takes at least two scans")
    if len({Path(path).resolve() for path in paths}) < len(paths):
        raise InputError("a scan is named twice")
    names = [stanford.scan_name(Path(path).name) for path in paths]
    return names if len(set(names)) == len(names) else [stanford.scan_name(p) for p in paths]


def _rough_poses(path: str, names: list[str]) -> Floats:
    given = io.read_poses(path)
    if given.xyzw is None:
        raise FileError(f"{path} has positions alone, and rough poses need rotations too")
    poses = np.hstack([given.xyz, given.xyzw])
    if given.of_scans:
        return poses[[_find(name, given.frames, path) for name in names]]
    if len(poses) != len(names):
        raise FileError(f"{path} has {len(poses):,} poses for {len(names):,} scans")
    return poses


def _find(name: str, stated: list[str], path: str) -> int:
    """A .conf may name its scans with their folders, or without."""
    rows = [row for row, other in enumerate(stated) if name == other] or [
        row for row, other in enumerate(stated) if other.endswith(f"/{name}")
    ]
    if len(rows) != 1:
        raise FileError(f"{path} has {'several poses' if rows else 'no pose'} for {name}.ply")
    return rows[0]


def _check_joined(result: Registration, names: list[str], console: Console) -> None:
    advice = "give better rough poses, or a lower --min-overlap"
    if not any(pair.verdict == "accepted" for pair in result.pairs):
        best = max((pair.overlap for pair in result.pairs), default=0)
        raise InputError(f"no two scans overlap enough (at best {best:.0%}); {advice}")
    if apart := [name for name, root in zip(names, result.root, strict=True) if root]:
        console.warn(f"not joined to {names[0]}: {', '.join(apart)}; {advice}")


def _write_poses(path: str, form: str, names: list[str], poses: Floats) -> None:
    xyz, xyzw = poses[:, :3], poses[:, 3:]
    if form == "conf":
        stanford.write_conf(path, names, xyz, xyzw)
    else:
        saving.write_trajectory(path, form, np.arange(len(names)), xyz, xyzw)


def _write_merged(
    path: str, clouds: list[ply.Cloud], result: Registration, console: Console
) -> None:
    """In the scans' own colours if all have them, and else in one colour a scan."""
    placed = zip(result.poses, clouds, strict=True)
    points = np.concatenate([se3.transform(pose, cloud.points) for pose, cloud in placed])
    colours = [cloud.colours for cloud in clouds if cloud.colours is not None]
    if len(colours) < len(clouds):
        colours = [np.tile(plots.rgb(k), (len(cloud.points), 1)) for k, cloud in enumerate(clouds)]
    if (step := float(np.spacing(np.float32(np.abs(points).max())))) > result.voxel / 10:
        console.warn(f"{path} is so far from the origin that its points are rounded to {step:g}")
    ply.write_ply(path, points, np.concatenate(colours))


def _report(result: Registration, names: list[str]) -> report.Report:
    scans = [
        {"name": name, "xyz": pose[:3], "xyzw": pose[3:], "root": names[root]}
        for name, pose, root in zip(names, result.poses.tolist(), result.root, strict=True)
    ]
    pairs = [
        {"source": names[i], "target": names[j], "overlap": overlap, "verdict": verdict}
        for i, j, _, overlap, verdict in result.pairs
    ]
    return {
        "voxel": result.voxel,
        "components": len(set(result.root)),
        "scans": scans,
        "pairs": pairs,
    }


def _describe(found: report.Report) -> list[tuple[str, str]]:
    verdicts = Counter(pair["verdict"] for pair in found["pairs"])
    kinds = ("accepted", "rejected", "poor overlap")
    return [
        ("scans", f"{len(found['scans']):,}, with voxels of {found['voxel']:.3g}"),
        ("pairs", ", ".join(f"{verdicts[kind]:,} {kind}" for kind in kinds)),
        ("components", f"{found['components']:,}"),
        ("wrote", ", ".join(found["written"]) or "nothing; -o and --merged name the outputs"),
    ]
