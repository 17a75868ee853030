"""An operator overrules a verdict, by topic or by a click."""

import numpy as np
import pytest
from poses import planar
from rig import chain, transform

from dq_sync_ros import InputError
from dq_sync_ros.fleet.outputs.scene import Scene
from dq_sync_ros.fleet.outputs.verdicts import rulings_for_click

FALSE = transform("a/1", "b/4", planar(-30, 9, 2), stamp=9)


def ladder(rig, values=None):
    """Two robots 2 m apart, with three true closures and a false one."""
    rig.start(values)
    rungs = [transform(f"a/{n}", f"b/{n}", planar(0, 2), stamp=1) for n in (0, 3, 5)]
    rig.publish("~/edges", *chain(5, "a"), *chain(5, "b"), *rungs, FALSE)
    rig.settle(rejected=1)


def click(rig, x, y, z=0):
    asked = rig.fleet.worker.ask(lambda sync: (sync.snapshot(), sync.edges()))
    rig.settle()
    snapshot, edges = asked.result()
    rulings = rulings_for_click(Scene(snapshot), edges, np.array([x, y, z]), 0.2)
    for ruling in rulings:
        rig.fleet.worker.put(ruling)
    return [ruling[:3] for ruling in rulings]


def test_a_ruling_holds_through_a_restart_and_can_be_undone(rig):
    values = {"database": str(rig.folder / "map.db")}
    ladder(rig, values)
    rig.publish("~/rulings/reject", transform("a/5", "b/5"))
    rig.settle(rejected=2)
    rig.start(values)
    rig.settle(rejected=2)
    rig.publish("~/rulings/undo", transform("a/5", "b/5", stamp=1))
    rig.settle(rejected=1)
    rig.start(values)
    rig.settle(rejected=1)


def test_a_trusted_edge_moves_the_map_until_that_is_undone(rig):
    ladder(rig)
    rig.publish("~/rulings/trust", FALSE)
    assert np.linalg.norm(rig.shown()["b/4"][1][:2] - [4, 2]) > 1
    rig.publish("~/rulings/undo", FALSE)
    rig.expect("map", "b/4", planar(4, 2), 1e-3)


def test_a_ruling_on_no_edge_is_refused(rig):
    ladder(rig)
    rig.publish("~/rulings/reject", transform("a/2", "b/2"))
    rig.settle({"refused: unknown edge": 1}, rejected=1)


def test_a_click_reverses_a_verdict_and_the_next_undoes_that(rig):
    ladder(rig)
    assert click(rig, 5.1, 1) == [("a/5", "b/5", False)]
    rig.settle(rejected=2)
    on_its_label = 5.4, 1, 0.4
    assert click(rig, *on_its_label) == [("a/5", "b/5", None)]
    rig.settle(rejected=1)
    assert click(rig, 1.9, 0.6) == [("a/1", "b/4", True)]


@pytest.mark.parametrize("place", [(4.2, 0), (9, 9), (np.nan, 0)])
def test_a_click_on_odometry_or_on_nothing_is_refused(rig, place):
    ladder(rig)
    with pytest.raises(InputError, match="no closure"):
        click(rig, *place)


def test_a_click_on_a_waiting_edge_merges_two_robots(rig):
    rig.start({"merge_votes": 3})
    rig.publish("~/edges", *chain(5, "a"), *chain(5, "b"), transform("a/5", "b/0", planar(0, 2)))
    rig.settle(components=2)
    assert click(rig, 5.4, 0) == [("a/5", "b/0", True)]
    rig.expect("map", "b/0", planar(5, 2))
