"""What is refused, what is mended, and the limits."""

import math

import numpy as np
from poses import planar
from rig import transform

from dq_sync_ros.fleet import wire
from dq_sync_ros.fleet.outputs.health import WARN

BAD_EDGES = [
    ("not finite", transform("a", "x", planar(math.nan))),
    ("not finite", transform("a", "x", [0, 0, 0, 0, 0, math.inf, 1])),
    ("zero quaternion", transform("a", "x", [0] * 7)),
    ("not a unit quaternion", transform("a", "x", [0, 0, 0, 0, 0, 0, 1e200])),
    ("self-edge", transform("a", "/a")),
    ("empty name", transform("", "x")),
    ("empty name", transform("a", "/")),
    ("name too long", transform("a", "x" * 256)),
    ("unprintable name", transform("a", "x\ny")),
    ("TF loop", transform("b", "map")),
    ("TF loop", transform("map/unjoined/a", "x")),
    ("absurd magnitude", transform("a", "x", planar(1e300))),
]


def test_bad_edges_are_refused_one_at_a_time(rig):
    rig.start()
    bad = [edge for _, edge in BAD_EDGES] * 10
    batch = [transform("a", "b", planar(1)), *bad, transform("b", "'; DROP --", planar(1))]
    rig.publish("~/edge_batches", *batch)
    for entry in (1e300, math.nan, -math.inf):
        rig.publish("~/edges_with_covariance", transform("a", "x", covariance=[0] * 35 + [entry]))
    rig.publish("~/positions", transform("utm", "a"))
    values = rig.settle(refused=len(bad) + 4, frames=3, edges=2, errors=0)
    for reason, _ in BAD_EDGES:
        assert values[f"refused: {reason}"] >= 10
        assert 1 <= rig.log().count(f"({reason})") <= 2
    assert rig.status("input").level == WARN
    rig.expect("map", "'; DROP --", planar(2))


def test_untidy_edges_are_mended_and_counted(rig):
    rig.start()
    lopsided, indefinite = np.eye(6), np.eye(6)
    lopsided[0, 1], indefinite[0, 1], indefinite[1, 0] = 0.5, 3, 3
    rig.publish(
        "~/edges_with_covariance",
        transform("/a", "b", [1, 0, 0, 0, 0, 0, 1.01]),
        transform("b", "c", planar(1), covariance=lopsided),
        transform("c", "d", planar(1), covariance=indefinite),
        transform("d", "e", planar(1), covariance=np.diag([1.0, 1, 0, 0, 0, 1])),
    )
    mended = {"leading slash": 1, "nearly unit quaternion": 1, "unsymmetric covariance": 1}
    mended["singular or indefinite covariance"] = 2
    rig.settle({f"mended: {reason}": count for reason, count in mended.items()}, refused=0)
    rig.expect("map", "e", planar(4))


def test_limits_refuse_and_keep_the_rest(rig):
    rig.start({"limits.frames": 3})
    rig.publish("~/edges", *(transform("a", name, planar(1)) for name in "bcde"))
    rig.settle(frames=3, refused=2)
    assert "'a' -> 'd'" in rig.log()


def test_a_message_that_is_cut_short_is_refused(rig):
    rig.start()
    whole = wire.write_odometry(transform("a", "b"))
    rig.publish("~/edges_with_covariance", *(whole[:size] for size in range(len(whole))))
    rig.settle({"refused: malformed message": len(whole)}, edges=0)
