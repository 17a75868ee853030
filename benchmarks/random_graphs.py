"""The random graphs of Zhao, Zhu and So: Erdos-Renyi edges with additive dual-quaternion noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dq_sync_ros import paper
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.algebra.dual_quaternion import ONE
from dq_sync_ros.core.arrays import Floats, Ints

_MAX_DRAWS = 1000


@dataclass(frozen=True)
class Noise:
    translation: float  # standard deviation of each coordinate
    degrees: float  # standard deviation of the angle, about a random axis

    @property
    def information(self) -> Floats:
        """The angle's variance is shared among three axes."""
        return np.diag([self.translation**-2] * 3 + [3 / np.radians(self.degrees) ** 2] * 3)


@dataclass(frozen=True, eq=False)
class Problem:
    n: int
    source: Ints
    target: Ints
    edges: Floats  # (m, 7), the pose of the target in the source
    entries: Floats  # (m, 8), the same in the paper's matrix C, where they need not be unit
    information: Floats  # (6, 6), for every edge
    truth: Floats | None = None  # (n, 7) poses in the map, the inverses of the paper's unknowns


def random_motions(rng: np.random.Generator, xyz: Floats, angles: Floats) -> Floats:
    """(k, 7) poses that turn by the angles about random axes."""
    axes = rng.normal(size=xyz.shape)
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    return np.column_stack([xyz, axes * np.sin(angles / 2)[:, None], np.cos(angles / 2)])


def perturbations(rng: np.random.Generator, count: int, noise: Noise) -> Floats:
    xyz = rng.normal(scale=noise.translation, size=(count, 3))
    return random_motions(rng, xyz, rng.normal(scale=np.radians(noise.degrees), size=count))


def components(n: int, source: Ints, target: Ints) -> Ints:
    """A label for each frame."""
    links = sparse.coo_matrix((np.ones(len(source)), (source, target)), (n, n))
    return csgraph.connected_components(links, directed=False)[1]


def _pairs(rng: np.random.Generator, n: int, p: float, connected: bool) -> tuple[Ints, Ints]:
    for _ in range(_MAX_DRAWS):
        later = [i + 1 + np.flatnonzero(rng.random(n - i - 1) < p) for i in range(n)]
        pairs = np.repeat(np.arange(n), list(map(len, later))), np.concatenate(later)
        if not connected or not components(n, *pairs).any():
            return pairs
    raise ValueError(f"no graph of {_MAX_DRAWS} with n = {n} and p = {p} was connected")


def random_graph(
    rng: np.random.Generator,
    n: int,
    p: float,
    noise: Noise,
    *,
    outliers: tuple[float, Noise] | None = None,
    connected: bool = True,
) -> Problem:
    """C_ij = x_i x_j^* + xi_ij - 1 on each pair, with probability p.

    `outliers` is the share of edges that have a larger noise, and that noise. Graphs are drawn
    until one is `connected`, if that is asked for.
    """
    unknowns = random_motions(rng, rng.normal(size=(n, 3)), rng.uniform(0, 2 * np.pi, n))
    source, target = _pairs(rng, n, p, connected)
    errors = perturbations(rng, len(source), noise)
    if outliers:
        struck = rng.random(len(source)) < outliers[0]
        errors[struck] = perturbations(rng, int(struck.sum()), outliers[1])
    x = paper.from_pose(unknowns)
    entries = paper.multiply(x[source], paper.conjugate(x[target])) + paper.from_pose(errors) - ONE
    edges = paper.to_pose(paper.normalize(entries))
    return Problem(n, source, target, edges, entries, noise.information, se3.invert(unknowns))
