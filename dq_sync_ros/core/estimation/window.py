"""The part of an estimate around some rows, as an estimate of its own."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.estimation import dqgpm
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

    DQGPM sees the present poses as its fixed point, but for the first `raw` seeds.
    """

    def __init__(self, whole: Estimate, seeds: Ints, size: int, raw: int = 0) -> None:
        self.whole = whole
        (
            self.whole_frames,
            self.whole_rows,
            self._ends,
            self._poses,
            self._root,
            self._distances,
            self._probe,
            columns,
        ) = whole.measurements.incidence.cut(whole, seeds, size, raw)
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

    @property
    def closed(self) -> bool:
        """Whether a larger window would be no different."""
        return not np.count_nonzero(self._distances)

    def apart(self, rows: Ints) -> Flags:
        return self.whole.apart(self.whole_rows[rows])

    def leak(self) -> float:
        """About how much of the seeds' chi2 stays only because the border is held.

        A force f on the border could do the work f² C, for a compliance C. The outside can only
        lower C, so that of a path through the window is an upper bound.
        """
        if self.closed:
            return 0.0
        return _kernels.leak(self.matrix, self._distances, self.laplacian().solve(self._probe))

    def spread_seeds(self) -> None:
        """One run of DQGPM."""
        poses = dqgpm.iterate(self.matrix, self.laplacian(), self._poses, None, dqgpm.ROUGH)[0]
        self._commit(poses)

    def spare_ties(self, count: int) -> Ints:
        """For each of the first seeds, how many of the later rows tie its ends as it does.

        A path of pose edges counts as any number. Without one, only gravity stands in for gravity,
        and positions for positions, between the same two pieces that pose edges make.
        """
        return _kernels.spare_ties(
            self.whole.measurements, self.whole_rows, self._ends, count, self.size
        )

    def paste(self) -> None:
        """Give the whole these poses."""
        self.whole.move(self.whole_frames, self._poses, self.whole_rows.take(self.rows))

    def _commit(self, poses: Floats) -> None:
        self._poses, self._cost = self._finite(poses), None

    def _moving(self, rows: Ints) -> Flags | None:
        return None
