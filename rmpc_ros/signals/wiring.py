"""Which messages carry each signal of the controller, checked against the problem."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from rmpc_ros.problem import Problem
from rmpc_ros.problem.features import adaptation_of
from rmpc_ros.signals.commands import CommandFormat, command_format
from rmpc_ros.signals.fields import joint_field, require_one_each
from rmpc_ros.signals.references import ReferenceFormat, reference_format
from rmpc_ros.signals.schema import ParameterError
from rmpc_ros.signals.sources import TOPIC, StateSource, parse_source, parse_sources
from rmpc_ros.signals.trajectory import JointField

_MOTION = ("position", "velocity")


@dataclass(frozen=True)
class MeasuredSource:
    """Where one name of `model.measured` comes from. An array without an index is a preview."""

    name: str
    source: StateSource
    is_disturbance: bool


@dataclass(frozen=True)
class Wiring:
    sources: tuple[StateSource, ...]
    command: CommandFormat
    command_frame: str
    trajectory_topic: str  # empty for none
    trajectory_fields: tuple[JointField | None, ...]
    action_name: str = ""  # empty for none
    reference: ReferenceFormat | None = None  # besides the package's own
    by_arrival: bool = False  # the robot's stamps are not on the node's clock
    measured: tuple[MeasuredSource, ...] = ()


@contextmanager
def blaming(name: str, values: Mapping[str, Any]) -> Iterator[Any]:
    """Give a parameter's value, and name the parameter in any ValueError."""
    try:
        yield values[name]
    except ValueError as error:
        raise ParameterError(name, values[name] or "auto", error) from None


def command_of(problem: Problem, values: Mapping[str, Any]) -> CommandFormat:
    with blaming("command_fields", values) as names:
        return command_format(
            values["command_type"], values["command_topic"], names, problem.inputs
        )


def default_measured_source(problem: Problem, name: str) -> StateSource:
    """Return where the simulator publishes a measurement. Raises ValueError if it cannot."""
    topic = f"measured/{name}"
    if not TOPIC.fullmatch(topic):
        raise ValueError(
            f"{topic!r} is no valid topic, as the name {name!r} is not ASCII letters, digits and _"
        )
    if _is_disturbance(problem, name):
        return StateSource("Float64MultiArray", topic)
    return StateSource("Float64", topic, "data")


def wire(problem: Problem, values: Mapping[str, Any]) -> Wiring:
    """From the controller's parsed parameters. Raises ParameterError."""
    with blaming("state_sources", values) as entries:
        sources = parse_sources(entries, problem.states)
    with blaming("measured_sources", {"measured_sources": None, **values}) as entries:
        measured = _measured_sources(problem, entries, sources)
    with blaming("trajectory_fields", values) as entries:
        if entries is None:
            entries = [
                s.field if s.type == "JointState" and s.field.endswith(_MOTION) else "-"
                for s in sources
            ]
        require_one_each(entries, problem.states)
        fields = tuple(None if text == "-" else joint_field(text, _MOTION) for text in entries)
        for name in ("trajectory_topic", "action_name"):
            if values.get(name) and not any(fields):
                raise ValueError(f"{name} is set, but no state is a joint's motion")
    return Wiring(
        sources,
        command_of(problem, values),
        values["command_frame"],
        values["trajectory_topic"],
        fields,
        values.get("action_name", ""),
        _reference_of(problem, values, sources) if values.get("reference_topic") else None,
        values.get("state_time") == "arrival",
        measured,
    )


def _measured_sources(
    problem: Problem, entries: Sequence[str] | None, of_states: Sequence[StateSource]
) -> tuple[MeasuredSource, ...]:
    names = adaptation_of(problem).measured
    if entries is None:
        try:
            sources = [default_measured_source(problem, name) for name in names]
        except ValueError as error:
            raise ValueError(f"{error}; give TYPE TOPIC FIELD for each name instead") from None
    elif not names:
        raise ValueError("the problem file has nothing under model.measured")
    else:
        require_one_each(entries, names)
        sources = list(map(parse_source, entries))
    types, measured = {each.topic: each.type for each in of_states}, []
    for name, source in zip(names, sources):
        if (taken := types.setdefault(source.topic, source.type)) != source.type:
            raise ValueError(f"{source.topic} cannot have two types, {taken} and {source.type}")
        if not source.field and not _is_disturbance(problem, name):
            raise ValueError(
                f"{source.topic} needs an index, as the parameter {name} is one number"
            )
        measured.append(MeasuredSource(name, source, _is_disturbance(problem, name)))
    return tuple(measured)


def _is_disturbance(problem: Problem, name: str) -> bool:
    return any(each.name == name for each in adaptation_of(problem).disturbances)


def _reference_of(
    problem: Problem, values: Mapping[str, Any], sources: tuple[StateSource, ...]
) -> ReferenceFormat:
    with blaming("reference_topic", values) as topic:
        if topic == "reference":
            raise ValueError("that topic carries rmpc_ros/Reference, so choose another name")
    with blaming("reference_fields", values) as entries:
        return reference_format(values["reference_type"], topic, entries, sources, problem.states)
