"""The `dq_sync` command."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import metadata

from dq_sync_ros.errors import DqSyncError
from dq_sync_ros.tools.commands import evaluate, register, solve
from dq_sync_ros.tools.console import Console

_COMMANDS = (solve, evaluate, register)
_INTERRUPTED, _PIPE_CLOSED = 130, 141  # as shells report SIGINT and SIGPIPE


def _version() -> str:
    try:
        return metadata.version("dq_sync_ros")
    except metadata.PackageNotFoundError:
        return "(not installed)"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dq_sync",
        description="Pose-graph optimisation by dual quaternion synchronization. Needs no ROS.",
        epilog="`dq_sync COMMAND --help` describes a command, with examples.",
    )
    parser.add_argument("--version", action="version", version=f"dq_sync {_version()}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        command.add_parser(commands).set_defaults(run=command.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    arguments = _parser().parse_args(argv)
    try:
        with Console() as console:
            arguments.run(arguments, console)
    except (DqSyncError, MemoryError) as error:
        print(f"dq_sync: error: {str(error) or 'out of memory'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("dq_sync: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:  # as with `| head`; Python's last flush must not fail too
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    return 0
