"""A bag of the simulated fleet gives the map that the live node makes of the same messages."""

from bisect import bisect_right
from pathlib import Path

import bags
import numpy as np
from nav_msgs.msg import Odometry
from std_srvs.srv import Trigger

from dq_sync_ros import io
from dq_sync_ros.fleet.transforms import to_fixed_axes
from dq_sync_ros.tools.cli import main
from dq_sync_ros.tools.simulator import COVARIANCE, ROBOTS, Simulation

ROBOTS_FLAG = f"robots:=[{','.join(ROBOTS)}]"


def time_of(tick):
    return 100 * bags.SECOND + tick * bags.SECOND // 8


def solve(bag, *flags):
    assert main(["solve", str(bag), "-p", ROBOTS_FLAG, *map(str, flags)]) == 0


def messages_of(simulation, folder):
    """A closure names a keyframe, so the odometry is first cut into keyframes alone."""
    messages = [
        bags.odometry(f"/{name}/odom", time_of(tick), f"{name}/odom", f"{name}/base_link", pose)
        for name, poses in zip(ROBOTS, simulation.odometry, strict=True)
        for tick, pose in enumerate(poses)
    ]
    solve(bags.write(folder / "odometry", messages), "-o", folder / "{robot}.tum")
    ticks = [(8 * np.loadtxt(folder / f"{name}.tum")[:, 0] - 800).round() for name in ROBOTS]
    for seen in simulation.observations:
        then, target = seen.then, "base_link"
        if then != seen.tick:
            target = bisect_right(ticks[seen.other], then) - 1
            then = int(ticks[seen.other][target])
        pose = simulation.measure(seen, then)
        ends = f"{ROBOTS[seen.robot]}/base_link", f"{ROBOTS[seen.other]}/{target}"
        about = time_of(seen.tick), *ends, pose, to_fixed_axes(COVARIANCE, pose)
        messages.append(bags.odometry("/dq_sync/edges_with_covariance", *about))
    return sorted(messages, key=lambda message: message.time)


def test_the_two_maps_agree_to_a_millimetre(ros):
    simulation = Simulation()
    messages = messages_of(simulation, ros.folder)
    solve(bags.write(ros.folder / "bag", messages), "-o", ros.folder / "bag.g2o")
    graph, ours = (read(ros.folder / "bag.g2o") for read in (io.read_graph, io.read_poses))
    false = sum(seen.false for seen in simulation.observations)

    ros.start_sync({"robots": list(ROBOTS), "export_folder": str(ros.folder), "tf.max_frames": 0})
    ros.publish(messages[0].topic, messages[0].data, kind=Odometry)
    ros.settle(frames=1)  # the first robot to be heard is the map's origin
    for message in messages[1:]:
        ros.publish(message.topic, message.data, kind=Odometry)
    ros.settle(frames=len(ours.frames), edges=len(graph.sources) + false, components=1)
    assert ros.call(Trigger, "~/export").success
    (export,) = Path(ros.folder).glob("export-*")
    live = io.read_poses(export / "graph.g2o")
    assert live.frames == ours.frames
    assert np.linalg.norm(live.xyz - ours.xyz, axis=1).max() < 1e-3
