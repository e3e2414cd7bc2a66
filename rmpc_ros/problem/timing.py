"""When a state is measured and when a command acts, relative to the tick that joins them.

Times are in seconds from the present tick. The command of j ticks ago takes effect between
low − jT and high − jT, where T is the sample time.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

_SAME_TIME = 1e-9  # sample times, so that 0.3 s counts as three steps of 0.1 s
# For a file with a latency and no state_age, the node tries these ages in turn, in sample times.
# The first covers any rate from the sample rate up.
UNSTATED_AGES = (1.3, 0.6, 0.25)


class Spell(NamedTuple):
    """A time during which the nominal plant has one command."""

    ticks_ago: int
    start: float
    end: float


@dataclass(frozen=True)
class Timing:
    """The timing that a problem file states, in seconds.

    Attributes:
        sample_time: The time between two ticks.
        low, high: The range of the latency, from a tick to the effect of its command.
        state_age: How long before a tick the newest state may have been measured, or None if the
            file does not say. The library then takes it to be zero.

    Example:
        >>> from rmpc_ros.problem import Timing
        >>> timing = Timing(sample_time=0.05, low=0.0, high=0.02, state_age=0.065)
        >>> timing.delay, timing.memory
        (1, 3)
    """

    sample_time: float
    low: float
    high: float
    state_age: float | None = None

    @property
    def oldest(self) -> float:
        """The greatest age of a state that the model covers."""
        return self.state_age or 0.0

    @property
    def longest_interval(self) -> float:
        """The longest time between two measurements that the model covers."""
        return max(self.oldest, self.sample_time)

    @property
    def history(self) -> float:
        """How long before a tick the earlier of the two measurements that it uses may lie."""
        return self.oldest + self.longest_interval if self.oldest else 0.0

    @property
    def longest_unchecked(self) -> float:
        """The longest time from a state that is known to be within the limits to the next tick.

        If the file states no age, this allows for any that the node may choose.
        """
        if self.state_age is None and not self.is_whole:
            return replace(self, state_age=max(UNSTATED_AGES) * self.sample_time).history
        return max(self.history, self.sample_time)

    @property
    def middle(self) -> float:
        """The latency of the nominal plant."""
        return (self.low + self.high) / 2

    @property
    def delay(self) -> int:
        """The ticks after which a command is sure to have taken effect."""
        return self.steps_in(self.high)

    @property
    def memory(self) -> int:
        """How many past commands may have acted since a state was measured."""
        return self.steps_in(self.high + self.history)

    @property
    def is_whole(self) -> bool:
        """Whether this says no more than a delay of whole steps does."""
        shortfall = self.delay - self.low / self.sample_time
        return not self.oldest and shortfall <= _SAME_TIME

    def steps_in(self, seconds: float) -> int:
        """Return the number of sample times in `seconds`, rounded up."""
        return max(0, math.ceil(seconds / self.sample_time - _SAME_TIME))

    def spells(self, start: float, end: float) -> list[Spell]:
        """Cut the time from `start` to `end` where the nominal plant's input changes."""
        found = []
        for ticks_ago in range(self.memory, -1, -1):
            until = self.middle - (ticks_ago - 1) * self.sample_time if ticks_ago else end
            until = min(until, end)
            if until > start:
                found.append(Spell(ticks_ago, start, until))
                start = until
        return found
