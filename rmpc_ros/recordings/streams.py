"""A recording as it really happened: every state and every command, each at its own time."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from rmpc_ros.arrays import Array, Mask
from rmpc_ros.control.arguments import as_vector
from rmpc_ros.prediction.carry import Carrier, milliseconds
from rmpc_ros.problem import Problem
from rmpc_ros.problem.features import features_of
from rmpc_ros.recordings.track import Record, Sample, Signals, clock_after
from rmpc_ros.signals.sources import Assembler
from rmpc_ros.signals.wiring import Wiring

_SAME_CLOCK = 10**9  # nanoseconds between a stamp and its recording, as a rule
GAP = 1.5  # times the expected interval, beyond which something was lost
_SAME_TIME = 1e-9  # seconds
_PHASE_COMMANDS = 20  # of which the promptest shows where the ticks lie


@dataclass(frozen=True, eq=False)
class Streams:
    """Times are in seconds from `origin`, which is in nanoseconds on the states' clock.

    A command acts from its time until the next one. One that holds NaN is not known.
    `gaps` has the time of each state before which something was lost. Ask `usable` about both.
    """

    origin: int
    state_times: Array
    states: Array
    command_times: Array
    commands: Array
    gaps: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(
        cls, states: Sequence[tuple[int, Array]], commands: Sequence[tuple[int, Array]]
    ) -> Streams | None:
        """Return the streams of the longest part in which no clock goes back, if there are any."""
        states, commands = _longest_in_order(states), _longest_in_order(commands)
        if len(states) < 2 or not commands:
            return None
        origin = states[0][0]
        columns: list[Array] = []
        for stream in (states, commands):
            columns.append(np.array([stamp - origin for stamp, _ in stream]) / 1e9)
            columns.append(np.array([values for _, values in stream]))
        return cls(origin, *columns)

    @property
    def interval(self) -> float:
        """The usual time between two states."""
        return float(np.median(np.diff(self.state_times)))

    def usable(self, since: Array, until: Array, lead: float = 0.0) -> Mask:
        """Mark the transitions, between the states at these times, that may be used.

        No gap lies within one, and the input is known from `lead` seconds before it to its end.
        """
        return self.unbroken(since, until) & self.commands_known(since - lead, until)

    def unbroken(self, since: Array, until: Array) -> Mask:
        """Mark the spans of time within which no gap ends."""
        before, by_the_end = (np.searchsorted(self.gaps, t + _SAME_TIME) for t in (since, until))
        return np.asarray(before == by_the_end)

    def commands_known(self, since: Array, until: Array) -> Mask:
        """Mark the spans of time throughout which every input is known."""
        first = np.searchsorted(self.command_times, since + _SAME_TIME) - 1
        end = np.maximum(np.searchsorted(self.command_times, until - _SAME_TIME), first + 1)
        unknown_so_far = np.r_[0, np.cumsum(np.isnan(self.commands).any(axis=1))]
        return np.asarray((first >= 0) & (unknown_so_far[end] == unknown_so_far[first]))

    def with_gaps(self, sample_time: float) -> Streams:
        """Add a gap wherever a state comes much later than both the sample time and the rule."""
        late = np.diff(self.state_times) > GAP * max(sample_time, self.interval)
        return replace(self, gaps=np.union1d(self.gaps, self.state_times[1:][late]))


def _longest_in_order(stream: Sequence[tuple[int, Array]]) -> Sequence[tuple[int, Array]]:
    cuts = [0, *(k for k in range(1, len(stream)) if stream[k][0] < stream[k - 1][0]), len(stream)]
    return max((stream[start:end] for start, end in pairwise(cuts)), key=len)


def from_samples(samples: Sequence[Sample]) -> Streams | None:
    """What the controller saw and sent, if each of its ticks was one measurement."""
    # A simulated clock can reach the node after the state does, and so stamp its answer too early.
    commands = [(max(each.sent, each.stamp), each.u) for each in samples]
    return Streams.of([(each.stamp, each.x) for each in samples], commands)


def from_records(
    problem: Signals, wiring: Wiring, skew: float, records: Iterable[Record]
) -> tuple[Streams | None, int]:
    """Read the robot's own topics. Also counts the unusable messages."""
    period, parts = round(problem.sample_time * 1e9), Assembler(wiring.sources, problem.states)
    states: list[tuple[int, Array]] = []
    commands, recorded, now, unusable = [], [], 0, 0
    for topic, time, message in records:
        try:
            if topic == wiring.command.topic:
                u = as_vector(wiring.command.read(message), problem.inputs, "the command")
                commands.append((time, u))
                continue
            now = clock_after(message, time, now, period)
            sample = parts.take(topic, message, now, math.inf, skew * 1e9)
        except ValueError:
            unusable += 1
            continue
        if sample is not None and not (states and sample[1] == states[-1][0]):
            states.append((sample[1], sample[0]))
            recorded.append(time)

    # A command has no stamp. Where the states have a clock of their own, it gets that of the last.
    stamps = [stamp for stamp, _ in states]
    if states and abs(np.median(np.subtract(recorded, stamps))) > _SAME_CLOCK:
        lasts = np.searchsorted(recorded, [time for time, _ in commands], side="right") - 1
        commands = [(stamps[last], u) for last, (_, u) in zip(lasts, commands) if last >= 0]
    return Streams.of(states, commands), unusable


def on_grid(problem: Problem, streams: Streams) -> list[Sample]:
    """Tick as the controller does on its grid, which is taken to lie just before the commands."""
    features, carrier = features_of(problem), Carrier(problem)
    timing, period, times = features.timing, problem.sample_time, streams.command_times
    assert timing is not None
    unknown = np.full((timing.memory, len(problem.inputs)), np.nan)
    samples: list[Sample] = []
    past, tick, first, taken = unknown, -math.inf, 0, 0
    while first < len(times):
        # The commands of one tick, or else the start of a new grid.
        tick += period
        gap = not -period / 4 <= times[first] - tick - timing.low < 3 * period / 4
        if gap:
            coming = times[first : first + _PHASE_COMMANDS]
            lateness = coming - coming[0] - period * np.arange(len(coming))
            tick = coming[0] + lateness[lateness > -period / 2].min() - timing.low
            past, carrier = unknown, Carrier(problem)
        end = max(int(np.searchsorted(times, tick + timing.low + 3 * period / 4)), first + 1)
        u, latency, first = streams.commands[first:end].mean(axis=0), times[first] - tick, end

        measured = int(np.searchsorted(streams.state_times, tick + 1e-9))
        if not measured:
            past = np.vstack((u, past))[:-1]
            continue
        for k in range(min(taken, measured - 1), measured):
            carrier.take(streams.states[k], max(tick - streams.state_times[k], 0.0))
        estimate, taken = carrier.estimate(past), measured
        fault = estimate.fault
        if latency > timing.high + 1e-9:
            fault = f"a command had a latency of {milliseconds(latency)}"
        samples.append(Sample(streams.origin + round(tick * 1e9), estimate.x, u, gap, fault))
        past = np.vstack((u, past))[:-1]
    return samples
