"""Reads a rosbag2 recording, and the controller's parameter file."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from rmpc_ros.examples import example_path
from rmpc_ros.problem import Problem
from rmpc_ros.recordings.storage import open_bag, read_records
from rmpc_ros.recordings.track import Sample, from_statuses, from_topics
from rmpc_ros.signals.fields import PACKAGES
from rmpc_ros.signals.schema import CONTROLLER, ParameterError
from rmpc_ros.signals.wiring import wire

_STATUS = "rmpc_ros/msg/Status"


def read_parameters(path: str | None) -> dict[str, Any]:
    """The controller's parameters in a ROS parameter file. Without one, the defaults."""
    try:
        given = {} if path is None else _controller_section(Path(path).read_text("utf-8"))
        return {spec.name: spec.parse(given.get(spec.name, spec.default)) for spec in CONTROLLER}
    except (ValueError, yaml.YAMLError) as error:
        raise ValueError(f"{path}: {error}") from None


def _controller_section(text: str) -> dict[str, Any]:
    def sections(node: object, name: str) -> Iterator[tuple[str, dict[str, Any]]]:
        for key, value in node.items() if isinstance(node, dict) else ():
            if key != "ros__parameters":
                yield from sections(value, str(key))
            elif isinstance(value, dict) and not name.endswith("plant_simulator"):
                yield name, value

    found = list(sections(yaml.safe_load(text), ""))
    own = [values for name, values in found if "problem_file" in values and name != "/**"]
    if not found or len(own) > 1:
        raise ValueError(f"expected the ros__parameters of one controller, found {len(own)}")
    merged: dict[str, Any] = {}
    for name, values in found:
        if not own or name == "/**" or values is own[0]:
            merged |= values
    return merged


def problem_file(value: str) -> Path:
    """Resolve the parameter as the node does, but without ROS's libraries."""
    if not value.startswith("package://"):
        return Path(value).expanduser()
    package, _, rest = value.removeprefix("package://").partition("/")
    shares = [Path(p, "share", package) for p in os.getenv("AMENT_PREFIX_PATH", "").split(":") if p]
    if package == "rmpc_ros":
        shares.append(example_path("mass_spring").parents[1])
    for share in shares:
        if (share / rest).is_file():
            return share / rest
    raise ParameterError("problem_file", value, "not found; source its workspace, or give FILE")


def read_samples(
    path: str, problem: Problem, values: Mapping[str, Any], namespace: str, statuses: bool
) -> tuple[list[Sample], list[str], int]:
    """The samples, the topics that they came from, and the number of unusable messages.

    With `statuses`, the controller's status is used if the bag has it.
    """
    prefix = f"/{namespace.strip('/')}".rstrip("/") + "/"
    with open_bag(path) as reader:
        types = {connection.topic: connection.msgtype for connection in reader.connections}
        own = [t for t, kind in types.items() if kind == _STATUS and t.startswith(prefix)]
        if statuses and len(own) > 1:
            raise ValueError(f"it has {' and '.join(own)}; choose one with --namespace")
        if statuses and own:
            return from_statuses(problem, read_records(reader, {own[0]: own[0]})), own, 0
        wiring, names = wire(problem, values), {}
        ends: list[Any] = [*wiring.sources, wiring.command]
        for end in ends:
            topic = end.topic if end.topic[0] == "/" else prefix + end.topic
            kind = f"{PACKAGES[end.type]}/msg/{end.type}"
            if types.get(topic) != kind:
                have = ", ".join(f"{name} ({types[name]})" for name in sorted(types)) or "nothing"
                raise ValueError(f"it has no {kind} on {topic}, only {have}; see --params")
            names[topic] = end.topic
        samples, unusable = from_topics(problem, wiring, values, read_records(reader, names))
        return samples, list(names), unusable
