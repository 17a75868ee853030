"""NavSatFix in, and out."""

import math

import numpy as np
import pytest
from poses import distance, line, planar, tilt
from rig import transform

from dq_sync_ros import FileError, InputError
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.fleet import geodesy, wire
from dq_sync_ros.fleet.clock import SECOND

HOME = (48.1374, 11.5755, 519.0)
GPS = {"odom_topic": "/odom", "gps_topic": "/fix"}
HEADING = planar(0, 0, 2)


def fix(xyz, stamp, sigma=0.02, status=2, frame="base_link", altitude=True):
    place = geodesy.from_enu(np.array(xyz, float), HOME)
    place = place if altitude else (*place[:2], math.nan)
    covariance = np.diag([1.0, 1, 4]) * sigma**2
    return wire.write_fix(wire.Fix(round(stamp * SECOND), frame, status, place, covariance))


def drive(rig, start, stop, error=lambda: 0, antenna=se3.IDENTITY, robot="", **options):
    """North-west from HOME at 1 m/s, with five fixes a second. Returns the true pose."""
    for odom in line(start, stop)[::2]:
        true = se3.compose(HEADING, odom)
        stamp = rig.drive(robot, [odom], start=100 + odom[0])
        rig.publish("/fix", fix(se3.compose(true, antenna)[:3] + error(), stamp, **options))
    return true


def fix_out(rig, robot=""):
    rig.fleet.worker.ask(rig.fleet.poses.measure)
    return rig.fleet.poses.fix_of(robot, rig.fleet.settle())


@pytest.mark.parametrize("origin", [HOME, (-33.9, 151.2, 5), (0, 179.9999, 0), (89.99, -70, 2000)])
def test_the_conversion_agrees_with_pyproj(origin):
    pyproj = pytest.importorskip("pyproj")
    reference = pyproj.Transformer.from_pipeline(
        "+proj=pipeline +step +proj=cart +ellps=WGS84 +step +proj=topocentric +ellps=WGS84 "
        "+lat_0={} +lon_0={} +h_0={}".format(*origin)
    )
    for xyz in np.random.default_rng(0).normal(size=(20, 3)) * [3e4, 3e4, 1e3]:
        latitude, longitude, altitude = place = geodesy.from_enu(xyz, origin)
        assert np.allclose(reference.transform(longitude, latitude, altitude), xyz, 0, 1e-6)
        assert np.allclose(geodesy.to_enu(place, origin), xyz, 0, 1e-6)


def test_the_first_fix_is_the_origin_and_the_pose_goes_out_as_a_fix(rig):
    rig.start(GPS)
    assert fix_out(rig) is None
    true = drive(rig, 0, 10)
    assert distance(rig.located(), true) < 1e-3
    assert rig.log().count("gps.origin [48.137") == 1
    found = fix_out(rig)
    assert np.allclose(geodesy.to_enu(found.place, HOME), true[:3], 0, 1e-3)
    assert found.frame == "base_link" and 0 < found.covariance[0, 0] < 0.1


def test_an_antenna_is_found_on_tf_or_else_said_to_be_missing(rig):
    antenna = np.array([-0.5, 0.2, 1.5, 0, 0, 0, 1])
    rig.start({"robots": ["r1"], "r1.gps_topic": "/fix", "gps.origin": list(HOME)})
    rig.publish("/tf_static", transform("r1/base_link", "gps", antenna))
    true = drive(rig, 0, 10, antenna=antenna, frame="gps", robot="r1")
    assert distance(rig.located("r1"), true) < 1e-3 and "does not say" not in rig.log()
    rig.start(GPS)
    true = drive(rig, 0, 10, frame="gps")
    rig.wait(2)
    assert distance(rig.located(), true) < 1e-3
    assert rig.log().count("TF does not say where gps is") == 1


def test_no_fix_is_ordinary_and_nonsense_is_refused(rig):
    rig.start(GPS)
    rig.drive("", [planar()])
    for status, place in [(-1, HOME), (-2, HOME), (0, (0, 0, 0)), (0, [math.nan] * 3)]:
        rig.publish("/fix", wire.write_fix(wire.Fix(0, "", status, place, np.zeros((3, 3)))))
    rig.settle({"ignored: no fix": 4}, priors=0, refused=0)
    for place in [(91, 0, 0), (1, math.inf, 0), (1, 1, math.inf)]:
        rig.publish("/fix", wire.write_fix(wire.Fix(0, "", 0, place, np.zeros((3, 3)))))
    rig.settle(priors=0, refused=3)
    assert rig.fleet.gps.origin is None and "do not set their status" in rig.log()


def test_fixes_without_altitude_and_then_with(rig):
    rig.start(GPS)
    true = drive(rig, 0, 10, altitude=False)
    assert distance(rig.located(), true) < 0.01 and math.isnan(fix_out(rig).place[2])
    true = drive(rig, 10.2, 15)
    assert distance(rig.located(), true) < 0.01
    assert fix_out(rig).place[2] == pytest.approx(HOME[2], abs=0.01)
    true = drive(rig, 15.2, 20, altitude=False)
    assert distance(rig.located(), true) < 0.01
    rig.settle(rejected=0, refused=0)


@pytest.mark.parametrize("seed", range(3))
def test_a_plain_receiver_with_no_covariance_and_then_rtk(rig, seed):
    rig.start({**GPS, "gps.origin": list(HOME)})
    random = np.random.default_rng(seed)
    bias = random.normal(size=3) * [2, 2, 4]

    def wander():
        bias[:] = 0.997 * bias + 0.08 * random.normal(size=3) * [2, 2, 4]
        return bias

    for start in range(0, 100, 20):
        true = drive(rig, start + 0.2, start + 20, wander, sigma=0, status=0)
        assert tilt(rig.located(), true) < 5
    assert np.linalg.norm((rig.located() - true)[:2]) < 6
    true = drive(rig, 100.2, 110, lambda: 0.02 * random.normal(size=3))
    assert np.linalg.norm((rig.located() - true)[:3]) < 0.1 and tilt(rig.located(), true) < 10


def test_a_standing_robot_keeps_one_fix_and_that_the_best(rig):
    rig.start({**GPS, "gps.origin": list(HOME)})
    for second in range(100):
        stamp = rig.drive("", [planar()], start=100 + second)
        xyz, sigma = ((2, second % 2, 0), 2.0) if second != 50 else ((5, 5, 0), 0.02)
        rig.publish("/fix", fix(xyz, stamp, sigma))
    rig.settle(priors=1)
    assert np.allclose(rig.located()[:3], [5, 5, 0], 0, 1e-3)


def test_a_standing_robot_does_not_keep_a_reflection(rig):
    rig.start({**GPS, "gps.origin": list(HOME)})
    for second in range(10):
        stamp = rig.drive("", [planar()], start=100 + second)
        rig.publish("/fix", fix((1 if second else 40, 0, 0), stamp, 2.0))
    rig.settle(priors=1)
    assert np.allclose(rig.located()[:3], [1, 0, 0], 0, 1e-3)


def test_the_origin_and_the_heading_outlast_a_crash(rig):
    stored = {**GPS, "database": str(rig.folder / "map.db")}
    rig.start(stored)
    drive(rig, 0, 10)
    rig.settle()
    rig.start(stored)
    true = drive(rig, 13, 13)
    assert distance(rig.located(), true) < 1e-3 and "gps.origin [48.137" in rig.log()
    with pytest.raises(FileError, match=r"recorded with gps.origin \[48.137"):
        rig.start({**stored, "gps.origin": [1.0, 2.0, 3.0]})


def test_positions_whose_height_is_nan(rig):
    rig.start({"odom_topic": "/odom"})
    for odom in line(0, 10)[::5]:
        stamp = rig.drive("", [odom], start=100 + odom[0])
        xyz = [100, 200 + odom[0], math.nan, 0, 0, 0, 0]
        noise = np.diag([0.01, 0.01, math.nan, 0, 0, 0])
        rig.publish("~/positions", transform("map", "", xyz, stamp, noise))
    assert distance(rig.located(), planar(100, 210, np.pi / 2)) < 0.01


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"gps_topic": "/fix"}, "set odom_topic too"),
        ({"gps_topic": "/fix", "robots": ["a", "b"]}, "<robot>.gps_topic"),
        ({"gps.origin": [95.0, 0.0, 0.0]}, "latitude, longitude, altitude"),
        ({"gps.origin": "48, 11"}, "latitude, longitude, altitude"),
    ],
)
def test_wrong_parameters(rig, values, cause):
    with pytest.raises(InputError, match=cause):
        rig.start(values)
