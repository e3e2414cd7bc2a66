"""When the controller ticks: locked to the states, or on a grid of its own."""

from __future__ import annotations

from collections.abc import Callable

from rclpy.node import Node

from rmpc_ros.arrays import Array
from rmpc_ros.nodes.runtime import ClockAlarm
from rmpc_ros.problem import Timing
from rmpc_ros.signals.grid import Due, Grid
from rmpc_ros.signals.sampling import SampleClock, SampleUse

Begin = Callable[[Due], None]


class LockedTicks:
    """Each tick is a sample: the one that is nearest to one sample time after the last."""

    def __init__(self, sample_time: float, begin: Begin) -> None:
        self._samples, self._begin = SampleClock(round(sample_time * 1e9)), begin

    def on_sample(self, x: Array, stamp: int, now: int) -> None:
        use = self._samples.judge(stamp, now, timeout=float("inf"))  # its age has been checked
        if use is not SampleUse.SKIP:
            self._begin(Due(stamp, [(x, stamp)], gap=use is SampleUse.TICK_AFTER_GAP))

    def stop(self) -> None:
        """There is nothing to stop, since only a sample starts a tick."""

    def destroy(self) -> None:
        """It has no timer either."""


class GridTicks:
    """Ticks every sample time from the first sample on, with whatever samples have come."""

    def __init__(self, node: Node, timing: Timing, begin: Begin) -> None:
        self._clock, self._begin = node.get_clock(), begin
        self._grid = Grid(round(timing.sample_time * 1e9))
        self._expected_age = round(min(timing.oldest + 1e-9, timing.sample_time) * 1e9)
        self._alarm = ClockAlarm(node, self._on_alarm)
        self._awaiting_sample = False

    def on_sample(self, x: Array, stamp: int, now: int) -> None:
        planned = self._grid.next_tick
        if not self._grid.take(x, stamp, now):
            return
        if self._grid.next_tick != planned or (self._awaiting_sample and not self._is_lagging()):
            self._tick_if_due()

    def stop(self) -> None:
        """Have no tick until a later sample comes."""
        self._grid.stop()
        self._alarm.cancel()
        self._awaiting_sample = False

    def destroy(self) -> None:
        self._alarm.destroy()

    def _on_alarm(self) -> None:
        # A simulator's clock may overtake the state that goes with it. Waiting costs it no time.
        tick, simulated = self._grid.next_tick, self._clock.ros_time_is_active
        if simulated and self._now() == tick and self._is_lagging() and not self._awaiting_sample:
            self._awaiting_sample = True
            self._alarm.set(tick + 1, patient=False)
        else:
            self._tick_if_due()

    def _is_lagging(self) -> bool:
        return (self._grid.next_tick or 0) - (self._grid.newest or 0) >= self._expected_age

    def _tick_if_due(self) -> None:
        due, self._awaiting_sample = self._grid.due(self._now()), False
        if self._grid.next_tick is not None:
            self._alarm.set(self._grid.next_tick)
        if due is not None:
            self._begin(due)

    def _now(self) -> int:
        return int(self._clock.now().nanoseconds)
