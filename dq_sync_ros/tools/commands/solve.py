"""Optimise a pose graph or a bag, and reject its false loop closures.

Files are recognised by content: g2o, TORO, iSAM, PyFG, Redwood/3DMatch .log (with its .info),
Open3D pose-graph JSON, dpgo's CSV and the node's database. They may be compressed. Several files
make one graph. No initial poses are needed.

A bag is a rosbag2 folder, an .mcap, a .db3 or a ROS 1 .bag. It is taken as the node would take it
with the same parameters, and needs no ROS.
"""

from __future__ import annotations

import argparse
import json
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from dq_sync_ros import InputError, Settings, Synchronizer
from dq_sync_ros.io import PoseGraph, bag, read_graph
from dq_sync_ros.io.extras import require
from dq_sync_ros.io.graph import graph_of
from dq_sync_ros.tools import certifying, plots, ply, report, saving
from dq_sync_ros.tools.commands import options
from dq_sync_ros.tools.console import Console
from dq_sync_ros.tools.playback import arguments as ros_arguments
from dq_sync_ros.tools.solution import Solution

_EXAMPLES = """
  dq_sync solve graph.g2o -o solved.g2o --plot solved.png
  dq_sync solve robot*.csv -o map.g2o -o '{robot}.tum' --merge-votes 3
  dq_sync solve pairs.log -o poses.log --no-trust-odometry --json > report.json
  dq_sync solve BAG -p odom_topic:=/odom -r '~/scans:=/points' -o map.tum -o map.ply
"""


def add_parser(commands: Any) -> argparse.ArgumentParser:
    parser = options.new_parser(commands, "solve", __doc__, _EXAMPLES)
    parser.add_argument(
        "graphs", nargs="+", metavar="GRAPH", help="the files of one graph, or bags"
    )
    options.add_information(parser)

    add = parser.add_argument_group("output").add_argument
    add(
        "-o",
        "--output",
        action="append",
        default=[],
        metavar="OUT",
        help="write the solution as .g2o, .tum, .kitti, .log or Open3D .json, and from a bag "
        "the merged scans as .ply or the node's database as .db; may be repeated. "
        "{robot} in a trajectory's name gives one file a robot",
    )
    add("--format", choices=saving.BAG_FORMATS, help="the outputs' format, whatever their names")
    add(
        "--keep-frame",
        action="store_true",
        help="leave the first vertex where the file has it, as g2o and GTSAM do, not at the origin",
    )
    add("--json", action="store_true", help="report as JSON, with each edge's verdict and residual")
    add("--plot", metavar="PNG", help="draw the graph before and after")

    add = parser.add_argument_group("solver").add_argument
    add("--no-robust", action="store_true", help="believe every edge")
    add("--no-refinement", action="store_true", help="DQGPM alone, with no full-covariance step")
    add("--planar", action="store_true", help="project a 3D graph onto z = 0, and write it as 2D")
    add(
        "--no-trust-odometry",
        action="store_true",
        help="judge edges between consecutive ids too, as a set of scans needs",
    )
    add(
        "--merge-votes",
        type=options.ranged(int, 1, 1e6),
        default=1,
        metavar="N",
        help="agreeing edges needed before two robots merge (default 1)",
    )
    add(
        "--rejection-scale",
        type=options.ranged(float, 1e-6, 1e12),
        default=1.0,
        metavar="X",
        help="multiply the chi2 at which an edge is rejected (default 1)",
    )
    certifying.add_option(parser, ", and look for better ones if not")
    ros_arguments.add_to(parser)
    return parser


def run(arguments: argparse.Namespace, console: Console) -> None:
    bags = [bag.files_of(Path(path)) for path in arguments.graphs]
    formats = saving.BAG_FORMATS if all(bags) else saving.FORMATS
    outputs = {path: saving.format_of(path, arguments.format, formats) for path in arguments.output}
    inputs = [*arguments.graphs, *(str(file) for files in bags for file in files)]
    saving.check_outputs([*arguments.output, arguments.plot], inputs)
    if arguments.plot:
        plots.require_matplotlib()

    console.progress("reading")
    if all(bags):
        graph, sync, played, written = _play(arguments, outputs, console)
    else:
        (graph, sync), played, written = _solve(arguments, console), None, []
    certificate = {}
    if arguments.certify:
        console.progress("certifying")
        # A bag's database and cloud are written by now, so its poses must stand.
        certificate = certifying.of_solve(sync, improve=not all(bags))
    solution = Solution.of(graph, sync)
    if arguments.keep_frame:
        if not solution.graph.vertices:
            console.warn("--keep-frame has no effect, as the input states no poses")
        solution = solution.in_stated_frame()
    if (count := solution.summary.components) > 1:
        console.warn(f"the graph has {count:,} components, and each is in a frame of its own")

    for path, form in outputs.items():
        if form in saving.FORMATS:
            console.progress(f"writing {path}")
            written += saving.write(path, form, solution, arguments.information)
    if arguments.plot:
        console.progress("drawing")
        plots.plot_solution(arguments.plot, solution)
        written.append(arguments.plot)

    found = report.summarise(solution) | ({"bag": played} if played else {}) | certificate
    if arguments.json:
        found |= {"warnings": console.warnings, "written": written}
        console.result(json.dumps(found | {"measurements": report.measurements(solution)}))
    else:
        rows = [*(report.describe_bag(played) if played else []), *report.describe(solution, found)]
        wrote = ("wrote", ", ".join(written) or "nothing; -o names a file for the solution")
        console.result(report.table([*rows, *certifying.describe(found), wrote]))


def _settings(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those that the flags change. The Synchronizer and the node have the same names for them."""
    given = {
        "robust": not arguments.no_robust,
        "refinement": not arguments.no_refinement,
        "planar": arguments.planar,
        "trust_odometry": not arguments.no_trust_odometry,
        "merge_votes": arguments.merge_votes,
        "rejection_scale": arguments.rejection_scale,
    }
    return {name: value for name, value in given.items() if value != getattr(Settings(), name)}


def _solve(arguments: argparse.Namespace, console: Console) -> tuple[PoseGraph, Synchronizer]:
    graph = read_graph(*arguments.graphs, information=arguments.information)
    if arguments.parameters or arguments.remap:
        raise InputError(
            "-p, --params-file and -r are for bags; a graph file takes the other flags"
        )
    sync = Synchronizer(**{"planar": graph.planar, **_settings(arguments)})
    console.progress("checking")
    graph.add_to(sync)
    sync.solve(console.progress)
    return graph, sync


def _play(
    arguments: argparse.Namespace, outputs: dict[str, str], console: Console
) -> tuple[PoseGraph, Synchronizer, report.Report, list[str]]:
    """Also writes the outputs that only a bag has, and returns their names."""
    require("yaml", "bags")
    from dq_sync_ros.tools.playback import player, startup

    given = startup.of(arguments.parameters, arguments.remap, _settings(arguments))
    databases, clouds = ([p for p in outputs if outputs[p] == form] for form in ("db", "ply"))
    written = databases or ([given.values["database"]] if given.values.get("database") else [])
    with bag.opened(*arguments.graphs) as recording, ExitStack() as stack:
        if databases:
            given.values["database"] = str(stack.enter_context(saving.new_database(databases)))
        played = player.play(recording, given, bool(clouds), console.progress)
    for path in clouds:
        if not len(played.cloud):
            console.warn(
                f"{path} is empty, as the map has no scans; -r '~/scans:=TOPIC' names them"
            )
        ply.write_ply(path, played.cloud)
    graph = graph_of(played.sync, recording.name, played.times)
    return graph, played.sync, played.report, [*written, *clouds]
