"""A handle on one solver process that never blocks its caller."""

from __future__ import annotations

from collections.abc import Callable

from rmpc_ros.control.watchdog.worker import Reply, Setup
from rmpc_ros.processes import ChildProcess


class SolverProcess(ChildProcess):
    """`notify` is called from another thread when there is something to act on."""

    def __init__(self, setup: Setup, notify: Callable[[], None]) -> None:
        def on_message(message: object) -> None:
            if not isinstance(message, Reply):  # a better one may follow
                notify()

        super().__init__(Setup.__module__, setup, on_message)
