"""Running a node as a process: clean errors, and a clean end on Ctrl-C."""

from __future__ import annotations

import signal
import sys
import traceback
from collections.abc import Callable

import rclpy
from rclpy.exceptions import NameValidationException
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from dq_sync_ros.errors import DqSyncError
from dq_sync_ros.ros.middleware.launching import CRASHED, REFUSED, WRONG_USAGE


class Process:
    """A node, its executor, and whether a signal has asked it to end."""

    def __init__(self, name: str) -> None:
        self.node = Node(name)
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self.node)
        self._stopping = False
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._on_signal)

    def _on_signal(self, *_: object) -> None:
        self._stopping = True

    def stopping(self) -> bool:
        return self._stopping

    def spin_once(self, seconds: float = 0.1) -> None:
        self._executor.spin_once(timeout_sec=max(seconds, 0.0))

    def spin_until(self, condition: Callable[[], object]) -> bool:
        """False if the process was asked to end first."""
        while not self.stopping():
            if condition():
                return True
            self.spin_once()
        return False

    def close(self) -> None:
        # `ros2 launch` passes on the terminal's Ctrl-C, so a second one arrives during the exit.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        self._executor.shutdown()
        self.node.destroy_node()


def run(name: str, body: Callable[[Process], None], arguments: list[str] | None = None) -> int:
    """Run `body` with a node of that name, and return the exit status."""
    try:
        # rclpy's own handlers would shut the context down under our other threads.
        rclpy.init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        print(f"{name}: {error}", file=sys.stderr)
        return WRONG_USAGE
    process = Process(name)
    try:
        body(process)
    except (DqSyncError, NameValidationException) as error:
        process.node.get_logger().fatal(str(error))
        return REFUSED
    except Exception:
        traceback.print_exc()
        return CRASHED
    finally:
        process.close()
        rclpy.shutdown()
    return 0
