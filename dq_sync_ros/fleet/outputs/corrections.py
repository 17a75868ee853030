"""map -> odom for every robot."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from dq_sync_ros import Snapshot
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.fleet.clock import SECOND, Clock
from dq_sync_ros.fleet.config import TF_TOPIC, Config
from dq_sync_ros.fleet.inputs.rtabmap import RtabmapInput
from dq_sync_ros.fleet.outputs.selection import frame_of, poses_of
from dq_sync_ros.fleet.robots.roster import Roster
from dq_sync_ros.records import Pose


class Correction(NamedTuple):
    """The pose of an odometry frame in the map, or in the root of a part that has not joined it."""

    tf_topic: str
    parent: str
    odom_frame: str
    pose: Floats


class Corrections:
    """Any one thread may ask."""

    def __init__(self, config: Config, clock: Clock, roster: Roster, rtabmap: RtabmapInput) -> None:
        self._clock = clock
        self._config, self._roster, self._rtabmap = config, roster, rtabmap

    def current(self, snapshot: Snapshot) -> list[Correction]:
        found: dict[tuple[str, str], Correction] = {}
        for topic, odom_frame, keyframe, in_odom in self._anchors(snapshot):
            tree = self._roster.trees[topic]
            if (topic, odom_frame) in found:
                tree.withhold(odom_frame, f"two robots on {topic} share the frame {odom_frame}")
            elif tree.is_free(odom_frame):
                row = snapshot.index(keyframe)
                pose = se3.compose(poses_of(snapshot, row), se3.invert(in_odom))
                parent = frame_of(snapshot, row, self._config.map_frame)
                found[topic, odom_frame] = Correction(topic, parent, odom_frame, pose)
        return list(found.values())

    def dated(self, snapshot: Snapshot) -> dict[tuple[str, int], list[Correction]]:
        """The corrections by the TF topic and the stamp that they are to be sent with.

        That is by the robot's own clock, where ours would not cover its stamps.
        """
        ahead = self._clock.stamp() + round(self._config.tf_tolerance * SECOND)
        shifts = {(r.tf_topic, r.odom_frame): r.clock.shift for r in self._roster.robots}
        messages: dict[tuple[str, int], list[Correction]] = {}
        for correction in self.current(snapshot):
            where = correction.tf_topic, correction.odom_frame
            messages.setdefault((correction.tf_topic, ahead + shifts.get(where, 0)), []).append(
                correction
            )
        return messages

    def _anchors(self, snapshot: Snapshot) -> Iterator[tuple[str, str, str, Pose]]:
        """Each robot's TF topic and odometry frame, a solved keyframe, and its pose in that."""
        for robot in self._roster.robots:
            if (now := robot.track.now) and (keyframe := now.anchor(snapshot)):
                yield robot.tf_topic, keyframe.odom_frame, keyframe.name, keyframe.pose
        for name, pose in self._rtabmap.anchors:
            if name in snapshot:
                yield TF_TOPIC, self._config.rtabmap_odom_frame, name, pose
                break
