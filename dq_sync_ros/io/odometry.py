"""Odometry between plain ids, which name no robot: what the files reveal about it."""

from __future__ import annotations

from collections import Counter
from itertools import combinations, pairwise

from dq_sync_ros.io.graph import PoseGraph
from dq_sync_ros.io.names import is_step

_MANY_GAPS, _NEARLY_ALL = 5, 0.9
_Steps = dict[int, list[int]]  # the rows of the edges between consecutive ids, by the lower id


def span_gaps(graph: PoseGraph, closures_marked: bool = False) -> None:
    """Trust the edge from a pose to the next one, though their ids are not consecutive.

    The ids between them may be landmarks'. Or the writer leaves ids out, as RTAB-Map does those of
    the nodes that it merged: then it marks its closures, or edges span nearly all of many gaps.
    """
    poses = sorted(key for name, key in graph.ids.items() if name == str(key))
    landmarks = {key for name, key in graph.ids.items() if name != str(key)}
    gaps = {frozenset((str(a), str(b))): range(a + 1, b) for a, b in pairwise(poses) if b - a > 1}
    pairs = map(frozenset, zip(graph.sources, graph.targets, strict=True)) if gaps else ()
    rows = {row: pair for row, pair in enumerate(pairs) if pair in gaps}
    is_habit = len(set(rows.values())) >= max(_MANY_GAPS, _NEARLY_ALL * len(gaps))
    for row, pair in rows.items():
        explained = closures_marked or is_habit or all(key in landmarks for key in gaps[pair])
        if explained and graph.trusted[row] is None and not graph.position_only[row]:
            graph.trusted[row] = True
            graph.long_steps.add(pair)


def review(graph: PoseGraph) -> None:
    span_gaps(graph)
    steps = _steps(graph)
    _doubt_lone_steps(graph, steps)
    _warn_of_clashes(graph, steps)


def _steps(graph: PoseGraph) -> _Steps:
    steps = _Steps()
    for row, (a, b) in enumerate(zip(graph.sources, graph.targets, strict=True)):
        if graph.trusted[row] is None and is_step(a, b) and a.isdecimal():
            steps.setdefault(min(int(a), int(b)), []).append(row)
    return steps


def _doubt_lone_steps(graph: PoseGraph, steps: _Steps) -> None:
    """Robots may share one run of plain ids, so that a closure from one's last id to the next
    one's first joins consecutive ids. The steps before and after it are then in other files.
    """
    for number, rows in steps.items():
        before, after = steps.get(number - 1), steps.get(number + 1)
        if before and after:
            files = {graph.origins[row][0] for row in before + after}
            for row in rows:
                if graph.origins[row][0] not in files:
                    graph.trusted[row] = False


def _warn_of_clashes(graph: PoseGraph, steps: _Steps) -> None:
    """Robots that each count from zero would be taken for one."""
    clashes = Counter[tuple[str, str]]()
    for rows in steps.values():
        if len(rows) > 1:
            files = dict.fromkeys(graph.origins[r][0] for r in rows if graph.trusted[r] is None)
            clashes.update(combinations(files, 2))
    for (one, other), count in clashes.items():
        graph.warnings.append(
            f"{one} and {other} give different odometry for {count:,} of the same pairs of ids; "
            "an id is one frame in all files, so different robots need different ids"
        )
