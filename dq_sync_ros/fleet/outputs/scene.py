"""Where things are drawn: the map, the components outside it beside it, and the camera."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dq_sync_ros import Edges, Snapshot
from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats, Ints

MAX_UNJOINED = 20

_HALF_HEIGHT = math.tan(math.radians(45) / 2)  # of RViz's view, at unit distance
_HALF_WIDTH = 1.15 * _HALF_HEIGHT
_PIXELS_HIGH = 800
_BORDER, _ROOM_TO_GROW, _MOST_SLACK = 1.1, 1.08, 1.25
_NEAREST = 4.0
_GAP = 0.15


def box_of(points: Floats) -> Floats:
    """The lowest and the highest corner, (2, 3)."""
    if not len(points):
        return np.zeros((2, 3))
    return np.array([[axis.min() for axis in points.T], [axis.max() for axis in points.T]])


class Unjoined(NamedTuple):
    rows: Ints
    box: Floats
    """Around it, as it is drawn."""


class Scene:
    """The largest components outside the map are shifted into columns on its right."""

    def __init__(self, snapshot: Snapshot, surroundings: Floats | None = None) -> None:
        """`surroundings` are further points of the map, to be kept clear and in view."""
        self.snapshot = snapshot
        self.xyz, self.shown = snapshot.xyz.copy(), snapshot.in_map.copy()
        self.unjoined: list[Unjoined] = []
        self.box = box_of(self.xyz[self.shown])
        if surroundings is not None and len(surroundings):
            self.box = box_of(np.vstack([self.box, surroundings]))
        outside = np.flatnonzero(~snapshot.in_map)
        roots, sizes = np.unique(snapshot.root[outside], return_counts=True)
        largest = np.sort(roots[np.argsort(-sizes, kind="stable")[:MAX_UNJOINED]])
        if len(largest):
            self._shelve([outside[snapshot.root[outside] == root] for root in largest])

    def ends(self, edges: Edges, rows: Ints) -> Floats:
        """(n, 2, 3). A prior runs from where it was measured to its frame."""
        source, target = edges.source[rows], edges.target[rows]
        start = np.where(source[:, None] < 0, edges.xyz[rows], self.xyz[source])
        end = self.xyz[target]
        arm = np.flatnonzero(edges.position_only[rows])
        end[arm] += se3.rotate(self.snapshot.xyzw[target[arm]], edges.offset[rows[arm]])
        return np.stack([start, end], axis=1)

    def drawn(self, edges: Edges) -> np.ndarray:
        """Flags for the edges whose ends are both shown."""
        return self.shown[edges.target] & ((edges.source < 0) | self.shown[edges.source])

    def _shelve(self, components: list[Ints]) -> None:
        boxes = [box_of(self.xyz[rows]) for rows in components]
        sizes = np.array([high - low for low, high in (self.box, *boxes)])[:, :2]
        gap = _GAP * max(sizes.max(), _NEAREST)
        # A narrow component gets room for its label.
        cells = np.maximum(sizes[1:], [3 * gap, 0.0]) + gap
        height = max(sizes[0, 1] + gap, 1.5 * np.sqrt(cells.prod(axis=1).sum()))
        left = right = self.box[1, 0] + gap
        top = y = self.box[1, 1]
        for rows, (low, high), (width, depth) in zip(components, boxes, cells, strict=True):
            if y < top and y - depth < top - height:
                left, y = right, top
            middle = left + (width - gap) / 2
            shift = np.array(
                [middle - (low[0] + high[0]) / 2, y - high[1], self.box[0, 2] - low[2]]
            )
            self.xyz[rows] += shift
            self.shown[rows] = True
            self.unjoined.append(Unjoined(rows, np.array([low, high]) + shift))
            right, y = max(right, left + width), y - depth
        corner = [right - gap, top + gap / 2, self.box[0, 2]]
        self.box = box_of(np.vstack([self.box, corner, *(each.box for each in self.unjoined)]))


class Camera(NamedTuple):
    """It looks straight down, as the view in sync.rviz does."""

    centre: Floats
    distance: float

    @classmethod
    def fitting(cls, box: Floats) -> Camera:
        centre = box.mean(axis=0)
        return cls(centre, _ROOM_TO_GROW * _distance_to_see(box, centre))

    @property
    def pixel(self) -> float:
        """Roughly the metres that one covers."""
        return 2 * _HALF_HEIGHT * self.distance / _PIXELS_HIGH

    def following(self, box: Floats) -> Camera:
        """This one for as long as it shows the box well, so that the view seldom moves."""
        fitting = Camera.fitting(box)
        needed = _distance_to_see(box, self.centre)
        return self if needed <= self.distance <= _MOST_SLACK * fitting.distance else fitting

    def target(self, distance: float) -> Floats:
        """What a view at a fixed distance has to aim at, to see as this camera does."""
        return self.centre + np.array([0.0, 0.0, self.distance - distance])


def _distance_to_see(box: Floats, centre: Floats) -> float:
    x, y, z = np.abs(box - centre).max(axis=0).tolist()
    return max(z + _BORDER * max(x / _HALF_WIDTH, y / _HALF_HEIGHT), _NEAREST)
