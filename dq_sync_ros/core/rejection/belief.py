"""One set of verdicts, weights and scales, with the poses that go with them, and its cost.

The cost is the negative log evidence: that of each measurement by the `model`, plus half the log
determinant of the Hessian. So a measurement that nothing else checks pays for the freedom it uses.
"""

from __future__ import annotations

import numpy as np

from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.estimation import marginals
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.estimation.refinement import Effort
from dq_sync_ros.core.rejection import agreement, model, sources
from dq_sync_ros.core.rejection.evidence import Evidence
from dq_sync_ros.core.rejection.model import Hearing, Noise
from dq_sync_ros.core.rejection.sources import Kind

_MOVED = 0.75  # places that a run lasts at the most, if it is where its marker was before
_SLIPPING = 0.25  # the weight of a step that has twice its deviation; and a miss half as large
_GAINS = 1e-12, 1e3  # bounds that keep the Hessian definite, whatever nonsense has come


class Belief:
    """Each array has an entry for each of the evidence's rows. `survey` brings them up to date."""

    hearing: Hearing
    errors: Floats  # whitened by the stated noise of one measurement
    chi2: Floats
    redundancy: Floats  # the axes of an accepted row that others constrain
    odds: Floats
    excess: Floats  # what each rejected row costs, beyond a true one
    faction: Ints  # see `agreement.Runs`; -1 unless rejected
    _stretches: Ints | None
    moved: Flags  # a sighting of a marker at a place that it has left

    def __init__(
        self, evidence: Evidence, estimate: Estimate, learned: dict[int, Noise], weights: Floats
    ) -> None:
        """`weights` are over the stated information. A step's leaves out its odometry's scale."""
        self.evidence, self.learned, self.weights = evidence, learned, weights
        self.cost, self.drift = np.inf, np.ones(len(weights))  # see `stretches`
        self._runs: tuple[Floats, agreement.Runs] | None = None
        self.take(estimate)

    def take(self, estimate: Estimate) -> None:
        """Take an estimate, and the verdicts that it stands for."""
        evidence, rows = self.evidence, self.evidence.traits.rows
        if not estimate.shallow:
            estimate.shallow = True
            estimate.forget_structure()
        self.estimate, self._stretches = estimate, None
        self.accepted, self.apart = estimate.accepted(rows), estimate.apart(rows)
        self.rejected = evidence.judged & ~self.accepted & ~self.apart
        # Positions may yet join two components, as the estimate sees fit.
        self.waiting = self.apart & evidence.measurements.position_only[rows]

    @property
    def broken(self) -> Flags:
        return self.evidence.steps & (self.weights < model.BROKEN)

    @property
    def stretches(self) -> Ints:
        """For each step, a number for the stretch between accepted rows that it is in; else 0.

        Odometry errs partly by a bias, so the steps of a stretch share a weight of their own.
        """
        if self._stretches is None:
            traits, ties = self.evidence.traits, self.accepted & ~self.evidence.steps
            of_frame = self.evidence.tracks.stretches(
                np.r_[traits.observer[ties], traits.anchor[ties]]
            )
            self._stretches = (of_frame[traits.observer] + 1) * self.evidence.may_slip
        return self._stretches

    def fit(self, effort: Effort | None) -> None:
        """Give the measurements its gains, and move the poses towards the optimum."""
        evidence = self.evidence
        variance = np.where(evidence.steps, evidence.noise(self.learned).variance / self.drift, 1.0)
        gains = np.fmin(np.fmax(self.weights * evidence.share / variance, _GAINS[0]), _GAINS[1])
        evidence.measurements.gain[evidence.traits.rows] = gains
        self.estimate.reweigh()
        if effort:
            self.estimate.refine(effort)

    def accept(self, accepted: Flags) -> None:
        """Take other verdicts: at the present poses, unless the components or the gauge change."""
        evidence, estimate = self.evidence, self.estimate
        measurements, rows = evidence.measurements, evidence.traits.rows
        come, go = rows[accepted & ~self.accepted], rows[self.accepted & ~accepted]
        if not len(changed := np.concatenate([come, go])):
            return
        anew = measurements.gravity[changed].any() or estimate.apart(come).any()
        anew |= bool(estimate.gauge.loose) and measurements.position_only[changed].any()
        if measurements.partial and not anew:  # a frame may become a point, or cease to be one
            now, before = (estimate.gauge.turned(rows[each]) for each in (accepted, self.accepted))
            anew = bool(len(np.setxor1d(now, before)))
        if len(go) and not anew:
            root = measurements.components(rows[accepted], estimate.size)[0]
            anew = (root[measurements.source[go]] != root[measurements.target[go]]).any()
        if anew:
            self.fit(None)
            return self.take(evidence.from_cold(accepted | self.waiting))
        estimate.release(go)
        estimate.take(come)
        self.take(estimate)

    def survey(self) -> None:
        """Hear every row against the others, and find the cost."""
        evidence, accepted, rejected = self.evidence, self.accepted, self.rejected
        traits, noise = evidence.traits, evidence.noise(self.learned)
        errors, covariances, log_determinant = marginals.of_whole(self.estimate, traits.rows)
        units = evidence.measurements.gain[traits.rows] * traits.fused
        self.errors = errors / np.sqrt(units)[:, None]
        self.chi2 = np.einsum("ma,ma->m", self.errors, self.errors)
        axes = np.where(evidence.steps, errors.shape[1], traits.axes)
        self.redundancy = np.fmax(axes - np.einsum("maa->m", covariances), 0) * accepted
        owners = [sources.odometry_of(sources.robot_of(each)) for each in evidence.sources]
        odometry = np.array([self.learned.get(k, Noise()).variance for k in owners])[evidence.index]
        whitened, leniency = (errors, covariances, accepted), evidence.settings.rejection_scale
        self.hearing = Hearing.of(traits, noise, whitened, units, model.stretch(odometry), leniency)
        self.odds = self.hearing.odds(self._price_runs(np.flatnonzero(rejected), noise, odometry))

        variance = noise.variance / self.weights / self.drift
        step = self.chi2 / variance / 2 + model.step_prices(
            self.weights, evidence.carried(self.chi2)
        )
        step[self._slipping_on()] = 0
        step += axes * np.log(variance) / 2
        step += (
            model.weight_price(self.drift, model.HEAVY)
            / np.bincount(self.stretches)[self.stretches]
        )
        true = model.at_rest(noise, traits, self.chi2 / leniency)
        if (closures := accepted & (traits.kind == int(Kind.CLOSURES))).any():
            true += closures * evidence.crowding(self.estimate.poses)
        costs = np.where(evidence.steps, step, self.chi2 / 2)
        costs = np.where(evidence.judged, np.where(accepted, true, self.hearing.typical), costs)
        self.cost = (costs * evidence.events)[accepted | rejected].sum() + self.excess.sum()
        self.cost += log_determinant / 2 + sum(map(model.price, self.learned.values()))

    def _slipping_on(self) -> Ints:
        """The steps that slip as the one before did, where other rows show each of the two."""
        evidence, traits = self.evidence, self.evidence.traits
        slips = evidence.may_slip & (self.weights < _SLIPPING) & ~self.broken
        at = np.flatnonzero(slips & (np.bincount(self.stretches)[self.stretches] == 1))
        _, i, j = np.intersect1d(traits.anchor[at], traits.observer[at], return_indices=True)
        change = ((self.errors[at[i]] - self.errors[at[j]]) ** 2).sum(axis=1)
        return at[i][change < _SLIPPING * self.chi2[at[i]]]

    def _price_runs(self, rejected: Ints, noise: Noise, odometry: Floats) -> Flags:
        """A run of rejected rows is one event. Returns which rows follow another in one."""
        evidence, hearing, count = self.evidence, self.hearing, len(self.chi2)
        self.excess, self.faction = np.zeros(count), np.full(count, -1)
        self.moved, follows = np.zeros((2, count), bool)
        if not len(rejected):
            return follows
        traits = evidence.traits.take(rejected)
        # No run need be as precise as its source, and no rival may link more by looser odometry.
        scale = noise.variance[rejected]
        scale = np.maximum(scale, np.minimum(4 * scale, 1))
        key = np.r_[rejected, np.log2(scale).round()]
        if not (self._runs and np.array_equal(self._runs[0], key)):
            scales = np.array([scale, evidence.sound[rejected]])
            self._runs = key, agreement.runs(evidence.tracks, traits, self.estimate.poses, scales)
        run, self.faction[rejected], lengths, drift, follows[rejected] = self._runs[1]
        # It stays out as one, or comes in as one.
        follows[rejected] &= np.bincount(run, hearing.odds(follows)[rejected] > 0)[run] == 0
        events = evidence.events[rejected]
        excess = events * np.fmax(hearing.false - hearing.typical, 0)[rejected]
        singly, length = np.bincount(run, excess), np.bincount(run, lengths)
        # True or false, a run pays for following its odometry, as in a Kalman filter at rest.
        own = np.column_stack([traits.shift, traits.turn])
        own *= (noise.variance * evidence.share)[rejected, None]
        widening = np.arccosh(
            1 + drift * odometry[rejected, None] / np.where(own > 0, 2 * own, np.inf)
        )
        turns = (traits.turn > 0) * (3 if evidence.measurements.dof == 6 else 1)
        following = np.bincount(
            run, events * ((traits.axes - turns) * widening[:, 0] + turns * widening[:, 1]) / 2
        )
        if (traits.kind == int(Kind.SIGHTINGS)).any():
            moved = (np.bincount(run, ~self._superseded()[rejected]) == 0) & (length > _MOVED)
            self.moved[rejected], length[moved] = moved[run], _MOVED / 2
        together = (
            singly / np.bincount(run, events).clip(1) + model.PERSISTENCE * length + following
        )
        self.excess[rejected] = excess * np.minimum(together / (singly + 1e-300), 1)[run]
        return follows

    def _superseded(self) -> Flags:
        """Which sightings are older than all that are accepted of their marker."""
        evidence, traits = self.evidence, self.evidence.traits
        sighting = traits.kind == int(Kind.SIGHTINGS)
        seen, first = sighting & self.accepted, np.full(evidence.tracks.size, len(sighting))
        np.minimum.at(first, traits.anchor[seen], evidence.time[seen])
        return sighting & (evidence.time < first[traits.anchor])
