"""The frames that other nodes publish on one TF topic."""

from __future__ import annotations

import time
from collections import deque

from tf2_msgs.msg import TFMessage

from dq_sync_ros.core.algebra import se3
from dq_sync_ros.errors import InputError
from dq_sync_ros.records import Pose
from dq_sync_ros.ros import compat, wire
from dq_sync_ros.ros.conventions import check_name, check_pose, unjoined_prefix
from dq_sync_ros.ros.transport import Subscriber, latched

_MAX_FRAMES = 10_000
_MAX_DEPTH = 100
_OWN_STAMPS_KEPT = 1000


class ForeignTree:
    """Listens as tf2_ros's TransformListener does, but skips our own broadcasts unread.

    Unpacking their hundreds of frames would cost more than all else that the node does. The TF
    thread may use `parents`, `lineage` and `own_stamps`.
    """

    def __init__(self, subscriber: Subscriber, topic: str, map_frame: str) -> None:
        self.parents: dict[str, str] = {}
        self.bases: dict[str, str] = {}
        """Each robot's base frame, or "" until it is known. Only what they carry is looked up."""
        self.own_stamps: deque[int] = deque(maxlen=_OWN_STAMPS_KEPT)
        """Of our own recent broadcasts."""
        self.rivals: dict[str, float] = {}
        """When another node last published the map as the parent of each frame."""
        self._static: dict[str, wire.Transform] = {}
        self._stamps: dict[str, int] = {}
        self._buffer = compat.transform_buffer()
        self._map_frame, self._unjoined = map_frame, unjoined_prefix(map_frame)
        subscriber.subscribe(
            TFMessage, topic, lambda data: self._hear(data, False), compat.TF_DEPTH
        )
        subscriber.subscribe(
            TFMessage, f"{topic}_static", lambda data: self._hear(data, True), latched(100)
        )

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

    def _hear(self, data: bytes, static: bool) -> None:
        for row, transform in enumerate(wire.read_transforms(data)):
            parent, child = transform.parent.lstrip("/"), transform.child.lstrip("/")
            if not static and (parent == self._map_frame or parent.startswith(self._unjoined)):
                if row == 0 and transform.stamp in self.own_stamps.copy():
                    return
                if child in self.rivals or len(self.rivals) < _MAX_FRAMES:
                    self.rivals[child] = time.monotonic()
                continue
            try:
                check_name(parent)
                check_name(child)
                pose = check_pose(transform.pose)[0]
            except InputError:
                continue  # Not addressed to us, so not ours to complain of.
            if parent != child and (child in self.parents or len(self.parents) < _MAX_FRAMES):
                self._add(wire.Transform(transform.stamp, parent, child, pose), static)

    def _add(self, transform: wire.Transform, static: bool) -> None:
        self.parents[transform.child] = transform.parent
        if static:
            self._static[transform.child] = transform
        else:
            self._static.pop(transform.child, None)
            if not self._is_carried(transform.parent):
                return
            if transform.stamp < self._stamps.get(transform.child, 0) - wire.SECOND:
                self._start_over()
            self._stamps[transform.child] = transform.stamp
        self._buffer.add(transform, static)

    def _is_carried(self, frame: str) -> bool:
        line = self.lineage(frame)
        return any(not base or self.body(base) in line for base in self.bases.values())

    def _start_over(self) -> None:
        """Time has jumped back, and a buffer would refuse all that follows as old."""
        self._stamps.clear()
        self._buffer = compat.transform_buffer()
        for transform in self._static.values():
            self._buffer.add(transform, static=True)
