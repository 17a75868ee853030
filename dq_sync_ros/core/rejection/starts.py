"""The few starts from which the cost is lowered. The cheapest result is believed."""

from __future__ import annotations

import numpy as np

from dq_sync_ros.core.arrays import Flags
from dq_sync_ros.core.rejection import agreement, joins, learning, model, sources
from dq_sync_ros.core.rejection.belief import Belief
from dq_sync_ros.core.rejection.descent import ROUGH, descend, loosen
from dq_sync_ros.core.rejection.evidence import MOST_DRIFT, Evidence
from dq_sync_ros.core.rejection.model import Noise
from dq_sync_ros.core.rejection.sources import Kind

_LOOSER = 9.0  # times the variance of one start's odometry: nobody knows it to a factor of three
_TANGLED = 100.0  # times its credible variance, at which odometry can be folded to fit any match
_FAINT = 1e-3  # a weight that places a component, and does not bend it
_MARGIN = 1.0  # nats, by which a rival must win: costs are no more exact, and the map should stay
_FEW, _MOSTLY = 0.03, 0.8  # shares of the rows: that fit by chance, and that a fit of all needs
_LARGE_FACTION = 20  # rows, which no chance makes agree
_RUN = 3  # events, beyond which fixes do not agree by chance
_LOSSES = 3  # of factions, after which the weaker ones are not heard


def cheapest(best: Belief, rival: Belief, however_loose: bool = False) -> Belief:
    ours, theirs = looseness(best), looseness(rival)
    if not however_loose and max(ours, theirs) > max(_TANGLED, 2 * min(ours, theirs)):
        return best if ours < theirs else rival
    return rival if rival.cost < best.cost - _MARGIN else best


def looseness(belief: Belief) -> float:
    """The most that odometry's variance exceeds the credible one, where there are closures."""
    closures = any(sources.kind_of(source) == Kind.CLOSURES for source in belief.learned)
    ratios = (
        each.variance / min(each.credible, 1)
        for each in belief.learned.values()
        if each.credible < np.inf
    )
    return max((1.0, *ratios)) if closures else 1.0


def from_cold(evidence: Evidence, best: Belief | None, challenges: Challenges) -> Belief:
    """From credible odometry, then from looser while most rows stay out, and from all rows."""
    judged, closures = evidence.events * evidence.judged, evidence.traits.kind == int(Kind.CLOSURES)
    plausible = evidence.drifts < MOST_DRIFT
    hopeful = plausible[evidence.judged].sum() > _MOSTLY * evidence.judged.sum()

    def unguided(belief: Belief) -> bool:
        """Whether odometry is no guide to the other rows, as when its units are wrong."""
        return hopeful and judged @ (belief.accepted & closures) <= _FEW * judged.sum()

    for factor in 1.0, _LOOSER, _LOOSER**2:
        rival = _grown(evidence, factor)
        least = min((1.0, *(each.credible for each in rival.learned.values())))
        if factor == 1 and least < 1 and (rival.rejected & closures).any():
            # Odometry that overstates its noise may do so by far, and let false closures in.
            rival = cheapest(rival, _grown(evidence, least))
        known = rival.redundancy[evidence.steps].sum() > learning.DETERMINED
        known &= np.bincount(rival.faction + 1)[1:].max(initial=0) < _LARGE_FACTION
        rival = challenges.hear(rival, False) if factor == 1 and not best else rival
        best = cheapest(best, rival, unguided(best)) if best else rival
        sure = (known or judged @ rival.rejected < judged.sum() / 2) and not best.broken.any()
        if not evidence.steps.any() or (sure and looseness(best) < max(factor, 2)):
            break
    assert best
    twinned = evidence.twinned.any()  # dead reckoning may have taken the false one
    if (twinned or unguided(best)) and evidence.settings.merge_votes == 1:
        best = cheapest(best, _from_all(evidence, plausible | twinned), not twinned)
    return challenges.hear(best, False)


def _from_all(evidence: Evidence, plausible: Flags) -> Belief:
    """From least squares, with all as noisy as that shows, less what its outliers add."""
    evidence.measurements.gain[evidence.traits.rows] = evidence.share
    estimate = evidence.from_cold(plausible)
    estimate.refine(ROUGH)
    variance = max(estimate.cost / max(estimate.cycles * evidence.measurements.dof, 1) / _LOOSER, 1)
    learned = {source: Noise(variance) for source in evidence.sources}
    return descend(Belief(evidence, estimate, learned, np.where(evidence.judged, 1 / variance, 1)))


def _grown(evidence: Evidence, factor: float) -> Belief:
    """Sightings and fixes all come in softly. Other rows come in as the map bears them out."""
    traits, judged, learned = evidence.traits, evidence.judged, dict[int, Noise]()
    for source, own in evidence.sources.items():
        if evidence.steps[own].any():
            credible = evidence.credible(source - source % 2)
            learned[source] = evidence.odometry(source, factor * min(credible, 1))
        else:  # if odometry overstates its noise by far, so may the rest
            odometry = learned.get(sources.odometry_of(sources.robot_of(source)), Noise())
            rare = model.RARE[1] / (evidence.events[own].sum() + 3) ** 2
            learned[source] = Noise(
                min(_LOOSER * odometry.variance, 1),
                model.LIGHT if sources.kind_of(source) == Kind.FIXES else model.HEAVY,
                unusual=rare,
            )
    weights = np.where(judged, _FAINT / max(factor, 1), 1.0)
    evidence.measurements.gain[traits.rows] = weights * evidence.share
    soft = judged & np.isin(traits.kind, (Kind.SIGHTINGS, Kind.FIXES, Kind.GRAVITY))
    belief = Belief(evidence, evidence.from_cold(~judged), learned, weights)
    belief.accept(belief.accepted | joins.elect(belief, belief.apart) | (soft & belief.waiting))
    belief.accept(belief.accepted | (soft & ~belief.apart))
    belief.fit(None)
    if (
        len(fixes := np.flatnonzero(belief.accepted & judged & (traits.kind == int(Kind.FIXES))))
        > 1
    ):
        # A receiver that jumps is wrong on one side. Its longest run places the robot.
        poses, events = belief.estimate.poses, evidence.events[fixes]
        run = agreement.runs(
            evidence.tracks, traits.take(fixes), poses, np.ones((2, len(fixes)))
        ).run
        length, best = np.bincount(run, events)[run], np.zeros(len(evidence.sources))
        np.maximum.at(best, evidence.index[fixes], length)
        longest = best[evidence.index[fixes]]
        soft[fixes[(length < longest) & (longest > _RUN)]] = False
        belief.accept(belief.accepted & (soft | (traits.kind != int(Kind.FIXES)) | ~judged))
        belief.fit(ROUGH)
    loosen(belief, soft & belief.accepted)
    weights[judged & ~soft] = 1
    return descend(belief, patient=True)


class Challenges:
    """Starts that believe a faction of rejected rows. Then odometry must yield, or other rows.

    It remembers what a faction must come to cost, before either is tried again.
    """

    def __init__(self) -> None:
        self._for_odometry: dict[int, float] = {}  # by row
        self._for_others: dict[int, float] = {}  # by source, as to try that takes long
        self.heard: Belief | None = None  # that has just withstood them

    def hear(self, best: Belief, hasty: bool) -> Belief:
        losses, traits, heard = 0, best.evidence.traits, np.zeros(len(best.weights), bool)
        if best is self.heard:
            return best
        if hasty and self._strongest(best, heard):
            best = descend(best)  # as its cost must be as exact as its rivals'
        while losses < (1 if hasty else _LOSSES) and (found := self._strongest(best, heard)):
            faction, odometry, others = found
            before, cost = best, best.excess[faction].sum()
            for yielding in [_with_odometry] * odometry + [_with_others] * others:
                rival = yielding(before, faction)
                best = cheapest(best, rival)
                deficit = rival.cost - before.cost if rival.accepted[faction].any() else cost
                bar = cost + min(max(deficit / 2, 1), cost)
                if yielding is _with_odometry:
                    self._for_odometry |= dict.fromkeys(traits.rows[faction].tolist(), bar)
                elif hasty or losses == _LOSSES - 1:
                    self._for_others[int(traits.source[faction][0])] = bar * (best is before)
            heard, losses = heard | faction, losses + (best is before)
        self.heard = best
        return best

    def _strongest(self, belief: Belief, heard: Flags) -> tuple[Flags, bool, bool] | None:
        """The dearest faction that may win; and whether odometry, or other rows, may yield."""
        hearing, traits = belief.hearing, belief.evidence.traits
        at = np.flatnonzero((belief.faction >= 0) & belief.rejected & ~belief.moved & ~heard)
        at = at[np.lexsort((hearing.statistic[at], belief.faction[at]))]
        _, first, label, size = np.unique(
            belief.faction[at], return_index=True, return_inverse=True, return_counts=True
        )
        costs, nearest = np.bincount(label, belief.excess[at]), at[first]
        misses = hearing.statistic[nearest] / model.limit(traits.axes[nearest])
        # One that merges into the accepted rows has been heard with them.
        hopeful = np.where(
            hearing.narrow[nearest], (size > 1) & (misses > 4), (size > 1) | (misses < model.DRIFT)
        )
        hopeful &= costs > 2 * model.PERSISTENCE
        for k in np.flatnonzero(hopeful)[np.argsort(-costs[hopeful])]:
            row, source = int(traits.rows[nearest[k]]), int(traits.source[nearest[k]])
            odometry = costs[k] > max(
                self._for_odometry.get(row, 0), _least_price(belief, nearest[k])
            )
            others = size[k] > 1 and costs[k] > self._for_others.get(source, 0)
            others &= (belief.accepted & belief.evidence.judged).any()
            if odometry or others:
                return belief.faction == belief.faction[nearest[k]], bool(odometry), bool(others)
        return None


def _least_price(belief: Belief, at: int) -> float:
    """About the least that odometry would pay to meet a row: by its scale, a bias or a break."""
    evidence, hearing = belief.evidence, belief.hearing
    source = sources.odometry_of(evidence.tracks.frames.robot.item(evidence.traits.observer[at]))
    if source not in belief.learned or not evidence.steps[evidence.sources.get(source, [])].any():
        return np.inf
    statistic, axes = hearing.statistic[at], hearing.axes[at]
    now, scaled = (
        learning.fit_odometry(belief, source, *add)[1] for add in ((), (statistic, axes))
    )
    volume = axes / 2 * np.log1p(statistic / axes)
    yielding = volume + min(statistic / model.DRIFT / 2, model.BREAK)
    return min(scaled - now, yielding) + hearing.widening[at] / 2 - axes - model.PERSISTENCE


def _with_odometry(best: Belief, faction: Flags) -> Belief:
    rival = _believing(best, faction, 1.0)
    rival.accept(rival.accepted | faction)
    return descend(rival, faction)


def _with_others(best: Belief, faction: Flags) -> Belief:
    rival, others = _believing(best, faction, _FAINT), best.evidence.judged & best.accepted
    rival.fit(None)
    rival.take(best.evidence.from_cold(best.accepted | best.waiting | faction))
    rival.fit(ROUGH)
    loosen(rival, others & rival.accepted)
    return descend(rival, faction, patient=True)


def _believing(best: Belief, faction: Flags, others: float) -> Belief:
    """A copy in which a faction has its full weight, and the other rows this share of theirs."""
    evidence = best.evidence
    full = 1 / np.maximum(evidence.noise(best.learned).variance, 1)
    weights = np.where(faction, full, best.weights * np.where(evidence.judged, others, 1))
    rival = Belief(evidence, best.estimate.copy(), best.learned, weights)
    rival.drift = best.drift
    return rival
