"""What the operator of a live fleet should hear of, once."""

from __future__ import annotations

from dq_sync_ros import Snapshot, Summary
from dq_sync_ros.fleet.config import Config
from dq_sync_ros.fleet.inputs.initial_pose import InitialPoseInput
from dq_sync_ros.fleet.problems import Problems
from dq_sync_ros.fleet.robots.roster import Roster
from dq_sync_ros.fleet.solving.worker import Solution


class Notices:
    def __init__(
        self, config: Config, problems: Problems, roster: Roster, clicks: InitialPoseInput
    ) -> None:
        self._config, self._problems, self._roster, self._clicks = config, problems, roster, clicks
        self._findings: set[tuple[str, str]] = set()
        self._clocks: set[str] = set()
        self._had_priors = False

    def follow(self, solution: Solution) -> None:
        self._follow_findings(solution.summary)
        self._follow_priors(solution.snapshot, solution.summary)
        self._follow_clocks()

    def _follow_findings(self, summary: Summary) -> None:
        current = {(each.kind, each.subject): each.text for each in summary.findings}
        for key, text in current.items():
            if key not in self._findings:
                self._problems.notice(text)
        # A robot may be lost again.
        self._findings = {key for key in self._findings if key[0] != "lost"}.union(current)

    def _follow_priors(self, snapshot: Snapshot, summary: Summary) -> None:
        displaced = summary.priors and not self._had_priors and not snapshot.in_map[0]
        if displaced and not self._clicks.has_made_the_map:
            first, held = snapshot.frames[0], snapshot.frames[int(snapshot.in_map.argmax())]
            self._problems.notice(
                f"The first prior puts {held} in the map, and so takes {first} and all that is "
                f"joined to it out of {self._config.map_frame}, until an edge connects the two."
            )
        self._had_priors = bool(summary.priors)

    def _follow_clocks(self) -> None:
        differing = [robot for robot in self._roster.robots if robot.clock.differs]
        for robot in differing:
            if robot.name not in self._clocks:
                self._problems.log.warning(
                    f"By the stamps on {robot.odom_topic}, {robot.clock.describe()}. Synchronise "
                    "the clocks, as with chrony; for a bag or a simulator, set use_sim_time."
                )
        self._clocks = {robot.name for robot in differing}
