"""When the simulator takes its next step. Stamps and periods are in nanoseconds."""

from __future__ import annotations

import random
import time
from collections.abc import Callable

from rclpy.node import Node
from rosgraph_msgs.msg import Clock

from rmpc_ros.nodes.endpoints import advertise, to_stamp
from rmpc_ros.nodes.runtime import STEADY, Alarm

_GRACE = 0.001  # seconds, in which a command that is already queued gets its turn
_MOST_LAG = 2  # periods; any further behind, the stamps skip ahead to the clock
_CLOCK_STEP = 500_000  # of a simulated time that waits for nobody
_PATIENCE = 1.0  # seconds past a period that simulated time waits for a controller's answer


class Pace:
    """Follows the node's clock, and calls `advance` with the stamp of each next sample.

    The stamps keep to a grid. When the operating system delays a sample, the controller still
    gets a whole period for it, and the simulator catches up as the answers come.
    """

    def __init__(self, node: Node, period: int, advance: Callable[[int], None]) -> None:
        self._clock, self._period, self._advance = node.get_clock(), period, advance
        self._alarm = Alarm(node, self._on_alarm, self._alarm_clock())
        self._answered = self._overdue = False
        self.stamp = 0

    def start(self) -> None:
        self._step()

    def on_answer(self) -> None:
        self._answered = True
        if self._overdue:
            self._step()

    def _on_alarm(self) -> None:
        if self._answered or self._overdue:
            self._step()
        else:
            self._overdue = True
            self._alarm.set(max(self._patience(), _GRACE))

    def _step(self) -> None:
        self.stamp = self._next_stamp()
        self._advance(self.stamp)
        self._alarm.set(self._until_due())
        self._answered = self._overdue = False

    def _alarm_clock(self) -> object:
        return self._clock

    def _now(self) -> int:
        return int(self._clock.now().nanoseconds)

    def _next_stamp(self) -> int:
        stamp, now = self.stamp + self._period, self._now()
        return stamp if self._answered and abs(now - stamp) <= _MOST_LAG * self._period else now

    def _until_due(self) -> float:
        self._published = self._now()
        return (self.stamp + self._period - self._published) / 1e9

    def _patience(self) -> float:
        return min(self._published + self._period - self._now(), self._period) / 1e9


class ClockPace(Pace):
    """Makes the time itself and publishes it, in lockstep with a controller that is answering."""

    def __init__(
        self, node: Node, period: int, advance: Callable[[int], None], speed: float
    ) -> None:
        super().__init__(node, period, advance)
        self._publisher = advertise(node, Clock, "/clock")
        self._interval = period / 1e9 / speed if speed else 0.0
        self._began = 0.0
        self._attended = False

    def _alarm_clock(self) -> object:
        return STEADY

    def _next_stamp(self) -> int:
        self._began, self._attended = time.monotonic(), self._answered
        stamp = self.stamp + self._period
        self._publisher.publish(Clock(clock=to_stamp(stamp)))
        return stamp

    def _until_due(self) -> float:
        return self._began + self._interval - time.monotonic()

    def _patience(self) -> float:
        period = self._period / 1e9
        wait = period + _PATIENCE if self._attended else min(period, _PATIENCE)
        return self._began + wait - time.monotonic()


class FreePace:
    """Calls `advance` at a rate of its own, with jitter, and waits for nobody."""

    def __init__(
        self, node: Node, interval: float, jitter: float, seed: int, advance: Callable[[int], None]
    ) -> None:
        """`interval` and `jitter` are in seconds."""
        self._clock, self._advance = node.get_clock(), advance
        self._interval, self._jitter = round(interval * 1e9), jitter * 1e9
        self._rng = random.Random(seed)
        self._alarm = Alarm(node, self._on_alarm, self._alarm_clock())
        self._beat = self._due = 0  # of the next sample, without and with its jitter

    def start(self) -> None:
        self._on_alarm()

    def now(self) -> int:
        return int(self._clock.now().nanoseconds)

    @property
    def last_beat(self) -> int:
        """When the last sample was due, without its jitter."""
        return self._beat - self._interval

    def _alarm_clock(self) -> object:
        return self._clock

    def _on_alarm(self) -> None:
        self._sample()
        self._alarm.set((self._due - self.now()) / 1e9)

    def _sample(self) -> None:
        now = self.now()
        self._advance(now)
        on_beat = abs(now - self._beat) <= _MOST_LAG * self._interval + self._jitter
        self._beat = (self._beat if on_beat else now) + self._interval
        self._due = self._beat + round(self._rng.uniform(-self._jitter, self._jitter))


class FreeClockPace(FreePace):
    """The same on a time that it makes itself, and publishes in small steps."""

    def __init__(
        self,
        node: Node,
        interval: float,
        jitter: float,
        seed: int,
        advance: Callable[[int], None],
        speed: float,
    ) -> None:
        super().__init__(node, interval, jitter, seed, advance)
        self._publisher = advertise(node, Clock, "/clock")
        self._speed, self._time = speed, 0

    def now(self) -> int:
        return self._time

    def _alarm_clock(self) -> object:
        return STEADY

    def _on_alarm(self) -> None:
        began = time.monotonic()
        self._time += _CLOCK_STEP
        self._publisher.publish(Clock(clock=to_stamp(self._time)))
        if self._time >= self._due:
            self._sample()
        self._alarm.set(began + _CLOCK_STEP / 1e9 / self._speed - time.monotonic())
