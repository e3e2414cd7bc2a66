"""The recent readings of one measured quantity, and which of them a tick takes.

Times are in nanoseconds.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

from rmpc_ros.arrays import Array

_MOST_READINGS = 64


class UnusableError(ValueError):
    """No reading can serve this tick. The message says why."""


@dataclass(eq=False)
class StampedReading:
    """What one message said. A single number is a preview of one entry."""

    values: Array
    stamp: int
    awaits_dating: bool = False  # it came without a stamp, and no tick has seen it yet


class History:
    """Keeps several readings, since the newest may have been taken after the tick's time."""

    def __init__(self) -> None:
        self._readings: deque[StampedReading] = deque(maxlen=_MOST_READINGS)
        self._complaint = ""  # about a message that came after the last reading

    def add(self, reading: StampedReading) -> None:
        self._readings.append(reading)
        self._complaint = ""

    def ignore(self, cause: str) -> None:
        """Take note of a message that is not used, and leaves the earlier ones as they are."""
        self._complaint = cause

    def discard(self, cause: str) -> None:
        """Trust none of the readings so far."""
        self._readings.clear()
        self._complaint = cause

    def date_arrivals(self, delay: int) -> None:
        """Take each new reading without a stamp to have been so long on its way."""
        for reading in self._readings:
            if reading.awaits_dating:
                reading.stamp, reading.awaits_dating = reading.stamp - delay, False

    def nearest(self, tick: int, timeout: float) -> StampedReading:
        """Return the reading that was taken nearest to the tick, whether before or after it."""
        return min(self._fresh(tick, timeout), key=lambda each: abs(tick - each.stamp))

    def preview(self, tick: int, timeout: float, period: int) -> Array:
        """Return the newest preview that has begun, from its entry for this tick on.

        The samples that have passed are rounded, so that jitter in a stamp shifts nothing.
        """

        def passed(reading: StampedReading) -> int:
            return (tick - reading.stamp + period // 2) // period

        begun = [each for each in self._fresh(tick, timeout) if passed(each) >= 0]
        if not begun:
            raise UnusableError("it is stamped for a later sample")
        newest = max(begun, key=lambda each: each.stamp)
        if passed(newest) >= len(newest.values):
            age = (tick - newest.stamp) / 1e9
            raise UnusableError(f"it is {age:.3g} s old, and has no entry for this sample")
        return newest.values[passed(newest) :]

    def _fresh(self, tick: int, timeout: float) -> list[StampedReading]:
        """Return at least one, with the last to come first, so that it wins any tie."""
        fresh = [each for each in reversed(self._readings) if abs(tick - each.stamp) <= timeout]
        if fresh:
            return fresh
        if self._complaint or not self._readings:
            raise UnusableError(self._complaint or "nothing has come")
        age = (tick - self._readings[-1].stamp) / 1e9
        if age < 0:
            raise UnusableError(f"its stamp is {-age:.3g} s after the tick")
        raise UnusableError(f"it is stale: the last is {age:.3g} s old")
