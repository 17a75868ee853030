"""A graph that is restored from its database is where the one that wrote it was."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest
from recordings import DEFAULTS, at, poses, record, recording_to, restored

from dq_sync_ros import InputError, Synchronizer
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.io.database import recording, replay
from dq_sync_ros.io.database.checkpoint import Checkpoint
from dq_sync_ros.records import Defaults, Edge, Gravity, Keyframe, Prior, Removal


def run_online(path, records, judged=None, **settings):
    """As the node does, with a checkpoint of the first `judged` records."""
    sync = Synchronizer(**settings)
    with recording_to(path) as recorder:
        for count, item in enumerate([Defaults.of(sync.settings), *records]):
            try:
                changed = item.apply(sync)
            except InputError:
                continue
            if changed:
                recorder.append([item])
                sync.refine()
            if judged is None or count <= judged:
                recorder.set_checkpoint(Checkpoint.of(sync, recorder.last_id))
    return sync


def assert_same(one, other, tolerance=1e-6):
    assert one.snapshot().frames == other.snapshot().frames
    assert np.array_equal(one.snapshot().root, other.snapshot().root)
    assert np.array_equal(one.snapshot().in_map, other.snapshot().in_map)
    assert np.abs(se3.log(se3.between(poses(one), poses(other)))).max() < tolerance
    assert one.summary().edges == other.summary().edges
    assert rejections_of(one) == rejections_of(other)


def rejections_of(sync):
    return sorted(map(repr, Checkpoint.of(sync, 0).rejections))


def chain(robot, count):
    return [Edge(f"{robot}/{n}", f"{robot}/{n + 1}", at(1)) for n in range(count)]


@pytest.mark.parametrize("stamped", [False, True])
@pytest.mark.parametrize("planar", [False, True])
def test_a_verdict_that_a_cold_solve_would_overturn_stands(tmp_path, stamped, planar):
    """Each of two closures fits the odometry, but not the other."""
    first = Edge("r1/0", "r1/10", at(10.8), 1 if stamped else None, np.eye(6) * 1e-4)
    second = first._replace(pose=at(9.3), stamp=2 if stamped else None)
    records = [*chain("r1", 10), first, second]
    online = run_online(tmp_path / "judged", records, planar=planar)
    assert_same(online, restored(tmp_path / "judged", planar=planar))
    cold = Synchronizer(planar=planar)
    for item in records:
        item.apply(cold)
    cold.solve()
    assert online.pose("r1/10")[0][0] > 10.7 and cold.pose("r1/10")[0][0] < 10.1


def warm(path):
    """Restored, and not yet refined."""
    sync = Synchronizer()
    with recording.opened(path) as past:
        replay.restore(past, sync, lambda _: None, lambda solve: solve())
    return sync


def test_poses_and_verdicts_are_back_before_anything_is_solved(tmp_path):
    records = [*chain("r1", 10), Edge("r1/0", "r1/10", at(10.3, 0.2), 1), *chain("r2", 2)]
    records += [Edge("r1/2", "r1/9", at(-30), 2), Edge("r1/1", "r1/8", at(0, 30))]
    records += [Gravity(f"r1/{n}", (0, 0, 1), 0.01) for n in range(5)]
    online = run_online(tmp_path / "map", [*records, Gravity("r1/5", (1, 0, 0), 0.01)])
    assert len(rejections_of(online)) == 3
    assert_same(online, warm(tmp_path / "map"), 1e-12)


@pytest.mark.parametrize(
    "damage",
    ["frames = '[1]'", "frames = '7'", "poses = x'00'", "poses = zeroblob(length(poses))"],
)
def test_damaged_poses_are_found_again(tmp_path, damage):
    online = run_online(tmp_path / "map", [*chain("r1", 5), Edge("r1/0", "r1/5", at(5.1))])
    with closing(sqlite3.connect(tmp_path / "map")) as connection, connection:
        connection.execute(f"UPDATE poses SET {damage}")
    assert_same(online, restored(tmp_path / "map"))


def test_an_outlier_that_the_checkpoint_does_not_list_does_not_bend_the_map(tmp_path):
    """So it is with those that a long run has fused or dropped."""
    online = run_online(tmp_path / "map", [*chain("r1", 10), Edge("r1/2", "r1/9", at(-30))])
    with closing(sqlite3.connect(tmp_path / "map")) as connection, connection:
        assert connection.execute("DELETE FROM rejections").rowcount == 1
    assert_same(online, warm(tmp_path / "map"))


def test_a_robots_steps_are_added_together_whatever_comes_between_them(tmp_path, monkeypatch):
    records = [Keyframe("r1/0", "r1", 0, 1, 1, "odom", at(0), None)]
    for n, step in enumerate(chain("r1", 50), 1):
        records += [Keyframe(step.target, "r1", n, 1, n, "odom", at(n), step)]
        records += [Gravity(step.target, (0, 0, 1), 0.05), Prior(step.target, (n, 5, 0), None)]
    record(tmp_path / "map", [DEFAULTS, *records])
    monkeypatch.delattr(Synchronizer, "add_edge")
    sync = restored(tmp_path / "map")
    assert sync.snapshot().frames == [f"r1/{n}" for n in range(51)]
    assert np.allclose(sync.pose("r1/0")[0], [0, 5, 0], 0, 1e-6)


def test_the_origin_stays_with_a_frame_whose_edges_are_gone_or_rejected(tmp_path):
    records = [Edge("first", "b", at(1)), Edge("r2/0", "r1/3", at(5)), Removal("first", "b")]
    records += [*chain("r1", 3), *chain("r2", 3), Edge("r1/0", "r2/0", at(0, 40), 1)]
    online = run_online(tmp_path / "map", records, merge_votes=2)
    assert online.summary().waiting and online.snapshot().in_map.tolist().count(True) == 1
    assert_same(online, restored(tmp_path / "map", merge_votes=2))


def test_old_edges_keep_their_noise_and_identity_and_new_ones_get_todays(tmp_path):
    records = [Edge("a", "b", at(1)), Defaults(False, 0.2, 0.05), Edge("a", "b", at(1.1))]
    online = run_online(tmp_path / "map", records)
    resumed = restored(tmp_path / "map", translation_sigma=7.0)
    assert_same(online, resumed)
    assert resumed.pose("b")[0][0] == pytest.approx(1.02)
    assert not records[0].apply(resumed) and resumed.settings.translation_sigma == 7


@pytest.mark.parametrize("seed", range(12))
def test_random_use(tmp_path, seed):
    random = np.random.default_rng(seed)
    names = [f"r{robot}/{n}" for robot in (1, 2) for n in range(12)]
    truth = se3.exp(random.normal(0, [3, 3, 3, 0.5, 0.5, 0.5], (len(names), 6)))
    pairs = [(n, n + 1) for n in range(len(names) - 1) if n != 11]
    pairs += [tuple(random.choice(len(names), 2, replace=False)) for _ in range(30)]
    records = []
    for row in random.permutation(len(pairs)):
        (i, j), stamp = pairs[row], [None, 1, 2][random.integers(3)]
        false = abs(i - j) > 1 and random.random() < 0.25
        error = se3.exp(random.normal(0, 2 if false else 0.01, 6))
        pose = tuple(se3.compose(se3.between(truth[i], truth[j]), error).tolist())
        records.append(Edge(names[i], names[j], pose, stamp))
        earlier = records[random.integers(len(records))]
        if (chance := random.random()) < 0.1 and isinstance(earlier, Edge):
            records.append(Removal(earlier.target, earlier.source, earlier.stamp))
        elif chance < 0.15:
            records.append(Defaults(False, *random.uniform(0.03, 0.1, 2).tolist()))
        elif chance < 0.2 and seed % 2:
            records.append(Prior(names[i], truth[i, :3].tolist(), truth[i, 3:].tolist(), stamp))
    online = run_online(tmp_path / "map", records, judged=len(records) - seed % 3)
    assert_same(online, restored(tmp_path / "map"), 1e-3)


def test_a_rig_is_fused_as_it_is_restored(tmp_path):
    steps = np.random.default_rng(0).normal(1, 0.1, 30_000)
    record(tmp_path / "rig", [DEFAULTS, *(Edge("base", "lidar", at(x)) for x in steps)])
    held = []
    sync = Synchronizer(robust=False)
    with recording.opened(tmp_path / "rig") as past:
        replay.restore(past, sync, lambda _: held.append(len(sync.edges())), lambda run: run())
    sync.refine()
    assert max(held) < 11_000 and sync.summary().edges == 30_000
    assert sync.pose("lidar")[0][0] == pytest.approx(steps.mean())
