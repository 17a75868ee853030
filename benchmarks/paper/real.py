"""The tables of real data: the Stanford scans and the 3DMatch scenes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from benchmarks.baselines import Method, by_component, eig, spec
from benchmarks.paper import published, tables
from benchmarks.paper.methods import TABULATED, measure, printed, synchronized
from benchmarks.paper.run import Run
from benchmarks.random_graphs import Noise, Problem, perturbations, random_motions
from dq_sync_ros import paper
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.io import read_graph, read_poses
from dq_sync_ros.tools import metrics, ply, registration

_SCAN_NOISE = Noise(0.01, 10)
_SIGNED = "Printed, given the signs"


def _signed(edges: Floats, like: Floats) -> Floats:
    """Entries of C, with the signs that agree with `like`."""
    agreement = (edges[:, 3:] * like[..., 3:]).sum(axis=1, keepdims=True)
    return paper.from_pose(edges) * np.where(agreement < 0, -1, 1)


def _printed_with_signs(problem: Problem, tolerance: float = 1e-5) -> Floats:
    """The printed algorithm, given signs that agree: those of the truth, or of our solution."""
    poses = synchronized(problem, robust=False) if problem.truth is None else problem.truth
    entries = _signed(problem.edges, se3.between(poses[problem.source], poses[problem.target]))
    return printed(replace(problem, entries=entries), tolerance)


@cache
def _registered(folder: Path, run: Run) -> tuple[Floats, registration.Registration]:
    """The true poses, and what `dq_sync register` makes of them moved by 10 degrees and 1 cm."""
    stated, rng = read_poses(next(folder.glob("*.conf"))), run.rng(0)
    assert stated.xyzw is not None
    truth, n = np.hstack([stated.xyz, stated.xyzw]), len(stated.frames)
    shifts = rng.normal(size=(n, 3))
    shifts *= 0.01 / np.linalg.norm(shifts, axis=1, keepdims=True)
    rough = se3.compose(truth, random_motions(rng, shifts, np.full(n, np.radians(10))))
    scans = {name: ply.read_ply(folder / f"{name}.ply").points for name in stated.frames}
    return truth, registration.register(scans, rough)


def _scan_problems(run: Run, folder: str, missing: float) -> Iterator[Problem]:
    """The ICP results of best overlap, as many as the paper has, with the paper's noise added."""
    truth, result = _registered(run.data / "scans" / folder, run)
    n = len(truth)
    count = round(((1 - missing) * n**2 - n) / 2)
    pairs = sorted(result.pairs, key=lambda pair: -pair.overlap)[:count]
    source, target = np.array([pair[:2] for pair in pairs]).T
    for trial in range(run.trials):
        noise = perturbations(run.rng(trial), len(pairs), _SCAN_NOISE)
        edges = se3.compose([pair.pose for pair in pairs], noise)
        entries = _signed(edges, se3.IDENTITY)
        yield Problem(n, source, target, edges, entries, _SCAN_NOISE.information, truth)


def stanford(run: Run) -> None:
    methods = {_SIGNED: _printed_with_signs, **TABULATED}
    titles = [title for title, _, _ in published.OBJECTS]
    cells = [measure(_scan_problems(run, *column[1:]), methods) for column in published.OBJECTS]
    errors = tables.paper_errors(published.STANFORD, ".4f") | tables.mean_errors(cells, ".4f")
    tables.show("Stanford", titles, errors)
    tables.show("Time over EIG's", titles, tables.times_over_eig(published.STANFORD_SECONDS, cells))

    rows = {}
    for folder in dict.fromkeys(folder for _, folder, _ in published.OBJECTS):
        truth, result = _registered(run.data / "scans" / folder, run)
        angles, distances = metrics.pose_errors(result.poses, truth)
        used = sum(pair.verdict == "accepted" for pair in result.pairs)
        rows[folder] = [
            f"{used}",
            f"{np.degrees(angles.mean()):.2f}",
            f"{1e3 * distances.mean():.2f}",
        ]
    tables.show("dq_sync register", ["Pairs", "Mean error, degrees", "Mean error, mm"], rows)


def _scene(path: Path) -> Problem:
    graph = read_graph(path)
    source, target = np.array([graph.sources, graph.targets]).astype(int)
    edges, n = np.hstack([graph.xyz, graph.xyzw]), int(max(source.max(), target.max())) + 1
    return Problem(
        n, source, target, edges, _signed(edges, se3.IDENTITY), Noise(0.1, 5).information
    )


def _inverted(method: Method, problem: Problem) -> Floats:
    """The slip of taking the poses for their inverses."""
    return se3.invert(method(problem))


def match(run: Run) -> None:
    methods: dict[str, Method] = {
        _SIGNED: partial(by_component, partial(_printed_with_signs, tolerance=1e-9)),
        **TABULATED,
        "Printed algorithm": partial(by_component, partial(printed, tolerance=1e-9)),
        "EIG": partial(by_component, eig),
        "SPEC": partial(by_component, spec),
        "EIG, poses inverted": partial(_inverted, partial(by_component, eig)),
    }
    scenes = [_scene(run.data / "3dmatch" / scene / "gt.log") for scene in published.SCENES]
    rows = tables.paper_errors(published.MATCH, ".2g")
    for name, method in methods.items():
        errors = (metrics.edge_errors(method(s), s.source, s.target, s.edges) for s in scenes)
        rows[name] = [tables.pair(both, ".2g") for both in errors]
    tables.show("3DMatch", published.SCENES, rows)
