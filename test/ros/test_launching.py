"""The launch file's decisions, which need no `ros2 launch` to test."""

import signal

import pytest
from ros_harness import TIMEOUT

from dq_sync_ros.ros.middleware import launching


@pytest.mark.parametrize(
    ("sections", "found"),
    [
        (["/**"], "0"),
        (["/**/dq_sync"], "0"),
        (["site/a/dq_sync"], "0"),
        (["/*/a/dq_sync", "/**/other"], "0"),
        (["/**", "/site/a/dq_sync"], "1"),
        (["/dq_sync", "/*/dq_sync"], ""),
    ],
)
def test_the_parameter_files_database_is_the_one_that_ros_gives_the_node(
    ros, tmp_path, sections, found
):
    file = tmp_path / "parameters.yaml"
    body = "{}:\n  ros__parameters:\n    database: '{}'\n"
    file.write_text("".join(body.format(name, row) for row, name in enumerate(sections)))
    assert launching.named_database(file, "/site/a/dq_sync") == found
    arguments = ["--ros-args", "--params-file", str(file)]
    node = type(ros.node)(
        "dq_sync", namespace="/site/a", cli_args=arguments, context=ros.node.context
    )
    ros.callback(node.destroy_node)
    assert node.declare_parameter("database", "").value == found


def test_a_nodes_name_may_be_spread_over_levels(tmp_path):
    (file := tmp_path / "file").write_text("site: {dq_sync: {ros__parameters: {database: x}}}")
    assert launching.named_database(file, "/site/dq_sync") == "x"


def test_each_launch_gets_a_name_of_its_own_under_the_ros_home(tmp_path, monkeypatch):
    monkeypatch.setenv("ROS_HOME", str(tmp_path))
    first, second = launching.new_database(), launching.new_database()
    assert first != second and first.parent == tmp_path / "dq_sync" and first.parent.is_dir()


def test_only_a_crash_calls_for_another_start(ros):
    bug = "import dq_sync_ros.ros.nodes.sync as node; node.SyncNode.start = None"
    assert launching.has_crashed(ros.start("sync_node", prelude=bug).wait(TIMEOUT))
    assert launching.has_crashed(-signal.SIGKILL)
    assert not launching.has_crashed(ros.start("sync_node", {"tf.rate": 0}).wait(TIMEOUT))
