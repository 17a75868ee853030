"""An operator's word on where a robot is now, as from RViz's 2D Pose Estimate."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from dq_sync_ros import Edges, Snapshot, Synchronizer
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Floats
from dq_sync_ros.errors import InputError
from dq_sync_ros.fleet.config import Config
from dq_sync_ros.fleet.inputs.odometry import OdometryInput
from dq_sync_ros.fleet.inputs.validation import Validator
from dq_sync_ros.fleet.inputs.waiting import WaitingRoom
from dq_sync_ros.fleet.outputs.selection import poses_of
from dq_sync_ros.fleet.problems import Problems
from dq_sync_ros.fleet.robots.robot import Robot
from dq_sync_ros.fleet.robots.roster import NotYet, Roster
from dq_sync_ros.fleet.solving.worker import Worker
from dq_sync_ros.fleet.transforms import Transform, to_own_axes
from dq_sync_ros.records import Edge, Handover, Keyframe, Note, Pose, Prior, Record, Removal

# Within this many keyframes, another click means that the last was a mistake.
_RECENT = 20
_FLAT = 1.0  # A map whose height is within this many metres of zero is taken to be flat.
_NOTE = "initial pose of "


class _Click(NamedTuple):
    """How a click was tied to the map: by an edge from `source`, or else by a prior."""

    source: str | None
    keyframe: str
    number: int
    segment: int
    stamp: int
    first: int
    """The number from which the robot's keyframes have their place from clicks alone."""


class InitialPoseInput:
    """A click starts a new segment and places that, so nothing that is in the map moves.

    Only a robot that has yet to set off, or was just clicked, takes what it has seen along.
    """

    def __init__(
        self,
        config: Config,
        problems: Problems,
        roster: Roster,
        waiting: WaitingRoom,
        odometry: OdometryInput,
        worker: Worker,
    ) -> None:
        self._config, self._problems, self._roster = config, problems, roster
        self._waiting, self._odometry, self._worker = waiting, odometry, worker
        self._valid = Validator(config, problems)
        self._last: dict[str, _Click] = {}  # Once the input runs, the worker's alone.

    @property
    def has_made_the_map(self) -> bool:
        """Whether a click is what says where the map is."""
        return any(click.source is None for click in list(self._last.values()))

    def reset(self) -> None:
        self._worker.ask(lambda _: self._last.clear())

    def take_over(self, handover: Handover) -> None:
        for robot in self._roster.robots:
            if noted := handover.notes.get(_NOTE + robot.name):
                self._last[robot.name] = _Click(*noted)

    def add(self, name: str | None, message: Transform) -> None:
        """Place the robot of that name, or the only one. Raises InputError if that cannot be."""
        robots, map_frame = self._roster.robots, self._config.map_frame
        if name is None and len(robots) > 1:
            advice = f"send it on /{robots[-1].name}/initialpose"
            raise InputError(f"there are several robots: {advice}", "ambiguous frame")
        if self._valid.parent(message.parent or map_frame) != map_frame:
            raise InputError(f"it is not given in {map_frame}", "not in the map frame")
        stated = message.covariance
        in_2d = message.pose[2:5] == (0, 0, 0) and (stated is None or not stated[2:5, 2:5].any())
        pose, covariance = self._valid.pose(message.pose), self._valid.covariance(stated)
        robot = robots[0] if name is None else self._roster[name]
        self._waiting.admit("the initial pose", partial(self._cut, robot, pose, covariance, in_2d))

    def _cut(self, robot: Robot, pose: Pose, covariance: Floats | None, in_2d: bool) -> None:
        if (now := robot.track.now) is None:
            raise NotYet(f"odometry on {robot.odom_topic}")
        if in_2d and self._config.odometry_level:  # The tool knows no slope, but odometry does.
            tilt = se3.between(se3.flatten(np.array(now.pose)), now.pose)
            pose = tuple(se3.compose(pose, (0, 0, 0, *tilt[3:])).tolist())
        if covariance is not None:
            covariance = to_own_axes(covariance, pose)
        new = robot.track.start_segment()
        # Before the keyframe, so that the robot is not out of the map for an instant.
        tie = partial(self._tie, now.keyframe, new, np.array(pose), covariance, in_2d)
        self._worker.derive(tie)
        self._odometry.queue(new)
        self._problems.log.info(f"{new.name} is placed at x {pose[0]:.2f}, y {pose[1]:.2f}.")

    def _tie(
        self,
        old: Keyframe,
        new: Keyframe,
        pose: Floats,
        covariance: Floats | None,
        in_2d: bool,
        sync: Synchronizer,
    ) -> list[Record]:
        snapshot, edges, last = sync.snapshot(), sync.edges(), self._last.get(new.robot)
        if last and not (last.segment == old.segment and old.number - last.number <= _RECENT):
            last = None
        staying, priors = snapshot.in_map, edges.accepted & (edges.source < 0)
        records: list[Record] = []
        first = new.number
        if old.name in snapshot:
            others = ~_is_click(snapshot, edges, last)
            since = last.first if last else old.number
            if (stray := _stray(snapshot, edges, others, old, since)).any():
                staying, priors, first = staying & ~stray, priors & others, since
                records += [Removal(last.source, last.keyframe, last.stamp)] if last else []
        if in_2d:
            pose[2] = _height_near(snapshot, staying, pose)
        # Trust spares it the votes for a merge. Otherwise markers and fixes may prove it wrong.
        trusted, source = self._config.merge_votes > 1, None
        if staying.any() and not priors.any():  # A first prior would take the map's place.
            root = snapshot.root[staying.argmax()]
            source, step = snapshot.frames[root], se3.between(poses_of(snapshot, root), pose)
            tie: Record = Edge(
                source, new.name, step.tolist(), new.stamp, covariance, None, trusted
            )
        else:
            xyz, xyzw = pose[:3].tolist(), pose[3:].tolist()
            tie = Prior(new.name, xyz, xyzw, new.stamp, covariance, trusted=trusted)
        click = _Click(source, new.name, new.number, new.segment, new.stamp, first)
        self._last[new.robot] = click
        return [*records, tie, Note(_NOTE + new.robot, list(click))]


def _is_click(snapshot: Snapshot, edges: Edges, click: _Click | None) -> Flags:
    if click is None:
        return np.zeros(len(edges.source), bool)
    source = -1 if click.source is None else snapshot.index(click.source)
    return (edges.source == source) & (edges.target == snapshot.index(click.keyframe))


def _stray(snapshot: Snapshot, edges: Edges, rows: Flags, old: Keyframe, first: int) -> Flags:
    """A robot's keyframes from `first` on with what they saw, if `rows` tie no more to them."""
    count, row = len(snapshot.frames), snapshot.index(old.name)
    rows = rows & edges.accepted
    ends = edges.source[rows] % (count + 1), edges.target[rows]  # The map comes after the frames.
    graph = coo_matrix((np.ones(len(ends[0])), ends), (count + 1, count + 1))
    labels = connected_components(graph, directed=False)[1]
    part = labels[:count] == labels[row]
    own = (snapshot.robot == snapshot.robot[row]) & (snapshot.number >= first)
    established = labels[count] == labels[row] or (part & ~own & (snapshot.robot >= 0)).any()
    return part & bool(own[part.argmax()] and not established)


def _height_near(snapshot: Snapshot, staying: Flags, pose: Floats) -> float:
    """Of the nearest keyframe, for a pose that was picked on the plane z = 0."""
    xyz = snapshot.xyz[staying & (snapshot.robot >= 0)]
    if not len(xyz):
        return 0.0
    height = float(xyz[np.linalg.norm(xyz[:, :2] - pose[:2], axis=1).argmin(), 2])
    return height if abs(height) > _FLAT else 0.0
