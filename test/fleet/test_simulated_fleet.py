"""The demo's fleet, as an onlooker would see it after every edge."""

import numpy as np
import pytest
from rig import transform

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.fleet.transforms import to_fixed_axes
from dq_sync_ros.tools.simulator import COVARIANCE, MERGE_VOTES, ROBOTS, Simulation


@pytest.mark.parametrize("seed", [0, 1])
def test_no_wrong_merge_is_ever_shown(rig, seed, ticks=800):
    simulation, fleet = (
        Simulation(seed),
        rig.start({"robots": list(ROBOTS), "merge_votes": MERGE_VOTES}),
    )
    for tick in range(ticks):
        for index, name in enumerate(ROBOTS):
            rig.drive(name, [simulation.odometry[index, tick]], start=100 + tick / 10)
        for seen in (seen for seen in simulation.observations if seen.tick == tick):
            fleet.settle()
            then, target = tick, f"{ROBOTS[seen.other]}/base_link"
            if seen.then != tick:
                then, target = max(
                    (round(10 * (time - 100)), name)
                    for name, time in fleet.times.seconds.items()
                    if name.startswith(ROBOTS[seen.other]) and time <= 100 + seen.then / 10 + 1e-6
                )
            pose, source = simulation.measure(seen, then), f"{ROBOTS[seen.robot]}/base_link"
            edge = transform(source, target, pose, 100 + tick / 10, to_fixed_axes(COVARIANCE, pose))
            rig.publish("~/edges_with_covariance", edge)
            shown = rig.shown()
            roots, corrections = zip(*(shown[f"{name}/odom"] for name in ROBOTS), strict=True)
            poses = se3.compose(np.array(corrections), simulation.odometry[:, tick])
            for a, b in ((0, 1), (0, 2), (1, 2)):
                truth = se3.between(*simulation.truth[[a, b], tick])
                error = se3.log(se3.between(truth, se3.between(poses[a], poses[b])))
                # Drift alone reaches 6 m and 0.25 rad, and a wrong merge 44 m and 2 rad.
                wrong = np.linalg.norm(error[:3]) > 10 or np.linalg.norm(error[3:]) > 0.6
                assert not (wrong and roots[a] == roots[b]), (tick, a, b, error)
    assert set(roots) == {"map"}
