"""The graph and the robots as RViz markers, all in the map's frame."""

from __future__ import annotations

import colorsys
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial.transform import Rotation
from visualization_msgs.msg import Marker

from dq_sync_ros import Edges
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Flags, Floats
from dq_sync_ros.fleet.outputs.robot_poses import RobotPose
from dq_sync_ros.fleet.outputs.scene import Scene
from dq_sync_ros.fleet.outputs.verdicts import is_odometry, worst_rejected
from dq_sync_ros.fleet.transforms import unjoined_prefix
from dq_sync_ros.ros.outputs.shapes import TEXT_PIXELS, Colour, Label, Pen, Shape

ACCEPTED: Colour = (0.1, 0.8, 0.2, 0.8)
STRAINED: Colour = (1.0, 0.85, 0.0, 1.0)
REJECTED: Colour = (1.0, 0.25, 0.2, 0.4)
WAITING: Colour = (0.7, 0.7, 0.7, 0.5)
PLAIN: Colour = (1.0, 1.0, 1.0, 1.0)
POINT: Colour = (1.0, 0.65, 0.2, 1.0)
NOTE: Colour = (0.8, 0.8, 0.8, 1.0)
RESIDUAL: Colour = (0.9, 0.5, 0.45, 1.0)
RULINGS: dict[int, tuple[str, Colour]] = {1: ("trusted", PLAIN), -1: ("rejected", POINT)}

# Widths, in pixels.
_PATH, _CLOSURE, _THIN, _BEAD, _DOT, _HANDLE, _ARROW = 3.5, 2.0, 1.3, 5.0, 7.0, 10.0, 48.0
_DIMMED, _SIGHTING, _FAINTEST = 0.55, 0.3, 0.15  # of the opacity
_FEW = 50
# The chi2 that 99 % of true edges stay below, and at which an accepted one is drawn as strained.
_STRAINED_CHI2 = 16.8
_MAX_RESIDUALS, _MAX_NAMES = 100, 300
_DEVIATIONS = 2.0


def robot_colour(index: int) -> Colour:
    """Hues from cyan to magenta, well spread, and clear of the verdicts' green and red."""
    hue = 0.48 + 0.42 * ((0.15 + 0.382 * index) % 1)
    return (*colorsys.hsv_to_rgb(hue, 0.6, 1.0), 1.0)


def draw_graph(scene: Scene, edges: Edges, pen: Pen) -> list[Shape]:
    drawing = _Drawing(scene, edges, pen)
    return [*drawing.paths(), *drawing.verdicts(), *drawing.frames(), *pen.labels(drawing.labels())]


def draw_robots(
    scene: Scene, robots: Sequence[RobotPose], pen: Pen, map_frame: str
) -> Iterator[Shape]:
    """Each robot's name, its pose as an arrow, and its position's covariance as an ellipsoid."""
    snapshot, length = scene.snapshot, _ARROW * pen.pixel
    for robot in robots:
        name, colour = robot.robot or "robot", robot_colour(snapshot.robots.index(robot.robot))
        xyz, solid = robot.pose[:3], colour
        if robot.frame != map_frame:
            root = snapshot.index(robot.frame.removeprefix(unjoined_prefix(map_frame)))
            if not scene.shown[root]:
                continue
            xyz, solid = xyz + scene.xyz[root] - snapshot.xyz[root], _faded(colour, _DIMMED)
        arrow, pose = (length, length / 4, length / 4), (*xyz, *robot.pose[3:])
        yield Shape(f"pose/{name}", Marker.ARROW, arrow, solid, pose=pose)
        # On its left, clear of its path.
        left = xyz + se3.rotate(robot.pose[3:], np.array([length / 2, length / 2, 0.0]))
        yield pen.text(f"name/{name}", left, name, PLAIN)
        variances, axes = np.linalg.eigh(robot.covariance[:3, :3])
        axes[:, 0] *= np.sign(np.linalg.det(axes))
        pose = (*xyz, *Rotation.from_matrix(axes).as_quat())
        size = 2 * _DEVIATIONS * np.sqrt(np.maximum(variances, 1e-6))
        yield Shape(f"covariance/{name}", Marker.SPHERE, size, _faded(solid, 0.3), pose=pose)


def _faded(colour: Colour, share: float) -> Colour:
    return (*colour[:3], colour[3] * share)


class _Drawing:
    def __init__(self, scene: Scene, edges: Edges, pen: Pen) -> None:
        self._scene, self._snapshot, self._edges, self._pen = scene, scene.snapshot, edges, pen
        self._drawn, self._in_map = scene.drawn(edges), scene.snapshot.in_map[edges.target]
        self._odometry = self._drawn & is_odometry(scene.snapshot, edges)
        self._plain = scene.shown & (scene.snapshot.robot < 0)

    def paths(self) -> Iterator[Shape]:
        robot = self._snapshot.robot[self._edges.target]
        for index in np.unique(robot[self._odometry]):
            name = f"odometry/{self._snapshot.robots[index] or 'robot'}"
            chosen = self._odometry & (robot == index)
            yield from self._lines(name, chosen, _PATH, robot_colour(index))

    def verdicts(self) -> Iterator[Shape]:
        edges, prior = self._edges, self._edges.source < 0
        judged = self._drawn & ~self._odometry & (edges.ruling == 0)
        rejected = ~edges.accepted & ~edges.waiting
        for kind, chosen, width, opacity in (
            ("closures", judged & ~prior & ~edges.position_only, _CLOSURE, 1.0),
            ("sightings", judged & ~prior & edges.position_only, _THIN, _SIGHTING),
            ("priors", judged & prior, _CLOSURE, 1.0),
        ):
            low, high = _faded(ACCEPTED, opacity), _faded(STRAINED, opacity)
            yield from self._lines(f"{kind}/accepted", chosen & edges.accepted, width, low, high)
            for verdict, rows, colour in (
                ("rejected", chosen & rejected, REJECTED),
                ("waiting", chosen & edges.waiting, WAITING),
            ):
                # A crowd of them would hide the map.
                share = max((_FEW / max(int(rows.sum()), _FEW)) ** 0.5, _FAINTEST)
                yield from self._lines(f"{kind}/{verdict}", rows, _THIN, _faded(colour, share))
        # A closure between two laps of one road lies under the path.
        closures = judged & ~prior & ~edges.position_only & edges.accepted & self._in_map
        ends = self._scene.ends(edges, np.flatnonzero(closures))
        short = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) < _PATH * self._pen.pixel
        yield self._pen.dots("closures/short", ends[short].mean(axis=1), _BEAD, ACCEPTED)
        for ruling, (word, colour) in RULINGS.items():
            chosen = self._drawn & (edges.ruling == ruling)
            yield from self._lines(f"rulings/{word}", chosen, _PATH, colour)
            middles = self._scene.ends(edges, np.flatnonzero(chosen)).mean(axis=1)
            yield self._pen.dots("rulings/middles", middles, 1.5 * _HANDLE, colour)
        # RViz reports a click only on a pixel that is drawn, however faintly.
        clickable = self._scene.ends(edges, np.flatnonzero(self._drawn & ~self._odometry))
        yield self._pen.lines("handles", clickable, _HANDLE, _faded(PLAIN, 0.0))
        yield self._pen.dots("priors/measured", edges.xyz[self._drawn & prior], _DOT / 2, WAITING)

    def frames(self) -> Iterator[Shape]:
        snapshot, xyz = self._snapshot, self._scene.xyz
        for name, chosen, colour in (
            ("frames", self._plain & ~snapshot.point, PLAIN),
            ("points", self._scene.shown & snapshot.point, POINT),
        ):
            for where, opacity in ((snapshot.in_map, 1.0), (~snapshot.in_map, _DIMMED)):
                yield self._pen.dots(name, xyz[chosen & where], _DOT, _faded(colour, opacity))

    def labels(self) -> Iterator[Label]:
        """The most important first."""
        scene, snapshot, edges = self._scene, self._snapshot, self._edges
        newest = np.zeros(len(snapshot.robots) + 1, np.intp)  # The last entry takes plain frames.
        newest[snapshot.robot] = np.arange(len(snapshot.robot))
        for rows, (low, high) in scene.unjoined:
            # A segment that its robot has left behind goes by its first frame.
            robots = [
                snapshot.robots[i] or "robot"
                for i in snapshot.robot[np.intersect1d(rows, newest[:-1])]
            ]
            name = ", ".join(robots[:3]) or f"from {snapshot.frames[snapshot.root[rows[0]]]}"
            # Beneath it, clear of a robot's own name.
            spot = np.array(
                [(low[0] + high[0]) / 2, low[1] - 2.7 * TEXT_PIXELS * self._pen.pixel, low[2]]
            )
            yield Label("unjoined", spot, f"{name}: not in the map", NOTE)
        for row in np.flatnonzero(self._drawn & (edges.ruling != 0))[-_MAX_NAMES:]:
            word, colour = RULINGS[edges.ruling[row]]
            yield Label("rulings/labels", self._middle(row), f"{word} by operator", colour)
        for row in np.flatnonzero(self._plain & ~snapshot.point)[:_MAX_NAMES]:
            yield Label("names", scene.xyz[row], snapshot.frames[row], PLAIN)
        for row in worst_rejected(edges, _MAX_RESIDUALS):
            if self._drawn[row] and not edges.ruling[row]:
                yield Label("residuals", self._middle(row), f"chi2={edges.chi2[row]:.3g}", RESIDUAL)

    def _middle(self, row: int) -> Floats:
        return self._scene.ends(self._edges, np.array([row]))[0].mean(axis=0)

    def _lines(
        self, name: str, chosen: Flags, width: float, colour: Colour, strained: Colour | None = None
    ) -> Iterator[Shape]:
        """Those in the map, then dimmed those outside it."""
        for where, opacity in ((self._in_map, 1.0), (~self._in_map, _DIMMED)):
            if not len(rows := np.flatnonzero(chosen & where)):
                continue
            colours, faded = None, _faded(colour, opacity)
            if strained:
                strain = np.minimum(self._edges.chi2[rows] / _STRAINED_CHI2, 1)[:, None]
                colours = (1 - strain) * faded + strain * _faded(strained, opacity)
            yield self._pen.lines(name, self._scene.ends(self._edges, rows), width, faded, colours)
