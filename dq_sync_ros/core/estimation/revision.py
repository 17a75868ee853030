"""Changes to an estimate's accepted rows, in place, at a cost that depends on what they move.

Each works in a window that grows until its border is quiet. A new row is spread by DQGPM. Once
enough of those have come, or when a row has let go, Gauss-Newton settles the window.
"""

from __future__ import annotations

import math

import numpy as np

from dq_sync_ros.core.arrays import Ints
from dq_sync_ros.core.estimation import dqgpm
from dq_sync_ros.core.estimation.components import Backlog
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.estimation.window import Window
from dq_sync_ros.core.kernels._kernels import Cut, CutProblem

NO_ROWS = np.empty(0, np.intc)

_FIRST_SIZE, _GROWTH = 32, 4  # frames
_QUIET = 0.2  # the share of a typical row's chi2 that a window may leave
_NEGLIGIBLE = 1e-12  # chi2
_RECENT = 2  # steps, whose chi2 is the measure of a local error
_FEW_CYCLES = 10  # up to which the whole chi2 is measure enough
_LEAST_WASTE = 0.03
_SETTLING_STEPS = 6
_SMALL, _SMALL_FLOPS = 200, 3e7  # frames, up to which a refinement's own overhead counts
_REFINED_WHOLE = 10_000  # frames, up to which a refinement takes them all
_SILENT = 1e-12  # the share of the whole chi2 that a refined window's border may hold back
_SPARE_ROWS = 4  # of gravity or positions between two pieces, that make one more dispensable


def accept(
    estimate: Estimate, rows: Ints, tolerance: float = math.inf, most_flops: float = 0
) -> None:
    """Accept rows within components, and spread their errors.

    The latest rows are settled once DQGPM may have left `tolerance` times the chi2 of `_RECENT`
    such steps. On a long run, that share of the whole chi2 would hide a large local error.
    If that takes more than `most_flops`, it is left to a refinement.
    """
    if estimate.dense:
        return estimate.close(rows, dqgpm.ROUGH)
    before, typical = estimate.cost, estimate.typical * len(rows)
    bounded = estimate.cycles < max(_FEW_CYCLES, len(rows)) or _small(estimate)
    cut, slack = None, _QUIET * typical + _NEGLIGIBLE
    if len(spreading := estimate.take(rows)):
        cut = _quiet_cut(estimate, spreading, slack, raw=len(spreading))
        estimate.moved(cut.spread())
    backlog = estimate.backlog.plus(rows, estimate.cost - before, cut.free if cut else _FIRST_SIZE)
    estimate.backlog = backlog
    allowed = tolerance * _RECENT * typical + _NEGLIGIBLE
    if not bounded and estimate.waste * backlog.rise > allowed:
        estimate.backlog = Backlog()
        if cut is None or len(backlog.rows) > 1 or len(spreading) < len(rows):
            cut = _backlog_cut(estimate, backlog, rows)
        if cut.flops() > most_flops:
            estimate.strained = True
        else:
            wasted = min(_settle(estimate, cut, slack) / backlog.rise, 1.0)
            estimate.waste = max((estimate.waste + wasted) / 2, _LEAST_WASTE)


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


def renew_bound(estimate: Estimate, rows: Ints) -> None:
    """Settle all of a small graph that is one component, as that too bounds its optimum."""
    if _small(estimate) and estimate.cycles > _FEW_CYCLES:
        cut, slack = Cut(estimate, rows, estimate.size), _QUIET * estimate.typical
        whole = cut.free == estimate.matrix.size - estimate.cycles
        if whole and cut.flops() <= _SMALL_FLOPS:
            _settle(estimate, cut, slack)
            if not estimate.strained:
                estimate.optimum, estimate.backlog = estimate.cost - 2 * slack, Backlog()


def refine(estimate: Estimate) -> None:
    """Go to the optimum, in a window if all that has changed since the last time stays in one."""
    if estimate.changed and estimate.size > _REFINED_WHOLE:
        rows = np.unique(np.concatenate(estimate.changed))
        size = estimate.size - estimate.refined_size + 2 * len(rows) + _GROWTH * _FIRST_SIZE
        while 3 * size < estimate.size:
            window, size = Window(estimate, rows, size), 2 * size
            if window.leak() <= _SILENT * estimate.cost:
                window.refine()
                window.paste()
                return estimate.note_optimum(window.tolerance)
    estimate.refine()


def _small(estimate: Estimate) -> bool:
    """Whether the whole graph is local enough, and has pose edges alone."""
    return estimate.size <= _SMALL and not estimate.measurements.partial


def _quiet_cut(estimate: Estimate, rows: Ints, slack: float, raw: int = 0, size: int = 0) -> Cut:
    size = max(size, _FIRST_SIZE + 2 * len(rows))
    while (cut := Cut(estimate, rows, size, raw)).leak() > slack:
        size *= _GROWTH
    return cut


def _backlog_cut(estimate: Estimate, backlog: Backlog, rows: Ints) -> Cut:
    """Around the backlog in the components of `rows`. The rest of it stays with the estimate."""
    seeds, root, target = np.concatenate(backlog.rows), estimate.root, estimate.measurements.target
    own = (root[target[seeds], None] == np.unique(root[target[rows]])).any(axis=1)
    if np.count_nonzero(own) < len(seeds):
        estimate.backlog = Backlog((seeds[~own],), 0.0, backlog.size)
    return Cut(estimate, seeds[own], backlog.size + 2 * len(seeds))


def _settle(estimate: Estimate, cut: Cut, slack: float) -> float:
    """Gauss-Newton in a cut. Returns what it gained."""
    rise, converged = CutProblem(cut).descend(slack, _SETTLING_STEPS)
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
