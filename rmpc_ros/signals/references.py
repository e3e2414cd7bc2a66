"""Standard messages as a reference."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.signals.fields import ANGLES, POSE_FIELDS, number_in, require_one_each
from rmpc_ros.signals.sources import StateSource

REFERENCE_TYPES = ("Float64MultiArray", "PoseStamped")


@dataclass(frozen=True)
class ReferenceFormat:
    type: str
    topic: str
    fields: tuple[str | None, ...] = ()  # of a pose, for each state

    def read(self, message: Any, standing: Array, x: Array | None, frame: str) -> Array:
        """Return the reference in a message, given the one in force. Raises ValueError.

        An angle is taken the short way round from the state x, whose pose is in this `frame`.
        """
        if self.type == "Float64MultiArray":
            return np.array(message.data, dtype=float)
        own = message.header.frame_id.lstrip("/")
        if own and frame and own != frame.lstrip("/"):
            raise ValueError(f"the pose is in the frame {own!r}, and the state in {frame!r}")
        reference, near = standing.copy(), standing if x is None else x
        for i, field in enumerate(self.fields):
            if field is not None:
                reference[i] = number_in(self.type, message, field)
            if field in ANGLES:
                reference[i] = near[i] + math.remainder(reference[i] - near[i], math.tau)
        return reference


def reference_format(
    type_name: str,
    topic: str,
    entries: Sequence[str] | None,
    sources: Sequence[StateSource],
    states: Sequence[str],
) -> ReferenceFormat:
    """Raises ValueError if `entries` does not fit the type and the states."""
    if type_name == "Float64MultiArray":
        if entries:
            raise ValueError(f"{type_name} has no named fields: it lists the states in order")
        return ReferenceFormat(type_name, topic)
    if entries is None:
        entries = [each.field if each.field in POSE_FIELDS else "-" for each in sources]
    require_one_each(entries, states)
    if not set(entries) <= {*POSE_FIELDS, "-"} or set(entries) == {"-"}:
        raise ValueError(f"a pose needs a field for some state, out of {', '.join(POSE_FIELDS)}")
    return ReferenceFormat(type_name, topic, tuple(None if e == "-" else e for e in entries))
