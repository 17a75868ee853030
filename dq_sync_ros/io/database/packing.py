"""A scan's points as few bytes: rounded to a grid, each as its step from the last, and deflated."""

from __future__ import annotations

import math
import zlib

import numpy as np

# The grid is so much finer than a typical point is far from the scan's middle, whatever its size.
_FINENESS = 2**10
_WIDEST = 2**29  # cells from the origin, so that a step between two points fits 32 bits
_FINEST = 2.0**-20  # metres
_POINT_BYTES = 12
_MOST_BYTES = 2**30


def pack(points: np.ndarray) -> tuple[bytes, float]:
    """The bytes and the grid's resolution for (n, 3) finite points."""
    resolution = _resolution(points) if len(points) else _FINEST
    cells = np.rint(points.T / resolution).astype(np.int32)
    steps = np.diff(cells, prepend=np.int32(0))
    folded = np.ascontiguousarray((steps << 1) ^ (steps >> 31), "<i4")  # 0 -1 1 -2 to 0 1 2 3
    planes = folded.view(np.uint8).reshape(-1, 4).T
    deflater = zlib.compressobj(strategy=zlib.Z_RLE)  # as small here as a search, and quicker
    return deflater.compress(planes.tobytes()) + deflater.flush(), resolution


def unpack(data: bytes, resolution: float | None) -> np.ndarray:
    """The (n, 3) float32 points. With no resolution, `data` is just those. Raises ValueError."""
    if resolution is not None:
        data = _inflate(data)
    if len(data) % _POINT_BYTES:
        raise ValueError("a scan is not made of whole points")
    if resolution is None:
        points = np.frombuffer(data, "<f4").reshape(-1, 3)
    else:
        folded = np.frombuffer(data, np.uint8).reshape(4, -1).T.copy().view("<i4").reshape(3, -1)
        cells = np.cumsum((folded >> 1 & 0x7FFFFFFF) ^ -(folded & 1), axis=1)
        with np.errstate(all="ignore"):
            points = (cells.T * resolution).astype(np.float32, order="C")
    if not np.isfinite(points).all():
        raise ValueError("a scan is not made of finite points")
    return points


def _resolution(points: np.ndarray) -> float:
    """A power of two, so that the grid's points are exact as floats."""
    sample = points[:: 1 + len(points) // 1000]
    spread = np.median(np.linalg.norm(sample - np.median(sample, axis=0), axis=1))
    wanted = max(spread / _FINENESS, 2 * float(np.abs(points).max()) / _WIDEST, _FINEST)
    return 2.0 ** math.floor(math.log2(wanted))


def _inflate(data: bytes) -> bytes:
    inflater = zlib.decompressobj()
    try:
        inflated = inflater.decompress(data, _MOST_BYTES)
    except zlib.error as error:
        raise ValueError(f"a scan cannot be unpacked: {error}") from None
    if not inflater.eof:
        raise ValueError("a scan is cut off")
    return inflated
