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

    A name such as `reference.pitch` is never declared. Setting it edits the parameter `reference`.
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
        # rclpy has no public way to list what a parameter file gives for names that are undeclared.
        given = self._merged(list(node._parameter_overrides.values()), lambda spec: spec.default)
        first = {parameter.name: parameter.value for parameter in given}
        for spec in specs:
            descriptor = ParameterDescriptor(
                description=spec.description,
                additional_constraints=spec.constraints,
                dynamic_typing=True,
                read_only=on_change is None,
            )
            if spec.takes_names and spec.name in first:
                node.declare_parameter(
                    spec.name, first[spec.name], descriptor, ignore_override=True
                )
            else:
                node.declare_parameter(spec.name, spec.default, descriptor)
        node.add_pre_set_parameters_callback(
            lambda asked: self._merged(asked, lambda spec: node.get_parameter(spec.name).value)
        )
        # Added after declaring, so that a bad value from the command line fails in `read`, where
        # it can be put right, and not in the node's constructor.
        node.add_on_set_parameters_callback(self._on_set)

    def read(self) -> dict[str, Any]:
        """All values. Raises ParameterError."""
        return {
            name: spec.parse(self._node.get_parameter(name).value)
            for name, spec in self._specs.items()
        }

    def _merged(self, asked: list[Parameter], present: Callable[[Spec], object]) -> list[Parameter]:
        """Return a request in which each single entry has become an edit of its parameter."""
        named = [spec for spec in self._specs.values() if spec.takes_names]
        merged, entries = {}, []
        for parameter in asked:
            name, value = parameter.name, parameter.value
            if owner := next((spec for spec in named if name.startswith(f"{spec.name}.")), None):
                entries.append((owner, name.removeprefix(f"{owner.name}."), value))
            elif name in self._specs and (spelt := self._specs[name].spelt(value)) is not value:
                merged[name] = Parameter(name, value=spelt)
            else:
                merged[name] = parameter
        for spec, entry, value in entries:
            before = merged[spec.name].value if spec.name in merged else present(spec)
            merged[spec.name] = Parameter(spec.name, value=spec.with_entry(before, entry, value))
        return list(merged.values())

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
