"""A node and three robots, each on a host of its own. test_several_hosts.py runs this.

several_hosts.py site FOLDER LOSS PARTITION    in fresh network, mount and PID namespaces
several_hosts.py robot NAME SECONDS            on each robot's host, started by the site
"""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry
from ros_harness import Harness, odometry, planar, transform

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.ros.middleware import process
from dq_sync_ros.ros.middleware.publishers import LosslessPublisher

STARTS = {"r1": planar(), "r2": planar(5, -3, 2), "r3": planar(-4, 2, -1)}
STEPS = 300
PATIENCE = 240.0
# As docs/networks.md asks. A backlog is else resent in datagrams that need 45 packets to arrive.
UNFRAGMENTED = "UDPv4?max_msg_size=1400B"
OWN_MEMORY = 'mount -t tmpfs tmpfs /dev/shm && exec "$@"'
FAULTS = """
table ip faults {{
  counter lost {{}}
  counter cut {{}}
  chain partition {{}}
  chain arrivals {{
    type filter hook prerouting priority -500;
    iifname "lan" jump partition
    iifname "lan" numgen random mod 100 < {loss} counter name lost drop
  }}
}}
"""


def truth(robot, step):
    return se3.compose(STARTS[robot], se3.exp(np.array([1, 0, 0, 0, 0, 0.3]) * step / 10))


def messages_of(robot):
    """For each step, drifting odometry, and the sightings of a marker and of the next robot."""
    row = list(STARTS).index(robot)
    random, other = np.random.default_rng(row), list(STARTS)[(row + 1) % len(STARTS)]
    base, pose = f"{robot}/base_link", se3.IDENTITY

    def noisy(pose, deviation):
        return se3.compose(pose, se3.exp(random.normal(0, deviation, 6)))

    for step in range(STEPS):
        stamp, here = 100 + step / 10, truth(robot, step)
        edges = [transform("map", "r1/0", STARTS["r1"], 1)] if (robot, step) == ("r1", 0) else []
        if step % 10 == 5:
            seen = {f"{other}/base_link": truth(other, step), "tag": planar(1, 2)}
            for name, there in seen.items():
                edges.append(transform(base, name, noisy(se3.between(here, there), 0.02), stamp))
        if step == STEPS // 2:
            edges.append(transform(base, "tag", planar(30, -40, 2), stamp))
        yield odometry(f"{robot}/odom", base, pose, stamp), edges
        pose = se3.compose(pose, noisy(se3.between(here, truth(robot, step + 1)), 0.003))


def drive(running, robot, seconds):
    wheels = LosslessPublisher(running, Odometry, f"/{robot}/odom")
    camera = LosslessPublisher(running, TransformStamped, "/dq_sync/edges")
    camera.wait_for_subscriber()
    wheels.wait_for_subscriber()
    Path(f"{robot}.ready").touch()
    running.spin_until(Path("go").exists)
    start = time.monotonic()
    for step, (pose, edges) in enumerate(messages_of(robot)):
        time.sleep(max(start + seconds * step / STEPS - time.monotonic(), 0))
        wheels.send(pose)
        for edge in edges:
            camera.send(edge)
    wheels.flush()
    camera.flush()


def shell(command, host=None, text=None):
    words = [*(["ip", "netns", "exec", host] if host else []), *command.split()]
    return subprocess.run(words, input=text, text=True, check=True, stdout=subprocess.PIPE).stdout


def build_network(loss):
    """This namespace is the node's host, and holds the switch."""
    assert not shell("ip link show up"), "this needs a network namespace of its own"
    for folder in ("/run", "/dev/shm"):  # Fast DDS would bypass the network by shared memory.
        shell(f"mount -t tmpfs tmpfs {folder}")
    shell("ip link add lan type bridge mcast_snooping 0")
    for robot in STARTS:
        shell(f"ip netns add {robot}")
        shell(f"ip link add {robot} up master lan type veth peer name lan netns {robot}")
    for number, host in enumerate([None, *STARTS], 1):
        shell(f"ip address add 10.77.0.{number}/24 dev lan", host)
        for command in ("link set lo up", "link set lan up", "route add 224.0.0.0/4 dev lan"):
            shell(f"ip {command}", host)
        shell("nft -f -", host, FAULTS.format(loss=loss))


def on_every_host(command):
    return [shell(command, host) for host in (None, *STARTS)]


def dropped(counter):
    listings = map(json.loads, on_every_host(f"nft --json list counter faults {counter}"))
    return [listing["nftables"][-1]["counter"]["packets"] for listing in listings]


def run_site(folder, loss, partition):
    build_network(loss)
    with Harness(folder) as ros:
        ros.environment["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "SUBNET"
        ros.environment["FASTDDS_BUILTIN_TRANSPORTS"] = UNFRAGMENTED
        ros.environment.pop("ROS_LOCALHOST_ONLY", None)
        ros.start_sync({"robots": list(STARTS), "database": "map.db", "odometry.wait": PATIENCE})
        script = "sh", "-c", OWN_MEMORY, "sh", sys.executable, __file__, "robot"
        robots = [ros.run("ip", "netns", "exec", r, *script, r, str(2 * partition)) for r in STARTS]
        ros.wait(lambda: len(list(folder.glob("*.ready"))) == len(STARTS), "robots", PATIENCE)
        (folder / "go").touch()
        if partition:
            ros.wait(lambda: ros.values()["frames"] >= 10, "the first keyframes", PATIENCE)
            on_every_host("nft add rule faults partition counter name cut drop")
            healed = time.monotonic() + partition
            ros.wait(lambda: time.monotonic() > healed)
            during = ros.fresh()
            on_every_host("nft flush chain faults partition")
        ros.wait(lambda: all(robot.poll() == 0 for robot in robots), "the robots' end", PATIENCE)
        ros.fresh()
        result = {
            "values": ros.settle({"waiting for odometry": 0}),
            "frames": {name: [parent, *pose] for name, (parent, pose) in ros.shown().items()},
            "frames during the partition": during["frames"] if partition else None,
            "lost": dropped("lost"),
            "cut": dropped("cut"),
        }
    (folder / "result.json").write_text(json.dumps(result))


if __name__ == "__main__":
    role, name, *numbers = sys.argv[1:]
    if role == "site":
        run_site(Path(name), *map(int, numbers))
    else:
        sys.exit(process.run(name, lambda running: drive(running, name, int(numbers[0])), []))
