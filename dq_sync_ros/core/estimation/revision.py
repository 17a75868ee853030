"""Changes to an estimate's accepted rows, in place, at a cost that depends on what they move.

Each works in a window that grows until its border is quiet. A new row is spread by DQGPM. Once
enough of those have come, or when a row has let go, Gauss-Newton settles the window.
"""

from __future__ import annotations

import math

import numpy as np

from dq_sync_ros.core.arrays import Floats, Ints
from dq_sync_ros.core.estimation import dqgpm
from dq_sync_ros.core.estimation.estimate import Backlog, Estimate
from dq_sync_ros.core.kernels._kernels import Cut

NO_ROWS = np.empty(0, np.intc)

_FIRST_SIZE, _GROWTH = 48, 4  # frames
_QUIET = 0.1  # the share of a typical row's chi2 that a window may leave
_NEGLIGIBLE = 1e-12  # chi2
_RECENT = 3  # steps, whose chi2 is the measure of a local error
_FEW_CYCLES = 10  # up to which the whole chi2 is measure enough
_LEAST_WASTE = 0.03
_LARGEST_SETTLED = 2000  # frames, beyond which settling is left to a refinement
_SETTLING_STEPS = 6
_SPARE_ROWS = 4  # of gravity or positions between two pieces, that make one more dispensable


def accept(estimate: Estimate, rows: Ints, tolerance: float = math.inf) -> None:
    """Accept rows within components, and spread their errors.

    The latest rows are settled once DQGPM may have left `tolerance` times the chi2 of `_RECENT`
    such steps. On a long run, that share of the whole chi2 would hide a large local error.
    """
    if estimate.dense:
        return estimate.close(rows, dqgpm.ROUGH)
    before, typical = estimate.cost, estimate.typical * len(rows)
    cut, slack = None, _QUIET * typical + _NEGLIGIBLE
    if len(spreading := estimate.take(rows)):
        cut = _quiet_cut(estimate, spreading, slack, raw=len(spreading))
        estimate.moved(cut.spread())
    backlog = estimate.backlog.plus(rows, estimate.cost - before, cut.free if cut else _FIRST_SIZE)
    estimate.backlog = backlog
    allowed = tolerance * _RECENT * typical + _NEGLIGIBLE
    if estimate.cycles <= _FEW_CYCLES or not estimate.waste * backlog.rise > allowed:
        return
    if backlog.size > _LARGEST_SETTLED:
        estimate.strained = True
        return
    if len(backlog.rows) > 1 or len(spreading) < len(rows) or cut is None:
        rows = np.concatenate(backlog.rows)
        cut = Cut(estimate, rows, backlog.size + 2 * len(rows))
    gain = _settle(estimate, cut, slack)
    estimate.waste = max((estimate.waste + min(gain / backlog.rise, 1.0)) / 2, _LEAST_WASTE)
    estimate.backlog = Backlog()


def drop(estimate: Estimate, rows: Ints, instead: Ints = NO_ROWS) -> bool:
    """Let go of accepted rows, and accept others within components `instead`.

    False, with nothing changed, if a component might fall apart or lose a direction that it has.
    """
    seeds, size = np.concatenate([rows, instead]), _FIRST_SIZE + 2 * len(rows)
    while (cut := Cut(estimate, seeds, size)).spare_ties(len(rows)) < _SPARE_ROWS:
        if cut.closed:
            return False
        size *= _GROWTH
    before, slack = estimate.cost, _QUIET * estimate.typical * len(rows) + _NEGLIGIBLE
    estimate.release(rows)
    spreading = estimate.take(instead)
    # The path that was found must be inside, as it has borne the rows' forces.
    cut = _quiet_cut(estimate, np.concatenate([spreading, rows]), slack, len(spreading), size)
    if len(spreading):
        estimate.moved(cut.spread())
    _relax(estimate, cut, slack, before)
    return True


def reweigh(estimate: Estimate, rows: Ints, gains: Floats) -> None:
    """Give accepted rows other positive gains. Every estimate of these measurements sees them."""
    if len(rows):
        before, slack = estimate.cost, _QUIET * estimate.typical + _NEGLIGIBLE
        estimate.release(rows)
        estimate.measurements.gain[rows] = gains
        estimate.take(rows)
        _relax(estimate, _quiet_cut(estimate, rows, slack * len(rows)), slack, before)


def _quiet_cut(estimate: Estimate, rows: Ints, slack: float, raw: int = 0, size: int = 0) -> Cut:
    size = max(size, _FIRST_SIZE + 2 * len(rows))
    while (cut := Cut(estimate, rows, size, raw)).leak() > slack:
        size *= _GROWTH
    return cut


def _settle(estimate: Estimate, cut: Cut, slack: float) -> float:
    """Gauss-Newton in a cut. Returns what it gained."""
    loose = estimate.gauge.loose
    unturned = np.array([each.frame for each in loose], np.intc) if loose else NO_ROWS
    rise, converged = cut.descend(estimate.measurements.dof, unturned, slack, _SETTLING_STEPS)
    estimate.moved(rise)
    estimate.strained |= not converged
    return -rise


def _relax(estimate: Estimate, cut: Cut, slack: float, before: float) -> None:
    """Settle a cut whose rows have let go, and lower the bound on the optimum with the cost.

    What the cut gained is taken off twice, for what its border held back.
    """
    gain = _settle(estimate, cut, slack)
    fall = max(before - estimate.cost, 0.0) + gain + slack
    estimate.optimum = max(estimate.optimum - fall, 0.0)
