"""Frame names, and the integer ids by which files know frames."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from string import ascii_letters

_KEYFRAME = re.compile(r"(?:(.+)/)?([0-9]{1,19})", re.DOTALL)
_LETTERS = {ord(letter): letter for letter in ascii_letters}
_MAX_G2O_ID = 2**31 - 1


def name_of(key: int) -> str:
    """`a/7` for GTSAM's Symbol('a', 7), `xA/7` for LabeledSymbol('x', 'A', 7), else the digits."""
    letter = _LETTERS.get(key >> 56)
    if letter is None:
        return str(key)
    label = _LETTERS.get(key >> 48 & 0xFF, "")
    return f"{letter}{label}/{key % 2 ** (48 if label else 56)}"


def landmark_of(key: int) -> str:
    """A plain frame's name for a landmark's id: `l7` for 7, and for GTSAM's Symbol('l', 7)."""
    robot, _, number = name_of(key).rpartition("/")
    return f"{robot or 'l'}{number}"


def keyframe(name: str) -> tuple[str, int] | None:
    """The robot and the number, or None for a plain frame."""
    match = _KEYFRAME.fullmatch(name)
    return (match[1] or "", int(match[2])) if match else None


def is_step(source: str, target: str) -> bool:
    """Whether two frames are consecutive keyframes of one robot."""
    a, b = keyframe(source), keyframe(target)
    return a is not None and b is not None and a[0] == b[0] and abs(a[1] - b[1]) == 1


def in_order(names: Iterable[str]) -> list[str]:
    """Each robot's keyframes by number, and then the plain frames."""

    def rank(name: str) -> tuple[bool, int, str, int, str]:
        robot, number = keyframe(name) or (name, -1)
        return number < 0, len(robot), robot, number, name  # by length, so that r2 is before r10

    return sorted(names, key=rank)


def assign_ids(frames: Sequence[str], known: Mapping[str, int]) -> list[int]:
    """A distinct id for each frame: the known one, a bare keyframe's number, or a fresh one.

    Fresh ids are small, as g2o itself loads no others. They follow one another exactly where the
    keyframes do, so a tool that takes consecutive ids for odometry is not misled.
    """
    ids: dict[str, int] = {}
    taken: set[int] = set()
    for name in frames:
        key = known.get(name)
        if key is None and (parts := keyframe(name)) and name == str(parts[1]):
            key = parts[1]
        if key is not None and key not in taken:
            ids[name] = key
            taken.add(key)
    key, previous = max((key for key in taken if 0 <= key <= _MAX_G2O_ID), default=-2), ""
    for name in in_order(name for name in frames if name not in ids):
        key += 1 if is_step(previous, name) else 2
        while key in taken:
            key += 1
        ids[name], previous = key, name
    return [ids[name] for name in frames]
