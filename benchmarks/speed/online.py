"""One pose at a time, at our default settings, against iSAM2 at its quickest."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks import peers
from benchmarks.peers import Tuning
from benchmarks.pose_graphs import Graph, Stream, poses_of
from benchmarks.speed.ratios import runs, with_means
from dq_sync_ros import Synchronizer
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.core.estimation import refinement, revision

# The quickest that end within 10 % of the optimum, where a search would take too long.
TUNED = {
    "intel": Tuning(1, 10, 0.001),
    "kitti_00": Tuning(1, 10, 0.001),
    "parking-garage": Tuning(1, 50, 0.01),
    "sphere2500": Tuning(0.1, 100, 0.01),
}
_TUNINGS = [Tuning(*each) for each in product((1, 0.1), (100, 50, 10, 1), (0.01, 0.001))]
_CHECKS = 25  # steps at which the poses are compared with the optimum so far


def step(sync: Synchronizer, edges: list[tuple[Any, ...]], frame: str) -> Floats:
    """What a user does for each new pose. Returns its position."""
    for edge in edges:
        sync.add_edge(*edge)
    sync.update()
    if sync.needs_refinement:
        sync.refine()
    return sync.pose(frame)[0]


class Race:
    """Both solvers on one graph."""

    def __init__(self, name: str, graph: Graph, repeats: int, retune: bool) -> None:
        self.name, self.graph, self.repeats = name, graph, repeats
        self.tunings = [TUNED[name]] if name in TUNED and not retune else _TUNINGS
        self.rows, arguments = graph.steps(), graph.arguments()
        self.steps = [[arguments[row] for row in rows] for rows in self.rows]
        self.closing = np.array([len(rows) > 1 for rows in self.rows])

    @cached_property
    def ours(self) -> Stream:
        return min(runs(self._stream, self.repeats), key=_total)

    @cached_property
    def theirs(self) -> tuple[Tuning, Stream] | None:
        """iSAM2's quickest run that ends within 10 % of the optimum."""
        limit, best = 1.1 * self._optimum(len(self.steps) - 1).summary().cost, None
        for tuning in self.tunings:
            run = peers.isam2(self.graph, tuning, _total(best[1]) if best else math.inf)
            if run and self.graph.chi2(run.poses) <= limit:
                best = tuning, run
        if best is None or _total(best[1]) > 10:
            return best
        tuning, run = best
        again = runs(lambda: peers.isam2(self.graph, tuning) or run, self.repeats - 1)
        return tuning, min((run, *again), key=_total)

    def speed(self) -> list[Any]:
        ours = self._times(self.ours)
        theirs = self._times(self.theirs[1]) if self.theirs else [None] * 3
        cells: list[Any] = [self.name]
        for a, b in zip(ours, theirs, strict=True):
            cells += [f"{a:.3g} / {b:.3g}", float(b / a)] if b else [f"{a:.3g} / fails", ""]
        return [*cells, ", ".join(f"{x:g}" for x in self.theirs[0]) if self.theirs else ""]

    def accuracy(self) -> list[str]:
        """chi2 is also checked just before each refinement, where it peaks."""
        sync, costs, alone = Synchronizer(), [], []
        spread = list(range(len(self.steps) - 1, 0, -(len(self.steps) // _CHECKS + 1)))
        checked = set(spread)
        with (
            patch.object(refinement, "minimize", wraps=refinement.minimize) as whole,
            patch.object(revision, "CutProblem", wraps=revision.CutProblem) as local,
            patch.object(sync, "refine", wraps=sync.refine) as refine,
        ):
            for k, edges in enumerate(self.steps):
                step(sync, edges, str(k + 1))
                costs.append(sync.summary().cost)
                alone.append(not (whole.called or local.called))
                checked |= {max(k - 1, 0)} if refine.called else set()
                for spy in whole, local, refine:
                    spy.reset_mock()
        worst, newest = 1.0, {}
        for k in checked:
            best = self._optimum(k)
            newest[k], cost = best.pose(k + 1)[0], best.summary().cost
            worst = max(worst, costs[k] / cost if cost > 1e-6 else 1.0)

        def distances(run: Stream) -> str:
            each = [np.linalg.norm(run.newest[k] - newest[k]) for k in spread]
            return f"{np.median(each):.3f} / {max(each):.3f}"

        share = f"{100 * np.mean(np.array(alone)[self.closing]):.0f} %"
        theirs = distances(self.theirs[1]) if self.theirs else ""
        return [self.name, share, f"{worst:.3f}", distances(self.ours), theirs]

    def _stream(self) -> Stream:
        sync, seconds, newest = Synchronizer(), [], []
        for number, edges in enumerate(self.steps, 1):
            frame, start = str(number), time.perf_counter()
            position = step(sync, edges, frame)
            seconds.append(time.perf_counter() - start)
            newest.append(position)
        return Stream(np.array(seconds), np.array(newest), poses_of(sync))

    def _optimum(self, last: int) -> Synchronizer:
        return self.graph.select(np.concatenate(self.rows[: last + 1])).solved(robust=False)

    def _times(self, run: Stream) -> list[Any]:
        tails = (np.quantile(each, 0.99) for each in (run.seconds, run.seconds[self.closing]))
        return [_total(run), *(1e3 * tail for tail in tails)]


def _total(run: Stream) -> float:
    return float(run.seconds.sum())


def speed(races: list[Race]) -> Iterator[list[str]]:
    heading = ["Graph", "Total, s: ours / iSAM2", "Ratio", "p99 of steps, ms", "Ratio"]
    heading += ["p99 of steps with a closure, ms", "Ratio", "iSAM2's settings"]
    return with_means(heading, (race.speed() for race in races))


def accuracy(races: list[Race]) -> Iterator[list[str]]:
    heading = ["Graph", "Closure steps by DQGPM alone", "Worst chi2 / optimum"]
    yield [*heading, "Newest pose from the optimum, median / worst, m", "iSAM2"]
    yield from (race.accuracy() for race in races)
