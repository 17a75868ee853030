"""Tables of ratios to the peers, and the runs that they are taken from."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from statistics import geometric_mean
from typing import Any, TypeVar

Run = TypeVar("Run")

MEAN_OVER = ("intel", "kitti_00", "parking-garage", "sphere2500")
_ENOUGH = 3.0  # seconds, after which a run is not repeated


def runs(run: Callable[[], Run], repeats: int) -> Iterator[Run]:
    start = time.perf_counter()
    for _ in range(repeats):
        yield run()
        if time.perf_counter() - start > _ENOUGH:
            return


def with_means(heading: list[str], rows: Iterator[list[Any]]) -> Iterator[list[str]]:
    """A table whose ratios are its only floats, and a last row of their geometric means."""
    yield heading
    counted = []
    for row in rows:
        counted += [row] if row[0] in MEAN_OVER else []
        yield [cell if isinstance(cell, str) else f"{cell:.1f}" for cell in row]
    if len(counted) == len(MEAN_OVER):
        means = [
            f"{geometric_mean(cells):.1f}" if all(isinstance(c, float) for c in cells) else ""
            for cells in list(zip(*counted, strict=True))[1:]
        ]
        yield ["Geometric mean of the first four", *means]
