"""Takes in the messages that carry measurements, and gives each tick those that it can use.

Times are in nanoseconds.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.control.arguments import LARGEST
from rmpc_ros.signals.fields import from_stamp
from rmpc_ros.signals.measurements.history import History, StampedReading, UnusableError
from rmpc_ros.signals.sampling import ArrivalClock, require_fresh
from rmpc_ros.signals.sources import array_in, number_from
from rmpc_ros.signals.wiring import MeasuredSource


@dataclass(frozen=True, eq=False)
class TickMeasurements:
    """What one tick knows of the measured quantities, by name."""

    values: dict[str, float | Array] = field(default_factory=dict)
    ages: dict[str, float] = field(default_factory=dict)  # of the parameters, in seconds
    faults: dict[str, str] = field(default_factory=dict)  # why each of the others is left out


class Inbox:
    """Never raises for a bad message, and never has a tick wait for a good one."""

    def __init__(
        self, sources: Sequence[MeasuredSource], period: int, by_arrival: bool = False
    ) -> None:
        """`by_arrival` moves each topic's stamps onto the node's clock: see `ArrivalClock`."""
        self._sources, self._period = sources, period
        self._histories = [History() for _ in sources]
        self._clocks = {each.source.topic: ArrivalClock(period) for each in sources if by_arrival}
        self._now = 0

    def take(
        self,
        topic: str,
        message: Any,
        now: int,
        timeout: float,
        accepts: Callable[[dict[int, float]], bool] = bool,
    ) -> None:
        """Keep what a message says. `accepts` may refuse its values, as in `Assembler.take`."""
        self._notice_jump(now)
        found = self._read(topic, message)
        if not found:
            return
        header = getattr(message, "header", None)
        stated = 0 if header is None else from_stamp(header.stamp)
        stamp = stated or now
        try:
            if not accepts({i: float(values[0]) for i, values in found.items()}):
                return
            if stated and topic in self._clocks:
                stamp = self._clocks[topic].measured_at(stated, now)
            require_fresh(stamp, now, timeout)
        except ValueError as error:
            for i in found:
                self._histories[i].ignore(str(error))
            return
        for i, values in found.items():
            self._histories[i].add(StampedReading(values, stamp, awaits_dating=not stated))

    def at(self, tick: int, now: int, timeout: float, delay: int = 0) -> TickMeasurements:
        """Return the measurements for a tick.

        `delay` is how long the state that starts this tick was on its way, if a state does. A
        message without a stamp is taken to have been as long, so the two count as simultaneous
        if they come together.
        """
        self._notice_jump(now)
        result = TickMeasurements()
        for each, history in zip(self._sources, self._histories):
            history.date_arrivals(delay)
            try:
                if each.is_disturbance:
                    result.values[each.name] = history.preview(tick, timeout, self._period)
                else:
                    reading = history.nearest(tick, timeout)
                    result.values[each.name] = float(reading.values[0])
                    # It may have moved as far since the tick as it might in that time before it.
                    result.ages[each.name] = abs(tick - reading.stamp) / 1e9
            except UnusableError as error:
                result.faults[each.name] = f"no usable {each.name} on {each.source.topic}: {error}"
        return result

    def _read(self, topic: str, message: Any) -> dict[int, Array]:
        """Return the values by the number of their source. One that is bad voids its history."""
        found = {}
        for i, each in enumerate(self._sources):
            try:
                if each.source.topic == topic and (values := _values(each, message)) is not None:
                    found[i] = values
            except ValueError as error:
                self._histories[i].discard(str(error))
        return found

    def _notice_jump(self, now: int) -> None:
        if now < self._now:
            for history in self._histories:
                history.discard("nothing has come since the clock went back")
        self._now = now


def _values(measured: MeasuredSource, message: Any) -> Array | None:
    """Return None if the message is about other joints. A bad one raises ValueError."""
    source = measured.source
    if source.field:
        number = number_from(source, message)
        if number is None:
            return None
        values = np.array([number])
    else:
        values = np.array(array_in(source, message), dtype=float)
        if not len(values):
            raise ValueError("its array is empty")
    if len(bad := values[~(np.abs(values) < LARGEST)]):
        raise ValueError(f"it must be finite and sane, but has {bad[0]}")
    return values
