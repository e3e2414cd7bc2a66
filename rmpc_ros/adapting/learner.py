"""The values of the constant parameters that explain every transition so far.

A value is only ever ruled out by a condition that the true plant meets, so the true one stays. The
set is kept as a range for each constant, and as a polytope of the terms that hold only constants.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from rmpc_ros.adapting.evidence import Evidence, Strips
from rmpc_ros.adapting.polytope import Polytope
from rmpc_ros.adapting.transition import Transition
from rmpc_ros.arrays import Array, Mask
from rmpc_ros.problem.intervals import Interval

_UNDONE = 2  # transitions, in which a fault of the timing may have had a part before it was noticed


@dataclass(frozen=True, eq=False)
class _Set:
    ranges: dict[str, Interval]
    terms: Polytope


class Learner:
    """Rules values out, transition by transition."""

    def __init__(self, constant: tuple[str, ...], whole: Evidence) -> None:
        """`whole` is for the file's own ranges."""
        self._whole = whole
        ranges = {name: whole.ranges[name] for name in constant}
        self._first = _Set(ranges, Polytope.everything(int(whole.steady.sum())))
        self.reset()

    @property
    def ranges(self) -> dict[str, Interval]:
        """A range for each constant, which holds its true value."""
        return self._recent[-1].ranges

    def reset(self) -> None:
        """Return to the file's ranges."""
        self._recent = deque([self._first], _UNDONE + 1)

    def undo(self) -> None:
        """Take back what the latest transitions have ruled out."""
        self._recent = deque([self._recent[0]], _UNDONE + 1)

    def take(self, transition: Transition, evidence: Evidence) -> bool:
        """Narrow the set. If no value in it explains the transition, reset and return False."""
        evidence = evidence if evidence.names == self._whole.names else self._whole
        strips = evidence.strips(transition)
        known = self._recent[-1] if strips is None else _cut(self._recent[-1], evidence, strips)
        if known is None:
            self.reset()
            return False
        self._recent.append(known)
        return True


def _cut(known: _Set, evidence: Evidence, strips: Strips) -> _Set | None:
    """Return the part of a set that meets the strips, or None if there is none."""
    steady, polytope = evidence.steady, known.terms
    low, high = np.full(len(steady), -np.inf), np.full(len(steady), np.inf)
    low[steady], high[steady] = polytope.low, polytope.high

    # 1. The constants' ranges limit the terms.
    overlapping: list[Mask] = []
    for (least, most), slices in zip(known.ranges.values(), evidence.slices):
        overlapping.append(inside := (slices.edges[1:] >= least) & (slices.edges[:-1] <= most))
        low = np.maximum(low, slices.low[inside].min(axis=0, initial=np.inf))
        high = np.minimum(high, slices.high[inside].max(axis=0, initial=-np.inf))
    if (low > high).any():
        return None

    # 2. With several constants, the strips of many transitions together say more than each alone.
    if len(known.ranges) > 1 and steady.sum() > 1:
        polytope = replace(polytope, low=low[steady], high=high[steady])
        polytope = polytope.cut(*_on_steady_terms(strips, steady, low, high))
        low[steady], high[steady] = polytope.low, polytope.high

    # 3. Rule out each slice of each constant on which the terms cannot meet the strips.
    ranges = {}
    for (name, (least, most)), slices, left in zip(
        known.ranges.items(), evidence.slices, overlapping
    ):
        lows, highs = np.maximum(slices.low, low), np.minimum(slices.high, high)
        miss = np.abs(strips.level - (lows + highs) / 2 @ strips.slopes.T)
        allowed = strips.width + (highs - lows) / 2 @ strips.spread.T
        left = left & (lows <= highs).all(axis=1) & ~(miss > allowed).any(axis=1)
        if not left.any():
            return None
        first, last = np.flatnonzero(left)[[0, -1]]
        ranges[name] = (
            max(least, slices.edges[first].item()),
            min(most, slices.edges[last + 1].item()),
        )
        low, high = lows[left].min(axis=0), highs[left].max(axis=0)
    return _Set(ranges, replace(polytope, low=low[steady], high=high[steady]))


def _on_steady_terms(strips: Strips, steady: Mask, low: Array, high: Array) -> tuple[Array, Array]:
    """Return the strips as rows and bounds, with the other terms anywhere in their ranges."""
    level = strips.level - strips.slopes[:, ~steady] @ (low + high)[~steady] / 2
    width = strips.width + strips.spread[:, ~steady] @ (high - low)[~steady] / 2
    rows = strips.slopes[:, steady]
    return np.concatenate((rows, -rows)), np.concatenate((width + level, width - level))
