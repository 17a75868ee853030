"""What a solve found, as data for --json and as a few lines for people."""

from __future__ import annotations

from typing import Any

import numpy as np

from dq_sync_ros.io.source import place
from dq_sync_ros.tools.solution import Solution

Report = dict[str, Any]

_LISTED = 5  # rejected edges that the text names


def summarise(solution: Solution) -> Report:
    summary, edges, snapshot = solution.summary, solution.edges, solution.snapshot
    sizes = np.unique(snapshot.root, return_counts=True)[1]
    return {
        "frames": summary.frames,
        "points": int(snapshot.point.sum()),
        "edges": summary.edges,
        "priors": summary.priors,
        "gravity": summary.gravity,
        "skipped": solution.graph.skipped,
        "planar": solution.planar,
        "components": summary.components,
        "component_sizes": sorted(sizes.tolist(), reverse=True),
        "start": "vertices" if solution.has_vertices else "dead reckoning",
        "cost_before": solution.cost_before,
        "cost_after": float(edges.chi2[solution.kept].sum()),
        "prior_cost": float(edges.chi2[edges.accepted & (edges.source < 0)].sum()),
        "rejected": summary.rejected,
        "waiting": summary.waiting,
        "mended": _mended(solution),
        "findings": [finding._asdict() for finding in summary.findings],
    }


def _mended(solution: Solution) -> dict[str, int]:
    """The zero rows by which we mark a 2D measurement are no flaw of the file's."""
    graph, mended = solution.graph, dict(solution.summary.mended)
    flat = ~graph.information[:, 2:5].any(axis=(1, 2)) & graph.information.any(axis=(1, 2))
    count = int(flat.sum()) + sum(not prior.information[2:5].any() for prior in graph.priors)
    for reason in mended:
        if reason.startswith("singular"):
            mended[reason] -= count
    return {reason: count for reason, count in mended.items() if count > 0}


def measurements(solution: Solution, rows: list[int] | None = None) -> list[Report]:
    """The verdict and the residual of each edge and prior, or of those in `rows`."""
    edges, frames = solution.edges, [*solution.snapshot.frames, None]  # a prior's source is -1
    verdicts = np.where(edges.accepted, "accepted", np.where(edges.waiting, "waiting", "rejected"))
    found = []
    for row in range(len(edges.source)) if rows is None else rows:
        file, line = solution.origins[row] or (None, None)
        found.append(
            {
                "source": frames[edges.source[row]],
                "target": frames[edges.target[row]],
                "verdict": str(verdicts[row]),
                "chi2": float(edges.chi2[row]),
                "trusted": bool(edges.trusted[row]),
                "count": int(edges.count[row]),
                "file": file,
                "line": line,
            }
        )
    return found


def describe(solution: Solution, report: Report) -> list[tuple[str, str]]:
    """The summary as rows of a label and a text."""
    points = f" ({_counted(report['points'], 'point')})" if report["points"] else ""
    graph = f"{_counted(report['frames'], 'frame')}{points}, {_counted(report['edges'], 'edge')}"
    cost = f"{report['cost_before']:.6g} ({report['start']}) -> {report['cost_after']:.6g}"
    if report["priors"]:
        graph += f", {_counted(report['priors'], 'prior')}"
        cost += f", and {report['prior_cost']:.6g} in priors"
    if report["gravity"]:
        graph += f", gravity {_counted(report['gravity'], 'time')}"
    components, sizes = f"{report['components']:,}", report["component_sizes"]
    if len(sizes) > 1:
        largest = ", ".join(f"{size:,}" for size in sizes[:_LISTED])
        components += f", of {largest}{', ...' if len(sizes) > _LISTED else ''} frames"
    rows = [
        ("graph", f"{graph}, {'2D' if solution.planar else '3D'}"),
        *([("skipped", _skipped(report))] if report["skipped"] else []),
        ("components", components),
        ("cost (chi2)", cost),
        ("rejected", f"{report['rejected']:,}"),
        *(("", line) for line in _worst_rejected(solution)),
    ]
    if report["waiting"]:
        rows.append(("waiting", f"{report['waiting']:,}, too few in agreement to merge components"))
    rows += [("finding", finding["text"]) for finding in report["findings"]]
    return rows + [("mended", f"{count:,} x {what}") for what, count in report["mended"].items()]


def describe_bag(report: Report) -> list[tuple[str, str]]:
    """Which topics were taken, which could have been, and what became of their messages."""
    taken = ", ".join(f"{topic} ({count:,})" for topic, count in report["topics"].items())
    rows = [("topics", taken)]
    rows += [("unused", f"{topic}; {how} takes it") for topic, how in report["unused"].items()]
    if origin := report["gps_origin"]:
        rows.append(("gps.origin", f"{origin}; the map's axes are east, north, up"))
    for kind in ("refused", "ignored", "errors"):
        rows += [(kind, f"{count:,} x {reason}") for reason, count in report[kind].items()]
    return rows


def _skipped(report: Report) -> str:
    skipped, used = report["skipped"], report["edges"] + report["priors"]
    share = f"{skipped:,} of {skipped + used:,} measurements"
    if skipped <= used:
        return share
    return f"{share}, which is most of them: the result rests on the other {used:,} alone"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _worst_rejected(solution: Solution) -> list[str]:
    edges = solution.edges
    rows = np.flatnonzero(~edges.accepted & ~edges.waiting)
    lines = []
    for edge in measurements(solution, rows[np.argsort(-edges.chi2[rows])][:_LISTED].tolist()):
        ends = f"{edge['source']} -> " if edge["source"] else "prior on "
        where = f"  {place(edge['file'], edge['line'])}" if edge["file"] else ""
        lines.append(f"{ends}{edge['target']}  chi2 {edge['chi2']:.4g}{where}")
    if len(rows) > _LISTED:
        lines.append(f"and {len(rows) - _LISTED:,} more; --json lists every edge")
    return lines


def table(rows: list[tuple[str, str]]) -> str:
    width = max(len(label) for label, _ in rows)
    return "\n".join(f"{label:{width}}  {text}" for label, text in rows)
