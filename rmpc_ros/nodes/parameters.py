"""Connects the parameter schema to a node."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ament_index_python.packages import get_package_share_directory
from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter

from rmpc_ros.signals.schema import ParameterError, Spec


class Parameters:
    """Declares `specs` on a node, and gives their parsed values.

    `on_change` receives the parsed values that a request would change, and refuses them all by
    raising ValueError. Without it the parameters are read-only.
    """

    def __init__(
        self,
        node: Node,
        specs: Sequence[Spec],
        on_change: Callable[[dict[str, Any]], None] | None = None,
    ) -> None:
        self._node = node
        self._specs = {spec.name: spec for spec in specs}
        self._on_change = on_change
        for spec in specs:
            descriptor = ParameterDescriptor(
                description=spec.description,
                additional_constraints=spec.constraints,
                dynamic_typing=True,
                read_only=on_change is None,
            )
            node.declare_parameter(spec.name, spec.default, descriptor)
        # Added after declaring, so that a bad value from the command line fails in `read`, where
        # it can be put right, and not in the node's constructor.
        node.add_on_set_parameters_callback(self._on_set)

    def read(self) -> dict[str, Any]:
        """All values. Raises ParameterError."""
        return {
            name: spec.parse(self._node.get_parameter(name).value)
            for name, spec in self._specs.items()
        }

    def _on_set(self, parameters: list[Parameter]) -> SetParametersResult:
        # rclpy has checked the descriptors by now, and no later check refuses what they allow.
        try:
            changes = {
                parameter.name: self._specs[parameter.name].parse(parameter.value)
                for parameter in parameters
                if parameter.name in self._specs
            }
            changes = {name: value for name, value in changes.items() if self._is_new(name, value)}
            if changes and self._on_change:
                self._on_change(changes)
        except ValueError as error:
            self._node.get_logger().warning(f"refused {error}")
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)

    def _is_new(self, name: str, value: Any) -> bool:
        """Whether a parsed value differs from the one in force, however either was spelt."""
        try:
            return not np.array_equal(
                value, self._specs[name].parse(self._node.get_parameter(name).value)
            )
        except ParameterError:
            return True


def find_file(name: str, value: str) -> Path:
    """The file that the parameter `name` points to, by a path or by package://PACKAGE/PATH."""
    if not value:
        raise ParameterError(name, value, "a file is required")
    if not value.startswith("package://"):
        return Path(value).expanduser()
    package, _, rest = value.removeprefix("package://").partition("/")
    try:
        return Path(get_package_share_directory(package), rest)
    except (KeyError, ValueError, OSError):
        raise ParameterError(name, value, f"the package {package!r} is not installed") from None
