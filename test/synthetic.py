"""Seeded graphs with a known truth, and ways to compare poses."""

from typing import NamedTuple

import numpy as np

from dq_sync_ros import Synchronizer
from dq_sync_ros.core.algebra import se3

LEVEL = (0, 0, 0, 1)


class Graph(NamedTuple):
    names: list
    truth: np.ndarray
    pairs: np.ndarray
    poses: np.ndarray
    information: np.ndarray

    def edges(self, rows=slice(None)):
        for (i, j), z in zip(self.pairs[rows], self.poses[rows], strict=True):
            yield self.names[i], self.names[j], z[:3], z[3:], self.information

    def add_to(self, sync, rows=slice(None)):
        sources, targets = ([self.names[k] for k in side] for side in self.pairs[rows].T)
        z = self.poses[rows]
        sync.add_edges(sources, targets, z[:, :3], z[:, 3:], self.information)
        return sync

    def solved(self, **options):
        sync = self.add_to(Synchronizer(**options))
        sync.solve()
        return sync


def random_poses(rng, count, spread=1.0):
    xyzw = rng.normal(size=(count, 4))
    xyzw /= np.linalg.norm(xyzw, axis=1, keepdims=True)
    return np.hstack([spread * rng.normal(size=(count, 3)), xyzw])


def planar_pose(x, y, yaw=0.0):
    return np.array([x, y, 0, 0, 0, np.sin(yaw / 2), np.cos(yaw / 2)])


def measure(names, truth, pairs, rng, shift, turn, planar=False):
    pairs, sigmas = np.array(pairs), np.repeat([shift, turn], 3)
    noise = rng.normal(size=(len(pairs), 6)) * sigmas * ([1, 1, 0, 0, 0, 1] if planar else 1)
    poses = se3.compose(se3.between(truth[pairs[:, 0]], truth[pairs[:, 1]]), se3.exp(noise))
    return Graph(names, truth, pairs, poses, np.diag(sigmas**-2.0))


def laps(seed, count=120, lap=40, every=3, shift=0.02, turn=0.005, planar=False, robot="r1"):
    """A robot that drives in circles, with closures to the lap before, in order of making."""
    climb = [0, 0, 0] if planar else [0.02, 0.01, 0]
    step = np.array([1, 0, *climb, 2 * np.pi / lap])
    truth = se3.exp(np.arange(count)[:, None] * step)
    pairs = []
    for k in range(1, count):
        pairs.append((k - 1, k))
        if k >= lap and k % every == 0:
            pairs.append((k - lap, k))
    names = [f"{robot}/{k}" for k in range(count)]
    return measure(names, truth, pairs, np.random.default_rng(seed), shift, turn, planar)


def scattered(seed, count=30, density=0.3, shift=0.05, turn=0.05):
    """Plain frames at random poses: a chain, and random pairs besides."""
    rng = np.random.default_rng(seed)
    pairs = [(i, j) for j in range(count) for i in range(j) if i == j - 1 or rng.random() < density]
    names = [f"scan_{k}" for k in range(count)]
    return measure(names, random_poses(rng, count), pairs, rng, shift, turn)


def poses_of(sync, names):
    return np.array([np.concatenate(sync.pose(name)) for name in names])


def distance(a, b):
    """The largest difference between two arrays of poses, in metres or radians."""
    return np.abs(se3.log(se3.between(a, b))).max()


def shape_distance(a, b):
    """`distance` once the first poses are made to coincide."""
    return distance(se3.between(a[0], a), se3.between(b[0], b))


def step(sync):
    sync.update()
    if sync.needs_refinement:
        sync.refine()
