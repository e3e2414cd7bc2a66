"""A run as arrays of ticks, and where the ticks lie in a log that does not mark them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rmpc_ros.arrays import Array, Indices, Mask
from rmpc_ros.prediction.carry import Carrier
from rmpc_ros.problem import Problem, Timing
from rmpc_ros.problem.features import features_of
from rmpc_ros.recordings.flow import Commands, Flow
from rmpc_ros.recordings.streams import GAP, Streams
from rmpc_ros.recordings.track import Sample

SAME_TIME = 1e-6  # seconds, which is about the rounding of a stamp that was a double
_ONE_A_TICK = 0.75  # sample times between two events, from which on each has its own tick
_BATCH = 10_000


@dataclass(frozen=True, eq=False)
class Ticks:
    """The fields of each `Sample`, with one row a tick. Times are in seconds."""

    times: Array
    x: Array
    u: Array
    gap: Mask
    timing_fault: Mask
    last_fault: str = ""

    @classmethod
    def of(cls, problem: Problem, samples: Sequence[Sample]) -> Ticks:
        """The times start at zero, and go on by a sample time where the stamps do not advance."""
        steps = np.diff([each.stamp for each in samples]) / 1e9
        faults = [each.timing_fault for each in samples]
        return cls(
            np.r_[0, np.cumsum(np.where(steps > 0, steps, problem.sample_time))][: len(samples)],
            np.array([each.x for each in samples]).reshape(-1, len(problem.states)),
            np.array([each.u for each in samples]).reshape(-1, len(problem.inputs)),
            np.array([each.gap for each in samples], dtype=bool),
            np.array([bool(fault) for fault in faults], dtype=bool),
            next(filter(None, reversed(faults)), ""),
        )


def ticks_of_log(problem: Problem, streams: Streams) -> Ticks:
    """Take rows about a sample time apart for the ticks, in step with the changes of the input.

    Under a `state_age` a tick needs no state of its own, and has the controller's estimate.
    """
    period, timing = problem.sample_time, features_of(problem).timing
    commands = Commands(problem, streams.command_times, streams.commands)
    sent = streams.command_times[~np.isnan(streams.commands).any(axis=1)]
    if not (timing and timing.oldest):
        chosen = _choose(streams.state_times, commands.times[1:], period)
        times = streams.state_times[chosen]
        x = streams.states if len(times) == len(streams.states) else streams.states[chosen]
    else:
        one_a_tick = _ONE_A_TICK * period <= _usual_interval(sent) <= GAP * period
        events = sent if one_a_tick else np.union1d(streams.state_times, sent)
        times = events[_choose(events, commands.times[1:], period)]
        x = np.full((len(times), len(problem.states)), np.nan)

    ends = np.r_[times[1:], times[-1] + period]
    u = _held_inputs(commands, times, ends) + features_of(problem).input
    u[~streams.commands_known(times, ends)] = np.nan
    follows = (np.diff(times) <= GAP * period) & streams.unbroken(times[:-1], times[1:])
    ticks = Ticks(times, x, u, ~np.r_[True, follows], np.zeros(len(times), dtype=bool))
    return _estimated(problem, timing, streams, ticks) if timing and timing.oldest else ticks


def nearest(times: Array, wanted: Array) -> Indices:
    """Return the place of the time that is nearest to each wanted one, the earlier of two."""
    after = np.minimum(np.searchsorted(times, wanted), len(times) - 1)
    before = np.maximum(after - 1, 0)
    return np.where(wanted - times[before] <= times[after] - wanted, before, after)


def chain(successors: Indices, first: int = 0) -> Indices:
    """Follow the successors from `first` to the end. Each lies beyond its own place."""
    places, onward = [], successors.tolist()
    while first < len(onward):
        places.append(first)
        first = onward[first]
    return np.array(places, dtype=np.int64)


def _usual_interval(times: Array) -> float:
    return float(np.median(np.diff(times))) if len(times) > 1 else np.inf


def _choose(times: Array, changes: Array, period: float) -> Indices:
    places = np.arange(len(times))
    if _usual_interval(times) >= _ONE_A_TICK * period:
        return places
    successors = np.maximum(nearest(times, times + period), places + 1)
    at_the_end = times + period > times[-1] + _usual_interval(times) / 2
    successors[at_the_end], first = len(times), 0
    if len(changes) and _usual_interval(changes) >= _ONE_A_TICK * period:
        # The input is held as a controller holds it, so its changes show the ticks.
        anchors = nearest(times, changes)
        coming = anchors[np.minimum(np.searchsorted(anchors, places, "right"), len(anchors) - 1)]
        soon = (coming > places) & (times[coming] - times <= GAP * period - SAME_TIME)
        successors = np.where(soon, coming, successors)
        in_step = times[0] + (times[anchors[0]] - times[0] + SAME_TIME) % period
        first = int(nearest(times, np.array([in_step]))[0])
    return chain(successors, first)


def _held_inputs(commands: Commands, since: Array, until: Array) -> Array:
    """Return the input that lasts longest in each span, or the mean if it changes often."""
    first, last = commands.acting(since, until)
    middle, _ = commands.acting((since + until) / 2, until)
    held, often = commands.values[middle], last - first > 1
    if often.any():
        held[often] = commands.mean(since[often], until[often])
    return np.asarray(held)


def _estimated(problem: Problem, timing: Timing, streams: Streams, ticks: Ticks) -> Ticks:
    """Fill in the states as `Carrier.estimate` does, for all ticks at once."""
    times, measured = ticks.times, streams.state_times
    instant = times - timing.oldest
    second = np.minimum(np.searchsorted(measured, instant - SAME_TIME), len(measured) - 1)
    first = np.where(measured[second] <= instant + SAME_TIME, second, np.maximum(second - 1, 0))
    interval = measured[second] - measured[first]

    # A gap in the log is no fault of the robot's timing, and nor is either end of the log.
    logged = (measured[first] <= instant + SAME_TIME) & (measured[second] >= instant - SAME_TIME)
    logged &= streams.unbroken(measured[first], measured[second])
    too_old = measured[second] > times + SAME_TIME
    fault = logged & (too_old | (interval > timing.longest_interval + SAME_TIME))
    known = logged & ~fault & streams.commands_known(measured[first] - timing.high, times)

    flow, origin = Flow(problem, timing.history + SAME_TIME), features_of(problem).state
    acting = Commands(problem, streams.command_times + timing.middle, streams.commands)
    share = (measured[second] - instant) / np.where(interval > 0, interval, np.inf)
    for start in range(0, len(times), _BATCH):
        k = start + np.flatnonzero(known[start : start + _BATCH])
        earlier, later = (
            flow.carried(streams.states[each] - origin, measured[each], times[k], acting)
            for each in (first[k], second[k])
        )
        ticks.x[k] = origin + later + share[k, None] * (earlier - later)
    if not fault.any():
        return ticks
    last, carrier = np.flatnonzero(fault)[-1], Carrier(problem)  # which has the words for it
    for each in (first[last], second[last])[: 1 if too_old[last] else 2]:
        carrier.take(streams.states[each], times[last] - measured[each])
    cause = carrier.estimate(np.zeros((timing.memory, len(problem.inputs)))).fault
    return replace(ticks, timing_fault=fault, last_fault=cause or "the states come too seldom")
