"""Print the tables of docs/performance.md. Run it with nothing else on the machine."""

from __future__ import annotations

import argparse
from pathlib import Path

from benchmarks.pose_graphs import DATA
from benchmarks.report import print_rows
from benchmarks.speed import real, synthetic

_PARTS = ("online", "batch", "scaling", "dense")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("graphs", nargs="*", type=Path, help="g2o files with ids from 0")
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=_PARTS)
    parser.add_argument("--repeats", type=int, default=3, help="runs, of which the best counts")
    given = parser.parse_args()

    def graphs(*names: str) -> list[Path]:
        return given.graphs or [DATA / "graphs" / f"{name}.g2o" for name in real.MEAN_OVER + names]

    tables = {
        "online": real.online(graphs("MIT", "manhattan"), given.repeats),
        "batch": real.batch(graphs("cubicle", "MIT", "manhattan"), given.repeats),
        "scaling": synthetic.scaling([10**3, 10**4, 10**5, 10**6], given.repeats),
        "dense": synthetic.dense([100, 200, 500, 1000, 2000, 5000], given.repeats),
    }
    for part in given.only:
        print_rows(part, tables[part])


if __name__ == "__main__":
    main()
