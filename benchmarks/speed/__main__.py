"""Print the tables of docs/performance.md. Run it with nothing else on the machine."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from benchmarks.pose_graphs import DATA, Graph, grid, load
from benchmarks.report import print_rows
from benchmarks.speed import batch, online, synthetic
from benchmarks.speed.ratios import MEAN_OVER

_PARTS = ("online", "accuracy", "batch", "live", "scaling", "dense")


def _decades(poses: int) -> list[int]:
    return [10**k for k in range(3, 7) if 10**k < poses] + [poses]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("graphs", nargs="*", type=Path, help="g2o files with ids from 0")
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=_PARTS)
    parser.add_argument("--repeats", type=int, default=3, help="runs, of which the best counts")
    parser.add_argument("--retune", action="store_true", help="search iSAM2's settings anew")
    parser.add_argument("--poses", type=int, default=10**6, help="of the longest trajectory")
    parser.add_argument("--judged-poses", type=int, default=10**5, help="likewise, with rejection")
    given = parser.parse_args()
    sizes = _decades(given.poses)

    def graphs(*more: str) -> dict[str, Graph]:
        if given.graphs:
            return {path.stem: load(path) for path in given.graphs}
        public = {name: load(DATA / "graphs" / f"{name}.g2o") for name in MEAN_OVER + more}
        return {**public, "grid of 125": grid(5)}

    @cache
    def races() -> list[online.Race]:
        named = graphs("MIT", "manhattan").items()
        return [online.Race(*each, given.repeats, given.retune) for each in named]

    def table(part: str) -> Iterator[list[str]]:
        return {
            "online": lambda: online.speed(races()),
            "accuracy": lambda: online.accuracy(races()),
            "batch": lambda: batch.table(graphs("MIT", "manhattan", "cubicle"), given.repeats),
            "live": lambda: synthetic.live(_decades(given.judged_poses), sizes),
            "scaling": lambda: synthetic.scaling(sizes, given.repeats),
            "dense": lambda: synthetic.dense([100, 200, 500, 1000, 2000, 5000], given.repeats),
        }[part]()

    for part in given.only:
        print_rows(part, table(part))


if __name__ == "__main__":
    main()
