"""What a listener's buffer makes of the broadcasts. It is tf2's own where that is installed."""

import ctypes
from bisect import bisect_right
from collections import defaultdict

import numpy as np
import pytest
from poses import planar
from rig import chain, transform

from dq_sync_ros.fleet import wire
from dq_sync_ros.fleet.clock import SECOND
from dq_sync_ros.fleet.outputs.tf_frames import TfFrames
from dq_sync_ros.fleet.outputs.tf_schedule import TfSchedule

TICK = 0.05


class Network:
    def __init__(self, rig, values=None):
        self.rig, fleet = rig, rig.start(values)
        self.schedule = TfSchedule(fleet.config, fleet.clock, TfFrames(fleet.config, fleet.roster))
        self.messages = []

    def run(self, seconds=TICK, newcomer=False):
        """The messages of so many seconds."""
        start, solution = len(self.messages), self.rig.fleet.settle()
        for _ in range(round(seconds / TICK)):
            self.rig.clock.advance(TICK)
            due = self.schedule.due(solution, newcomer)
            self.messages += [frames.stamped(stamp) for frames, stamp in due]
        return self.messages[start:]


def samples(messages):
    """Each frame's stamps and x, in tf2's order: by stamp, and then by arrival."""
    found = defaultdict(list)
    for message in messages:
        for each in wire.read_transforms(message):
            found[each.child].append((each.stamp, each.pose[0]))
    return {name: sorted(rows, key=lambda row: row[0]) for name, rows in found.items()}


def around(rows, stamp):
    """The x of the two samples that a lookup would interpolate between."""
    after = bisect_right([row[0] for row in rows], stamp)
    assert 0 < after < len(rows), "a lookup would extrapolate"
    return [rows[after - 1][1], rows[after][1]]


def test_a_few_frames_go_out_at_the_rate_stamped_now(rig):
    network = Network(rig)
    rig.publish("~/edges", *chain(5))
    stamps = [stamp for stamp, _ in samples(network.run(1))["r1/5"]]
    assert stamps == [100 * SECOND + tick * SECOND // 20 for tick in range(1, 21)]


@pytest.mark.parametrize("robot", ["r1", "a_robot_with_a_name_of_some_length"])
def test_many_frames_at_rest_cost_little_and_always_cover_now(rig, robot):
    network = Network(rig)
    rig.publish("~/edges", *chain(700, robot))
    network.run()
    assert sum(map(len, network.run(20))) / 20 < 65_000
    for _ in range(30):
        network.run()
        rows = samples(network.messages[-3:])[f"{robot}/700"]
        assert around(rows, rig.clock.stamp()) == pytest.approx([700, 700])


@pytest.mark.parametrize("pause", [0.05, 0.5, 0.9])
def test_a_correction_holds_from_now_on_and_only_what_moved_is_sent(rig, pause):
    network = Network(rig)
    rig.publish("~/edges", *chain(499))
    for x in range(1, 5):
        network.run(pause)
        rig.publish("~/edges", transform("r1/0", "tag", planar(x), stamp=1))
        assert set(samples(network.run()[:1])) == {"tag"}
        rows = samples(network.messages)["tag"]
        assert rows[-1][1] == pytest.approx(x)
        for stamp in np.linspace(0, rows[-1][0] - rig.clock.stamp() - 100, 50).astype(int):
            assert around(rows, rig.clock.stamp() + stamp) == pytest.approx([x, x])


@pytest.mark.parametrize("jump", [0, -50 * SECOND])
def test_a_new_listener_and_a_jump_back_get_everything_at_once(rig, jump):
    network = Network(rig)
    rig.publish("~/edges", *chain(499))
    network.run(0.3)
    rig.clock.set(rig.clock.stamp() + jump)
    heard = samples(network.run(newcomer=not jump))
    assert len(heard) == 500 and around(heard["r1/7"], rig.clock.stamp()) == pytest.approx([7, 7])


def drive(rig, network, keyframes, step):
    edges = chain(keyframes)
    for first in range(0, keyframes, step):
        rig.publish("~/edges", *edges[first : first + step])
        network.run(0.5)
    network.run(12)


def test_a_dropped_frame_is_sent_once_more_after_the_cache_time(rig):
    network = Network(rig, {"tf.max_frames": 3})
    drive(rig, network, 4, 1)
    last, oldest, newest, again = (stamp for stamp, _ in samples(network.messages)["r1/0"][-4:])
    assert last < oldest == newest - 10 * SECOND and again == newest
    assert set(samples(network.run(30))) == {"r1/2", "r1/3", "r1/4"}


def test_a_dropped_frame_that_another_node_has_taken_is_left_alone(rig):
    network = Network(rig)
    rig.publish("~/edges", transform("a", "tag"))
    network.run()
    rig.publish("/tf", transform("camera", "tag", stamp=100))
    assert set(samples(network.run(12))) == {"a"}


class MallocInfo(ctypes.Structure):
    _fields_ = (
        ("other", ctypes.c_size_t * 7),
        ("used", ctypes.c_size_t),
        ("rest", ctypes.c_size_t * 2),
    )


def test_a_keyframe_leaves_under_a_kilobyte_in_a_real_buffer(rig):
    tf2_ros = pytest.importorskip("tf2_ros")
    from rclpy.serialization import deserialize_message
    from rclpy.time import Time
    from tf2_msgs.msg import TFMessage

    network, buffer = Network(rig, {"tf.max_frames": 50}), tf2_ros.Buffer()
    drive(rig, network, 3000, 50)
    heap = ctypes.CDLL(None).mallinfo2
    heap.restype = MallocInfo
    deserialize_message(network.messages[0], TFMessage)
    before = heap().used
    for message in network.messages:
        for each in deserialize_message(message, TFMessage).transforms:
            buffer.set_transform(each, "test")
    assert 200 < (heap().used - before) / 3000 < 1000
    now = Time(nanoseconds=rig.clock.stamp())
    for source, target, time in [(0, 7, Time()), (7, 600, Time()), (2990, 3000, now)]:
        found = buffer.lookup_transform(f"r1/{source + 1}", f"r1/{target}", time)
        assert found.transform.translation.x == pytest.approx(target - source - 1)
