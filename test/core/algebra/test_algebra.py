import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.spatial.transform import Rotation
from synthetic import distance, random_poses

from dq_sync_ros import paper
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.algebra.dual_quaternion import ONE


@pytest.fixture(params=[1e-12, 1e-6, 1e-2, 1.0], ids="size={}".format)
def motions(request):
    """Three arrays of poses, from nearly the identity to anywhere."""
    return se3.exp(request.param * np.random.default_rng(1).normal(size=(3, 200, 6)))


def as_matrix(pose):
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_quat(pose[3:]).as_matrix(), pose[:3]
    return matrix


def test_poses_are_a_group(motions):
    a, b, c = motions
    assert distance(se3.compose(se3.compose(a, b), c), se3.compose(a, se3.compose(b, c))) < 1e-13
    assert distance(se3.compose(a, se3.IDENTITY), a) < 1e-14
    assert distance(se3.compose(a, se3.invert(a)), se3.IDENTITY) < 1e-14
    assert distance(se3.exp(se3.log(a)), a) < 1e-12


def test_unit_dual_quaternions_are_the_same_group(motions):
    a, b, c = paper.from_pose(motions)
    times = paper.multiply
    assert_allclose(times(times(a, b), c), times(a, times(b, c)), atol=1e-13)
    assert_allclose(times(a, ONE), a)
    assert_allclose(times(a, paper.conjugate(a)), np.tile(ONE, (200, 1)), atol=1e-14)
    assert_allclose(paper.to_pose(times(a, b)), se3.compose(*motions[:2]), atol=1e-13)


def test_poses_agree_with_matrices():
    rng = np.random.default_rng(2)
    a, b = random_poses(rng, 2)
    assert_allclose(as_matrix(se3.compose(a, b)), as_matrix(a) @ as_matrix(b), atol=1e-14)
    assert_allclose(se3.rotation_matrix(a[3:]), as_matrix(a)[:3, :3], atol=1e-14)
    x, y, z, p, q, r = twist = rng.normal(size=6)
    generator = np.array([[0, -r, q, x], [r, 0, -p, y], [-q, p, 0, z], [0, 0, 0, 0]])
    assert_allclose(as_matrix(se3.exp(twist)), expm(generator), atol=1e-13)


def test_the_adjoint_carries_twists(motions):
    a, twists = motions[0], se3.log(motions[1])
    carried = (se3.adjoint(a) @ twists[..., None])[..., 0]
    assert distance(se3.compose(a, se3.exp(twists)), se3.compose(se3.exp(carried), a)) < 1e-12


def test_interpolation_takes_the_short_way_through_a_yaw_of_pi():
    a, b = se3.exp([[0, 0, 0, 0, 0, 3.0], [0, 0, 0, 0, 0, -3.0]])
    assert distance(se3.interpolate(a, b, 0.5), se3.exp([0, 0, 0, 0, 0, np.pi])) < 1e-12


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
def test_normalisation_gives_unit_dual_quaternions_at_any_scale(scale):
    x = np.random.default_rng(3).normal(size=(100, 8))
    unit = paper.normalize(scale * x)
    assert_allclose(paper.multiply(unit, paper.conjugate(unit)), np.tile(ONE, (100, 1)), atol=1e-13)
    assert_allclose(unit, paper.normalize(paper.normalize(x)), atol=1e-13)


def test_normalisation_by_known_values():
    assert_allclose(paper.normalize(np.array([0, 0, 0, 2.0, 4, 0, 0, 6])), [0, 0, 0, 1, 2, 0, 0, 0])
    assert_allclose(paper.normalize(np.array([0, 0, 0, 0.0, 0, 3, 0, 4]))[:4], [0, 0.6, 0, 0.8])
    assert_allclose(paper.normalize(np.zeros(8)), ONE)


def test_projection_fills_zero_entries():
    y = np.zeros((3, 8))
    assert_allclose(paper.project(y), np.tile(ONE, (3, 1)))
    y[1, 0] = 5
    assert_allclose(paper.project(y), np.tile(np.eye(8)[0], (3, 1)))
