"""Lines, dots and labels that stay legible and cheap at any size, and their message."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from visualization_msgs.msg import Marker

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.core.arrays import Floats, Ints
from dq_sync_ros.fleet import wire

Colour = tuple[float, float, float, float]

MAX_LINES = 10_000
MAX_DOTS = 2_000
"""In one marker. RViz builds each anew at every redraw."""
TEXT_PIXELS = 20

_MAX_LABELS = 100
_NO_POINTS = np.empty((0, 3))


class Shape(NamedTuple):
    """The fields of a Marker that we use."""

    namespace: str
    kind: int
    scale: Sequence[float]
    colour: Colour
    points: Floats = _NO_POINTS
    colours: Floats = _NO_POINTS
    pose: ArrayLike = se3.IDENTITY
    text: str = ""
    action: int = Marker.ADD


class Label(NamedTuple):
    namespace: str
    xyz: Floats
    text: str
    colour: Colour


def _raised(size: float) -> tuple[float, ...]:
    """A pose that puts what is wider on top."""
    return (0.0, 0.0, size / 2, 0.0, 0.0, 0.0, 1.0)


class Pen:
    """Draws with sizes in pixels."""

    def __init__(self, pixel: float) -> None:
        self.pixel = pixel

    def lines(
        self, name: str, ends: Floats, width: float, colour: Colour, colours: Floats | None = None
    ) -> Shape:
        """`ends` is (n, 2, 3), and `colours` has one for each line."""
        rows, ends = self._thinned(ends, MAX_LINES)
        size = width * self.pixel
        each = _NO_POINTS if colours is None else colours[rows].repeat(2, axis=0)
        points = ends.reshape(-1, 3)
        return Shape(name, Marker.LINE_LIST, (size, 0.0, 0.0), colour, points, each, _raised(size))

    def dots(self, name: str, points: Floats, width: float, colour: Colour) -> Shape:
        points = self._thinned(points[:, None], MAX_DOTS)[1][:, 0]
        size = width * self.pixel
        return Shape(name, Marker.SPHERE_LIST, (size,) * 3, colour, points, pose=_raised(size))

    def text(self, name: str, xyz: Floats | Sequence[float], text: str, colour: Colour) -> Shape:
        height = TEXT_PIXELS * self.pixel
        pose = (xyz[0], xyz[1], xyz[2] + height, 0.0, 0.0, 0.0, 1.0)
        scale = (height / 2, 0.0, height)  # The first is the width of a space.
        return Shape(name, Marker.TEXT_VIEW_FACING, scale, colour, pose=pose, text=text)

    def labels(self, labels: Iterable[Label]) -> Iterator[Shape]:
        """Each above its point, unless it would cover an earlier one."""
        height = TEXT_PIXELS * self.pixel
        taken = np.empty((0, 3))  # x, y, half the width
        for name, (x, y, z), text, colour in labels:
            half = 0.3 * height * (len(text) + 1)
            beside = abs(taken[:, 0] - x) > taken[:, 2] + half
            if len(taken) < _MAX_LABELS and (beside | (abs(taken[:, 1] - y) > 1.2 * height)).all():
                taken = np.vstack([taken, (x, y, half)])
                yield self.text(name, (x, y + 0.7 * height, z), text, colour)

    def _thinned(self, items: Floats, limit: int) -> tuple[Ints, Floats]:
        """Of (n, k, 3) points of items, the rows and points of at most `limit`.

        Points in one cell of a grid become one, so a path stays unbroken, and items that then
        coincide become one too. The cells grow from a pixel until few enough are left.
        """
        rows, cell = np.arange(len(items)), self.pixel
        while len(rows) > limit:
            points = items.reshape(-1, 3)
            cells = np.floor((points - points[0]) / cell).astype(np.int64)
            keys = (cells[:, 0] << 42) + (cells[:, 1] << 21) + cells[:, 2]
            _, first, group = np.unique(keys, return_index=True, return_inverse=True)
            group = group.reshape(len(rows), -1)
            kept = np.unique(group.min(axis=1) * len(first) + group.max(axis=1), return_index=True)[
                1
            ]
            if items.shape[1] > 1:
                kept = kept[group[kept, 0] != group[kept, 1]]
            rows, items = rows[kept], points[first[group[kept]]]
            cell *= max(1.5, (len(rows) / limit) ** 0.5)
        return rows, items


def write_markers(shapes: Sequence[Shape], map_frame: str) -> bytes:
    """A visualization_msgs/MarkerArray that replaces all that was drawn before."""
    lists = (Marker.LINE_LIST, Marker.SPHERE_LIST)
    clear = Shape("", Marker.ARROW, (0.0,) * 3, (0.0, 0.0, 0.0, 0.0), action=Marker.DELETEALL)
    drawn = [clear, *(shape for shape in shapes if shape.kind not in lists or len(shape.points))]
    out = wire.Writer().integers(len(drawn))
    for number, shape in enumerate(drawn):
        # Stamp 0 asks RViz for the latest transform, so a latched picture never grows too old.
        out.header(0, map_frame).string(shape.namespace).integers(number, shape.kind, shape.action)
        out.doubles(shape.pose).doubles(shape.scale).floats(shape.colour)
        out.integers(0, 0).flag(False)  # lifetime, frame_locked
        out.integers(len(shape.points)).doubles(shape.points)
        out.integers(len(shape.colours)).floats(shape.colours)
        out.string("").header(0, "").string("").integers(0, 0)  # no texture
        out.string(shape.text)
        out.string("").string("").integers(0).flag(False)  # no mesh
    return out.done()
