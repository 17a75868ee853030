"""Which frames of the graph go on TF."""

from __future__ import annotations

import numpy as np

from dq_sync_ros import Snapshot
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.fleet.config import TF_TOPIC, Config
from dq_sync_ros.fleet.outputs.selection import frame_of, newest_frames, poses_of
from dq_sync_ros.fleet.robots.roster import Roster
from dq_sync_ros.fleet.solving.worker import Solution

Links = tuple[list[tuple[str, str]], Floats]
"""Each frame's (parent, child), and the (n, 7) poses."""


class TfFrames:
    def __init__(self, config: Config, roster: Roster) -> None:
        self._config, self._roster, self._tree = config, roster, roster.trees[TF_TOPIC]
        self._solution: Solution | None = None
        self._rows = np.empty(0, np.intp)
        self._rows_chosen_for = (0, 0)
        self._rows_offered = self._foreign_frames = 0

    def changed(self, solution: Solution) -> Links | None:
        """The frames to broadcast, or None if they are as at the last call."""
        afresh, foreign = self._choose_rows(solution), len(self._tree.parents)
        if not afresh and solution is self._solution and foreign == self._foreign_frames:
            return None
        self._solution, self._foreign_frames = solution, foreign
        return self.links(solution.snapshot, self._rows)

    def links(self, snapshot: Snapshot, rows: np.ndarray) -> Links:
        """Of those rows that no other node, and no robot, puts on TF."""
        names = [snapshot.frames[row] for row in rows.tolist()]
        own = self._robot_frames()
        above = self._tree.lineage(self._config.map_frame)
        for name in set(above).intersection(names):
            self._tree.withhold(
                name, f"{name} is above {above[0]} on TF, and cannot be below it too"
            )
        own.update(above)
        free = [name not in own and self._tree.is_free(name) for name in names]
        rows, names = rows[free], [name for name, ok in zip(names, free, strict=True) if ok]
        roots = snapshot.root[rows].tolist()
        parents = {root: frame_of(snapshot, root, self._config.map_frame) for root in set(roots)}
        links = zip(map(parents.__getitem__, roots), names, strict=True)
        return list(links), poses_of(snapshot, rows)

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

    def _robot_frames(self) -> set[str]:
        frames = {self._config.rtabmap_odom_frame}
        for robot in self._roster.robots:
            frames.update((robot.odom_frame, robot.base_frame))
        return frames
