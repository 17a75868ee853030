"""Edges in, frames out."""

import numpy as np
from poses import planar
from rig import chain, transform


def variances(*diagonal):
    return np.diag(np.array(diagonal, float))


def test_covariance_is_read_on_the_source_frames_axes(rig):
    rig.start({"robust": False})
    sure_of_x, sure_of_y = variances(1e-6, 1, 1, *[1e-8] * 3), variances(1, 1e-6, 1, *[1e-8] * 3)
    rig.publish(
        "~/edges_with_covariance",
        transform("a", "b", planar(1, 0, np.pi / 2), 1, sure_of_x),
        transform("a", "b", planar(0, 2, np.pi / 2), 2, sure_of_y),
    )
    rig.expect("map", "b", planar(1, 2, np.pi / 2), 1e-3)


def test_identity_replacement_and_removal(rig):
    rig.start({"robust": False})
    rig.publish(
        "~/edges", *(transform("a", "b", planar(x), at) for x, at in [(1, 1), (1, 1), (9, 2)])
    )
    rig.publish("~/edges", transform("a", "b", planar(3), 2))
    rig.expect("map", "b", planar(2))
    rig.settle(edges=2)
    rig.publish("~/removals", transform("a", "b", stamp=1))
    rig.expect("map", "b", planar(3))
    rig.publish("~/removals", transform("b", "a"))
    rig.expect("map/unjoined/b", "b", planar())


def test_a_separate_component_has_its_own_root_until_joined(rig):
    rig.start()
    rig.publish("~/edges", transform("a", "b", planar(1)), transform("c", "d", planar(2)))
    rig.expect("map/unjoined/c", "d", planar(2))
    rig.publish("~/edges", transform("d", "b", planar(0, 1)))
    rig.expect("map", "c", planar(-1, -1))
    rig.expect("map", "b", planar(1))


def test_merge_votes(rig):
    rig.start({"merge_votes": 2})
    rig.publish("~/edges", *chain(3), *chain(3, "r2"), transform("r1/0", "r2/0", planar(0, 5)))
    rig.settle({"waiting for votes": 1}, components=2)
    rig.expect("map/unjoined/r2/0", "r2/3", planar(3))
    rig.publish("~/edges", transform("r1/3", "r2/3", planar(0, 5)))
    rig.expect("map", "r2/3", planar(3, 5))


def test_odometry_can_be_distrusted(rig):
    rig.start({"trust_odometry": False})
    pairs = [(a, b) for a in range(6) for b in range(a + 1, 6)]
    edges = [transform(str(a), str(b), planar(b - a, 30 * ((a, b) == (2, 3)))) for a, b in pairs]
    rig.publish("~/edge_batches", *edges)
    rig.settle(edges=15, rejected=1)
    rig.expect("map", "5", planar(5), 1e-3)


def test_priors_keep_millimetres_at_utm_size(rig):
    rig.start()
    east, north = 612_345.678, 5_412_345.123
    rig.publish("~/edges", *chain(10))
    fix = variances(1e-4, 1e-4, 1e-4, 0, 0, 0)
    rig.publish("~/positions", transform("map", "r1/0", planar(east, north), 1, fix))
    rig.settle(priors=1, edges=10, errors=0)
    rig.publish("~/positions", transform("map", "r1/10", planar(east, north + 10), 2, fix))
    rig.settle(priors=2, errors=0)
    assert np.allclose(rig.shown()["r1/5"][1][:3], [east, north + 5, 0], 0, 1e-3)
    rig.publish("~/edges", transform("map", "dock", planar(east, north - 1, 1)))
    rig.expect("map", "dock", planar(east, north - 1, 1))
    rig.publish("~/removals", transform("map", "dock"))
    rig.settle(priors=2)
