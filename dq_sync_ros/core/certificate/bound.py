"""A lower bound on the cost, by Lagrangian duality.

Take any symmetric d-by-d block L_i for each frame's axes. Since the axes are orthonormal,
trace(X' M X) = trace(X' (M - L) X) + sum trace(L_i) for all poses. So if M - L has a Cholesky
factor, the sum of the traces is a lower bound. L is a point's multipliers, less a shift.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from dq_sync_ros.core.arrays import Floats
from dq_sync_ros.core.certificate.relaxation import Point, Relaxation

_SLACK = 0.1  # the share of the tolerance that the least shift gives away
_BRACKET = 1.05  # the ratio to which the shift is narrowed
_INVERSE_ITERATIONS = 20


class Bound(NamedTuple):
    value: float
    escape: Floats | None  # (n, d): how to tilt the axes into a further dimension, to go down


def lower_bound(relaxation: Relaxation, point: Point) -> Bound:
    """The bound that a point's multipliers give. It meets the cost at the relaxation's minimum."""
    if point.cost <= point.rounding:
        return Bound(0.0, None)
    d, multipliers, used = relaxation.d, point.multipliers, relaxation.used
    definite, axes = partial(relaxation.definite, multipliers), int(used.sum())

    def proved(shift: float) -> float:
        traces = min(float(np.einsum("nkk,nk->", multipliers, used)), point.cost)
        return max(float(traces - shift * axes - point.rounding), 0.0)

    low = max(_SLACK * point.tolerance, point.rounding) / axes
    if definite(low):
        return Bound(proved(low), None)
    high = low + 2 * float(np.linalg.norm(multipliers, axis=(1, 2)).max())  # M is semidefinite
    while high > _BRACKET * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if definite(middle) else (middle, high)
    if not definite(high):
        return Bound(0.0, None)

    # So near to singular, the factor's inverse brings out the most negative curvature.
    vector = np.random.default_rng(0).normal(size=(1, relaxation.frames, d + 1))
    for _ in range(_INVERSE_ITERATIONS):
        vector[0, :, :d] *= used
        vector[0, :, d] = 0
        vector = relaxation.matrix.system.solve(vector / np.abs(vector).max())
    return Bound(proved(high), vector[0, :, :d] / np.abs(vector[0, :, :d]).max())
