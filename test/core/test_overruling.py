import pytest
from synthetic import LEVEL, distance, laps, poses_of, step

from dq_sync_ros import InputError, Synchronizer


@pytest.mark.parametrize("robust", [False, True])
def test_a_rejection_holds_through_a_new_value_until_it_is_undone(robust):
    graph = laps(0, 50, every=1000)
    sync = graph.solved(robust=robust)
    before = poses_of(sync, graph.names)
    closure = "r1/0", "r1/40", (0, 0, 0), LEVEL
    sync.add_edge(*closure, stamp=7, trusted=True)
    step(sync)
    assert sync.overrule("r1/40", "r1/0", False, stamp=7) == 1
    for _ in range(2):
        step(sync)
        assert distance(poses_of(sync, graph.names), before) < 1e-6
        assert (sync.summary().rejected, sync.edges().ruling[-1]) == (1, -1)
        sync.add_edge(*closure, graph.information, stamp=7, trusted=True)
    sync.overrule("r1/0", "r1/40", None)
    step(sync)
    assert sync.edges().accepted.all()


def test_a_rejected_prior_can_be_trusted():
    sync = Synchronizer()
    for stamp, x in enumerate([0, 0, 0, 40]):
        sync.add_prior("tag", (x, 0, 0), LEVEL, stamp=stamp)
    sync.solve()
    assert not sync.edges().accepted[3]
    assert sync.overrule(None, "tag", True, 3) == 1
    step(sync)
    edges = sync.edges()
    assert (edges.accepted[3], edges.trusted[3], edges.stated_trust[3]) == (True, True, -1)
    with pytest.raises(InputError, match="accept"):
        sync.overrule(None, "tag", "yes")


def test_a_bulk_call_says_which_rows_were_new():
    sync = Synchronizer()
    sync.add_edge("b", "c", (1, 0, 0), LEVEL)
    added = sync.add_edges(["a", "b", "c"], ["b", "c", "d"], [(1, 0, 0)] * 3, [LEVEL] * 3)
    assert (added, added.new.tolist()) == (2, [True, False, True])
