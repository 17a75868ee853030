"""An update that is slow, or fails."""

from poses import planar
from rig import chain, transform

from dq_sync_ros import Synchronizer
from dq_sync_ros.fleet.outputs.health import ERROR, OK
from dq_sync_ros.fleet.solving import queue


def before_each_update(monkeypatch, action):
    update = Synchronizer._update_deferring
    monkeypatch.setattr(Synchronizer, "_update_deferring", lambda sync: (action(), update(sync))[1])


def test_a_slow_update_is_not_repeated_for_each_batch_of_a_backlog(rig, monkeypatch):
    worker, updates = rig.start().worker, []
    monkeypatch.setattr(queue, "BATCH", 10)
    before_each_update(monkeypatch, lambda: updates.append(rig.clock.advance(1)))
    rig.publish("~/edges", *chain(1))
    worker.step()
    rig.publish("~/edges", *chain(101)[1:])
    worker.step()
    assert len(updates) == 2 and worker.solution.summary.edges == 101


def test_the_last_good_poses_outlive_an_exception(rig, monkeypatch):
    rig.start()
    rig.publish("~/edges", transform("a", "b", planar(1)))
    rig.settle()
    with monkeypatch.context() as patch:
        before_each_update(patch, lambda: 1 / 0)
        rig.publish("~/edges", transform("b", "c", planar(1)))
        assert rig.status("solver").level == ERROR and "ZeroDivisionError" in rig.log()
        rig.expect("map", "b", planar(1))
    rig.publish("~/edges", transform("c", "d", planar(1)))
    rig.expect("map", "d", planar(3))
    rig.clock.advance(31)
    assert rig.status("solver").level == OK
