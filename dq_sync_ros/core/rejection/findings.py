"""What rejection has noticed that an operator should know."""

from __future__ import annotations

from typing import NamedTuple


class Finding(NamedTuple):
    kind: str  # rejected, noise, moved, break, renumbered or lost
    subject: str  # the source, frame or robot that it is about
    text: str  # one line, with what to set
