"""Measures the real timing, and holds it against what the problem file states. In seconds."""

from __future__ import annotations

import math
from collections import deque
from statistics import median

from rmpc_ros.prediction.carry import milliseconds
from rmpc_ros.problem import Problem
from rmpc_ros.problem.features import features_of

_WINDOW, _FEWEST = 21, 5  # intervals, whose median counts
_SLOWEST = 1.1  # sample times between states, which leaves room for their jitter
_OFF_BEAT, _LEAST_OFF_BEAT = 0.025, 0.0005  # of a sample time, and seconds, for locked ticks
_LOST = 1.5  # sample times between two ticks, beyond which one was lost
_AHEAD = 0.002  # seconds by which a stamp may lie after its message's arrival
_SAME_TIME = 1e-6
_MOST_LATE = 1.0  # seconds; a command seems later only if the clock has jumped
_ADVICE_STEP, _ADVICE_AGE = 0.005, 1.3  # seconds, and intervals between states


def timing_lines(problem: Problem, latency: float, age: float) -> str:
    """Return what to add to the file for this latency and this age of the states, with a margin."""
    high = _ADVICE_STEP * math.ceil(max(latency, 0.0) / _ADVICE_STEP + 1)
    oldest = _ADVICE_STEP * math.ceil(_ADVICE_AGE * age / _ADVICE_STEP + 1)
    lines = f"'latency: [0, {high:g}]' and 'state_age: {oldest:g}' under model"
    if features_of(problem).timing is None and features_of(problem).delay:
        lines += ", in place of delay and with the plant's own delay added"
    if problem.truth is None or problem.truth.hold is None:
        lines += ", which needs 'time: continuous'"
    return lines


class Timekeeper:
    """The timing of one activation. Each fault is a sentence that names the figure."""

    def __init__(self, problem: Problem, on_grid: bool) -> None:
        self._problem, self._on_grid = problem, on_grid
        self.timing, self._period = features_of(problem).timing, problem.sample_time
        self._intervals: dict[str, deque[float]] = {
            "state": deque(maxlen=_WINDOW),
            "tick": deque(maxlen=_WINDOW),
        }
        self._last: dict[str, int] = {}
        self._ahead = 0.0
        self._commands, self._latest = 0, 0.0

    def interval(self, kind: str) -> float:
        """Return the usual time between two of "state" or of "tick", or NaN if it is not known."""
        intervals = self._intervals[kind]
        return median(intervals) if len(intervals) >= _FEWEST else math.nan

    def note_state(self, stamp: int, arrival: int | None) -> bool:
        """Take note of a sample, and return whether it is no repeat of the last.

        Its `arrival` is None where a stamp may outrun the clock, as in a simulation.
        """
        if arrival is not None:
            self._ahead = max(self._ahead, (stamp - arrival) / 1e9)
        return self._note("state", stamp)

    def tick_fault(self, stamp: int) -> str:
        """Take note of a tick, and return what is wrong with the pace, or ""."""
        self._note("tick", stamp)
        ahead, self._ahead = self._ahead, 0.0
        states, period = self.interval("state"), self._period
        if states > _SLOWEST * period:
            return (
                f"states come every {milliseconds(states)}, which is {1 / states:.3g} Hz, "
                f"and the sample time of {milliseconds(period)} needs {1 / period:.3g} Hz"
            )
        if self.timing and ahead > _AHEAD:
            return f"a stamp lies {milliseconds(ahead)} in the future; see the parameter state_time"
        ticks, allowed = self._intervals["tick"], max(_OFF_BEAT * period, _LEAST_OFF_BEAT)
        if self._on_grid or not ticks:
            return ""
        # A file that states its timing has each tick judged. One that follows lost ticks is a gap.
        if self.timing and allowed < abs(ticks[-1] - period) and ticks[-1] <= _LOST * period:
            return (
                f"a tick came {milliseconds(ticks[-1])} after the last, and the sample time is "
                f"{milliseconds(period)}; any rate works with ticks on the grid"
            )
        if len(ticks) < _FEWEST or median(abs(each - period) for each in ticks) <= allowed:
            return ""
        return (
            f"ticks come {milliseconds(min(ticks))} to {milliseconds(max(ticks))} apart, with "
            f"states at {1 / states:.3g} Hz, and the sample time is {milliseconds(period)}; "
            "any rate works with model.latency and ticks on the grid"
        )

    def latency_fault(self, latency: float) -> str:
        """Take note of a command that takes effect so long after its tick, and judge that."""
        self._commands, self._latest = self._commands + 1, max(self._latest, latency)
        timing = self.timing
        if timing is None:
            return ""
        earliest = -math.inf if timing.is_whole or not timing.low else timing.low
        if earliest - _SAME_TIME <= latency <= timing.high + _SAME_TIME:
            return ""
        return (
            f"a command had a latency of {milliseconds(latency)}, and model.latency covers "
            f"{milliseconds(timing.low)} to {milliseconds(timing.high)}"
        )

    def ticks_affected(self, latency: float) -> int:
        """Return how many later ticks' estimates a command with a wrong latency has a part in."""
        timing = self.timing
        if timing is None:
            return 0
        latest = max(latency + timing.high - timing.low, timing.high)  # with the unseen bus
        return timing.steps_in(min(latest, timing.high + _MOST_LATE) + timing.history)

    def advice(self) -> str:
        """Return, after a few commands, what a file that states no latency should state."""
        if self.timing is not None or self._commands != _FEWEST + 1:
            return ""
        states = self.interval("state")
        lines = timing_lines(
            self._problem, self._latest, self._period if math.isnan(states) else states
        )
        return (
            f"the problem file states no latency, but commands leave up to "
            f"{milliseconds(max(self._latest, 0.0))} after their state was measured, and the bus "
            f"adds to that. To have the certificate cover it, add {lines}"
        )

    def _note(self, kind: str, stamp: int) -> bool:
        last = self._last.get(kind)
        if last is not None and stamp > last:
            self._intervals[kind].append((stamp - last) / 1e9)
        self._last[kind] = stamp
        return stamp != last
