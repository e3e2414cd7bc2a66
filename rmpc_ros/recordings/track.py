"""The samples of a recorded run, each with the input that followed it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.control.arguments import as_vector
from rmpc_ros.control.ladder import TIMING_FAULT
from rmpc_ros.problem import Problem
from rmpc_ros.signals.fields import from_stamp
from rmpc_ros.signals.sampling import SampleClock, SampleUse
from rmpc_ros.signals.settings import state_skew
from rmpc_ros.signals.sources import Assembler
from rmpc_ros.signals.wiring import Wiring

Record = tuple[str, int, Any]  # the topic, when it was recorded in nanoseconds, and the message
_RESET = 3  # sample times; a stamp further back than this means that the clock was reset


class Signals(Protocol):
    """All that reading a recording needs of a problem."""

    @property
    def states(self) -> tuple[str, ...]: ...
    @property
    def inputs(self) -> tuple[str, ...]: ...
    @property
    def sample_time(self) -> float: ...


@dataclass(eq=False)
class Sample:
    stamp: int
    x: Array
    u: Array  # NaN if no command is known
    gap: bool  # it does not follow the one before
    timing_fault: str = ""  # how the timing of this tick was outside what the file states
    sent: int = 0  # the stamp of the command, if it is known


def from_statuses(problem: Signals, records: Iterable[Record]) -> list[Sample]:
    """What the controller itself saw and sent."""
    samples: list[Sample] = []
    for _, _, status in records:
        x = as_vector(status.x, problem.states, "the recorded state")
        u = as_vector(status.u, problem.inputs, "the recorded input")
        stamp = from_stamp(status.state_stamp)
        steps = (stamp - samples[-1].stamp) / 1e9 / problem.sample_time if samples else 0
        gap, sent = status.gap or not 0 < steps <= 1.5, from_stamp(status.header.stamp)
        fault = status.detail.partition(f"{TIMING_FAULT}: ")[2].partition(";")[0]
        samples.append(Sample(stamp, x, u, gap, fault, sent))
    return samples


def from_topics(
    problem: Problem, wiring: Wiring, values: Mapping[str, Any], records: Iterable[Record]
) -> tuple[list[Sample], int]:
    """Sample the robot's own topics as the controller would. Also counts the unusable messages."""
    sampler = TopicSampler(problem, wiring, values)
    for record in records:
        sampler.take(record)
    return sampler.samples, sampler.unusable


class TopicSampler:
    """Does that one message at a time, so that a bag need not be decoded again for it."""

    def __init__(self, problem: Problem, wiring: Wiring, values: Mapping[str, Any]) -> None:
        self.samples: list[Sample] = []
        self.unusable = 0
        self._inputs, self._command = problem.inputs, wiring.command
        self._period = round(problem.sample_time * 1e9)
        self._skew = state_skew(problem, values) * 1e9
        self._parts = Assembler(wiring.sources, problem.states)
        self._clock, self._now = SampleClock(self._period), 0
        self._unknown = np.full(len(problem.inputs), np.nan)
        self._held = [(0, self._unknown)]  # the commands since the last sample, and from when
        self._newest: tuple[Array, int] | None = None  # until the first command

    def take(self, record: Record) -> Record:
        """Return the record, for whoever reads it next."""
        topic, time, message = record
        try:
            if topic == self._command.topic:
                u = as_vector(self._command.read(message), self._inputs, "the command")
                self._take_command(time, u)
                return record
            self._now = clock_after(message, time, self._now, self._period)
            sample = self._parts.take(topic, message, self._now, math.inf, self._skew)
        except ValueError:
            self.unusable += 1
            return record
        if sample is not None:
            self._take_state(time, *sample)
        return record

    def _take_command(self, time: int, u: Array) -> None:
        if self._newest is not None:  # keep to the phase of the commands
            x, stamp = self._newest
            self._clock, self.samples = SampleClock(self._period), [Sample(stamp, x, u, False)]
            self._clock.judge(stamp, self._now, math.inf)
            self._held, self._newest = [(time, u)], None
        self._held.append((time, u))

    def _take_state(self, time: int, x: Array, stamp: int) -> None:
        held = self._held
        if held[-1][1] is self._unknown:
            self._newest = x, stamp
        use = self._clock.judge(stamp, self._now, math.inf)
        if use is SampleUse.SKIP:
            return
        if self.samples:
            # The model gives a sample's one answer the whole of it, however late that came.
            self.samples[-1].u = held[-1][1] if len(held) == 2 else _mean(held, time)
        self.samples.append(Sample(stamp, x, self._unknown, use is SampleUse.TICK_AFTER_GAP))
        self._held = [(time, held[-1][1])]


def clock_after(message: Any, recorded: int, now: int, period: int) -> int:
    """Return the time on the states' own clock, which was `now` before this message."""
    stamp = (from_stamp(message.header.stamp) if hasattr(message, "header") else 0) or recorded
    return stamp if stamp < now - _RESET * period else max(now, stamp)


def _mean(held: list[tuple[int, Array]], end: int) -> Array:
    """The commands, each weighted by how long it was in force."""
    spans = np.diff([*(time for time, _ in held), end])
    inputs = np.array([u for _, u in held])[spans > 0]
    return np.average(inputs, axis=0, weights=spans[spans > 0]) if len(inputs) else held[-1][1]
