"""What share of the push at each time one step of the estimate takes in.

The estimate at a tick blends the two measurements on either side of the instant τ, one `state_age`
earlier. If they lie y before τ and x after it, it has taken in all of the push before the first,
and the share y / (x + y) of the push between them. That smears the cut at τ, but does not move it.
So a step takes in one sample time of push in all, however unevenly the measurements come.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem.timing import Timing


@dataclass(frozen=True)
class Shares:
    """A share of one from `first` to `last`, and none elsewhere, but smeared at the `cuts`."""

    timing: Timing
    first: float
    last: float
    cuts: tuple[float, ...]

    @classmethod
    def of_step(cls, timing: Timing) -> Shares:
        """What the next estimate has taken in, and the present one has not."""
        first, last = -timing.oldest, timing.sample_time - timing.oldest
        return cls(timing, first, last, (first, last))

    @classmethod
    def of_carry(cls, timing: Timing) -> Shares:
        """What has moved the true state, and the present estimate has not taken in."""
        return cls(timing, -timing.oldest, 0.0, (-timing.oldest,))

    def overlap(self, start: float, end: float) -> tuple[float, float]:
        """Return the part of this time that lies between `first` and `last`. It may be empty."""
        return min(max(start, self.first), self.last), min(max(end, self.first), self.last)

    def largest(self, start: float, end: float) -> float:
        """Bound the share at any time strictly between `start` and `end`."""
        age, interval = self.timing.oldest, self.timing.longest_interval
        if end <= self.first:
            before = self.first - end
            after = min(age, interval - before)
            return after / (after + before) if after > 0 else 0.0
        if start >= self.last:
            after = start - self.last
            return 1 - after / interval if after < age and self.last in self.cuts else 0.0
        return 1.0

    def moved_past(self, times: Array) -> Array:
        """Bound the seconds of push that the smearing moves past each time, in either direction."""
        age, interval = self.timing.oldest, self.timing.longest_interval
        moved = np.zeros(len(times))
        for cut in self.cuts if age else ():
            before, after = np.maximum(cut - times, 0.0), np.maximum(times - cut, 0.0)
            x = np.clip((interval + after - before) / 2, 0.0, age)  # the worst for each time
            seconds = np.maximum(x - after, 0.0) * np.maximum(interval - x - before, 0.0) / interval
            moved = np.maximum(moved, seconds)
        return moved

    def beyond(self, times: Array, centre: float) -> Array:
        """Bound the seconds of push that are taken in further from `centre` than each time."""
        inside = np.clip(times, self.first, self.last)
        unsmeared = np.where(times < centre, inside - self.first, self.last - inside)
        return unsmeared + self.moved_past(times)
