"""The graph as RViz markers."""

from __future__ import annotations

import colorsys
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation
from visualization_msgs.msg import Marker

from dq_sync_ros import Edges, Snapshot
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.fleet import wire
from dq_sync_ros.fleet.outputs.robot_poses import RobotPose
from dq_sync_ros.fleet.outputs.selection import frame_of

Colour = tuple[float, float, float, float]

ACCEPTED: Colour = (0.1, 0.8, 0.2, 0.8)
STRAINED: Colour = (1.0, 0.85, 0.0, 1.0)
REJECTED: Colour = (1.0, 0.1, 0.1, 0.8)
WAITING: Colour = (0.6, 0.6, 0.6, 0.8)
PLAIN: Colour = (1.0, 1.0, 1.0, 1.0)

# The chi2 that 99 % of true edges stay below, and at which an accepted one is drawn as strained.
_STRAINED_CHI2 = 16.8
_LINE_WIDTH, _DOT_SIZE, _TEXT_HEIGHT = 0.05, 0.2, 0.3
_MAX_UNJOINED = 20
_MAX_LABELS = 100
_DEVIATIONS = 2.0
_NO_POINTS = np.empty((0, 3))


class Shape(NamedTuple):
    """The fields of a Marker that we use."""

    frame: str
    namespace: str
    kind: int
    scale: Sequence[float]
    colour: Colour
    points: Floats = _NO_POINTS
    colours: Floats = _NO_POINTS
    pose: ArrayLike = se3.IDENTITY
    text: str = ""
    action: int = Marker.ADD


def robot_colour(index: int) -> Colour:
    """Hues from cyan to magenta, well spread, and clear of the verdicts' green and red."""
    hue = 0.48 + 0.42 * ((0.25 + 0.618 * index) % 1)
    return (*colorsys.hsv_to_rgb(hue, 0.75, 1.0), 1.0)


def describe_edge(snapshot: Snapshot, edges: Edges, row: int, map_frame: str) -> str:
    source = edges.source[row]
    start = map_frame if source < 0 else snapshot.frames[source]
    return f"{start} -> {snapshot.frames[edges.target[row]]}"


def worst_rejected(edges: Edges, limit: int) -> np.ndarray:
    rows = np.flatnonzero(~edges.accepted & ~edges.waiting)
    return rows[np.argsort(-edges.chi2[rows], kind="stable")[:limit]]


def draw_graph(snapshot: Snapshot, edges: Edges, map_frame: str) -> Iterator[Shape]:
    """The map, and the largest components outside it, each in its own frame."""
    group = np.where(snapshot.in_map, -1, snapshot.root)
    groups, first, sizes = np.unique(group, return_index=True, return_counts=True)
    order = np.lexsort((-sizes, groups >= 0))[: _MAX_UNJOINED + 1]
    for which in order:
        frame = frame_of(snapshot, first[which], map_frame)
        yield from _Component(snapshot, edges, group == groups[which], frame, map_frame).shapes()


def draw_estimate(snapshot: Snapshot, estimate: RobotPose) -> Iterator[Shape]:
    """A robot's pose as an arrow, and the covariance of its position as an ellipsoid."""
    colour, name = robot_colour(snapshot.robots.index(estimate.robot)), estimate.robot or "robot"
    arrow = (0.6, 0.12, 0.12)
    yield Shape(estimate.frame, f"pose/{name}", Marker.ARROW, arrow, colour, pose=estimate.pose)
    variances, axes = np.linalg.eigh(estimate.covariance[:3, :3])
    axes[:, 0] *= np.sign(np.linalg.det(axes))
    pose = np.concatenate([estimate.pose[:3], Rotation.from_matrix(axes).as_quat()])
    size = 2 * _DEVIATIONS * np.sqrt(np.maximum(variances, 1e-6))
    faint = (*colour[:3], 0.3)
    yield Shape(estimate.frame, f"covariance/{name}", Marker.SPHERE, size, faint, pose=pose)


class _Component:
    def __init__(
        self, snapshot: Snapshot, edges: Edges, inside: np.ndarray, frame: str, map_frame: str
    ) -> None:
        self._snapshot, self._edges, self._inside = snapshot, edges, inside
        self._frame, self._in_map = frame, frame == map_frame

    def shapes(self) -> Iterator[Shape]:
        snapshot, edges = self._snapshot, self._edges
        source, target, prior = edges.source, edges.target, edges.source < 0
        at_source = np.where(prior, self._in_map, self._inside[source])
        at_target = self._inside[target]
        whole, robot = at_source & at_target, snapshot.robot[target]
        same_robot = ~prior & (robot >= 0) & (snapshot.robot[source] == robot)
        consecutive = np.abs(snapshot.number[source] - snapshot.number[target]) == 1
        odometry = whole & same_robot & (consecutive | edges.trusted) & edges.accepted
        for index in np.unique(robot[odometry]):
            name = f"odometry/{snapshot.robots[index] or 'robot'}"
            yield self._lines(name, odometry & (robot == index), robot_colour(index))
        accepted = whole & edges.accepted & ~odometry
        yield self._by_strain("closures/accepted", accepted & ~prior)
        yield self._by_strain("priors/accepted", accepted & prior)
        rejected = ~edges.accepted & ~edges.waiting
        yield self._lines("closures/rejected", whole & rejected & ~prior, REJECTED)
        yield self._lines("priors/rejected", whole & rejected & prior, REJECTED)
        yield self._dots("priors/measured", edges.xyz[whole & prior], WAITING)
        # A line to another component would show a relation that is not known.
        ends = np.concatenate([source[at_source & ~whole & ~prior], target[at_target & ~whole]])
        yield self._dots("closures/waiting", snapshot.xyz[ends], WAITING)
        plain = np.flatnonzero(self._inside & (snapshot.robot < 0))
        yield self._dots("frames", snapshot.xyz[plain], PLAIN)
        for row in plain[:_MAX_LABELS]:
            yield self._label("names", snapshot.xyz[row], snapshot.frames[row], PLAIN)
        for row in worst_rejected(edges, _MAX_LABELS):
            if whole[row]:
                middle = self._ends(np.array([row])).mean(axis=0)
                yield self._label("residuals", middle, f"chi2={edges.chi2[row]:.3g}", REJECTED)

    def _ends(self, chosen: np.ndarray) -> Floats:
        """Two points an edge. A prior runs from where it was measured to its frame."""
        xyz, edges = self._snapshot.xyz, self._edges
        source = edges.source[chosen]
        start = np.where(source[:, None] < 0, edges.xyz[chosen], xyz[source])
        return np.stack([start, xyz[edges.target[chosen]]], axis=1).reshape(-1, 3)

    def _lines(self, name: str, chosen: np.ndarray, colour: Colour) -> Shape:
        width = (_LINE_WIDTH, 0.0, 0.0)
        return Shape(self._frame, name, Marker.LINE_LIST, width, colour, self._ends(chosen))

    def _by_strain(self, name: str, chosen: np.ndarray) -> Shape:
        strain = np.minimum(self._edges.chi2[chosen] / _STRAINED_CHI2, 1).repeat(2)[:, None]
        colours = (1 - strain) * ACCEPTED + strain * STRAINED
        return self._lines(name, chosen, ACCEPTED)._replace(colours=colours)

    def _dots(self, name: str, points: Floats, colour: Colour) -> Shape:
        return Shape(self._frame, name, Marker.SPHERE_LIST, (_DOT_SIZE,) * 3, colour, points)

    def _label(self, name: str, xyz: Floats, text: str, colour: Colour) -> Shape:
        pose = (xyz[0], xyz[1], xyz[2] + _TEXT_HEIGHT, 0.0, 0.0, 0.0, 1.0)
        height = (0.0, 0.0, _TEXT_HEIGHT)
        return Shape(
            self._frame, name, Marker.TEXT_VIEW_FACING, height, colour, pose=pose, text=text
        )


def write_markers(shapes: Sequence[Shape], map_frame: str) -> bytes:
    """A visualization_msgs/MarkerArray that replaces all that was drawn before."""
    lists = (Marker.LINE_LIST, Marker.SPHERE_LIST)
    clear = Shape(map_frame, "", Marker.ARROW, (0.0,) * 3, PLAIN, action=Marker.DELETEALL)
    drawn = [clear, *(shape for shape in shapes if shape.kind not in lists or len(shape.points))]
    out = wire.Writer().integers(len(drawn))
    for number, shape in enumerate(drawn):
        # Stamp 0 asks RViz for the latest transform, so a latched picture never grows too old.
        out.header(0, shape.frame).string(shape.namespace).integers(
            number, shape.kind, shape.action
        )
        out.doubles(shape.pose).doubles(shape.scale).floats(shape.colour)
        out.integers(0, 0).flag(False)  # lifetime, frame_locked
        out.integers(len(shape.points)).doubles(shape.points)
        out.integers(len(shape.colours)).floats(shape.colours)
        out.string("").header(0, "").string("").integers(0, 0)  # no texture
        out.string(shape.text)
        out.string("").string("").integers(0).flag(False)  # no mesh
    return out.done()
