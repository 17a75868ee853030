"""The command line's `--certify`: the certificate as data for --json, and as lines for people."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dq_sync_ros import Certificate, Synchronizer
from dq_sync_ros.io import PoseGraph, Poses
from dq_sync_ros.tools.report import Report

_SCOPE = (
    "SE-Sync's isotropic cost over the accepted edges, after a descent from these poses; "
    "not chi2, nor the verdicts"
)


def add_option(parser: Any, further: str = "") -> None:
    parser.add_argument(
        "--certify",
        action="store_true",
        help=f"say whether the poses lie at the global minimum of SE-Sync's cost{further}",
    )


def of_solve(sync: Synchronizer, improve: bool) -> Report:
    """Certify a solve. With `improve`, its poses give way to better ones if any are found."""
    before = sync.summary().cost
    certificate = sync.certify(improve=improve)
    return _report(certificate, improved_from=before if sync.summary().cost < before else None)


def of_poses(poses: Poses, graph: PoseGraph) -> Report:
    """Certify any solver's poses, over all of a graph's measurements."""
    assert poses.xyzw is not None
    sync = Synchronizer(robust=False, planar=graph.planar)
    graph.add_to(sync)
    sync.update()
    snapshot, edges = sync.snapshot(), sync.edges()
    placed = np.hstack([snapshot.xyz, snapshot.xyzw])
    stated = dict(zip(poses.frames, np.hstack([poses.xyz, poses.xyzw]), strict=True))
    missing = []
    for frame in np.setdiff1d(np.r_[edges.source, edges.target], -1).tolist():
        if (name := snapshot.frames[frame]) in stated:
            placed[frame] = stated[name]
        elif snapshot.point[frame] and name in poses.points:
            placed[frame, :3] = poses.points[name]
        else:
            missing.append(name)
    if missing:
        reason = f"there is no pose for {len(missing):,} of the frames, such as {missing[0]!r}"
        return _report(Certificate.declined(reason))
    return _report(sync.certify(placed[:, :3], placed[:, 3:]))


def _report(certificate: Certificate, **more: Any) -> Report:
    known = not math.isnan(certificate.cost)
    found = {
        "certified": certificate.certified,
        "cost": certificate.cost if known else None,
        "lower_bound": certificate.lower_bound,
        "gap": certificate.gap if known else None,
        "reason": certificate.reason,
    }
    return {"certificate": found | more}


def describe(report: Report) -> list[tuple[str, str]]:
    """Rows of a label and a text, if the report has a certificate."""
    if (found := report.get("certificate")) is None:
        return []
    if found["certified"]:
        lines = [f"certified: the global minimum of {_SCOPE}"]
    else:
        lines = [f"not certified: {found['reason']}"]
    if found["cost"] is not None:
        figures = "cost {cost:.6g}, lower bound {lower_bound:.6g}".format(**found)
        gap = f", gap {100 * found['gap']:.3g} %, in SE-Sync's isotropic cost"
        lines.append(figures + ("" if found["certified"] else gap))
    if found.get("improved_from"):
        lines.append(f"these poses replace a local minimum of chi2 {found['improved_from']:.6g}")
    return [("" if row else "certificate", line) for row, line in enumerate(lines)]
