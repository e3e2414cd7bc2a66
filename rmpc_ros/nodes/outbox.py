"""Holds each command until the earliest time that the problem's latency allows."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

from rclpy.node import Node

from rmpc_ros.nodes.runtime import ClockAlarm


class Outbox:
    """Runs each job at its time on the node's clock, in the order of their coming."""

    def __init__(self, node: Node) -> None:
        self._clock, self._alarm = node.get_clock(), ClockAlarm(node, self._on_alarm)
        self._held: deque[tuple[int, Callable[[], None]]] = deque()

    def put(self, stamp: int, send: Callable[[], None]) -> None:
        self._held.append((stamp, send))
        if len(self._held) == 1:
            self._send_those_due()

    def clear(self) -> bool:
        """Drop what is held, and return whether there was anything."""
        self._alarm.cancel()
        dropped, self._held = self._held, deque()
        return bool(dropped)

    def destroy(self) -> None:
        self._alarm.destroy()

    def _on_alarm(self) -> None:
        self._held.popleft()[1]()  # early, if a simulation waits for it before time goes on
        self._send_those_due()

    def _send_those_due(self) -> None:
        while self._held and self._held[0][0] <= self._clock.now().nanoseconds:
            self._held.popleft()[1]()
        if self._held:
            self._alarm.set(self._held[0][0], patient=False)
