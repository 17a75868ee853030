"""The busiest standard messages, read from and written to their serialised (CDR) bytes.

rclpy builds several Python objects for every pose, which costs about a hundred times more.
"""

from __future__ import annotations

import struct
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.errors import InputError
from dq_sync_ros.fleet.clock import SECOND
from dq_sync_ros.fleet.transforms import Transform
from dq_sync_ros.records import Pose

# Every message starts with four bytes that name its byte order. Alignment counts from their end.
_LITTLE_ENDIAN = b"\x00\x01\x00\x00"
_START = len(_LITTLE_ENDIAN)
_TWIST_BYTES = 6 * 8


class CloudField(NamedTuple):
    name: str
    offset: int
    datatype: int


class Cloud(NamedTuple):
    """A PointCloud2, whose points are still packed."""

    stamp: int
    frame: str
    height: int
    width: int
    fields: Sequence[CloudField]
    is_bigendian: bool
    point_step: int
    row_step: int
    data: bytes | memoryview


class Fix(NamedTuple):
    """A NavSatFix."""

    stamp: int
    frame: str
    status: int
    place: Sequence[float]
    """Latitude, longitude and altitude."""
    covariance: Floats
    """On east, north and up."""


class _Reader:
    def __init__(self, little_endian: bool) -> None:
        order = "<" if little_endian else ">"
        self.count = struct.Struct(order + "I").unpack_from
        self.pair = struct.Struct(order + "II").unpack_from
        self.stamp = struct.Struct(order + "iI").unpack_from
        self.pose = struct.Struct(order + "7d").unpack_from
        self.double = np.dtype(order + "f8")

    def string(self, data: bytes, at: int) -> tuple[str, int]:
        at += -at % 4
        end = at + 4 + self.count(data, at)[0]
        # A name that is not UTF-8 is refused later, alone, by its replacement character.
        return data[at + 4 : end - 1].decode(errors="replace"), end

    def doubles(self, data: bytes, at: int, *shape: int) -> Floats:
        try:
            return np.ndarray(shape, self.double, data, at)
        except TypeError as error:  # As for any other field that the data end before.
            raise struct.error(error) from None

    def header(self, data: bytes, at: int) -> tuple[int, str, int]:
        seconds, nanoseconds = self.stamp(data, at)
        frame, at = self.string(data, at + 8)
        return seconds * SECOND + nanoseconds, frame, at

    def transform(self, data: bytes, at: int) -> tuple[Transform, int]:
        stamp, parent, at = self.header(data, at)
        child, at = self.string(data, at)
        at += (_START - at) % 8
        return Transform(stamp, parent, child, self.pose(data, at)), at + 7 * 8


_READERS = (_Reader(little_endian=False), _Reader(little_endian=True))


def _reader(data: bytes) -> _Reader:
    if len(data) < _START or data[1] >= len(_READERS):
        raise InputError("a message is not in plain CDR encoding", "malformed message")
    return _READERS[data[1]]


def read_transform(data: bytes) -> Transform:
    """A geometry_msgs/TransformStamped."""
    return _reader(data).transform(data, _START)[0]


def read_transforms(data: bytes) -> Iterator[Transform]:
    """A tf2_msgs/TFMessage."""
    reader, at = _reader(data), _START + 4
    for _ in range(reader.count(data, _START)[0]):
        transform, at = reader.transform(data, at)
        yield transform


def read_odometry(data: bytes) -> tuple[Transform, Floats]:
    """A nav_msgs/Odometry's pose with its 6x6 covariance, and its twist's covariance."""
    reader = _reader(data)
    transform, at = reader.transform(data, _START)
    of_pose, of_twist = (
        reader.doubles(data, start, 6, 6) for start in (at, at + 36 * 8 + _TWIST_BYTES)
    )
    return Transform(*transform[:4], of_pose), of_twist


def read_pose(data: bytes) -> Transform:
    """A geometry_msgs/PoseWithCovarianceStamped, which has no child."""
    reader = _reader(data)
    stamp, frame, at = reader.header(data, _START)
    at += (_START - at) % 8
    covariance = reader.doubles(data, at + 7 * 8, 6, 6)
    return Transform(stamp, frame, "", reader.pose(data, at), covariance)


def read_fix(data: bytes) -> Fix:
    """A sensor_msgs/NavSatFix."""
    reader = _reader(data)
    stamp, frame, at = reader.header(data, _START)
    status = struct.unpack_from("b", data, at)[0]
    at += 1 + (at + 1) % 2 + 2  # The status, and the services on a 2-byte boundary.
    numbers = reader.doubles(data, at + (_START - at) % 8, 12).astype(np.float64)
    return Fix(stamp, frame, status, tuple(numbers[:3].tolist()), numbers[3:].reshape(3, 3))


def read_cloud(data: bytes) -> Cloud:
    """A sensor_msgs/PointCloud2. Its points are not copied."""
    reader = _reader(data)
    stamp, frame, at = reader.header(data, _START)
    at += -at % 4
    shape, count, at = reader.pair(data, at), reader.count(data, at + 8)[0], at + 12
    fields = []
    for _ in range(count):
        name, at = reader.string(data, at)
        at += -at % 4
        fields.append(
            CloudField(name, reader.count(data, at)[0], *struct.unpack_from("B", data, at + 4))
        )
        at += 12
    steps, size = reader.pair(data, at + 4), reader.count(data, at + 12)[0]
    points = memoryview(data)[at + 16 : at + 16 + size]
    return Cloud(
        stamp, frame, shape[0], shape[1], fields, bool(data[at]), steps[0], steps[1], points
    )


def _string(text: str) -> bytes:
    encoded = text.encode()
    return struct.pack("<I", len(encoded) + 1) + encoded + b"\0"


def _stamp(stamp: int) -> bytes:
    return struct.pack("<iI", *divmod(stamp, SECOND))


class Writer:
    """One message, field by field."""

    def __init__(self) -> None:
        self._parts: list[bytes] = [_LITTLE_ENDIAN]
        self._size = 0

    def _add(self, data: bytes, alignment: int) -> Writer:
        padding = -self._size % alignment
        self._parts += (bytes(padding), data)
        self._size += padding + len(data)
        return self

    def integers(self, *values: int) -> Writer:
        return self.numbers("i", *values)

    def numbers(self, code: str, *values: int) -> Writer:
        """Of the type that `code` stands for in the module `struct`."""
        return self._add(struct.pack(f"<{len(values)}{code}", *values), struct.calcsize(code))

    def flag(self, value: bool) -> Writer:
        return self._add(bytes([value]), 1)

    def string(self, text: str) -> Writer:
        return self._add(_string(text), 4)

    def header(self, stamp: int, frame: str) -> Writer:
        return self._add(_stamp(stamp), 4).string(frame)

    def doubles(self, values: ArrayLike) -> Writer:
        data = np.asarray(values, "<f8").tobytes()
        return self._add(data, 8) if data else self

    def floats(self, values: ArrayLike) -> Writer:
        return self._add(np.asarray(values, "<f4").tobytes(), 4)

    def stamped_poses(self, stamp: int, frame: str, poses: Floats) -> Writer:
        """A sequence of PoseStamped that share a header."""
        self.integers(len(poses))
        if len(poses):
            self.header(stamp, frame).doubles(poses[0])
            # From here on every element starts on an 8-byte boundary, so all are laid out alike.
            head = _stamp(stamp) + _string(frame)
            head += bytes(-len(head) % 8)
            rows = np.empty(len(poses) - 1, [("head", f"V{len(head)}"), ("pose", "<f8", 7)])
            rows["head"], rows["pose"] = np.void(head), poses[1:]
            self._add(rows.tobytes(), 8)
        return self

    def done(self) -> bytes:
        return b"".join(self._parts)


def write_transform(transform: Transform) -> bytes:
    """A geometry_msgs/TransformStamped."""
    return _transform_writer(transform).done()


def write_odometry(transform: Transform) -> bytes:
    """A nav_msgs/Odometry with no twist."""
    covariance = np.zeros(36) if transform.covariance is None else transform.covariance
    return _transform_writer(transform).doubles(covariance).doubles(np.zeros(6 + 36)).done()


def write_fix(fix: Fix) -> bytes:
    """A sensor_msgs/NavSatFix of no particular service, whose covariance is known."""
    writer = Writer().header(fix.stamp, fix.frame).numbers("b", fix.status).numbers("H", 0)
    return writer.doubles(fix.place).doubles(fix.covariance).numbers("B", 3).done()


def _transform_writer(transform: Transform) -> Writer:
    stamp, parent, child, pose, _ = transform
    return Writer().header(stamp, parent).string(child).doubles(pose)


def write_path(stamp: int, frame: str, poses: Floats) -> bytes:
    """A nav_msgs/Path of (n, 7) poses."""
    return Writer().header(stamp, frame).stamped_poses(stamp, frame, poses).done()


@lru_cache(maxsize=1 << 16)
def _frame_names(parent: str, child: str, first: bool) -> bytes:
    names = _string(parent)
    names += bytes(-len(names) % 4) + _string(child)
    # The first transform follows the 4-byte count; the others start on an 8-byte boundary.
    return names + bytes((4 * first - len(names)) % 8)


class PackedTransforms:
    """A tf2_msgs/TFMessage that lacks only its stamp, to be sent again and again."""

    def __init__(self, links: Iterable[tuple[str, str]], poses: Floats | Sequence[Pose]) -> None:
        data, size = np.asarray(poses, "<f8").tobytes(), 7 * 8
        self._parts = [_LITTLE_ENDIAN + struct.pack("<I", len(poses))]
        self._parts += [
            _frame_names(parent, child, row == 0) + data[row * size : (row + 1) * size]
            for row, (parent, child) in enumerate(links)
        ]

    def __len__(self) -> int:
        return len(self._parts) - 1

    def stamped(self, stamp: int) -> bytes:
        return _stamp(stamp).join(self._parts)
