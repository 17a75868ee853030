"""Optimise a pose graph, and reject its false loop closures.

Files are recognised by content: g2o, TORO, Redwood/3DMatch .log (with its .info), Open3D
pose-graph JSON, dpgo's CSV and the node's database. Several files make one graph. No initial poses
are needed.
"""

from __future__ import annotations

import argparse
import json
from typing import Any

from dq_sync_ros import Synchronizer
from dq_sync_ros.io import read_graph
from dq_sync_ros.tools import plots, report, saving
from dq_sync_ros.tools.commands import options
from dq_sync_ros.tools.console import Console
from dq_sync_ros.tools.solution import Solution

_EXAMPLES = """
  dq_sync solve graph.g2o -o solved.g2o --plot solved.png
  dq_sync solve robot*.csv -o map.g2o -o '{robot}.tum' --merge-votes 3
  dq_sync solve pairs.log -o poses.log --no-trust-odometry --json > report.json
"""


def add_parser(commands: Any) -> argparse.ArgumentParser:
    parser = options.new_parser(commands, "solve", __doc__, _EXAMPLES)
    parser.add_argument("graphs", nargs="+", metavar="GRAPH", help="the files of one graph")
    options.add_information(parser)

    add = parser.add_argument_group("output").add_argument
    add(
        "-o",
        "--output",
        action="append",
        default=[],
        metavar="OUT",
        help="write the solution as .g2o, .tum, .kitti, .log or Open3D .json; may be repeated. "
        "{robot} in a trajectory's name gives one file a robot",
    )
    add("--format", choices=saving.FORMATS, help="the outputs' format, whatever their names")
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
    return parser


def run(arguments: argparse.Namespace, console: Console) -> None:
    outputs = [(path, saving.format_of(path, arguments.format)) for path in arguments.output]
    saving.check_outputs([*arguments.output, arguments.plot], arguments.graphs)
    if arguments.plot:
        plots.require_matplotlib()

    console.progress("reading")
    graph = read_graph(*arguments.graphs, information=arguments.information)
    sync = Synchronizer(
        robust=not arguments.no_robust,
        refinement=not arguments.no_refinement,
        planar=arguments.planar or graph.planar,
        trust_odometry=not arguments.no_trust_odometry,
        merge_votes=arguments.merge_votes,
        rejection_scale=arguments.rejection_scale,
    )
    solution = Solution.of(graph, sync, console.progress)
    if (count := solution.summary.components) > 1:
        console.warn(f"the graph has {count:,} components, and each is in a frame of its own")

    written = []
    for path, form in outputs:
        console.progress(f"writing {path}")
        written += saving.write(path, form, solution, arguments.information)
    if arguments.plot:
        console.progress("drawing")
        plots.plot_solution(arguments.plot, solution)
        written.append(arguments.plot)

    found = report.summarise(solution)
    if arguments.json:
        found |= {"warnings": console.warnings, "written": written}
        console.result(json.dumps(found | {"measurements": report.measurements(solution)}))
    else:
        wrote = ("wrote", ", ".join(written) or "nothing; -o names a file for the solution")
        console.result(report.table([*report.describe(solution, found), wrote]))
