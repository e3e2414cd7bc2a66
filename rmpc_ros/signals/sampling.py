"""When a sample was measured, and whether it starts a locked tick. Times are in nanoseconds."""

from __future__ import annotations

from enum import Enum, auto

_NEAR_ZERO = 10**9 * 10**9  # as a date, this is in 2001
_DRIFT = 2000  # two clocks may drift apart by one part in so many


class SampleUse(Enum):
    """What a sample is used for."""

    TICK = auto()  # one sample time after the last tick, or the first
    TICK_AFTER_GAP = auto()  # samples were lost, or the clock went back
    SKIP = auto()  # between ticks, a duplicate, or out of order


def require_fresh(stamp: int, now: int, timeout: float) -> None:
    if now - stamp > timeout:
        cause = f"it is stale: its stamp is {(now - stamp) / 1e9:.3g} s old"
    elif stamp - now > timeout:
        cause = f"its stamp is {(stamp - now) / 1e9:.3g} s in the future"
    else:
        return
    hint = "if the robot's clock is not this one, set state_time: arrival"
    if stamp < _NEAR_ZERO <= now:
        hint = f"a stamp so near zero suggests a simulation, which needs use_sim_time: true; {hint}"
    elif now < _NEAR_ZERO <= stamp:
        hint = "the node's clock is near zero: without a simulation, set use_sim_time: false"
    raise ValueError(f"{cause}; {hint}")


class ArrivalClock:
    """Moves a robot's stamps onto the node's clock, by the quickest of its recent messages.

    So the intervals stay the robot's own, and do not take on the jitter of the transport.
    """

    def __init__(self, longest_delay: int) -> None:
        """A message that seems to have taken longer shows that the robot's clock has jumped."""
        self._longest_delay = longest_delay
        self._offset: int | None = None
        self._now = 0

    def measured_at(self, stamp: int, now: int) -> int:
        offset = now - stamp
        if self._offset is not None and offset - self._offset < self._longest_delay:
            offset = min(offset, self._offset + max(now - self._now, 0) // _DRIFT)
        self._offset, self._now = offset, now
        return stamp + offset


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
