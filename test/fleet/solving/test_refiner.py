"""Slow work goes on beside the updates. Here its thread is the test, so the order is certain."""

import numpy as np
import pytest
from poses import distance, planar
from rig import chain, transform

from dq_sync_ros import Synchronizer

CLOSURE = transform("r1/0", "r1/10", planar(10.2, 0.3, 0.1), 1)


class Beside:
    def __init__(self, rig):
        self.rig, self.jobs = rig, []
        self.worker = rig.start(spawn=self.jobs.append).worker

    def send(self, *edges):
        """And let the worker do all that it can, up to the start of a job."""
        self.rig.publish("~/edges", *edges)
        while self.worker.step() <= 0:
            pass
        self.rig.clock.advance(0.1)
        self.worker.step()

    def finish(self):
        while self.jobs:
            self.jobs.pop(0)()
            self.send()

    def pose(self, frame):
        return np.concatenate(self.worker.solution.snapshot.pose(frame))


def optimum(edges, frame):
    sync = Synchronizer()
    for edge in edges:
        sync.add_edge(edge.parent, edge.child, edge.pose[:3], edge.pose[3:])
    sync.solve()
    return np.concatenate(sync.pose(frame))


def test_edges_show_during_a_refinement_and_are_there_after_it(rig):
    node = Beside(rig)
    node.send(*chain(10), CLOSURE)
    later = [*chain(20)[10:], transform("r1/12", "r1/20", planar(8, 0.3))]
    node.send(*later[:5])
    node.jobs.pop()()
    node.send(*later[5:])
    everything = [*chain(10), CLOSURE, *later]
    assert node.worker.solution.summary.edges == 22 and not node.worker.idle
    assert distance(node.pose("r1/20"), optimum(everything, "r1/20")) < 0.1
    node.finish()
    assert distance(node.pose("r1/20"), optimum(everything, "r1/20")) < 1e-3 and node.worker.idle


def test_a_closure_corrects_the_poses_while_a_job_never_ends(rig):
    node = Beside(rig)
    node.send(*chain(10))
    node.send(CLOSURE)
    assert len(node.jobs) == 1 and node.pose("r1/10")[1] > 0.2


def test_a_removal_during_a_refinement_holds(rig):
    node = Beside(rig)
    node.send(*chain(10), CLOSURE)
    rig.publish("~/removals", CLOSURE)
    node.send()
    node.finish()
    assert node.worker.solution.summary.edges == 10
    assert distance(node.pose("r1/10"), planar(10)) < 1e-6


def test_a_reset_does_not_wait_for_a_job_and_is_not_undone_by_it(rig):
    node = Beside(rig)
    node.send(*chain(10), CLOSURE)
    done = node.worker.reset()
    node.send(transform("a", "b"))
    assert done.done() and len(node.jobs) == 2
    node.finish()
    assert node.worker.solution.snapshot.frames == ["a", "b"] and node.worker.idle


def test_a_setting_that_changes_during_a_solve_holds_and_the_solve_is_answered(rig):
    node = Beside(rig)
    node.send(*chain(10), transform("r1/0", "r1/10", planar(-30)))
    node.finish()
    answer = node.worker.solve_from_cold()
    node.send()
    assert node.worker.solution.summary.rejected == 1 and not answer.done()
    rig.set_parameter("robust", False)
    node.send()
    node.finish()
    assert answer.result(0).rejected == node.worker.solution.summary.rejected == 0


def test_a_pause_freezes_the_poses_though_a_job_ends(rig):
    node = Beside(rig)
    node.send(*chain(10), CLOSURE)
    node.worker.pause(True)
    frozen = node.worker.solution
    node.send(*chain(11))
    node.finish()
    assert node.worker.solution is frozen
    node.worker.pause(False)
    node.send()
    node.finish()
    assert distance(node.pose("r1/11"), optimum([*chain(11), CLOSURE], "r1/11")) < 1e-3


def test_a_slow_question_is_answered_from_the_graph_as_it_was_asked(rig):
    node = Beside(rig)
    node.send(*chain(3))
    node.finish()
    answer = node.worker.ask_refined(lambda sync: sync.summary().edges)
    node.send()
    node.send(*chain(5))
    assert node.worker.solution.summary.edges == 5 and not answer.done()
    node.finish()
    assert answer.result(0) == 3 and node.worker.solution.summary.edges == 5


def test_a_job_that_fails_is_reported_and_costs_no_edge(rig, monkeypatch):
    node = Beside(rig)
    for method in ("refine", "solve"):
        monkeypatch.setattr(Synchronizer, method, lambda _: 1 / 0)
    node.send(*chain(3))
    answer = node.worker.solve_from_cold()
    node.send(*chain(5))
    node.finish()
    assert "The refinement failed: ZeroDivisionError" in rig.log()
    assert node.worker.solution.summary.edges == 5 and node.worker.idle
    with pytest.raises(ZeroDivisionError):
        answer.result(0)
