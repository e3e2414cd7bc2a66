"""Assembles the state from the messages of one or more topics. Times are in nanoseconds."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.control.arguments import LARGEST
from rmpc_ros.signals import fields
from rmpc_ros.signals.sampling import ArrivalClock, require_fresh

STATE_TYPES = ("State", "JointState", *fields.FIELD_PATHS, "Float64MultiArray", "Float64")
_ARRAYS = {"State": "x", "Float64MultiArray": "data"}
_MOST_NAMES = 30  # of other joints, in a message about a missing one
TOPIC = re.compile(r"(~/|/)?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", re.ASCII)


@dataclass(frozen=True)
class StateSource:
    """Where one state comes from. An array's field is an index, or empty for the whole state."""

    type: str
    topic: str
    field: str = ""


def parse_source(text: str) -> StateSource:
    words = text.strip().split(maxsplit=2)
    if len(words) < 2 or words[0] not in STATE_TYPES or not TOPIC.fullmatch(words[1]):
        types = ", ".join(STATE_TYPES)
        raise ValueError(f"expected TYPE TOPIC FIELD with a type of {types}, found {text!r}")
    source = StateSource(*words)
    if source.type == "JointState":
        fields.joint_field(source.field)
    elif known := fields.FIELD_PATHS.get(source.type):
        if source.field not in known:
            raise ValueError(f"{text!r}: {source.type} has {', '.join(known)}")
    elif source.type == "Float64":
        if source.field not in ("", "data"):
            raise ValueError(f"{text!r}: Float64 is one number, and needs no field")
        return StateSource(source.type, source.topic, "data")
    elif source.field and not source.field.isdecimal():
        raise ValueError(f"{text!r}: the field of an array is an index from 0")
    return source


def parse_sources(entries: Sequence[str] | None, states: Sequence[str]) -> tuple[StateSource, ...]:
    """One source for each state. None stands for the package's own message on `state`."""
    sources = tuple(map(parse_source, entries or ["State state"]))
    if len(sources) == 1 and not sources[0].field:
        return sources * len(states)
    fields.require_one_each(sources, states)
    types: dict[str, str] = {}
    for source in sources:
        if not source.field:
            raise ValueError(f"{source.topic} needs an index, as it is not the only source")
        if types.setdefault(source.topic, source.type) != source.type:
            raise ValueError(f"{source.topic} cannot have two types")
    return sources


def array_in(source: StateSource, message: Any) -> Sequence[float]:
    """Return the whole array of a message whose type has one."""
    array: Sequence[float] = getattr(message, _ARRAYS[source.type])
    return array


def number_from(source: StateSource, message: Any) -> float | None:
    """Return the source's field, or None for a JointState of other joints. Raises ValueError."""
    if source.type == "JointState":
        return fields.joint_value(message, source.field)
    if source.type in fields.FIELD_PATHS:
        return fields.number_in(source.type, message, source.field)
    if source.type == "Float64":
        return float(message.data)
    array, index = array_in(source, message), int(source.field)
    if index >= len(array):
        raise ValueError(f"it has {len(array)} entries, and so none at index {index}")
    return float(array[index])


class Assembler:
    """Gives a sample once every state has been heard anew, with stamps close enough together."""

    def __init__(
        self,
        sources: Sequence[StateSource],
        states: Sequence[str],
        longest_delay: int | None = None,
    ) -> None:
        """With a `longest_delay`, each topic's stamps go by arrival: see `ArrivalClock`."""
        self._clocks = {s.topic: ArrivalClock(longest_delay) for s in sources if longest_delay}
        self._joints = {
            i: fields.joint_field(s.field) for i, s in enumerate(sources) if s.type == "JointState"
        }
        self._joints_heard: dict[str, dict[str, None]] = {s.topic: {} for s in sources}
        self.frame = ""  # of the last pose
        self._sources, self._states = sources, states
        self._x = np.zeros(len(sources))
        self._stamps: list[int | None] = [None] * len(sources)
        self._unheard = set(range(len(sources)))  # since the last sample
        self._now = 0

    def take(
        self,
        topic: str,
        message: Any,
        now: int,
        timeout: float,
        skew: float,
        accepts: Callable[[dict[int, float]], bool] = bool,
    ) -> tuple[Array, int] | None:
        """The state and its oldest stamp, if complete. A bad message raises ValueError.

        `accepts` is shown the message's values, by the number of their state, and may refuse them.
        """
        if now < self._now:  # the clock went back
            self._stamps = [None] * len(self._sources)
        self._now = now
        values = self._values(topic, message)
        if not values or not accepts(values):
            return None
        header = getattr(message, "header", None)
        stamp = (0 if header is None else fields.from_stamp(header.stamp)) or now
        if topic in self._clocks:
            stamp = self._clocks[topic].measured_at(stamp, now)
        require_fresh(stamp, now, timeout)
        for i, value in values.items():
            last = self._stamps[i]
            if last is not None and stamp < last:
                continue
            if last is not None and self._sources[i].field in fields.ANGLES:
                value += math.tau * round((self._x[i] - value) / math.tau)
            self._x[i], self._stamps[i] = value, stamp
            self._unheard.discard(i)
            if self._sources[i].field in fields.POSE_FIELDS and self._sources[i].type != "Imu":
                self.frame = message.header.frame_id
        stamps = [each for each in self._stamps if each is not None]
        if self._unheard or len(stamps) < len(self._x) or max(stamps) - min(stamps) > skew:
            return None
        self._unheard = set(range(len(self._x)))
        return self._x.copy(), min(stamps)

    def missing(self, now: int, timeout: float) -> str:
        """Which sources are silent, or else why they make no sample. Empty if nothing is known."""
        silent = dict.fromkeys(
            f"{source.topic} {source.field}".strip()
            for source, stamp in zip(self._sources, self._stamps)
            if stamp is None or now - stamp > timeout
        )
        if silent:
            return "; ".join((f"nothing recent from {', '.join(silent)}", *self._wrong_names()))
        return "" if self._unheard else "the sources' stamps differ by more than state_skew"

    def _wrong_names(self) -> list[str]:
        found = {}
        for i, (joint, _) in self._joints.items():
            topic = self._sources[i].topic
            if (heard := self._joints_heard[topic]) and joint not in heard and not self._stamps[i]:
                names = ", ".join(map(repr, heard))
                found[joint] = f"{topic} names the joints {names}, and not {joint!r}"
        return list(found.values())

    def _values(self, topic: str, message: Any) -> dict[int, float]:
        values = {}
        for i, source in enumerate(self._sources):
            value = self._value(i, source, message) if source.topic == topic else None
            if value is None:
                continue
            if not abs(value) < LARGEST:
                raise ValueError(f"{self._states[i]} must be finite and sane, but is {value}")
            values[i] = value
        return self._whole_joints(topic, message, values)

    def _whole_joints(self, topic: str, message: Any, values: dict[int, float]) -> dict[int, float]:
        """Leave out a joint that lacks a part, since the other parts may be of another time."""
        own = {i: field for i, field in self._joints.items() if self._sources[i].topic == topic}
        if len(values) == len(own) or not own:
            return values
        heard = self._joints_heard[topic]
        heard.update(dict.fromkeys(message.name[: max(_MOST_NAMES - len(heard), 0)]))
        lacking = dict(f for i, f in own.items() if i not in values and f[0] in message.name)
        values = {i: value for i, value in values.items() if own[i][0] not in lacking}
        for joint, quantity in () if values else lacking.items():
            raise ValueError(
                f"its {quantity} is empty, and the parts of the joint {joint!r} must come together"
            )
        return values

    def _value(self, i: int, source: StateSource, message: Any) -> float | None:
        if source.field:
            return number_from(source, message)
        array, n = array_in(source, message), len(self._states)
        if len(array) != n:
            names = ", ".join(self._states)
            raise ValueError(f"the state needs {n} entries ({names}), but has {len(array)}")
        return float(array[i])
