"""Seeded mixes of edges, sightings, priors and gravity, which come and go in any order."""

import numpy as np
import pytest
from synthetic import distance, poses_of, random_poses, step

from dq_sync_ros import Synchronizer
from dq_sync_ros.core.algebra import se3

FRAMES = [f"r{robot}/{k}" for robot in (1, 2, 3) for k in range(4)] + ["tag"]
NAMES = FRAMES + [f"cone_{k}" for k in range(4)]


def draw(rng, truth, stamp, priors):
    """How to add an exact measurement, and how to remove it, as methods with their arguments."""
    kind, (i, j) = rng.random(), rng.choice(len(FRAMES), 2, replace=False)
    if kind < 0.3:
        i = i % 12 - (i % 4 == 3)
        j = i + 1
    elif 0.35 < kind < 0.7:
        j = len(FRAMES) + rng.integers(4)
    z = se3.between(truth[i], truth[j])
    if kind < 0.8:
        xyzw = z[3:] if kind < 0.35 else None
        ends = NAMES[i], NAMES[j]
        return ("add_edge", *ends, z[:3], xyzw, None, stamp), ("remove_edge", *ends, stamp)
    if kind < 0.9 or not priors:
        up = se3.rotate(se3.invert(truth[j])[3:], (0, 0, 1))
        return ("add_gravity", NAMES[j], up, 0.02, stamp), ("remove_gravity", NAMES[j], stamp)
    return ("add_prior", NAMES[j], truth[j, :3], None, None, stamp), (
        "remove_prior",
        NAMES[j],
        stamp,
    )


@pytest.mark.parametrize("seed", range(12))
def test_the_end_state_is_that_of_a_cold_solve(seed):
    rng, sync, standing = np.random.default_rng(seed), Synchronizer(robust=False), []
    truth, cold = random_poses(rng, len(NAMES), 5.0), Synchronizer(robust=False)
    truth = se3.flatten(truth) if seed % 3 == 0 else truth
    for name in NAMES:
        sync.add_frame(name)
        cold.add_frame(name)
    for stamp in range(150):
        if standing and rng.random() < 0.1:
            method, *arguments = standing.pop(rng.integers(len(standing)))[1]
        else:
            standing.append(draw(rng, truth, stamp, seed % 2))
            method, *arguments = standing[-1][0]
        assert getattr(sync, method)(*arguments)
        if rng.random() < 0.7:
            step(sync)
            assert np.isfinite(sync.snapshot().xyz).all()
    sync.refine()
    for (method, *arguments), _ in standing:
        getattr(cold, method)(*arguments)
    cold.solve()
    assert sync.snapshot().root.tolist() == cold.snapshot().root.tolist()
    assert max(sync.summary().cost, cold.summary().cost) < 1e-6
    assert distance(poses_of(sync, NAMES), poses_of(cold, NAMES)) < 1e-4
