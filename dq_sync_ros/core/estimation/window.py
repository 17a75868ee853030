"""The part of an estimate around some rows, as an estimate of its own."""

from __future__ import annotations

from functools import cached_property

from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.estimation.gauge import Gauge
from dq_sync_ros.core.estimation.matrix import MeasurementMatrix
from dq_sync_ros.core.graph.measurements import Excerpt
from dq_sync_ros.core.kernels import _kernels


class Window(Estimate):
    """Up to `size` frames, the nearest in the graph to the ends of `seeds`, with all else held.

    It is cut in time that depends on its size alone, and must be used before the whole changes.
    Its measurements are the distinct `seeds`, accepted or not, and then the accepted rows at its
    free frames. Its frames are the world, the free frames and their held neighbours, each of
    which is its own root. A frame with many more rows than `size`, such as a marker, is held too.

    `closed` and `leak` are those of a `Cut`.
    """

    def __init__(self, whole: Estimate, seeds: Ints, size: int) -> None:
        self.whole, cut = whole, _kernels.Cut(whole, seeds, size)
        self.closed, self.leak = cut.closed, cut.leak
        self.whole_frames, self._root, self._poses, self.whole_rows, self._ends, columns = (
            cut.arrays()
        )
        self.matrix, self._ring = MeasurementMatrix.of(*columns), self._root
        self.size = self._capacity = len(self._root)

    @cached_property
    def measurements(self) -> Excerpt:  # type: ignore[override]
        return Excerpt(self.whole.measurements, self.whole_rows, *self._ends)

    @cached_property
    def gauge(self) -> Gauge:  # type: ignore[override]
        return self.whole.gauge.excerpt(self.measurements, self.whole_frames, self._free())

    @property
    def dof(self) -> int:
        return self.whole.measurements.dof

    def apart(self, rows: Ints) -> Flags:
        return self.whole.apart(self.whole_rows[rows])

    def paste(self) -> None:
        """Give the whole these poses."""
        whole, rows = self.whole, self.whole_rows
        rows = rows[whole.accepted(rows)]
        before = _kernels.total_chi2(whole.measurements, rows, whole.poses)
        whole.poses[self.whole_frames], whole.changed = self._poses, None
        whole.moved(_kernels.total_chi2(whole.measurements, rows, whole.poses) - before)

    def _commit(self, poses: Floats) -> None:
        self._poses, self._cost = self._finite(poses), None

    def _moving(self, rows: Ints) -> Flags | None:
        return None
