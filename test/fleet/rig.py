"""A fleet with a made-up clock, fed through the node's own table of topics."""

import numpy as np
from poses import distance

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.fleet import parameters, topics, wire
from dq_sync_ros.fleet.clock import SECOND, ManualClock
from dq_sync_ros.fleet.fleet import Fleet
from dq_sync_ros.fleet.outputs.tf_frames import TfFrames
from dq_sync_ros.fleet.transforms import Transform


def transform(parent, child, pose=se3.IDENTITY, stamp=0.0, covariance=None):
    """An edge or odometry. The stamp is in seconds."""
    covariance = None if covariance is None else np.array(covariance, float).reshape(6, 6)
    return Transform(round(stamp * SECOND), parent, child, tuple(map(float, pose)), covariance)


def chain(count, robot="r1"):
    step = [1, 0, 0, 0, 0, 0, 1]
    return [transform(f"{robot}/{n}", f"{robot}/{n + 1}", step) for n in range(count)]


def _batch(message):
    return wire.PackedTransforms([message[1:3]], [message.pose]).stamped(message.stamp)


def _pose(message):
    covariance = np.zeros(36) if message.covariance is None else message.covariance
    return wire.Writer().header(*message[:2]).doubles(message.pose).doubles(covariance).done()


_WRITERS = {
    topics.POSE: _pose,
    topics.TRANSFORM: wire.write_transform,
    topics.ODOMETRY: wire.write_odometry,
    topics.TRANSFORMS: _batch,
}


class Lines(list):
    """A log."""

    info = warning = error = list.append


class Rig:
    def __init__(self, folder):
        self.folder, self.clock, self.fleet = folder, ManualClock(100 * SECOND), None

    def start(self, values=None, spawn=None):
        """Start a fleet. One that runs is first ended, as by a crash."""
        self.crash()
        self._lines = Lines()
        self.fleet = Fleet(parameters.from_values(values or {}), self.clock, self._lines)
        self._routes = topics.routes(self.fleet, lambda message, _: message)
        self.fleet.worker.refiner.spawn = spawn
        self.fleet.resume()
        return self.fleet

    def crash(self):
        """What is still queued is lost."""
        if self.fleet and self.fleet.worker.journal:
            self.fleet.worker.journal.recorder.close()
        self.fleet = None

    def log(self):
        return "\n".join(self._lines)

    def publish(self, topic, *messages):
        """Each is a `transform`, bytes, or a front end's message as any object."""
        taking = [route for route in self._routes if route.topic == topic]
        assert taking, f"nothing listens to {topic}"
        for message in messages:
            for route in taking:
                packed = isinstance(message, Transform)
                route.take(_WRITERS[route.type](message) if packed else message)

    def drive(self, robot, poses, start=100.0, period=0.1):
        """Publish a robot's odometry while the clock keeps up, and return the last stamp."""
        prefix = f"{robot}/" if robot else ""
        for row, pose in enumerate(poses):
            message = transform(f"{prefix}odom", f"{prefix}base_link", pose, start + row * period)
            self.clock.set(max(self.clock.stamp(), message.stamp))
            self.publish(self.fleet.roster[robot].odom_topic, message)
        return start + (len(poses) - 1) * period

    def wait(self, seconds):
        self.clock.advance(seconds)
        return self.settle()

    def set_parameter(self, name, value):
        self.fleet.configure(parameters.change(self.fleet.config, {name: value}))

    def settle(self, expected=None, **more):
        """Solve, check that diagnostics show these values, and return them all."""
        self.fleet.notices.follow(self.fleet.settle())
        report = self.fleet.health.report()
        values = {key: value for status in report for key, value in status.values.items()}
        wanted = {"errors": 0, **(expected or {}), **more}
        found = {key: values.get(key, 0) for key in wanted}
        assert found == wanted, f"{found}\n{self.log()}"
        return values

    def status(self, name):
        self.fleet.settle()
        return next(status for status in self.fleet.health.report() if status.name == name)

    def shown(self):
        """Each frame's parent and pose, as TF would have them."""
        solution = self.fleet.settle()
        links, poses = TfFrames(self.fleet.config, self.fleet.roster).changed(solution)
        found = {child: (parent, pose) for (parent, child), pose in zip(links, poses, strict=True)}
        corrections = self.fleet.corrections.current(solution.snapshot)
        return found | {each.odom_frame: (each.parent, each.pose) for each in corrections}

    def expect(self, parent, child, pose, tolerance=1e-6):
        found = self.shown().get(child)
        assert found and found[0] == parent, f"{found}\n{self.log()}"
        assert distance(found[1], pose) <= tolerance, f"{found}\n{self.log()}"
        return found[1]

    def located(self, robot=""):
        """Where map -> odom and its last odometry put a robot."""
        now = self.fleet.roster[robot].track.now
        parent, correction = self.shown()[now.keyframe.odom_frame]
        assert parent == "map", self.log()
        return se3.compose(correction, now.pose)
