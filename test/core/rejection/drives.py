"""A robot that drives, with odometry, closures, sightings and fixes as a test asks for them."""

import numpy as np
from synthetic import planar_pose, step

from dq_sync_ros import Synchronizer
from dq_sync_ros.core.algebra import se3

ODOMETRY, CLOSURE = np.repeat([0.02, 0.004], 3), np.repeat([0.05, 0.02], 3)


class Drive:
    """Half a metre a keyframe, in laps of `lap` keyframes. Offline, it is solved on request."""

    def __init__(self, seed, online, lap=100, **settings):
        self.rng, self.online, self.lap = np.random.default_rng(seed), online, lap
        self.sync, self.truth, self.stamp = Synchronizer(**settings), [se3.IDENTITY], 0
        self.worst = 0.0  # of the live pose, against the lap before

    @property
    def now(self):
        return len(self.truth) - 1

    def forward(self, unseen=se3.IDENTITY, stated=ODOMETRY, real=ODOMETRY, standing=False):
        """One keyframe on. Odometry misses the motion `unseen`."""
        self.settle()
        motion = se3.exp(np.array([0.5, 0, 0, 0, 0, 2 * np.pi / self.lap]) * (not standing))
        self.truth.append(se3.compose(self.truth[-1], motion))
        z = se3.compose(se3.invert(unseen), motion)
        self._edge(f"r1/{self.now - 1}", f"r1/{self.now}", z, stated, real * (not standing))

    def close(self, to, wrong=se3.IDENTITY, stated=CLOSURE, real=CLOSURE):
        """A closure to an old keyframe, as if the robot were displaced by `wrong` in the map."""
        z = se3.between(self.truth[to], se3.compose(wrong, self.truth[-1]))
        self._edge(f"r1/{to}", f"r1/{self.now}", z, stated, real)

    def see(self, name, pose):
        self._edge(f"r1/{self.now}", name, se3.between(self.truth[-1], pose), CLOSURE, CLOSURE)

    def see_markers(self, markers):
        """The one that is nearest, of those that `markers` has spread evenly over a lap."""
        number = self.now % self.lap * len(markers) // self.lap
        self.see(f"tag_{number}", markers[number])

    def markers(self, count):
        along = (np.arange(count) + 0.5) * self.lap / count
        middle = se3.exp(along[:, None] * [0.5, 0, 0, 0, 0, 2 * np.pi / self.lap])
        return se3.compose(middle, planar_pose(0, 1))

    def fix(self, sigma, error=0.0, real=None):
        self.stamp += 1
        xyz = self.truth[-1][:3] + error + self.rng.normal(0, sigma if real is None else real, 3)
        self.sync.add_prior(
            f"r1/{self.now}", xyz, stamp=self.stamp, covariance=sigma**2 * np.eye(3)
        )

    def settle(self):
        if self.online and self.now:
            step(self.sync)

    def finish(self):
        self.settle() if self.online else self.sync.solve()
        return self.sync.summary()

    def error(self, frame=None):
        """Of a keyframe's position in the map."""
        frame = self.now if frame is None else frame
        return np.linalg.norm(self.sync.pose(f"r1/{frame}")[0] - self.truth[frame][:3])

    def slip(self, frame=None):
        """How far a keyframe is from that of the lap before, which is truly at the same place."""
        frame = self.now if frame is None else frame
        here, there = (self.sync.pose(f"r1/{k}")[0] for k in (frame, frame - self.lap))
        return np.linalg.norm(here - there)

    def findings(self, kind):
        return [finding for finding in self.sync.summary().findings if finding.kind == kind]

    def _edge(self, source, target, z, stated, real):
        z, self.stamp = se3.compose(z, se3.exp(self.rng.normal(size=6) * real)), self.stamp + 1
        self.sync.add_edge(
            source, target, z[:3], z[3:], stamp=self.stamp, covariance=np.diag(stated**2)
        )
