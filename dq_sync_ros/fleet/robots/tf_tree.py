"""The frames that other nodes publish on one TF topic."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from fnmatch import fnmatchcase

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.errors import InputError
from dq_sync_ros.fleet.clock import SECOND, Clock
from dq_sync_ros.fleet.problems import Problems
from dq_sync_ros.fleet.robots.tf_buffer import TfBuffer
from dq_sync_ros.fleet.transforms import Transform, check_name, check_pose, unjoined_prefix
from dq_sync_ros.records import Pose

_MAX_FRAMES = 10_000
_MAX_DEPTH = 100
_OWN_STAMPS_KEPT = 1000


class ForeignTree:
    """Listens as tf2_ros's TransformListener does, but skips our own broadcasts unread.

    Unpacking their hundreds of frames would cost more than all else that the node does. The TF
    thread may use `parents`, `lineage`, `own_stamps`, `is_free` and `withhold`.
    """

    def __init__(
        self, map_frame: str, markers: Sequence[str], problems: Problems, clock: Clock
    ) -> None:
        self.parents: dict[str, str] = {}
        self.bases: dict[str, str] = {}
        """Each robot's base frame, or "" until it is known. Only what they carry is looked up."""
        self.odom_frames: dict[str, str] = {}
        self.on_marker: Callable[[Transform], None] = lambda _: None
        """Given each transform to a frame that one of the patterns `markers` matches."""
        self.own_stamps: deque[int] = deque(maxlen=_OWN_STAMPS_KEPT)
        """Of our own recent broadcasts."""
        self.rivals: dict[str, float] = {}
        """When another node last published the map as the parent of each frame."""
        self._static: dict[str, Transform] = {}
        self._markers = markers
        self._frames: set[str] = set()
        self._stamps: dict[str, int] = {}
        self._buffer = TfBuffer()
        self._map_frame, self._unjoined = map_frame, unjoined_prefix(map_frame)
        self._problems, self._clock = problems, clock
        self._withheld: set[str] = set()

    def __contains__(self, frame: str) -> bool:
        return frame in self._frames

    def is_marker(self, frame: str) -> bool:
        return bool(self._markers) and any(fnmatchcase(frame, each) for each in self._markers)

    def lineage(self, frame: str, static: bool = False) -> list[str]:
        """A frame and its ancestors; with `static`, as far as it is rigidly fixed to them."""
        line, links = [frame], self._static if static else self.parents
        while frame in links and len(line) < _MAX_DEPTH:
            frame = self.parents[frame]
            line.append(frame)
        return line

    def body(self, frame: str) -> str:
        """The topmost frame that a frame is rigidly fixed to."""
        return self.lineage(frame, static=True)[-1]

    def lookup(self, base: str, frame: str, stamp: int) -> Pose | None:
        """The pose of a frame in `base`, where both hang from the body that `base` is fixed to."""
        body = self.body(base)
        of_base, of_frame = (self._buffer.lookup(body, name, stamp) for name in (base, frame))
        if of_base is None or of_frame is None:
            return None
        return tuple(se3.between(of_base, of_frame).tolist())

    def lookup_below(self, ancestor: str, frame: str, stamp: int) -> Pose | None:
        return self._buffer.lookup(ancestor, frame, stamp)

    def is_free(self, frame: str) -> bool:
        """Whether we may broadcast a frame, which can have only one parent."""
        parent = self.parents.get(frame)
        if parent is not None:
            self.withhold(frame, f"{frame} has the parent {parent} on TF already")
        return parent is None and not self.is_marker(frame)

    def withhold(self, frame: str, cause: str) -> None:
        """Say, once, why we do not broadcast a frame."""
        if frame not in self._withheld:
            self._withheld.add(frame)
            self._problems.ignore("second parent", f"Not broadcast: {cause}.")

    def hear(self, message: Iterable[Transform], static: bool) -> None:
        for row, transform in enumerate(message):
            parent, child = transform.parent.lstrip("/"), transform.child.lstrip("/")
            if not static and (parent == self._map_frame or parent.startswith(self._unjoined)):
                if row == 0 and transform.stamp in self.own_stamps.copy():
                    return
                if child in self.rivals or len(self.rivals) < _MAX_FRAMES:
                    self.rivals[child] = self._clock.steady()
                continue
            try:
                check_name(parent)
                check_name(child)
                pose = check_pose(transform.pose)[0]
            except InputError:
                continue  # Not addressed to us, so not ours to complain of.
            if parent == child:
                continue
            # A marker that is fixed to anything but the map is mounted there, and is not seen.
            if self.is_marker(child) and (parent == self._map_frame or not static):
                self.on_marker(Transform(0 if static else transform.stamp, parent, child, pose))
            elif child in self.parents or len(self.parents) < _MAX_FRAMES:
                self._add(Transform(transform.stamp, parent, child, pose), static)

    def _add(self, transform: Transform, static: bool) -> None:
        self.parents[transform.child] = transform.parent
        if len(self._frames) < 2 * _MAX_FRAMES:
            self._frames.update((transform.parent, transform.child))
        if static:
            self._static[transform.child] = transform
        else:
            self._static.pop(transform.child, None)
            if not self._is_carried(transform.parent):
                return
            if transform.stamp < self._stamps.get(transform.child, 0) - SECOND:
                self._start_over()
            self._stamps[transform.child] = transform.stamp
        self._buffer.add(transform, static)

    def _is_carried(self, frame: str) -> bool:
        line = self.lineage(frame)
        return any(
            not base or (self.body(base) if base in self else self.odom_frames[robot]) in line
            for robot, base in self.bases.items()
        )

    def _start_over(self) -> None:
        """Time has jumped back, and a buffer would refuse all that follows as old."""
        self._stamps.clear()
        self._buffer = TfBuffer()
        for transform in self._static.values():
            self._buffer.add(transform, static=True)
