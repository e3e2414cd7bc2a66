"""Which narrower ranges are worth a controller: for a measured parameter, and for a learnt one."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping

from rmpc_ros.prediction.plan import Narrowing
from rmpc_ros.problem import Problem
from rmpc_ros.problem.definition import MeasuredParameter
from rmpc_ros.problem.features import adaptation_of, features_of
from rmpc_ros.problem.intervals import Interval

_LINGER = 0.05  # of a band's core, by which a measurement may leave it before the next is sought
_STEPS_TO_CHANGE = 4  # for which a band still holds then, if the parameter has its greatest rate
_WORTHWHILE = 0.6  # of the planned range's width, to which a learnt one must have shrunk
_FINEST_OF_FILE, _FINEST_OF_VALUE = 1 / 256, 0.02  # widths below which no more is gained
_CELLS = 4  # at least so many lie across a learnt range, which is rounded outwards to them


class Bands:
    """A measured parameter's range, cut into equal *cores*. Each band reaches beyond its core."""

    def __init__(self, problem: Problem, parameter: MeasuredParameter) -> None:
        self._low, high = problem.ranges[parameter.name]
        self._core, timing = (high - self._low) / parameter.bands, features_of(problem).timing
        seconds = _STEPS_TO_CHANGE * problem.sample_time + (timing.history if timing else 0.0)
        travel = parameter.rate * seconds if parameter.rate < math.inf else self._core / 4
        beyond = _LINGER * self._core + 2 * parameter.accuracy + travel
        starts = (self._low + number * self._core for number in range(parameter.bands))
        self.ranges = [
            (max(start - beyond, self._low), min(start + self._core + beyond, high))
            for start in starts
        ]

    def number_for(self, value: float, last: int | None) -> int:
        """Return the band for a measurement, which is the `last` one while that is still near."""
        place = (value - self._low) / self._core
        if last is not None and last - _LINGER <= place <= last + 1 + _LINGER:
            return last
        return min(max(int(place), 0), len(self.ranges) - 1)


def narrowing_of(problem: Problem, ranges: Mapping[str, Interval]) -> Narrowing:
    """Return those of the `ranges` that are not the problem's own."""
    whole = problem.ranges
    return tuple(
        (name, *ranges[name]) for name in whole if ranges.get(name, whole[name]) != whole[name]
    )


def all_bands(problem: Problem) -> list[Narrowing]:
    """Return every combination of one band for each measured parameter."""
    measured = adaptation_of(problem).parameters
    names = [each.name for each in measured]
    combinations = itertools.product(*(Bands(problem, each).ranges for each in measured))
    found = (narrowing_of(problem, dict(zip(names, each))) for each in combinations)
    return list(filter(None, dict.fromkeys(found)))


def worth_planning(
    learnt: Mapping[str, Interval], planned: Mapping[str, Interval], whole: Mapping[str, Interval]
) -> dict[str, Interval] | None:
    """Return ranges about the learnt ones, if they are enough of a gain on the planned ones."""

    def is_a_gain(name: str, narrower: Interval) -> bool:
        low, high = planned[name]
        finest = max(_FINEST_OF_FILE * _width(whole[name]), _FINEST_OF_VALUE * abs(low + high) / 2)
        return high - low > finest and _width(narrower) <= _WORTHWHILE * (high - low)

    rounded = {name: _rounded(each, whole[name]) for name, each in learnt.items()}
    return rounded if any(itertools.starmap(is_a_gain, rounded.items())) else None


def _width(interval: Interval) -> float:
    return interval[1] - interval[0]


def _rounded(learnt: Interval, whole: Interval) -> Interval:
    """Widen a range to cells that halve the whole, so that like runs meet the same ranges."""
    share = max(_width(learnt) / _width(whole), _FINEST_OF_FILE)
    cell = _width(whole) / 2 ** math.ceil(math.log2(_CELLS / share))
    first = math.floor((learnt[0] - whole[0]) / cell - 1e-6)
    last = math.ceil((learnt[1] - whole[0]) / cell + 1e-6)
    return max(whole[0] + first * cell, whole[0]), min(whole[0] + last * cell, whole[1])
