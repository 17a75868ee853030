import importlib.util

import pytest

if importlib.util.find_spec("rclpy") is None or importlib.util.find_spec("tf2_msgs") is None:
    collect_ignore_glob = ["test_*.py"]


@pytest.fixture
def ros(tmp_path):
    """A ROS domain of this test's own, with a node in it to talk to the processes it starts."""
    from ros_harness import Harness

    with Harness(tmp_path) as harness:
        yield harness
