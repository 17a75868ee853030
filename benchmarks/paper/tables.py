"""Markdown tables, as docs/paper.md has them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from benchmarks.paper.methods import SECONDS
from benchmarks.report import print_table
from dq_sync_ros.core.arrays import Floats

Cells = Sequence[Mapping[str, Floats]]  # what `measure` gave for each column
Rows = dict[str, list[str]]


def show(title: str, columns: Sequence[str], rows: Mapping[str, Sequence[str]]) -> None:
    print_table([[title, *columns], *([name, *cells] for name, cells in rows.items())])


def pair(errors: Iterable[float], style: str = ".3f") -> str:
    return " / ".join(format(error, style) for error in errors)


def paper_errors(published: Mapping[str, Sequence[Sequence[float]]], style: str = ".3f") -> Rows:
    return {f"*Paper: {k}*": [pair(cell, style) for cell in row] for k, row in published.items()}


def mean_errors(cells: Cells, style: str = ".3f") -> Rows:
    return {k: [pair(cell[k][:, :SECONDS].mean(axis=0), style) for cell in cells] for k in cells[0]}


def times_over_eig(published: Mapping[str, Sequence[float]], cells: Cells) -> Rows:
    """Each machine's times over its own time for EIG, so that the two can be compared."""
    theirs = {f"*Paper: {k}*": np.divide(row, published["EIG"]) for k, row in published.items()}
    medians = {k: np.array([np.median(cell[k][:, SECONDS]) for cell in cells]) for k in cells[0]}
    ours = {name: row / medians["EIG"] for name, row in medians.items()}
    return {k: [f"{r:.1f}" for r in row] for k, row in (theirs | ours).items() if "EIG" not in k}
