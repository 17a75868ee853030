"""Repeat the paper's experiments: prints the tables of docs/paper.md, and draws its plots."""

from __future__ import annotations

import argparse
from pathlib import Path

from benchmarks.paper import certificates, curves, real, synthetic
from benchmarks.paper.run import Run
from dq_sync_ros.tools.commands.options import ranged

_ROOT = Path(__file__).resolve().parents[2]
_EXPERIMENTS = {
    "tables": synthetic.errors_and_times,
    "gaps": synthetic.gaps,
    "iterations": curves.iterations,
    "heavy-tails": curves.heavy_tails,
    "scaling": curves.scaling,
    "stanford": real.stanford,
    "3dmatch": real.match,
    "certificate": certificates.public_graphs,
    "gtsam-staircase": certificates.against_gtsam,
    "heavy-noise": certificates.heavy_noise,
}
_FOLDERS = {
    "stanford": "scans",
    "3dmatch": "3dmatch",
    "certificate": "graphs",
    "gtsam-staircase": "graphs",
}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=list(_EXPERIMENTS), default=list(_EXPERIMENTS))
    add("--trials", type=ranged(int, 1), default=100, help="graphs a cell; the plots take fewer")
    add("--seed", type=ranged(int, 0), default=0)
    add("--largest", type=ranged(int, 100), default=2000, help="n, in the plot of time")
    add("--data", type=Path, default=_ROOT.parent / "shared" / "data", help="the public data")
    add("--plots", type=Path, default=_ROOT / "build" / "paper", help="the folder for the plots")
    given = parser.parse_args(argv)
    given.plots.mkdir(parents=True, exist_ok=True)
    run = Run(given.trials, given.seed, given.largest, given.data, given.plots)
    for name in given.only:
        print(f"## {name}\n", flush=True)
        if name in _FOLDERS and not (run.data / _FOLDERS[name]).is_dir():
            print(f"Skipped: there is no {run.data / _FOLDERS[name]}\n")
        else:
            _EXPERIMENTS[name](run)


if __name__ == "__main__":
    main()
