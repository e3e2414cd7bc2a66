"""Ticks that keep to the sample time, whenever the states come. Times are in nanoseconds."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

from rmpc_ros.arrays import Array

_MOST_WAITING = 10_000  # samples


@dataclass(frozen=True, eq=False)
class Due:
    """A tick that is to begin, with the samples since the last. The newest comes last."""

    stamp: int
    samples: list[tuple[Array, int]]  # each state, and its stamp
    gap: bool = False  # it does not follow the last tick
    lost: int | None = None  # ticks in that gap, if it is known how many


class Grid:
    """Starts at the first sample, and then has a tick every `period`."""

    def __init__(self, period: int) -> None:
        self._period = period
        self._waiting: deque[tuple[Array, int]] = deque(maxlen=_MOST_WAITING)
        self._used: list[tuple[Array, int]] = []  # the newest sample of the last tick
        self._now = 0
        self._jumped = False
        self.next_tick: int | None = None

    @property
    def newest(self) -> int | None:
        """The stamp of the latest sample."""
        samples = self._waiting or self._used
        return samples[-1][1] if samples else None

    def take(self, x: Array, stamp: int, now: int) -> bool:
        """Keep a sample. Return False for a duplicate, or for one that is out of order."""
        self._notice_jump(now)
        if self.newest is not None and stamp <= self.newest:
            return False
        self._waiting.append((x, stamp))
        if self.next_tick is None:
            self.next_tick = max(now, stamp)
        return True

    def due(self, now: int) -> Due | None:
        """Return the tick that has come, if one has. Any that is a whole period late is lost."""
        self._notice_jump(now)
        if self.next_tick is None or now < self.next_tick:
            return None
        lost = (now - self.next_tick) // self._period
        stamp = self.next_tick + lost * self._period
        self.next_tick = stamp + self._period
        samples = []
        while self._waiting and self._waiting[0][1] <= stamp:
            samples.append(self._waiting.popleft())
        samples = samples or self._used
        self._used, jumped, self._jumped = samples[-1:], self._jumped, False
        return Due(stamp, samples, gap=jumped or lost > 0, lost=None if jumped else lost)

    def stop(self) -> None:
        """Have no tick until a later sample comes."""
        self._used = list(self._waiting or self._used)[-1:]
        self._waiting.clear()
        self.next_tick = None

    def _notice_jump(self, now: int) -> None:
        if now < self._now:
            self.stop()
            self._used, self._jumped = [], True
        self._now = now
