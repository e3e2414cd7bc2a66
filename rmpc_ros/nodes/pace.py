"""When the simulator takes its next step. Stamps and periods are in nanoseconds."""

from __future__ import annotations

import time
from collections.abc import Callable

from rclpy.node import Node
from rosgraph_msgs.msg import Clock

from rmpc_ros.nodes.endpoints import advertise, to_stamp
from rmpc_ros.nodes.runtime import STEADY, Alarm

_GRACE = 0.001  # seconds, in which a command that is already queued gets its turn
_MOST_LAG = 2  # periods; any further behind, the stamps skip ahead to the clock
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
