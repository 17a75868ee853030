"""Print the tables of docs/robustness.md."""

from __future__ import annotations

import argparse

from benchmarks.outliers import corrupted, real
from benchmarks.report import print_rows

_PARTS = ("targets", "hard", "clean", "robots", "scenes")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.outliers", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=_PARTS, default=_PARTS)
    add("--seeds", type=int, default=10, help="draws of false closures for each case")
    add("--online-seeds", type=int, default=1, help="of those, to run online as well")
    add("--patience", type=float, default=30, help="seconds that GNC is given; 0 leaves it out")
    given = parser.parse_args()
    effort = given.seeds, given.online_seeds, given.patience
    tables = {
        "targets": corrupted.cases(corrupted.TARGETS, *effort),
        "hard": corrupted.cases(corrupted.HARD, *effort),
        "clean": corrupted.clean_graphs(),
        "robots": real.robots(),
        "scenes": real.scenes(),
    }
    for part in given.only:
        print_rows(part, tables[part])


if __name__ == "__main__":
    main()
