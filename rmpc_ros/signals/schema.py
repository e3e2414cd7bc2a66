"""Every parameter of both nodes, once: for declaring, validating and documenting it.

ROS tools guess a value's type from its spelling, so `4`, `5e-06` and `[1, 0.5]` arrive as an
integer and two strings. The parameters are therefore dynamically typed, and parsed here.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.control.recovery import ON_BROKEN_LIMIT
from rmpc_ros.prediction.step import GROUPINGS, METHODS, SOLVERS
from rmpc_ros.signals.assignments import AUTO as AUTO
from rmpc_ros.signals.assignments import Assignments, is_by_name, parse_assignments
from rmpc_ros.signals.commands import COMMAND_TYPES
from rmpc_ros.signals.references import REFERENCE_TYPES
from rmpc_ros.signals.sources import TOPIC
from rmpc_ros.simulation import DISTURBANCES, VARIATIONS


class ParameterError(ValueError):
    """A parameter's value cannot be used."""

    def __init__(self, name: str, value: object, cause: object) -> None:
        if isinstance(value, Assignments):
            value = str(value)
        elif isinstance(value, Iterable) and not isinstance(value, str):
            value = np.asarray(value).tolist()
        super().__init__(f"parameter {name} = {value!r}: {cause}")


@dataclass(frozen=True)
class Kind:
    """A set of values. `parse` raises TypeError or ValueError for anything outside it."""

    expected: str
    parse: Callable[[Any], Any]


@dataclass(frozen=True)
class Spec:
    name: str
    default: str | float | bool
    kind: Kind
    description: str
    live: bool = False  # may change while the node runs

    @property
    def constraints(self) -> str:
        return f"{AUTO}, or {self.kind.expected}" if self.default == AUTO else self.kind.expected

    def parse(self, value: object) -> Any:
        """The value as the node uses it, where `auto` becomes None. Raises ParameterError."""
        if self.default == AUTO and value == AUTO:
            return None
        try:
            return self.kind.parse(value)
        except (TypeError, ValueError):
            raise ParameterError(self.name, value, f"expected {self.constraints}") from None

    @property
    def takes_names(self) -> bool:
        return self.kind is _VALUES

    def with_entry(self, present: object, name: str, value: object) -> str:
        """Return the text of the `present` value once the entry `name` has this `value`.

        The other entries stay, except that a reference keeps only those that were named.
        """
        spelt = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else value
        try:
            entry, before = parse_assignments(f"{name}={spelt}"), self.parse(present)
        except ValueError:
            return f"{name}={spelt}"  # it replaces a bad value, or else is refused as one
        if before is None:
            before = Assignments(base=AUTO)
        elif not isinstance(before, Assignments):
            before = Assignments(base=() if self.name == "reference" else tuple(before.tolist()))
        return str(Assignments({**before.values, **entry.values}, before.base))

    def spelt(self, value: object) -> object:
        """Return a value as it is stored. `ros2 param load` cannot read `{name: value}` back."""
        if self.takes_names and isinstance(value, str) and is_by_name(value):
            with suppress(ValueError):
                return str(parse_assignments(value))
        return value


def _require(value: Any, condition: bool) -> Any:
    if not condition:
        raise ValueError(value)
    return value


def _number(value: Any) -> float:
    number = float(value)
    return _require(number, math.isfinite(number) and not isinstance(value, bool | bytes))


def _items(value: Any) -> list[Any]:
    if isinstance(value, str):
        inside = value.strip().removeprefix("[").removesuffix("]")
        return inside.split(",") if inside.strip() else []
    return list(value) if isinstance(value, Iterable) else [value]


def _vector(value: Any) -> Array:
    numbers = [_number(item) for item in _items(value)]
    return _require(np.array(numbers), bool(numbers))


def _values(value: Any) -> Array | Assignments:
    return parse_assignments(value) if is_by_name(value) else _vector(value)


def _assignments(value: Any) -> dict[str, float]:
    pairs = (str(item).split("=") for item in _items(value))
    return {name.strip(): _number(number) for name, number in pairs}


def _names(value: Any) -> list[str]:
    items = _items(value)
    _require(items, bool(items) and all(isinstance(item, str) for item in items))
    return [item.strip() for item in items]


def _topic(value: Any) -> str:
    return str(_require(value, bool(TOPIC.fullmatch(value))))


def _topic_or_none(value: Any) -> str:
    return "" if value == "" else _topic(value)


def _seed(value: Any) -> int:
    number = _number(value)
    return _require(int(number), number >= 0 and number.is_integer())


def _not_negative(value: Any) -> float:
    return float(_require(_number(value), _number(value) >= 0))


def _rate(value: Any) -> float:
    return float(_require(_number(value), 0.001 <= _number(value) <= 2000))


def _seconds(low: float, high: float) -> Kind:
    return Kind(
        f"seconds, from {low:g} to {high:g}",
        lambda value: _require(_number(value), low <= _number(value) <= high),
    )


def _one_of(*options: str) -> Kind:
    return Kind(f"one of {', '.join(options)}", lambda value: _require(value, value in options))


_PATH = Kind("a path or a package:// URL", lambda value: _require(value, isinstance(value, str)))
_FLAG = Kind("true or false", lambda value: _require(value, isinstance(value, bool)))
_VALUES = Kind("a list of finite numbers, or of name=number", _values)
_NAMES = Kind("a list of strings", _names)
_FRAME = Kind("a frame's name", _PATH.parse)
_PROBLEM_FILE = Spec("problem_file", "", _PATH, "The problem file. Required.")
_COMMAND = (
    Spec("command_topic", "command", Kind("a topic's name", _topic), "The topic of the commands."),
    Spec("command_type", "Command", _one_of(*COMMAND_TYPES), "The message of the commands."),
    Spec(
        "command_fields", AUTO, _NAMES,
        "The field of each input in a twist or a wrench, such as linear.x. auto: none.",
    ),
)  # fmt: skip

CONTROLLER = (
    _PROBLEM_FILE,
    Spec("table_file", "", _PATH, "A table built for that problem. Empty for none."),
    Spec("solver", "builtin", _one_of(*SOLVERS), "The solver of the semidefinite programs."),
    Spec(
        "grouping", AUTO, _one_of(*(name for name in GROUPINGS if name != AUTO)),
        "The tube form, or how limits share LMIs. auto: chosen from the problem.",
    ),
    Spec("method", "ce_rmpc", _one_of(*METHODS), "The top rung of the ladder.", live=True),
    Spec(
        "deadline", AUTO, _seconds(0, 3600),
        "How long a tick waits for the solver; less than the sample time. 0 solves nothing. "
        "auto: 0.9 sample times, less above 25 Hz, and less under a latency.",
        live=True,
    ),
    Spec(
        "ticks", AUTO, _one_of("grid", "locked"),
        "Tick on the node's own grid, or locked to the states. auto: grid under a latency.",
    ),
    Spec(
        "actuation_delay", 0.0, _seconds(0, 3600),
        "The least time from sending a command to its effect. It counts towards the latency.",
    ),
    Spec(
        "on_activate", "reference", _one_of("reference", "hold"),
        "Go to the reference, or hold the measured state until a goal comes.",
    ),
    Spec(
        "on_broken_limit", "recover", _one_of(*ON_BROKEN_LIMIT),
        "What to send while the state is beyond a limit.",
    ),
    Spec(
        "reference", AUTO, _VALUES,
        "The state to track, or one for each of the steps 0 to N, or some states and outputs by "
        "name. auto: the file's.",
        live=True,
    ),
    *(
        Spec(
            f"cost.{name}", AUTO, _VALUES,
            f"The {weight} weight: one number, its diagonal, row after row, or by name. "
            "auto: the file's.",
            live=True,
        )
        for name, weight in (("Q", "state"), ("R", "input"), ("P", "terminal"))
    ),
    Spec(
        "state_sources", AUTO, _NAMES,
        "TYPE TOPIC FIELD for each state. auto: the whole state from a State on the topic state.",
    ),
    Spec(
        "measured_sources", AUTO, _NAMES,
        "TYPE TOPIC FIELD for each name under model.measured, the parameters first. auto: on "
        "measured/NAME, a Float64 for a parameter and a Float64MultiArray for a disturbance.",
    ),
    Spec(
        "state_time", "stamp", _one_of("stamp", "arrival"),
        "Take the stamps of states and measurements as they are, or move them onto this clock by "
        "their arrival.",
    ),
    *_COMMAND,
    Spec("command_frame", "", _FRAME, "The frame_id of stamped commands."),
    Spec(
        "trajectory_topic", "", Kind("a topic's name", _topic_or_none),
        "Where to take a JointTrajectory as the reference. Empty for nowhere.",
    ),
    Spec(
        "trajectory_fields", AUTO, _NAMES,
        "JOINT.position, JOINT.velocity or - for each state. auto: as in state_sources.",
    ),
    Spec(
        "action_name", "", Kind("an action's name", _topic_or_none),
        "Where to serve FollowJointTrajectory, which needs control_msgs. Empty for nowhere.",
    ),
    Spec(
        "goal_tolerance", 0.05, Kind("a number from 0", _not_negative),
        "How near each joint must come to the end of a goal that states no tolerance.",
        live=True,
    ),
    Spec(
        "goal_time_tolerance", 5.0, _seconds(0, 3600),
        "How much longer than its trajectory a goal may take, if it does not say.",
        live=True,
    ),
    Spec(
        "reference_topic", "", Kind("a topic's name", _topic_or_none),
        "Where to take a standard message as the reference. Empty for nowhere.",
    ),
    Spec("reference_type", "Float64MultiArray", _one_of(*REFERENCE_TYPES), "That message."),
    Spec(
        "reference_fields", AUTO, _NAMES,
        "The field of a pose, such as yaw, or - for each state. auto: as in state_sources.",
    ),
    Spec(
        "state_skew", AUTO, _seconds(0, 3600),
        "How far apart the stamps of one sample's parts may be. auto: 0.6 sample times.",
        live=True,
    ),
    Spec(
        "state_timeout", AUTO, _seconds(0.001, 3600),
        "The age at which a state is stale; more than the sample time. auto: 3 sample times.",
        live=True,
    ),
    Spec(
        "measurement_timeout", AUTO, _seconds(0.001, 3600),
        "The age at which a measured parameter or disturbance is stale. auto: state_timeout.",
        live=True,
    ),
    Spec(
        "change_time", 1.0, _seconds(0, 3600),
        "For how long the constants may change, once announce_change has replied.",
        live=True,
    ),
    Spec(
        "on_stale_state", "safe_input", _one_of("safe_input", "silence"),
        "What to send when usable states stop coming.",
        live=True,
    ),
    Spec(
        "safe_input", AUTO, _VALUES,
        "The input for when control stops. auto: zero or the operating point's, within the limits; "
        "under model.dynamics, the one that holds the plant where it is.",
    ),
    Spec(
        "solver_timeout", 1.0, _seconds(0.001, 3600),
        "How far past a deadline the solver process may be silent before it is replaced.",
        live=True,
    ),
    Spec(
        "startup_timeout", 120.0, _seconds(0.001, 3600),
        "How long a solver process may take to start and warm up, not counting a compilation.",
    ),
)  # fmt: skip

SIMULATOR = (
    _PROBLEM_FILE,
    Spec(
        "parameters", AUTO, Kind("a list of name=number", _assignments),
        "True values to hold the plant's parameters at, such as k=10. auto: the file's.",
    ),
    Spec("variation", "constant", _one_of(*VARIATIONS), "How the other uncertain parameters move."),
    Spec("disturbance", "none", _one_of(*DISTURBANCES), "How disturbances are drawn."),
    Spec("seed", 0, Kind("a whole number from 0", _seed), "The seed of everything random."),
    Spec("initial_state", AUTO, _VALUES, "The start state. auto: the file's."),
    Spec(
        "wait_for_controller", True, _FLAG,
        "Hold the start state until a command answers the current sample.",
    ),
    *_COMMAND,
    Spec(
        "joint_fields", AUTO, _NAMES,
        "JOINT.position, JOINT.velocity, JOINT.effort or - for each state, to publish on "
        "joint_states. auto: publish none.",
    ),
    Spec(
        "commands_act", AUTO, _one_of("on_arrival", "per_sample"),
        "When a command takes effect. auto: on_arrival if any of the next three is set, and under "
        "a latency, unless that starts at 0 and publish_clock is set.",
    ),
    Spec(
        "command_delay", AUTO, _seconds(0, 3600),
        "The time from a command's arrival to its effect. auto: none, or the file's whole steps.",
    ),
    Spec(
        "state_rate", AUTO, Kind("hertz, from 0.001 to 2000", _rate),
        "How often the state is measured and published. auto: once a sample time.",
    ),
    Spec(
        "state_jitter", 0.0, _seconds(0, 3600),
        "The most by which a measurement is taken early or late, at random.",
    ),
    Spec("publish_clock", False, _FLAG, "Make the time, and publish it on /clock."),
    Spec(
        "real_time_factor", 1.0, Kind("a number from 0", _not_negative),
        "The speed of /clock. 0: as fast as the controller answers.",
    ),
    Spec("marker_frame", "map", _FRAME, "The frame of the markers."),
)  # fmt: skip


def markdown_table(specs: Sequence[Spec]) -> str:
    """The reference table of a node's parameters, as docs/ros.md has it."""
    lines = ["| Parameter | Default | Live | Values | Meaning |", "|---|---|---|---|---|"]
    for spec in specs:
        default = str(spec.default).lower() if spec.kind is _FLAG else str(spec.default) or '""'
        cells = (f"`{spec.name}`", f"`{default}`", "yes" if spec.live else "no")
        lines.append(f"| {' | '.join(cells)} | {spec.kind.expected} | {spec.description} |")
    return "\n".join(lines)


if __name__ == "__main__":
    print(markdown_table(CONTROLLER), markdown_table(SIMULATOR), sep="\n\n")
