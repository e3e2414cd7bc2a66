"""Reads a rosbag2 recording, and the controller's parameter file."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import numpy as np
import yaml

from rmpc_ros.examples import example_path
from rmpc_ros.problem import Problem
from rmpc_ros.problem.features import features_of
from rmpc_ros.recordings.storage import open_bag, read_records
from rmpc_ros.recordings.streams import Streams, from_records, from_samples, on_grid
from rmpc_ros.recordings.track import Record, Sample, Signals, TopicSampler, from_statuses
from rmpc_ros.signals.fields import PACKAGES
from rmpc_ros.signals.schema import CONTROLLER, ParameterError
from rmpc_ros.signals.settings import state_skew
from rmpc_ros.signals.sources import parse_sources
from rmpc_ros.signals.wiring import Wiring, blaming, command_of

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


@dataclass(frozen=True, eq=False)
class Contents:
    """What a bag holds of a run."""

    samples: list[Sample]  # the ticks, as the controller has them
    streams: Streams | None  # the measurements and commands at their real times, if known
    topics: list[str]
    unusable: int  # messages


def read_samples(
    path: str, problem: Problem, values: Mapping[str, Any], namespace: str, statuses: bool
) -> tuple[list[Sample], list[str], int]:
    """The samples, the topics that they came from, and the number of unusable messages.

    With `statuses`, the controller's status is used if the bag has it.
    """
    with open_bag(path) as reader:
        bag = _Bag(reader, problem, values, namespace)
        found = (statuses and bag.from_status()) or bag.from_topics()
    return found.samples, found.topics, found.unusable


def read_run(
    path: str, problem: Problem, values: Mapping[str, Any], namespace: str, wired: bool
) -> Contents:
    """Take the ticks from the controller's status where there is one, so as to judge as it did.

    If `values` are `wired` to the robot's topics, those show the real timing, or else stand in.
    """
    with open_bag(path) as reader:
        bag = _Bag(reader, problem, values, namespace)
        if not wired:
            return bag.from_status() or bag.from_topics()
        try:
            own = bag.from_status()
        except ValueError:  # it is some other controller's
            own = None
        if own is None:
            return bag.from_topics()
        if bag.absent_topic():
            return own
        raw = bag.from_topics()
        return Contents(
            own.samples, own.streams or raw.streams, own.topics + raw.topics, raw.unusable
        )


def read_bag_streams(
    path: str, signals: Signals, values: Mapping[str, Any], namespace: str, wired: bool
) -> Streams:
    """Read the states and the commands at their own times, which needs no model.

    If `values` are `wired` to the robot's topics and the bag has those, they are preferred to the
    controller's status, whose states may be estimates.
    """
    with open_bag(path) as reader:
        topics = _Topics(reader, signals, values, namespace)
        status = None if wired and not topics.absent_topic() else topics.status_topic()
        if status:
            samples = topics.statuses(status)
            streams = from_samples(samples)
            if streams:
                lost = np.array([each.stamp - streams.origin for each in samples if each.gap])
                streams = replace(streams, gaps=np.intersect1d(lost / 1e9, streams.state_times[1:]))
        else:
            streams, _ = topics.streams(topics.records())
        if streams is None:
            raise ValueError("expected at least two states and a command")
    return streams.with_gaps(signals.sample_time)


class _Topics:
    """The topics of a bag that belong to one controller and its robot."""

    def __init__(
        self, reader: Any, signals: Signals, values: Mapping[str, Any], namespace: str
    ) -> None:
        self._reader, self._signals, self._values = reader, signals, values
        self._prefix = f"/{namespace.strip('/')}".rstrip("/") + "/"
        self._types = {connection.topic: connection.msgtype for connection in reader.connections}

    def status_topic(self) -> str | None:
        own = [
            t for t, kind in self._types.items() if kind == _STATUS and t.startswith(self._prefix)
        ]
        if len(own) > 1:
            raise ValueError(f"it has {' and '.join(own)}; choose one with --namespace")
        return own[0] if own else None

    def statuses(self, topic: str) -> list[Sample]:
        return from_statuses(self._signals, read_records(self._reader, {topic: topic}))

    def records(self) -> Iterator[Record]:
        """Decode the robot's own topics."""
        if absent := self.absent_topic():
            have = ", ".join(f"{name} ({self._types[name]})" for name in sorted(self._types))
            raise ValueError(f"it has no {absent}, only {have or 'nothing'}; see --params")
        return read_records(self._reader, {t: end.topic for t, end in self._ends.items()})

    def streams(self, records: Iterable[Record]) -> tuple[Streams | None, int]:
        skew = state_skew(cast(Problem, self._signals), self._values)  # it reads the sample time
        return from_records(self._signals, self._wiring, skew, records)

    def absent_topic(self) -> str:
        """Name the first of the robot's topics that the bag lacks, if there is one."""
        for topic, end in self._ends.items():
            if self._types.get(topic) != (kind := f"{PACKAGES[end.type]}/msg/{end.type}"):
                return f"{kind} on {topic}"
        return ""

    @cached_property
    def _wiring(self) -> Wiring:
        """Wire the states and the command. A recording's references are not read."""
        with blaming("state_sources", self._values) as entries:
            sources = parse_sources(entries, self._signals.states)
        command = command_of(cast(Problem, self._signals), self._values)  # it reads the inputs
        return Wiring(sources, command, "", "", ())

    @cached_property
    def _ends(self) -> dict[str, Any]:
        ends: list[Any] = [*self._wiring.sources, self._wiring.command]
        return {("" if end.topic[0] == "/" else self._prefix) + end.topic: end for end in ends}


class _Bag(_Topics):
    """The same topics, as the ticks of a problem."""

    def __init__(
        self, reader: Any, problem: Problem, values: Mapping[str, Any], namespace: str
    ) -> None:
        super().__init__(reader, problem, values, namespace)
        self._problem, timing = problem, features_of(problem).timing
        self._carries = bool(timing and timing.oldest)  # a tick's state is then no measurement

    def from_status(self) -> Contents | None:
        topic = self.status_topic()
        if topic is None:
            return None
        samples = self.statuses(topic)
        return Contents(samples, None if self._carries else from_samples(samples), [topic], 0)

    def from_topics(self) -> Contents:
        problem = self._problem
        if self._carries:
            streams, unusable = self.streams(self.records())
            samples = on_grid(problem, streams) if streams else []
        else:
            sampler = TopicSampler(problem, self._wiring, self._values)
            streams, unusable = self.streams(map(sampler.take, self.records()))
            samples = sampler.samples
        return Contents(samples, streams, list(self._ends), unusable)
