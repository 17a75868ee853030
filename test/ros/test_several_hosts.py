"""Robots on other hosts, over a network that loses packets and is cut for a while."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from ros_harness import distance

# Every process, link and namespace of a run is inside these, and ends with them however it ends.
ISOLATED = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
ISOLATED += ["--map-root-user"] if os.geteuid() else []
SEARCH_PATH = f"{os.environ['PATH']}:/usr/sbin:/sbin"


def isolated(*command):
    environment = {**os.environ, "PATH": SEARCH_PATH}
    return subprocess.run(
        [*ISOLATED, *command], env=environment, capture_output=True, text=True, timeout=900
    )


@pytest.fixture
def site(tmp_path):
    if missing := [t for t in ("unshare", "ip", "nft") if not shutil.which(t, path=SEARCH_PATH)]:
        pytest.skip(f"needs {', '.join(missing)}")
    probe = "ip link add type bridge && ip link add type veth && nft add table faults"
    if (tried := isolated("sh", "-c", probe)).returncode:
        pytest.skip(f"network namespaces cannot be made here: {tried.stderr.strip()}")

    def run(loss, partition):
        (folder := tmp_path / f"loss{loss}").mkdir()
        script = Path(__file__).with_name("several_hosts.py")
        ended = isolated(sys.executable, script, "site", folder, str(loss), str(partition))
        assert ended.returncode == 0, ended.stderr
        return json.loads((folder / "result.json").read_text())

    return run


def test_a_fifth_of_the_packets_lost_and_a_partition_of_ten_seconds_change_nothing(site):
    calm, rough = site(loss=0, partition=0), site(loss=20, partition=10)
    assert not any(calm["lost"] + calm["cut"]) and all(rough["lost"] + rough["cut"])
    assert rough["frames during the partition"] < rough["values"]["frames"]
    expected = {"components": 1, "rejected": 3, "refused": 0, "lost": 0, "errors": 0}
    expected |= {name: calm["values"][name] for name in ("frames", "edges")}
    assert expected["frames"] > 150
    for run in (calm, rough):
        assert {name: run["values"][name] for name in expected} == expected
    assert rough["frames"].keys() == calm["frames"].keys()
    for name, (parent, *pose) in calm["frames"].items():
        assert rough["frames"][name][0] == parent == "map"
        assert distance(np.array(rough["frames"][name][1:]), np.array(pose)) < 1e-3, name
