"""A robot's clock is not the node's."""

import pytest
from poses import planar
from rig import transform

from dq_sync_ros.fleet.clock import SECOND
from dq_sync_ros.fleet.outputs.health import OK, WARN


def send(rig, offset, seconds, robot="r1"):
    for _ in range(round(10 * seconds)):
        rig.clock.advance(0.1)
        stamp = rig.clock.stamp() / SECOND + offset
        rig.publish(f"/{robot}/odom", transform(f"{robot}/odom", f"{robot}/base", planar(), stamp))


def leads(rig):
    """How far ahead of the node's clock each map -> odom is dated."""
    dated = rig.fleet.corrections.dated(rig.fleet.settle().snapshot)
    return {
        each.odom_frame: round((stamp - rig.clock.stamp()) / SECOND, 3)
        for (_, stamp), found in dated.items()
        for each in found
    }


@pytest.mark.parametrize(
    ("offset", "lead", "said"),
    [(2, 2.2, "2.0 s ahead of"), (-3, 0.2, "3.0 s behind"), (-60, -59.8, "60.0 s behind")],
)
def test_map_to_odom_covers_its_stamps_from_the_first(rig, offset, lead, said):
    rig.start({"robots": ["r1", "r2"]})
    send(rig, offset, 0.1)
    send(rig, -0.02, 0.1, "r2")
    assert leads(rig) == {"r1/odom": lead, "r2/odom": 0.2}
    send(rig, offset, 3)
    rig.settle()
    rig.settle()
    assert rig.log().count(f"/r1/odom, its clock is {said} the node's") == 1
    assert rig.status("robot r1")[1:3] == (WARN, f"its clock is {said} the node's")


def test_a_backlog_or_one_stray_stamp_changes_nothing(rig):
    rig.start({"robots": ["r1"]})
    send(rig, 0, 2)
    rig.clock.advance(60)
    for late in range(60, 0, -10):
        send(rig, -late, 0.1)
        assert leads(rig) == {"r1/odom": 0.2}
    send(rig, 0, 1)
    send(rig, 500, 0.1)
    rig.settle()
    assert leads(rig) == {"r1/odom": 0.2} and "clock" not in rig.log()


def test_a_clock_that_is_set_right_is_followed(rig):
    rig.start({"robots": ["r1"]})
    send(rig, 5, 2)
    send(rig, 0, 3)
    assert leads(rig) == {"r1/odom": 0.2} and rig.status("robot r1").level == OK
