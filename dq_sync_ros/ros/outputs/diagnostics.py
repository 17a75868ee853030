"""The fleet's health on /diagnostics."""

from __future__ import annotations

from collections.abc import Sequence

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from dq_sync_ros.fleet.outputs.health import Health, Status
from dq_sync_ros.ros.middleware.publishers import advertise


class Diagnostics:
    def __init__(self, node: Node, health: Health) -> None:
        self.publisher = advertise(node, DiagnosticArray, "/diagnostics", 10)
        self._node, self._health = node, health

    def publish(self, rejections: Sequence[tuple[str, float]]) -> None:
        message = DiagnosticArray(status=list(map(self._message, self._health.report(rejections))))
        message.header.stamp = self._node.get_clock().now().to_msg()
        self.publisher.publish(message)

    def _message(self, status: Status) -> DiagnosticStatus:
        return DiagnosticStatus(
            level=getattr(DiagnosticStatus, status.level.name),
            name=f"{self._node.get_name()}: {status.name}",
            message=status.text,
            hardware_id=self._node.get_fully_qualified_name(),
            values=[KeyValue(key=key, value=str(value)) for key, value in status.values.items()],
        )
