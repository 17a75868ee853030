"""Finds edges that only look like odometry, and has them judged like any closure."""

from __future__ import annotations

from collections import Counter
from itertools import combinations

import numpy as np

from dq_sync_ros.core import se3
from dq_sync_ros.io.graph import PoseGraph
from dq_sync_ros.io.names import keyframe

_Steps = dict[tuple[str, int], list[int]]  # rows, by the robot and the lower keyframe

_CONTRADICTION = 1000.0  # chi2; far beyond what overconfident sensors reach
_MAX_RIVALS = 8  # more edges than this on one pair outweigh a false one anyway


def review(graph: PoseGraph, several_files: bool) -> None:
    steps = _steps(graph)
    if several_files:
        _doubt_lone_steps(graph, steps)
        _warn_of_clashes(graph, steps)
    _doubt_rivals(graph, steps)


def _steps(graph: PoseGraph) -> _Steps:
    steps, parts = _Steps(), {frame: keyframe(frame) for frame in graph.frames}
    for row, (source, target) in enumerate(zip(graph.sources, graph.targets, strict=True)):
        a, b = parts[source], parts[target]
        if a and b and a[0] == b[0] and abs(a[1] - b[1]) == 1 and graph.trusted[row] is None:
            steps.setdefault(min(a, b), []).append(row)
    return steps


def _doubt_lone_steps(graph: PoseGraph, steps: _Steps) -> None:
    """Robots may share one run of plain ids, so that a closure from one's last id to the next
    one's first joins consecutive ids. The steps before and after it are then in other files.
    """
    for (robot, number), rows in steps.items():
        before, after = steps.get((robot, number - 1)), steps.get((robot, number + 1))
        if before and after and not robot:
            files = {graph.origins[row][0] for row in before + after}
            for row in rows:
                if graph.origins[row][0] not in files:
                    graph.trusted[row] = False


def _warn_of_clashes(graph: PoseGraph, steps: _Steps) -> None:
    """Robots that each count from zero would be taken for one."""
    clashes = Counter[tuple[str, str]]()
    for (robot, _), rows in steps.items():
        if len(rows) > 1 and not robot:
            files = dict.fromkeys(graph.origins[r][0] for r in rows if graph.trusted[r] is None)
            clashes.update(combinations(files, 2))
    for (one, other), count in clashes.items():
        graph.warnings.append(
            f"{one} and {other} give different odometry for {count:,} of the same pairs of ids; "
            "an id is one frame in all files, so different robots need different ids"
        )


def _doubt_rivals(graph: PoseGraph, steps: _Steps) -> None:
    """Two edges that flatly contradict each other cannot both be the odometry of one step."""
    groups = ([row for row in rows if graph.trusted[row] is None] for rows in steps.values())
    pairs = [pair for rows in groups if len(rows) <= _MAX_RIVALS for pair in combinations(rows, 2)]
    if not pairs:
        return
    rivals = np.array(pairs).T
    poses = np.concatenate([graph.xyz[rivals], graph.xyzw[rivals]], axis=-1)
    opposed = np.array([graph.sources[a] != graph.sources[b] for a, b in pairs])
    others = np.where(opposed[:, None], se3.invert(poses[::-1]), poses[::-1])
    misfits = se3.log(se3.between(poses, others))
    chi2 = np.einsum("kmi,kmij,kmj->km", misfits, graph.information[rivals], misfits)
    for row in rivals[:, chi2.min(axis=0) > _CONTRADICTION].ravel().tolist():
        graph.trusted[row] = False
