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
    period, skew = round(problem.sample_time * 1e9), state_skew(problem, values) * 1e9
    parts, clock = Assembler(wiring.sources, problem.states), SampleClock(period)
    unknown = np.full(len(problem.inputs), np.nan)
    samples: list[Sample] = []
    held = [(0, unknown)]  # the commands in force since the last sample, and from when
    now, unusable = 0, 0
    newest: tuple[Array, int] | None = None  # until the first command
    for topic, time, message in records:
        try:
            if topic == wiring.command.topic:
                u = as_vector(wiring.command.read(message), problem.inputs, "the command")
                if newest is not None:  # keep to the phase of the commands
                    clock, samples = SampleClock(period), [Sample(newest[1], newest[0], u, False)]
                    clock.judge(newest[1], now, math.inf)
                    held, newest = [(time, u)], None
                held.append((time, u))
                continue
            now = clock_after(message, time, now, period)
            sample = parts.take(topic, message, now, math.inf, skew)
        except ValueError:
            unusable += 1
            continue
        if sample is None:
            continue
        if held[-1][1] is unknown:
            newest = sample
        use = clock.judge(sample[1], now, math.inf)
        if use is SampleUse.SKIP:
            continue
        if samples:
            # The model gives a sample's one answer the whole of it, however late that came.
            samples[-1].u = held[-1][1] if len(held) == 2 else _mean(held, time)
        samples.append(Sample(sample[1], sample[0], unknown, use is SampleUse.TICK_AFTER_GAP))
        held = [(time, held[-1][1])]
    return samples, unusable


def clock_after(message: Any, recorded: int, now: int, period: int) -> int:
    """Return the time on the states' own clock, which was `now` before this message."""
    stamp = (from_stamp(message.header.stamp) if hasattr(message, "header") else 0) or recorded
    return stamp if stamp < now - _RESET * period else max(now, stamp)


def _mean(held: list[tuple[int, Array]], end: int) -> Array:
    """The commands, each weighted by how long it was in force."""
    spans = np.diff([*(time for time, _ in held), end])
    inputs = np.array([u for _, u in held])[spans > 0]
    return np.average(inputs, axis=0, weights=spans[spans > 0]) if len(inputs) else held[-1][1]
