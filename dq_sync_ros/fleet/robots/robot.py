"""One followed robot, and which frames move with it."""

from __future__ import annotations

from dq_sync_ros.fleet.config import Config, RobotConfig
from dq_sync_ros.fleet.robots.clock_offset import ClockOffset
from dq_sync_ros.fleet.robots.tf_tree import ForeignTree
from dq_sync_ros.fleet.robots.track import Track

_USUAL_BASES = ("base_link", "base_footprint")


class Robot:
    def __init__(self, own: RobotConfig, config: Config, tree: ForeignTree) -> None:
        self.name, self.odom_topic, self.tf_topic = own.name, own.odom_topic, own.tf_topic
        self.track = Track(own.name, config)
        self.gps_topic, self.tree, self.clock = own.gps_topic, tree, ClockOffset()
        self.name_frames("", "")
        self.heard: float | None = None
        self.lost = False

    @property
    def base_frame(self) -> str:
        return self.tree.bases[self.name]

    @property
    def odom_frame(self) -> str:
        return self.tree.odom_frames[self.name]

    def name_frames(self, odom_frame: str, base_frame: str) -> None:
        self.tree.odom_frames[self.name], self.tree.bases[self.name] = odom_frame, base_frame

    def full_name(self, frame: str) -> str:
        """One of its frames by a name that no other robot's has."""
        plain = not self.name or self.prefixes(frame) or not self.carries(frame, rigidly=False)
        return frame if plain else f"{self.name}/{frame}"

    def own_name(self, name: str) -> str:
        """`r1/base_link` may stand for r1's `base_link`, where its frames have no prefix."""
        if not self.name or name in (self.base_frame, self.odom_frame) or name in self.tree.parents:
            return name
        return name.removeprefix(f"{self.name}/")

    def carries(self, name: str, rigidly: bool) -> bool:
        frame = self.own_name(name)
        if not self.base_frame or frame in (self.base_frame, self.odom_frame):
            return bool(self.base_frame)
        line = self.tree.lineage(frame, static=rigidly and not self.prefixes(name))
        if self.base_frame in self.tree:
            return self.tree.body(self.base_frame) in line
        # TF knows the base by another name: whatever moves in the odometry frame.
        if self.odom_frame in line:
            return self.tree.body(frame) != self.tree.body(self.odom_frame)
        is_body = len(line) > 1 or frame in _USUAL_BASES
        return is_body and self.tree.parents.get(line[-1]) == self.odom_frame

    def prefixes(self, name: str) -> bool:
        return bool(self.name) and name.startswith(f"{self.name}/")

    def may_carry(self, name: str) -> bool:
        """Whether a frame looks like this robot's, though odometry and TF have yet to show it."""
        line = self.tree.lineage(name, static=True)
        likely = _USUAL_BASES if self.base_frame else (*_USUAL_BASES, "odom")
        usual = self.base_frame not in self.tree and any(frame in likely for frame in line)
        return usual or any(map(self.prefixes, line))
