"""The fleet's configuration, declared to ROS and kept up to date."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rcl_interfaces.msg import (
    FloatingPointRange,
    IntegerRange,
    ParameterDescriptor,
    SetParametersResult,
)
from rclpy.exceptions import ParameterException
from rclpy.node import Node
from rclpy.parameter import Parameter

from dq_sync_ros.errors import InputError
from dq_sync_ros.fleet import parameters
from dq_sync_ros.fleet.config import Config


def _descriptor(spec: parameters.Spec) -> ParameterDescriptor:
    descriptor = ParameterDescriptor(
        description=spec.text,
        read_only=spec.fixed,
        # So that `10` serves for 10.0, and a list may be empty. The fleet checks the type.
        dynamic_typing=isinstance(spec.default, float | tuple),
    )
    if spec.limits:
        low, high = spec.limits
        if isinstance(spec.default, float):
            descriptor.floating_point_range = [FloatingPointRange(from_value=low, to_value=high)]
        else:
            descriptor.integer_range = [IntegerRange(from_value=low, to_value=high, step=1)]
    return descriptor


def declare(node: Node, name: str, default: Any, text: str | ParameterDescriptor) -> Any:
    """Declare a parameter, read-only unless a descriptor says otherwise, and return its value."""
    if isinstance(text, str):
        number = isinstance(default, float)
        text = ParameterDescriptor(description=text, read_only=True, dynamic_typing=number)
    try:
        return node.declare_parameter(name, default, text).value
    except ParameterException as error:
        raise InputError(f"the parameter {name} is wrong: {error}") from None


def declare_config(node: Node) -> Config:
    def value_of(name: str, spec: parameters.Spec) -> Any:
        default = [] if isinstance(spec.default, tuple) else spec.default
        return declare(node, name, default, _descriptor(spec))

    config = parameters.load(value_of)
    # rclpy has no public way to list what was given and never declared.
    for warning in parameters.unknown(node._parameter_overrides, node.get_parameters_by_prefix("")):
        node.get_logger().warning(warning)
    return config


def follow_changes(node: Node, config: Config, changed: Callable[[dict[str, Any]], None]) -> None:
    """Keep `config` current, and pass on the Synchronizer settings among each change."""

    def on_set(new: list[Parameter]) -> SetParametersResult:
        try:
            changed(parameters.change(config, {p.name: p.value for p in new}))
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)

    node.add_on_set_parameters_callback(on_set)
