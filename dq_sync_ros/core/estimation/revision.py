"""Changes to an estimate's accepted rows, in place, at a cost that depends on what they move.

Each works in a window that grows until its border is quiet. A new row is spread by DQGPM. Once
enough of those have come, or when a row has let go, Gauss-Newton settles the window.
"""

from __future__ import annotations

import numpy as np

from dq_sync_ros.core.arrays import Floats, Ints
from dq_sync_ros.core.estimation import dqgpm, refinement
from dq_sync_ros.core.estimation.estimate import Backlog, Estimate
from dq_sync_ros.core.estimation.window import Window

NO_ROWS = np.empty(0, np.intc)

_FIRST_SIZE, _GROWTH = 48, 4  # frames
_QUIET = 0.05  # the share of a typical row's chi2 that a window's border may hold back
_NEGLIGIBLE = 1e-12  # chi2
_RECENT = 100  # cycles, whose chi2 is the measure of a local error
_LARGEST_SETTLED = 1000  # frames, beyond which settling is left to a refinement
_SETTLED = refinement.Effort(1e-3, 12)
_SPARE_ROWS = 4  # of gravity or positions between two pieces, that make one more dispensable


def accept(estimate: Estimate, rows: Ints) -> None:
    """Accept rows within components, and spread their errors."""
    if estimate.dense:
        return estimate.close(rows, dqgpm.ROUGH)
    before, allowed, size = estimate.cost, _allowed_leak(estimate, rows), _FIRST_SIZE
    if len(spreading := estimate.take(rows)):
        window, size = _quiet_window(estimate, spreading, allowed, raw=len(spreading))
        window.spread_seeds()
        window.paste()
    estimate.backlog = estimate.backlog.plus(rows, estimate.cost - before, size)


def settle(estimate: Estimate, tolerance: float) -> None:
    """Settle the latest rows, if they have raised chi2 by `tolerance` times that of `_RECENT`.

    On a long run, that share of the whole chi2 would hide a large error where the robot is.
    """
    backlog = estimate.backlog
    if backlog.rise <= tolerance * _RECENT * estimate.typical + _NEGLIGIBLE:
        return
    if estimate.cycles < _RECENT or backlog.size > _LARGEST_SETTLED:
        estimate.strained = estimate.cycles >= _RECENT
        return
    rows = np.concatenate(backlog.rows)
    estimate.backlog = Backlog()
    _settle(estimate, Window(estimate, rows, backlog.size + 2 * len(rows)))


def drop(estimate: Estimate, rows: Ints, instead: Ints = NO_ROWS) -> bool:
    """Let go of accepted rows, and accept others within components `instead`.

    False, with nothing changed, if a component might fall apart or lose a direction that it has.
    """
    if not _dispensable(estimate, rows, instead):
        return False
    before, allowed = estimate.cost, _allowed_leak(estimate, rows)
    estimate.release(rows)
    spreading = estimate.take(instead)
    window, _ = _quiet_window(estimate, np.concatenate([spreading, rows]), allowed, len(spreading))
    if len(spreading):
        window.spread_seeds()
        window.paste()
    _relax(estimate, window, before)
    return True


def reweigh(estimate: Estimate, rows: Ints, gains: Floats) -> None:
    """Give accepted rows other positive gains. Every estimate of these measurements sees them."""
    if len(rows):
        before, allowed = estimate.cost, _allowed_leak(estimate, rows)
        estimate.release(rows)
        estimate.measurements.gain[rows] = gains
        estimate.take(rows)
        _relax(estimate, _quiet_window(estimate, rows, allowed)[0], before)


def _allowed_leak(estimate: Estimate, rows: Ints) -> float:
    return _QUIET * estimate.typical * len(rows) + _NEGLIGIBLE


def _quiet_window(
    estimate: Estimate, rows: Ints, allowed: float, raw: int = 0
) -> tuple[Window, int]:
    """The window, and the size that was asked of it."""
    size = _FIRST_SIZE + 2 * len(rows)
    while (window := Window(estimate, rows, size, raw)).leak() > allowed:
        size *= _GROWTH
    return window, min(size, window.size)


def _settle(estimate: Estimate, window: Window) -> None:
    if 2 * window.matrix.size > estimate.matrix.size:  # then the whole, which yields a new bound
        estimate.refine(_SETTLED)
    else:
        estimate.strained |= not window.refine(_SETTLED)
        window.paste()


def _relax(estimate: Estimate, window: Window, before: float) -> None:
    """Settle a window whose rows have let go, and lower the bound on the optimum with the cost.

    What the window gained is taken off twice, for what its border held back.
    """
    bound, released = estimate.optimum, estimate.cost
    estimate.optimum = 0.0
    _settle(estimate, window)
    if not (estimate.optimum or estimate.strained):
        fall = max(before - estimate.cost, 0.0) + released - estimate.cost
        estimate.optimum = max(bound - fall, 0.0)


def _dispensable(estimate: Estimate, rows: Ints, instead: Ints) -> bool:
    """Whether the other rows tie the ends of each of `rows` together as firmly."""
    seeds, size = np.concatenate([rows, instead]), _FIRST_SIZE + 2 * len(rows)
    while True:
        window = Window(estimate, seeds, size)
        if (window.spare_ties(len(rows)) >= _SPARE_ROWS).all():
            return True
        if window.closed:
            return False
        size *= _GROWTH
