"""Seeded mixes of good, bad, repeated, replaced and removed edges."""

import numpy as np
import pytest
from synthetic import distance, measure, poses_of, random_poses

from dq_sync_ros import InputError, Synchronizer
from dq_sync_ros.core.algebra import se3

NAMES = [f"r{robot}/{k}" for robot in (1, 2) for k in range(8)] + ["tag_1", "tag_2"]


def assert_valid(sync):
    snapshot = sync.snapshot()
    assert np.isfinite(snapshot.xyz).all()
    np.testing.assert_allclose(np.linalg.norm(snapshot.xyzw, axis=1), 1, atol=1e-12)
    assert np.isfinite(sync.summary().cost)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("seed", range(20))
def test_the_end_state_is_that_of_a_cold_solve(seed, robust):
    rng, sync, standing = np.random.default_rng(seed), Synchronizer(robust=robust), {}
    truth = random_poses(rng, len(NAMES), 3.0)
    for _ in range(150):
        action, pair = rng.random(), rng.choice(len(NAMES), 2, replace=False)
        known = list(standing)[rng.integers(len(standing))] if standing else None
        if 0.5 < action < 0.6 and known:
            pair = [NAMES.index(name) for name in known[:2]]
        edge = next(measure(NAMES, truth, [pair], rng, 0.02, 0.01).edges())
        if action < 0.6:
            key = known if action > 0.5 and known else (*edge[:2], int(rng.integers(1 << 40)))
            assert sync.add_edge(*edge, key[2])
            standing[key] = edge
        elif action < 0.7 and known:
            assert not sync.add_edge(*standing[known], known[2])
        elif action < 0.85 and known:
            assert sync.remove_edge(*known) == 1
            del standing[known]
        else:
            with pytest.raises(InputError):
                sync.add_edge(*edge[:2], edge[2] * np.nan, edge[3])
        for call in (sync.update, sync.refine, sync.solve)[
            : rng.choice(4, p=(0.4, 0.4, 0.17, 0.03))
        ]:
            call()
        assert_valid(sync)
    sync.refine()

    cold, names = Synchronizer(robust=robust), sync.snapshot().frames
    for name in names:
        cold.add_frame(name)
    for key, edge in standing.items():
        cold.add_edge(*edge, key[2])
    cold.solve()
    assert sync.summary().edges == len(standing)
    assert sync.snapshot().root.tolist() == cold.snapshot().root.tolist()
    assert distance(poses_of(sync, names), poses_of(cold, names)) < 1e-4


@pytest.mark.parametrize("seed", range(20))
def test_nonsense_of_any_magnitude_never_gives_an_invalid_pose(seed):
    rng = np.random.default_rng(seed)
    options = ["robust", "refinement", "planar", "trust_odometry"]
    sync = Synchronizer(**{name: bool(rng.random() < 0.6) for name in options})
    for _ in range(25):
        source, target = (NAMES[k] for k in rng.choice(len(NAMES), 2, replace=False))
        z = random_poses(rng, 1, 10.0 ** rng.integers(-6, 8))[0]
        z = se3.IDENTITY if rng.random() < 0.1 else z
        root = rng.normal(size=(6, rng.integers(1, 8))) * 10.0 ** rng.integers(-6, 7, (6, 1))
        noise = {rng.choice(["information", "covariance"]): root @ root.T}
        kind = rng.random()
        if kind < 0.7:
            sync.add_edge(source, target, z[:3], z[3:], **noise)
        elif kind < 0.8:
            sync.add_prior(target, z[:3], z[3:], **noise)
        else:
            sync.add_prior(target, z[:3], **{key: value[:3, :3] for key, value in noise.items()})
        sync.update()
        if rng.random() < 0.2:
            sync.refine()
        assert_valid(sync)
    sync.solve()
    assert_valid(sync)
    assert np.isfinite(sync.covariance(target)).all()
