"""A limit on how long a command works, with a sign of life while it does."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from rmpc_ros.cli.support.report import show

_QUIET_SECONDS = 5.0


class OutOfTime(KeyboardInterrupt):
    """The time is up. Like Ctrl-C, it passes through all code that handles errors."""


class TimeLimit:
    """A context manager that raises OutOfTime in the main thread, wherever that is at the time."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self.doing = seconds, "reading the file"
        self._started = time.monotonic()
        in_main_thread = threading.current_thread() is threading.main_thread()
        self._has_timer = in_main_thread and hasattr(signal, "setitimer")

    @property
    def left(self) -> float:
        """The seconds that remain."""
        return max(self._started + self.seconds - time.monotonic(), 0.0)

    def __enter__(self) -> TimeLimit:
        if self._has_timer:
            self._handler = signal.signal(signal.SIGALRM, self._on_alarm)
            self._set_alarm()
        return self

    def __exit__(self, *_: object) -> None:
        if self._has_timer:
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, self._handler)

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Do not count the time that is spent in here."""
        since = time.monotonic()
        if self._has_timer:
            signal.setitimer(signal.ITIMER_REAL, 0)
        yield
        self._started += time.monotonic() - since
        if self._has_timer:
            self._set_alarm()

    def _set_alarm(self) -> None:
        # It rings again soon, in case the exception is raised where Python discards it.
        signal.setitimer(signal.ITIMER_REAL, max(min(self.left, _QUIET_SECONDS), 0.01), 0.5)

    def _on_alarm(self, number: int, frame: FrameType | None) -> None:
        if not self.left:
            raise OutOfTime
        self._set_alarm()
        try:
            show("working", f"{self.doing}; {self.left:.0f} s of {self.seconds:g} s are left")
        except RuntimeError:  # the alarm came in the middle of another line
            return
