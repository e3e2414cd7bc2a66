"""Decides which samples of a state stream start a tick. Times are in nanoseconds."""

from __future__ import annotations

from enum import Enum, auto


class SampleUse(Enum):
    """What a sample is used for."""

    TICK = auto()  # one sample time after the last tick, or the first
    TICK_AFTER_GAP = auto()  # samples were lost, or the clock went back
    SKIP = auto()  # between ticks, a duplicate, or out of order


def require_fresh(stamp: int, now: int, timeout: float) -> None:
    if now - stamp > timeout:
        raise ValueError(f"it is stale: its stamp is {(now - stamp) / 1e9:.3g} s old")
    if stamp - now > timeout:
        raise ValueError(f"its stamp is {(stamp - now) / 1e9:.3g} s in the future")


class SampleClock:
    """Locks the ticks to the stream: each takes the sample nearest to one period after the last."""

    def __init__(self, period: int) -> None:
        self._period = period
        self._now = 0
        self._newest: int | None = None  # the latest stamp seen
        self._used: int | None = None  # the stamp of the last tick
        self._jumped = False

    def judge(self, stamp: int, now: int, timeout: float) -> SampleUse:
        """What to do with a sample. Raises ValueError if it is over `timeout` away from `now`."""
        if now < self._now:
            self._newest = self._used = None
            self._jumped = True
        self._now = now
        require_fresh(stamp, now, timeout)

        if self._newest is None or self._used is None:
            gap, self._jumped = self._jumped, False
        elif stamp <= self._newest:
            return SampleUse.SKIP
        else:
            elapsed, spacing = stamp - self._used, stamp - self._newest
            if 2 * elapsed + spacing < 2 * self._period:  # the next sample will be nearer
                self._newest = stamp
                return SampleUse.SKIP
            gap = 2 * elapsed > 3 * self._period
        self._newest = self._used = stamp
        return SampleUse.TICK_AFTER_GAP if gap else SampleUse.TICK
