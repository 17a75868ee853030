"""The measurements as one review sees them, which is the same for every belief that it tries."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.spatial.distance import pdist

from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.estimation import dqgpm
from dq_sync_ros.core.estimation.estimate import Estimate
from dq_sync_ros.core.estimation.refinement import Effort
from dq_sync_ros.core.rejection import model, restarts, sources
from dq_sync_ros.core.rejection.agreement import Misses
from dq_sync_ros.core.rejection.model import Noise
from dq_sync_ros.core.rejection.sources import Kind
from dq_sync_ros.core.rejection.tracks import Tracks
from dq_sync_ros.core.settings import Settings

_SLIP = 1.5  # times its length: wheels that spin miss by all of a step, and a little noise
MOST_DRIFT = 0.15  # of the path, by which poor odometry misses a true closure
_NEAR, _SAMPLED = (
    0.05,
    200,
)  # the share of the map, and the keyframes, by which crowding is measured


class Evidence:
    """Each array has an entry for each of `traits`."""

    def __init__(self, tracks: Tracks, settings: Settings, progress: Callable[[str], None]) -> None:
        tracks.follow(settings.trust_odometry, afresh=True)
        self.tracks, self.settings, self.progress = tracks, settings, progress
        measurements = self.measurements = tracks.measurements
        rows = measurements.usable()
        trusted = measurements.trusted(rows, settings.trust_odometry)
        twins = rows[trusted & measurements.odometry[rows] & ~tracks.is_step(rows)]
        self.renumbered = restarts.renumbered(tracks, twins) if len(twins) else {}
        for void in self.renumbered.values():
            kept, twins = ~np.isin(rows, void), np.setdiff1d(twins, void)
            rows, trusted = rows[kept], trusted[kept]

        traits = self.traits = sources.describe(tracks, rows)
        self.judged, self.steps = ~trusted, trusted & (traits.kind == int(Kind.ODOMETRY))
        self.may_slip = self.steps & ~measurements.trusted(rows, False)
        self.twinned = np.zeros(len(rows), bool)  # one of several measurements of a step
        if len(twins):
            self._pair(twins)

        names, self.index = np.unique(traits.source, return_inverse=True)
        members = np.split(
            np.argsort(self.index, kind="stable"), np.cumsum(np.bincount(self.index))
        )
        self.sources: dict[int, Ints] = dict(zip(names.tolist(), members, strict=False))
        self.reach = [
            sources.reach(tracks, traits.take(own)) if self.judged[own].any() else 1.0
            for own in self.sources.values()
        ]
        reach = np.array(self.reach)[self.index]
        spots = self._shares(np.minimum(reach, sources.SPOT), 1, traits.fused)
        self.share = spots * self._shares(reach, 1, spots * traits.fused)
        self.events = self.share * traits.fused
        self._noise: tuple[dict[int, Noise], Noise] | None = None

    def noise(self, learned: dict[int, Noise]) -> Noise:
        """Each row's."""
        if not (self._noise and self._noise[0] is learned):
            table = np.array([learned.get(source, Noise()) for source in self.sources])
            self._noise = learned, Noise(*table.T.take(self.index, axis=1))
        return self._noise[1]

    def odometry(self, source: int, variance: float) -> Noise:
        """Only matches of places can fold a path, so without them loose odometry is no danger."""
        matches = {Kind.CLOSURES, Kind.MEETINGS, Kind.EDGES} & {*map(sources.kind_of, self.sources)}
        ceiling = np.inf if matches else model.BREAK
        return Noise(variance, credible=self.credible(source), ceiling=ceiling)

    def credible(self, source: int) -> float:
        """The variance of sound wheels, over that which some odometry states."""
        tracks = self.tracks
        newest = tracks.newest.get(sources.robot_of(source), 0)
        sound = sources.SOUND * tracks.travel[newest] / (tracks.variance[newest, 0] + 1e-300)
        return max(min(float(sound), sound**0.5), 0.01) if sound and not source % 2 else 1.0

    @cached_property
    def sound(self) -> Floats:
        """For each row, the variance of its robot's odometry unless that is shown to be larger."""
        owners = (sources.odometry_of(sources.robot_of(source)) for source in self.sources)
        return np.minimum([*map(self.credible, owners)], 1)[self.index]

    def carried(self, chi2: Floats, at: Ints | slice = slice(None)) -> Floats:
        """The metres by which steps with these chi2 miss, beyond their own length."""
        return np.sqrt(chi2 * self.traits.shift[at]) - _SLIP * self._lengths[at]

    @cached_property
    def _lengths(self) -> Floats:
        return self.tracks.between(self.traits.observer, self.traits.anchor)[0]

    def from_cold(self, accepted: Flags) -> Estimate:
        rows = self.traits.rows[accepted]
        return Estimate.from_cold(self.measurements, rows, self.tracks.size, dqgpm.ROUGH)

    @cached_property
    def drifts(self) -> Floats:
        """The share of its path by which dead reckoning misses each closure, beyond its noise."""
        traits, tracks = self.traits, self.tracks
        shift, turn = Misses.of(tracks, traits, self._dead_reckoning, traits.observer).squares()
        beyond = np.sqrt(shift) - np.sqrt(sources.AGREEING * traits.shift)
        drifts = self.judged * beyond / (tracks.between(traits.observer, traits.anchor)[0] + 1e-9)
        fits = sources.could_be_drift(tracks, traits, shift, turn, model.DRIFT)
        return np.where(fits | (drifts < MOST_DRIFT), drifts, np.inf)

    def resumed(self, known: Estimate | Flags) -> Estimate:
        """An estimate of all trusted rows, and of the others that some verdicts accept."""
        rows = self.traits.rows
        accepted = (known.accepted() if isinstance(known, Estimate) else known)[rows]
        if (
            isinstance(known, Estimate)
            and accepted[~self.judged].all()
            and accepted.sum() == known.matrix.size
        ):
            return known.copy()
        estimate = self.from_cold(accepted | ~self.judged)
        if (waiting := self.measurements.position_only[rows] & estimate.apart(rows)).any():
            estimate = self.from_cold(accepted | ~self.judged | waiting)
        estimate.refine(Effort(1e-3, 20))
        return estimate

    @cached_property
    def stated_gains(self) -> Floats:
        """The gains under which all is as it states."""
        return self._shares(sources.SPOT, sources.most_repeats(self.traits.kind), self.traits.fused)

    @cached_property
    def time(self) -> Ints:
        """Each row's rank, by its stamp and then by its observer's number."""
        stamps = np.nan_to_num(restarts.stamps(self.tracks, self.traits.rows))
        number, value = self.tracks.frames.number, self.measurements.pose[self.traits.rows, 0]
        return np.argsort(np.lexsort((value, number[self.traits.observer], stamps)))

    def crowding(self, poses: Floats) -> float:
        """The log of how much likelier than by dead reckoning two keyframes meet by chance."""
        keyframes, alike, usual = self._sample
        return float(np.log(max(self._meetings(poses, keyframes, alike) / usual, 1)))

    @cached_property
    def _dead_reckoning(self) -> Floats:
        return self.tracks.dead_reckoning()[0]

    @cached_property
    def _sample(self) -> tuple[Ints, Flags, int]:
        tracks = self.tracks
        keyframes = np.flatnonzero(tracks.track[: tracks.size])
        keyframes = keyframes[np.argsort(tracks.travel[keyframes], kind="stable")]
        keyframes = keyframes[:: 1 + len(keyframes) // _SAMPLED]
        alike = pdist(tracks.track[keyframes, None]) == 0
        return keyframes, alike, self._meetings(self._dead_reckoning, keyframes, alike)

    def _meetings(self, poses: Floats, keyframes: Ints, alike: Flags) -> int:
        near = pdist(poses[keyframes, :3]) < _NEAR * self.tracks.extent
        return 2 * int(np.count_nonzero(near & alike)) + len(keyframes) + 1

    def _shares(self, reach: Floats | float, most: Ints | int, counts: Floats | Ints) -> Floats:
        """The gains by which the rows of a place count as `most` measurements."""
        places = sources.places(self.tracks, self.traits, reach)
        alone = ~self.judged | np.isin(self.traits.kind, (Kind.ODOMETRY, Kind.EDGES))
        place = np.unique(np.where(alone, -1, places), return_inverse=True)[1]
        return np.minimum(most / np.where(alone, 1, np.bincount(place, counts)[place]), 1)

    def _pair(self, twins: Ints) -> None:
        """Of the measurements of one step, any may be the false one, if a loop can decide."""
        traits, measurements = self.traits, self.measurements
        self.twinned = self.steps & np.isin(
            traits.observer, traits.observer[np.isin(traits.rows, twins)]
        )
        root = measurements.components(traits.rows[~self.twinned], self.tracks.size)[0]
        self.may_slip &= ~self.twinned | (root[traits.observer] == root[traits.anchor])
