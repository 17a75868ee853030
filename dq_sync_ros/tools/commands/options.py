"""What the subcommands' parsers share."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from typing import Any

from dq_sync_ros.io.notation import INFORMATION_SCALES


def new_parser(
    commands: Any, name: str, text: str | None, examples: str
) -> argparse.ArgumentParser:
    """A subcommand that `text` describes, and whose first line sums it up."""
    return commands.add_parser(
        name,
        help=(text or "").partition("\n")[0],
        description=text,
        epilog=f"examples:{examples}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # or a new flag could break a script that shortened an old one
    )


def add_information(parser: Any) -> None:
    parser.add_argument(
        "--information",
        choices=list(INFORMATION_SCALES),
        default="g2o",
        help="the rotation block of a 3D g2o file's information: over half angles, as g2o "
        "itself has it (default), or over radians, as GTSAM and SE-Sync have it",
    )


def ranged(kind: type, low: float, high: float = math.inf) -> Callable[[str], Any]:
    """An argument type for numbers from `low` to `high`."""

    def convert(text: str) -> Any:
        try:
            if low <= (value := kind(text)) <= high and math.isfinite(value):
                return value
        except (ValueError, OverflowError):
            pass
        noun = "a whole number" if kind is int else "a number"
        bounds = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise argparse.ArgumentTypeError(f"{text!r} is not {noun} {bounds}")

    return convert
