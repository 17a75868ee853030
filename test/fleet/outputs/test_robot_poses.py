import numpy as np
import pytest
from poses import ARC, distance
from rig import transform

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.fleet.clock import SECOND


def test_pose_and_covariance_agree_with_gtsam(rig):
    gtsam = pytest.importorskip("gtsam")
    rig.start({"odometry.level": False, "robots": ["r1"], "keyframes.distance": 0.45})
    rig.drive("r1", ARC)
    closure = se3.between(ARC[5], ARC[30])
    rig.publish("~/edges", transform("r1/1", "r1/6", closure))
    rig.settle(edges=9)

    def pose3(pose):
        return gtsam.Pose3(gtsam.Rot3.Quaternion(pose[6], *pose[3:6]), pose[:3])

    def between(a, b, turn, shift):
        noise = gtsam.noiseModel.Diagonal.Sigmas(np.repeat([turn, shift], 3))
        return gtsam.BetweenFactorPose3(a, b, pose3(se3.between(ARC[5 * a], ARC[5 * b])), noise)

    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    graph.addPriorPose3(0, gtsam.Pose3(), gtsam.noiseModel.Isotropic.Sigma(6, 1e-6))
    graph.add(between(1, 6, 0.05, 0.1))
    root_of_effort = np.sqrt(0.5 + 0.15)
    for key in range(9):
        values.insert(key, pose3(ARC[5 * key]))
        if key:
            graph.add(between(key - 1, key, 0.02 * root_of_effort, 0.05 * root_of_effort))
    own = np.roll(gtsam.Marginals(graph, values).marginalCovariance(8), (3, 3), (0, 1))
    turn = np.kron(np.eye(2), se3.rotation_matrix(ARC[40, 3:]))
    expected = (turn @ own @ turn.T).ravel()

    rig.fleet.worker.ask(rig.fleet.poses.measure)
    found = rig.fleet.poses.of("r1", rig.fleet.settle().snapshot)
    assert np.allclose(found.covariance.ravel(), expected, 0.01, 1e-6)
    assert (found.frame, found.stamp) == ("map", 104 * SECOND)
    assert distance(found.pose, ARC[40]) < 1e-6
