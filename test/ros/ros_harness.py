"""Real processes on real DDS. Messages go through rclpy's own classes, never the node's packing."""

import fcntl
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import rclpy
import yaml
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry
from rcl_interfaces.srv import SetParameters
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from rclpy.qos import DurabilityPolicy, HistoryPolicy, QoSProfile
from rclpy.serialization import deserialize_message
from rclpy.signals import SignalHandlerOptions
from rosgraph_msgs.msg import Clock
from tf2_msgs.msg import TFMessage

from dq_sync_ros.core.algebra import se3

ROOT = Path(__file__).resolve().parents[2]
sys.path.append(str(ROOT / "test"))  # Benchmarks use this file too, without pytest.
from poses import distance, planar  # noqa: E402, F401

KEEP_ALL = QoSProfile(history=HistoryPolicy.KEEP_ALL, depth=0)
LATCHED = QoSProfile(depth=1000, durability=DurabilityPolicy.TRANSIENT_LOCAL)
TIMEOUT = 60.0
# A graph's frames are repeated within a second, and half a second of rest. `tf.rate` is 20.
SILENT_SECONDS, SILENT_MESSAGES = 2.0, 40


def set_stamp(stamp, seconds):
    stamp.sec, stamp.nanosec = divmod(round(seconds * 1e9), 10**9)


def seconds_of(stamp):
    return stamp.sec + stamp.nanosec / 1e9


def set_pose(xyz, xyzw, pose):
    xyz.x, xyz.y, xyz.z, xyzw.x, xyzw.y, xyzw.z, xyzw.w = map(float, pose)


def pose_of(message):
    """Of a Pose or a Transform."""
    if hasattr(message, "position"):
        xyz, xyzw = message.position, message.orientation
    else:
        xyz, xyzw = message.translation, message.rotation
    return np.array([xyz.x, xyz.y, xyz.z, xyzw.x, xyzw.y, xyzw.z, xyzw.w])


def _stamped(kind, parent, child, stamp):
    message = kind(child_frame_id=child)
    message.header.frame_id = parent
    set_stamp(message.header.stamp, stamp)
    return message


def transform(parent, child, pose=se3.IDENTITY, stamp=0.0):
    message = _stamped(TransformStamped, parent, child, stamp)
    set_pose(message.transform.translation, message.transform.rotation, pose)
    return message


def odometry(parent, child, pose=se3.IDENTITY, stamp=0.0, covariance=None):
    message = _stamped(Odometry, parent, child, stamp)
    set_pose(message.pose.pose.position, message.pose.pose.orientation, pose)
    if covariance is not None:
        message.pose.covariance = np.array(covariance, float).ravel()
    return message


class Harness(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.domain = self._claim_domain()
        os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
        if os.environ.get("ROS_DISTRO") == "humble":
            os.environ["ROS_LOCALHOST_ONLY"] = "1"
        self.environment = {
            **os.environ,
            "ROS_DOMAIN_ID": str(self.domain),
            "ROS_HOME": str(folder),
            "OPENBLAS_NUM_THREADS": "1",
        }
        context = rclpy.Context()
        no_signals = SignalHandlerOptions.NO
        rclpy.init(
            args=[], context=context, domain_id=self.domain, signal_handler_options=no_signals
        )
        self.callback(context.shutdown)
        self.node = rclpy.create_node("test", context=context, start_parameter_services=False)
        self.callback(self.node.destroy_node)
        self.executor = SingleThreadedExecutor(context=context)
        self.executor.add_node(self.node)
        self.callback(self.executor.shutdown)
        self.sync = None
        self._logs, self._publishers, self._clients = {}, {}, {}
        self._ended = set()
        self._lend_ears()

    def _claim_domain(self):
        """One that no other test on this machine is using."""
        for domain in random.sample(range(11, 60), 49):
            path = Path(tempfile.gettempdir(), f"dq_sync_domain_{os.getuid()}_{domain}")
            lock = self.enter_context(path.open("w"))
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                continue
            return domain
        raise RuntimeError("every ROS domain is taken")

    def run(self, *command):
        log = self.folder / f"process{len(self._logs)}.log"
        with log.open("w") as output:
            process = subprocess.Popen(
                command,
                env=self.environment,
                cwd=self.folder,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        self._logs[process] = log
        self.callback(self.stop, process)
        return process

    def start(self, module, parameters=None, prelude=""):
        """Start one of our nodes. `prelude` is Python to run in its process first."""
        file = self.folder / f"parameters{len(self._logs)}.yaml"
        values = {"use_sim_time": False, **(parameters or {})}
        file.write_text(yaml.safe_dump({"/**": {"ros__parameters": values}}))
        code = f"{prelude}\nfrom dq_sync_ros.ros.{module} import main\nraise SystemExit(main())"
        return self.run(sys.executable, "-c", code, "--ros-args", "--params-file", str(file))

    def start_sync(self, parameters=None, prelude="", timeout=TIMEOUT):
        if self.sync is not None:
            self._forget_the_last_node()
        self.sync = self.start("sync_node", parameters, prelude)
        self._reports.clear()
        self.wait(lambda: self._reports, "the node's first diagnostics", timeout)
        return self.sync

    def _forget_the_last_node(self):
        """A publisher would count it as a subscriber, and what it sent may still be queued."""
        for publisher in self._publishers.values():
            self.node.destroy_publisher(publisher)
        self._publishers.clear()
        self._clients.clear()
        for subscription in self._ears:
            self.node.destroy_subscription(subscription)
        self._lend_ears()

    def _lend_ears(self):
        self._tf, self._reports = [], []
        self._ears = [
            self.node.create_subscription(TFMessage, "/tf", self.hear_tf, 1000, raw=True),
            self.node.create_subscription(
                DiagnosticArray, "/diagnostics", self._reports.append, 10
            ),
        ]

    def hear_tf(self, data):
        self._tf.append(data)

    def stop(self, process):
        """Press Ctrl-C, and return the exit status."""
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGINT)
            try:
                process.wait(TIMEOUT)
            except subprocess.TimeoutExpired:
                os.killpg(process.pid, signal.SIGKILL)
        return process.wait()

    def kill(self, process=None):
        """SIGKILL, after which the process's exit status is no failure."""
        process = process or self.sync
        process.kill()
        process.wait()
        self._ended.add(process)

    def refusal(self, parameters):
        """What a node says that will not start."""
        node = self.start("sync_node", parameters)
        self._ended.add(node)
        assert node.wait(TIMEOUT) == 1 and "Traceback" not in self.log(node), self.log(node)
        return self.log(node)

    def log(self, process=None):
        return self._logs[process or self.sync].read_text()

    def wait(self, condition, what="a condition", timeout=TIMEOUT):
        deadline = time.monotonic() + timeout
        while not (result := condition()):
            failed = any(process.poll() for process in self._logs.keys() - self._ended)
            if failed or time.monotonic() > deadline:
                logs = "\n".join(map(self.log, self._logs))
                raise AssertionError(f"gave up on {what}\n{self.values()}\n{logs}")
            self.executor.spin_once(timeout_sec=0.02)
        return result

    def listen(self, kind, topic, qos=LATCHED):
        """A list that grows by the topic's messages."""
        messages = []
        self.node.create_subscription(kind, topic, messages.append, qos)
        return messages

    def receive(self, kind, topic, qos=LATCHED):
        """The first message that a new subscriber gets."""
        messages = self.listen(kind, topic, qos)
        return self.wait(lambda: messages, topic)[0]

    def publish(self, topic, *messages, qos=KEEP_ALL, kind=None):
        topic = topic.replace("~", "/dq_sync")
        if topic not in self._publishers:
            publisher = self.node.create_publisher(kind or type(messages[0]), topic, qos)
            self.wait(publisher.get_subscription_count, f"a subscriber to {topic}")
            self._publishers[topic] = publisher
            # The node may learn of the match a little later than we do.
            if qos.reliability != KEEP_ALL.reliability:
                self.fresh()
        for message in messages:
            self.wait(lambda m=message: _sent(self._publishers[topic], m), f"room on {topic}")
        return self._publishers[topic]

    def drive(self, robot, poses, start=100.0, period=0.1, **options):
        """Publish a robot's odometry, and return the last stamp."""
        prefix = f"{robot}/" if robot else ""
        messages = [
            odometry(f"{prefix}odom", f"{prefix}base_link", pose, start + row * period)
            for row, pose in enumerate(poses)
        ]
        self.publish(f"/{prefix}odom", *messages, **options)
        return start + (len(poses) - 1) * period

    def set_clock(self, seconds):
        message = Clock()
        set_stamp(message.clock, seconds)
        self.publish("/clock", message)

    def call(self, kind, name, request=None):
        if name not in self._clients:
            self._clients[name] = self.node.create_client(kind, name.replace("~", "/dq_sync"))
            self.wait(self._clients[name].service_is_ready, name)
            self.fresh()  # The server has to find the client too.
        answer = self._clients[name].call_async(request or kind.Request())
        self.wait(answer.done, f"an answer from {name}")
        return answer.result()

    def set_parameter(self, name, value):
        request = SetParameters.Request(
            parameters=[Parameter(name, value=value).to_parameter_msg()]
        )
        return self.call(SetParameters, "~/set_parameters", request).results[0]

    def status(self, name):
        return next(s for s in self._reports[-1].status if s.name.endswith(f": {name}"))

    def values(self):
        """The last diagnostics' values, with whole numbers as ints."""
        statuses = self._reports[-1].status if self._reports else []
        pairs = [pair for status in statuses for pair in status.values]
        return {p.key: int(p.value) if p.value.isdigit() else p.value for p in pairs}

    def fresh(self, reports=2):
        """Wait for diagnostics that were made after this call."""
        count = len(self._reports) + reports
        self.wait(lambda: len(self._reports) >= count, "diagnostics")
        return self.values()

    def settle(self, expected=None, timeout=TIMEOUT, **more):
        """Wait until the solver is idle and diagnostics show these values."""
        wanted = {"state": "idle", **(expected or {}), **more}
        self.wait(lambda: wanted.items() <= self.values().items(), wanted, timeout)
        return self.values()

    def broadcasts(self, since=0):
        """Every transform heard on /tf, from the given message on."""
        messages = (deserialize_message(data, TFMessage) for data in self._tf[since:])
        return [found for message in messages for found in message.transforms]

    def mark(self):
        return len(self._tf)

    def frames(self):
        """The transform of each child in a whole broadcast that is made after this call.

        Robots' `odom` frames, the frame for RViz's view and retired frames come in messages of
        their own, between the graph's. Frames that have moved are sent apart too, with falling
        stamps. Only the whole is repeated as time goes on. If it has no frames it is not sent at
        all, which shows in `odom` frames going on alone: the same thread sends them.
        """
        read, repeats, apart, alone = self.mark(), {}, {}, []

        def repeated():
            nonlocal read
            for data in self._tf[read:]:
                links = deserialize_message(data, TFMessage).transforms
                found, read = {link.child_frame_id: link for link in links}, read + 1
                if all(name.endswith(("odom", "/view")) for name in found):
                    apart.update(found)
                    if any(name.endswith("odom") for name in found):
                        alone.append(time.monotonic())
                    continue
                alone.clear()
                stamp = links[0].header.stamp.sec * 10**9 + links[0].header.stamp.nanosec
                last, count = repeats.get(children := frozenset(found), (stamp, 0))
                for others in [others for others in repeats if not others.isdisjoint(children)]:
                    del repeats[others]
                # Retired frames come three times, but with stamps a cache time apart.
                repeats[children] = stamp, count + 1 if 0 <= stamp - last < 5e9 else 1
                if repeats[children][1] == 3:
                    return apart | found
            # Both, as a fast clock makes many messages, and a stall on either side a long time.
            silent = len(alone) > SILENT_MESSAGES and alone[-1] - alone[0] > SILENT_SECONDS
            return apart if silent else None

        return self.wait(repeated, "a whole broadcast on /tf")

    def shown(self):
        """Each frame's parent and pose, as /tf has them now."""
        found = self.frames().items()
        return {name: (link.header.frame_id, pose_of(link.transform)) for name, link in found}

    def expect(self, parent, child, pose, tolerance=1e-6):
        """Wait until /tf shows this."""
        deadline = time.monotonic() + TIMEOUT
        while True:
            found = self.frames().get(child)
            same_parent = found is not None and found.header.frame_id == parent
            if same_parent and distance(pose_of(found.transform), pose) <= tolerance:
                return found
            assert time.monotonic() < deadline, f"{parent} -> {child}: {found}\n{self.log()}"


def _sent(publisher, message):
    try:
        publisher.publish(message)
    except RuntimeError:
        return False
    return True
