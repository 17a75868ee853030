"""Refusal of bad measurements, and the mending of untidy ones."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any, Final, Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from dq_sync_ros.core.arrays import Flags, Floats, Ints
from dq_sync_ros.core.graph.frames import MAX_NAME_LENGTH
from dq_sync_ros.core.kernels import _kernels
from dq_sync_ros.core.kernels._kernels import Flaw
from dq_sync_ros.core.settings import Settings
from dq_sync_ros.errors import InputError

Stamp = int | float | None
Trust = bool | Literal["odometry"] | None

ODOMETRY: Final = "odometry"
"""As `trusted`, it makes an edge what one between consecutive keyframes is, whatever its frames."""

MAX_DISTANCE = 1e9
MAX_NOISE_ENTRY = 1e30
_LATEST = 10**30  # stamp
_LEAST_SHARE = 1e-9  # of the largest eigenvalue, that a mended matrix has in every direction
_OUT_OF_PLANE = [2, 3, 4]
# ROS programs give an axis that they do not measure a variance of 9999 or more.
_UNMEASURED = 9998.5


def plain_edge() -> _kernels.PlainEdge:
    """A reader of single edges that pass all these checks as they are."""
    return _kernels.PlainEdge(MAX_NAME_LENGTH, MAX_DISTANCE, MAX_NOISE_ENTRY, _UNMEASURED, _LATEST)


def _numbers(values: ArrayLike, name: str, count: int, shape: tuple[int, ...]) -> Floats:
    """`values` in the shape (count, *shape). A matrix may be flat, or one for all the rows."""
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "fiuO":
            raise TypeError(f"it holds {array.dtype.name}")
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}", "bad shape") from None
    flat = (math.prod(shape),)
    if array.shape in (shape, flat) and (count == 1 or len(shape) == 2):
        return array.reshape(1, *shape)
    if array.shape in ((count, *shape), (count, *flat)) or array.size == count == 0:
        return array.reshape(count, *shape)
    wanted = shape if count == 1 else (count, *shape)
    raise InputError(f"{name} must have the shape {wanted}, not {array.shape}", "bad shape")


def _refuse(flaws: Ints, flaw: int, message: str, reason: str) -> None:
    rows = np.flatnonzero(flaws & flaw)
    if len(rows):
        raise InputError(message, reason, int(rows[0]))


def _count(mended: Counter[str], what: str, flagged: Ints) -> None:
    if count := int(np.count_nonzero(flagged)):
        mended[what] += count


def poses(xyz: ArrayLike, xyzw: ArrayLike, count: int, mended: Counter[str]) -> Floats:
    """(count, 7) poses whose quaternions are unit, and signed in one way."""
    result = np.empty((count, 7))
    result[:, :3] = _numbers(xyz, "xyz", count, (3,))
    result[:, 3:] = _numbers(xyzw, "xyzw", count, (4,))
    seen, flaws = _kernels.inspect_poses(result, MAX_DISTANCE)
    if seen:
        _refuse(flaws, Flaw.NOT_FINITE, "the pose holds NaN or infinity", "not finite")
        too_far = f"the translation is beyond {MAX_DISTANCE:g} m"
        _refuse(flaws, Flaw.TOO_FAR, too_far, "absurd magnitude")
        not_unit = "the quaternion is zero, or far from unit length"
        _refuse(flaws, Flaw.NOT_A_ROTATION, not_unit, "bad quaternion")
        _count(mended, "nearly unit quaternion", flaws & Flaw.NEARLY_UNIT)
    return result


def direction(values: ArrayLike, name: str) -> Floats:
    """A unit vector, from one of any length."""
    vector = _numbers(values, name, 1, (3,))[0]
    length = math.hypot(*vector)
    if not 0 < length < math.inf:
        raise InputError(f"{name} is zero, or holds NaN or infinity", "not finite")
    return vector / length


def sigma(value: object) -> float:
    if not (isinstance(value, float | Real) and 1e-9 <= cast(float, value) <= 1e9):
        raise InputError(f"sigma must be a number from 1e-9 to 1e9, not {value!r}", "bad noise")
    return float(value)


def distinct(source: Ints, target: Ints) -> None:
    same = source == target
    if np.count_nonzero(same):
        raise InputError("an edge cannot join a frame to itself", "self-edge", int(same.argmax()))


def stamps(values: Iterable[Any] | None, count: int) -> list[Stamp]:
    if values is None:
        return [None] * count
    try:
        listed = values.tolist() if isinstance(values, np.ndarray) else list(values)
        found = len(listed)
    except TypeError:
        raise InputError(f"stamps must be a sequence, not {values!r}", "bad shape") from None
    if found != count:
        raise InputError(f"there are {found} stamps for {count} edges", "bad shape")
    if set(map(type, listed)) == {int} and -_LATEST < min(listed) <= max(listed) < _LATEST:
        return listed
    return [None if value is None else _stamp(value, row) for row, value in enumerate(listed)]


def _stamp(value: Any, row: int) -> Stamp:
    if type(value) in (int, float) and abs(value) < _LATEST:
        return value
    if not (isinstance(value, float | Real) and abs(cast(float, value)) < _LATEST):
        raise InputError(
            f"the stamp {value!r} is not a finite number of a sane size", "bad stamp", row
        )
    return int(value) if isinstance(value, Integral) else float(value)


def is_odometry(trusted: object) -> bool:
    return isinstance(trusted, str) and trusted == ODOMETRY


def trust(values: ArrayLike | None, count: int) -> Ints | int:
    """1 for trusted, -1 for judged, and 0 where the frames' names decide."""
    if values is None:
        return 0
    flags = np.asarray(values)
    if flags.dtype != bool or flags.shape not in ((), (count,)):
        raise InputError(
            "trusted must be true or false, once or for each edge, "
            f"or {ODOMETRY!r} for poses between frames",
            "bad shape",
        )
    return np.where(flags, 1, -1)


def information(
    given: ArrayLike | None,
    covariance: ArrayLike | None,
    count: int,
    size: int,
    settings: Settings,
    mended: Counter[str],
) -> tuple[Floats, Flags | None]:
    """Positive definite information, (count, size, size) or (1, size, size) for all rows.

    If some of the matrices leave the rotation unmeasured, flags that say which come with it.
    """
    if given is not None and covariance is not None:
        raise InputError("give information or covariance, not both", "bad noise")
    name, stated = ("information", given) if covariance is None else ("covariance", covariance)
    if stated is None:
        return np.diag(1 / _default_variances(settings, size))[None], None
    matrices = np.array(_numbers(stated, name, count, (size, size)), order="C")
    seen, flaws = _kernels.inspect_matrices(matrices, MAX_NOISE_ENTRY)
    unturned = _without_rotation(matrices, name, settings.planar) if size == 6 else None
    if seen:
        _refuse(flaws, Flaw.NOT_FINITE, f"the {name} holds NaN or infinity", "not finite")
        too_large = f"the {name} has an entry beyond {MAX_NOISE_ENTRY:g}"
        _refuse(flaws, Flaw.TOO_LARGE, too_large, "absurd magnitude")
        _count(mended, f"unsymmetric {name}", flaws & Flaw.UNSYMMETRIC)
        unsound = (flaws & Flaw.NOT_DEFINITE) > 0
        matrices[unsound] = _mend(
            matrices[unsound], name, _default_variances(settings, size), mended
        )
    if name == "covariance":
        _kernels.invert_matrices(matrices, 1 / MAX_NOISE_ENTRY)
    return (_decouple(matrices) if settings.planar else matrices), unturned


def _without_rotation(matrices: Floats, name: str, planar: bool) -> Flags | None:
    """Which matrices measure a position and no rotation. None if there is none such."""
    yaw = matrices[:, 5, 5]
    if not np.count_nonzero(yaw * _UNMEASURED < 1 if name == "information" else yaw > _UNMEASURED):
        return None
    diagonal = np.diagonal(matrices, axis1=1, axis2=2)
    if name == "covariance":  # where a variance that was left blank stands for the default
        diagonal = 1 / np.where(diagonal > 0, diagonal, 1.0)
    shift, turn = diagonal[:, :3].max(axis=1), diagonal[:, 5 if planar else 3 :].max(axis=1)
    return (turn * _UNMEASURED < 1) & (100 * turn < shift)


def _default_variances(settings: Settings, size: int) -> Floats:
    return np.array([settings.translation_sigma**2] * 3 + [settings.rotation_sigma**2] * (size - 3))


def _mend(matrices: Floats, name: str, variances: Floats, mended: Counter[str]) -> Floats:
    """The nearest positive definite matrices that keep what was sound."""
    size = len(variances)
    axes = np.arange(size)
    diagonal = matrices[:, axes, axes]
    _count(mended, f"singular or indefinite {name}", np.count_nonzero(matrices, axis=(1, 2)))
    # An axis with no variance was left blank. One with no information was not measured.
    blank = diagonal <= 0
    if name == "covariance":
        filler = np.broadcast_to(variances, blank.shape)
    else:
        largest = diagonal.max(axis=1, keepdims=True)
        filler = np.where(largest > 0, _LEAST_SHARE * largest, 1 / variances)
    matrices = np.where(blank[:, :, None] | blank[:, None, :], 0.0, matrices)
    matrices[:, axes, axes] = np.where(blank, filler, diagonal)

    # In correlations, the tests below do not depend on the units of the axes.
    roots = np.sqrt(matrices[:, axes, axes])
    scales = roots[:, :, None] * roots[:, None, :]
    correlations = np.clip(matrices, -2 * scales, 2 * scales) / scales
    # Writers that get a matrix wrong mostly get its rotation-translation blocks wrong.
    indefinite = _unsound(correlations + _LEAST_SHARE * np.eye(size))
    correlations[indefinite, :3, 3:] = correlations[indefinite, 3:, :3] = 0
    rest = _unsound(correlations)
    values, vectors = np.linalg.eigh(correlations[rest])
    values = np.maximum(values, 1e-4 if name == "covariance" else _LEAST_SHARE)
    rebuilt = vectors * values[:, None, :] @ vectors.transpose(0, 2, 1)
    correlations[rest] = (rebuilt + rebuilt.transpose(0, 2, 1)) / 2
    return correlations * scales


def _unsound(matrices: Floats) -> Ints:
    return (_kernels.inspect_matrices(matrices, np.inf)[1] & Flaw.NOT_DEFINITE) > 0


def _decouple(matrices: Floats) -> Floats:
    """Information that does not tie the plane's axes to the others."""
    out = np.isin(np.arange(matrices.shape[-1]), _OUT_OF_PLANE)
    return np.where(out[:, None] == out, matrices, 0.0)
