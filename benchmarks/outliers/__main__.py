"""Print the tables of docs/robustness.md."""

from __future__ import annotations

import argparse

from benchmarks.outliers import corrupted, real, recorded, recordings
from benchmarks.report import print_rows

_PARTS = ("recorded", "targets", "hard", "clean", "robots", "scenes")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.outliers", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=_PARTS, default=_PARTS)
    add("--recordings", nargs="+", choices=recordings.NAMES, default=recordings.NAMES)
    add("--seeds", type=int, default=10, help="draws of false closures for each case")
    add("--online-seeds", type=int, default=1, help="of those, to run online as well")
    add("--patience", type=float, default=30, help="seconds for GNC on a made-up case; 0: no peers")
    given = parser.parse_args()
    effort = given.seeds, given.online_seeds, given.patience
    tables = {
        "recorded": recorded.table(given.recordings, given.patience > 0),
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
