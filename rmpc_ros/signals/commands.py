"""Puts an input into the message that the actuator takes, and reads it back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.signals.fields import axes, require_one_each

_ARRAYS = {"Command": "u", "Float64MultiArray": "data"}
# For each type with named fields: where they sit in the message, and what they are.
_VECTORS = {
    "Twist": ("", axes("linear", "angular")),
    "TwistStamped": ("twist.", axes("linear", "angular")),
    "WrenchStamped": ("wrench.", axes("force", "torque")),
}
COMMAND_TYPES = (*_ARRAYS, "Float64", *_VECTORS)


@dataclass(frozen=True)
class CommandFormat:
    type: str
    topic: str
    paths: tuple[str, ...]  # of each input within the message; none for an array

    def write(self, message: Any, u: Array) -> None:
        if self.type in _ARRAYS:
            setattr(message, _ARRAYS[self.type], u.tolist())
        for path, value in zip(self.paths, u):
            vector, _, axis = path.rpartition(".")
            setattr(attrgetter(vector)(message) if vector else message, axis, float(value))

    def read(self, message: Any) -> Array:
        if self.type in _ARRAYS:
            return np.array(getattr(message, _ARRAYS[self.type]), dtype=float)
        return np.array([attrgetter(path)(message) for path in self.paths], dtype=float)


def command_format(
    type_name: str, topic: str, fields: Sequence[str] | None, inputs: Sequence[str]
) -> CommandFormat:
    """Raises ValueError if `fields` does not fit the type and the inputs."""
    if type_name not in _VECTORS and fields:
        raise ValueError(f"{type_name} has no named fields: it lists the inputs in order")
    if type_name in _ARRAYS:
        return CommandFormat(type_name, topic, ())
    if type_name == "Float64":
        if len(inputs) > 1:
            raise ValueError(f"Float64 holds one input, and the problem has {', '.join(inputs)}")
        return CommandFormat(type_name, topic, ("data",))
    prefix, known = _VECTORS[type_name]
    if not fields or not set(fields) <= set(known):
        raise ValueError(f"{type_name} needs a field for each input, out of {', '.join(known)}")
    require_one_each(fields, inputs)
    if len(set(fields)) < len(fields):
        raise ValueError("two inputs cannot share a field")
    return CommandFormat(type_name, topic, tuple(prefix + field for field in fields))
