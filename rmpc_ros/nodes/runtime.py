"""What both nodes need from a process: one executor thread, orderly signals and alarms."""

from __future__ import annotations

import gc
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import rclpy
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.service import Service
from rclpy.signals import SignalHandlerOptions
from threadpoolctl import threadpool_limits

STEADY = Clock(clock_type=ClockType.STEADY_TIME)
PATIENCE = 0.5  # seconds of real time for a simulation, which may itself be waiting for a command

# Python runs a signal handler only when the executor's wait returns.
_SIGNAL_LATENCY = 0.02
_WIND_UP = 0.5  # seconds


@contextmanager
def ros_process() -> Iterator[Callable[[], bool]]:
    """Initialise ROS, and give a function that says whether the process was asked to stop.

    rclpy's own handlers shut the context down at once, which would leave no way to send a last
    command. These only take note.
    """
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
            signal.signal(number, lambda number, _frame: signals.append(number))
    threadpool_limits(1)
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    try:
        yield lambda: bool(signals)
    finally:
        rclpy.try_shutdown()


class _LeanExecutor(SingleThreadedExecutor):  # type: ignore[misc]
    """Looks at services and QoS events only once in a while.

    rclpy builds its set of things to wait for afresh for each message. These two kinds are most of
    that set, and at 500 states a second they would take a tenth of a core.
    """

    def __init__(self) -> None:
        super().__init__()
        self._last_look, self._looking = 0.0, True

    def spin_once(self, timeout_sec: float | None = None) -> None:
        self._looking = time.monotonic() - self._last_look >= _SIGNAL_LATENCY
        super().spin_once(timeout_sec)

    def can_execute(self, entity: Any) -> bool:
        if isinstance(entity, Service) or type(entity).__name__.endswith("EventHandler"):
            if not self._looking:
                return False
            self._last_look = time.monotonic()
        return bool(super().can_execute(entity))


def spin(
    node: Node,
    stopping: Callable[[], bool],
    on_fault: Callable[[Exception], None] | None = None,
    wind_up: Callable[[], bool] = lambda: True,
) -> None:
    """Run the node's callbacks until `stopping()`. Their errors go to `on_fault`, if given.

    They then go on for a moment, to send the last replies, until `wind_up()` is true.
    """
    gc.freeze()  # a full collection over everything imported would outlast a tick
    executor = _LeanExecutor()
    executor.add_node(node)
    while not stopping():
        try:
            executor.spin_once(timeout_sec=_SIGNAL_LATENCY)
        except Exception as error:
            if on_fault is None or not rclpy.ok():
                raise
            on_fault(error)
    end = time.monotonic() + _WIND_UP
    while not wind_up() and time.monotonic() < end:
        executor.spin_once(timeout_sec=_SIGNAL_LATENCY)


class Alarm:
    """A timer that fires once each time that it is set."""

    def __init__(self, node: Node, callback: Callable[[], None], clock: Clock) -> None:
        self._node = node
        self._callback = callback
        self._timer = node.create_timer(1.0, self._fire, clock=clock)
        self._timer.cancel()

    def set(self, seconds: float) -> None:
        self._timer.timer_period_ns = max(1, round(seconds * 1e9))
        self._timer.reset()

    def cancel(self) -> None:
        self._timer.cancel()

    def destroy(self) -> None:
        self._node.destroy_timer(self._timer)

    def _fire(self) -> None:
        self._timer.cancel()
        self._callback()


class ClockAlarm:
    """Fires once when the node's clock reaches a stamp.

    Real time is waited out on the steady clock, so that a step of the system clock delays nothing.
    """

    def __init__(self, node: Node, callback: Callable[[], None]) -> None:
        self._clock, self._callback = node.get_clock(), callback
        self._steady = Alarm(node, self._fire, STEADY)
        self._simulated = None
        if self._clock.ros_time_is_active:
            self._simulated = Alarm(node, self._fire, self._clock)

    def set(self, stamp: int, patient: bool = True) -> None:
        """Unless `patient`, also fire if a simulation takes over `PATIENCE` to get there."""
        seconds = (stamp - self._clock.now().nanoseconds) / 1e9
        self.cancel()
        if self._simulated is None or seconds <= 0:
            self._steady.set(seconds)
            return
        self._simulated.set(seconds)
        if not patient:
            self._steady.set(seconds + PATIENCE)

    def cancel(self) -> None:
        for alarm in filter(None, (self._steady, self._simulated)):
            alarm.cancel()

    def destroy(self) -> None:
        for alarm in filter(None, (self._steady, self._simulated)):
            alarm.destroy()

    def _fire(self) -> None:
        self.cancel()
        self._callback()
