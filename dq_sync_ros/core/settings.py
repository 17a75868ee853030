"""What can be set on a Synchronizer."""

from __future__ import annotations

from dataclasses import dataclass, fields
from numbers import Integral, Real

import numpy as np

from dq_sync_ros.errors import InputError

_RANGES = {
    "merge_votes": (1, 1_000_000),
    "rejection_scale": (1e-6, 1e12),
    "refine_tolerance": (0.0, 1e6),
    "translation_sigma": (1e-9, 1e9),
    "rotation_sigma": (1e-9, 1e9),
    "max_frames": (1, 100_000_000),
    "max_edges": (1, 100_000_000),
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    robust: bool = True  # reject false closures and priors
    refinement: bool = True  # False gives DQGPM alone
    planar: bool = False  # project all input onto the plane z = 0
    trust_odometry: bool = True  # never reject an edge between consecutive keyframes
    merge_votes: int = 1  # agreeing edges needed before two robots merge
    rejection_scale: float = 1.0  # multiplies the chi2 at which an edge is rejected
    refine_tolerance: float = 0.1  # share by which chi2 may exceed the optimum unrefined
    translation_sigma: float = 0.1  # metres, for an edge that states no noise
    rotation_sigma: float = 0.05  # radians, likewise
    max_frames: int = 5_000_000
    max_edges: int = 20_000_000

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name in _RANGES:
                low, high = _RANGES[field.name]
                kind, noun = (Integral, "whole number") if field.type == "int" else (Real, "number")
                sound = isinstance(value, kind) and low <= value <= high  # type: ignore[operator]
                wanted = f"a {noun} from {low:g} to {high:g}"
            else:
                sound, wanted = isinstance(value, bool | np.bool_), "true or false"
            if not sound:
                raise InputError(f"{field.name} must be {wanted}, not {value!r}", "bad setting")


def changed(settings: Settings, changes: dict[str, object]) -> Settings:
    """A copy with `changes`, all of them checked."""
    current = vars(settings)
    for name in changes:
        if name not in current:
            known = ", ".join(current)
            raise InputError(f"there is no setting {name!r}; there are {known}", "bad setting")
    return Settings(**{**current, **changes})
