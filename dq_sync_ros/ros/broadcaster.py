"""TF, from a thread of its own: right after each update, and at a steady rate between them."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from rclpy.node import Node

from dq_sync_ros import Snapshot
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.records import Pose
from dq_sync_ros.ros import compat, wire
from dq_sync_ros.ros.compat import TF_TOPIC
from dq_sync_ros.ros.fleet import Fleet
from dq_sync_ros.ros.front_ends import FrontEnds
from dq_sync_ros.ros.layout import frame_of, newest_frames, poses_of
from dq_sync_ros.ros.parameters import Config
from dq_sync_ros.ros.problems import Problems
from dq_sync_ros.ros.process import Loop
from dq_sync_ros.ros.worker import Solution, Worker

# Every TF listener on the network unpacks all that we send. So after a broadcast that an update
# caused, the next waits this long for each frame.
_REST_PER_FRAME = 5e-5


class Broadcaster:
    def __init__(
        self,
        node: Node,
        config: Config,
        problems: Problems,
        worker: Worker,
        fleet: Fleet,
        front_ends: FrontEnds,
    ) -> None:
        self.loop = Loop("tf", self._step)
        self._clock, self._config, self._problems = node.get_clock(), config, problems
        self._worker, self._fleet, self._front_ends = worker, fleet, front_ends
        self._publishers = {topic: compat.tf_publisher(node, topic) for topic in fleet.trees}
        self._packed = wire.PackedTransforms([], [])
        self._shown: Solution | None = None
        self._rows = np.empty(0, np.intp)
        self._rows_chosen_for = (0, 0)
        self._rows_offered = self._foreign_frames = 0
        self._withheld: set[str] = set()
        self._steady_at = self._rested_at = 0.0
        self._odom_stamp = 0
        self._odom_due = False

    def keep_ahead(self) -> None:
        """Broadcast early if ROS time has used up half of the lead, as in a fast replay."""
        lead = self._config.tf_tolerance * wire.SECOND
        if lead and not 0 <= self._clock.now().nanoseconds - self._odom_stamp <= lead / 2:
            self._odom_due = True
            self.loop.wake()

    def _step(self) -> float:
        now, solution = time.monotonic(), self._worker.solution
        changed = solution is not self._shown
        send_frames = now >= self._steady_at or (changed and now >= self._rested_at)
        if send_frames:
            self._steady_at = now + 1 / self._config.tf_rate
        with self._problems.survive("Broadcasting"):
            if send_frames or changed or self._odom_due:
                self._broadcast(solution, send_frames)
        if changed and send_frames:
            self._shown, self._rested_at = solution, now + _REST_PER_FRAME * len(self._packed)
        if changed and not send_frames:
            return min(self._steady_at, self._rested_at) - now
        return self._steady_at - time.monotonic()

    def _broadcast(self, solution: Solution, send_frames: bool) -> None:
        self._odom_due = False
        stamp = self._odom_stamp = self._clock.now().nanoseconds
        if send_frames:
            self._pack_frames(solution)
        # Simulated time is zero until the first /clock, and tf2 reads zero as "the latest".
        if not (self._config.tf_publish and stamp):
            return
        ahead = stamp + round(self._config.tf_tolerance * wire.SECOND)
        for topic, packed in self._pack_corrections(solution.snapshot).items():
            self._fleet.trees[topic].own_stamps.appendleft(ahead)
            self._publishers[topic].publish(packed.stamped(ahead))
        if send_frames and len(self._packed):
            self._fleet.trees[TF_TOPIC].own_stamps.appendleft(stamp)
            self._publishers[TF_TOPIC].publish(self._packed.stamped(stamp))

    def _choose_rows(self, solution: Solution) -> bool:
        """Bring the rows to broadcast up to date, and say whether they were chosen afresh."""
        snapshot, limit = solution.snapshot, self._config.tf_max_frames
        afresh = self._rows_chosen_for != (solution.resets, limit)
        if afresh:
            self._rows_chosen_for = solution.resets, limit
            self._rows, self._rows_offered = self._rows[:0], 0
        new = np.arange(self._rows_offered, len(snapshot.frames))
        self._rows = newest_frames(snapshot, np.concatenate([self._rows, new]), limit)
        self._rows_offered = len(snapshot.frames)
        return afresh

    def _pack_frames(self, solution: Solution) -> None:
        afresh, foreign = self._choose_rows(solution), len(self._fleet.trees[TF_TOPIC].parents)
        if not afresh and solution is self._shown and foreign == self._foreign_frames:
            return
        snapshot, rows, self._foreign_frames = solution.snapshot, self._rows, foreign
        names = [snapshot.frames[row] for row in rows.tolist()]
        own = self._robot_frames()
        above = self._fleet.trees[TF_TOPIC].lineage(self._config.map_frame)
        for name in set(above).intersection(names):
            self._withhold(name, f"{name} is above {above[0]} on TF, and cannot be below it too")
        own.update(above)
        free = [name not in own and self._is_free(name, TF_TOPIC) for name in names]
        rows, names = rows[free], [name for name, ok in zip(names, free, strict=True) if ok]
        roots = snapshot.root[rows].tolist()
        parents = {root: frame_of(snapshot, root, self._config.map_frame) for root in set(roots)}
        links = zip(map(parents.__getitem__, roots), names, strict=True)
        self._packed = wire.PackedTransforms(links, poses_of(snapshot, rows))

    def _robot_frames(self) -> set[str]:
        frames = {self._config.rtabmap_odom_frame}
        for robot in self._fleet.robots:
            frames.update((robot.odom_frame, robot.base_frame))
        return frames

    def _pack_corrections(self, snapshot: Snapshot) -> dict[str, wire.PackedTransforms]:
        """map -> odom for every robot, by TF topic."""
        found: dict[str, dict[str, tuple[str, Floats]]] = defaultdict(dict)
        for topic, odom_frame, keyframe, in_odom in self._anchors(snapshot):
            if odom_frame in found[topic]:
                self._withhold(odom_frame, f"two robots on {topic} share the frame {odom_frame}")
            elif self._is_free(odom_frame, topic):
                row = snapshot.index(keyframe)
                correction = se3.compose(poses_of(snapshot, row), se3.invert(in_odom))
                parent = frame_of(snapshot, row, self._config.map_frame)
                found[topic][odom_frame] = parent, correction
        return {
            topic: wire.PackedTransforms(
                [(parent, child) for child, (parent, _) in links.items()],
                np.array([pose for _, pose in links.values()]),
            )
            for topic, links in found.items()
            if links
        }

    def _anchors(self, snapshot: Snapshot) -> Iterator[tuple[str, str, str, Pose]]:
        """Each robot's TF topic and odometry frame, a solved keyframe, and its pose in that."""
        for robot in self._fleet.robots:
            if (now := robot.track.now) and (keyframe := now.anchor(snapshot)):
                yield robot.tf_topic, keyframe.odom_frame, keyframe.name, keyframe.pose
        for name, pose in self._front_ends.rtabmap_anchor:
            if name in snapshot:
                yield TF_TOPIC, self._config.rtabmap_odom_frame, name, pose
                break

    def _is_free(self, frame: str, topic: str) -> bool:
        parent = self._fleet.trees[topic].parents.get(frame)
        if parent is not None:
            self._withhold(frame, f"{frame} has the parent {parent} on TF already")
        return parent is None

    def _withhold(self, frame: str, cause: str) -> None:
        if frame not in self._withheld:
            self._withheld.add(frame)
            self._problems.ignore("second parent", f"Not broadcast: {cause}.")
