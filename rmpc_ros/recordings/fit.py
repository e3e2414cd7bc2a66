"""By how much a problem's bounds must grow to explain each recorded transition."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rmpc_ros.arrays import Array, Indices, Mask
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem import Problem
from rmpc_ros.problem.enclosing.core import core_of, operating_point
from rmpc_ros.problem.features import features_of
from rmpc_ros.recordings.bulk import BulkMonitor
from rmpc_ros.recordings.ticks import Ticks
from rmpc_ros.recordings.track import Sample
from rmpc_ros.recordings.uneven import Unevenness

_ACCURACY, _SMALL, _HUGE = 1e-3, 0.25, 1e3  # relative, for the factors between those two
_QUOTED = 10  # transitions around each figure of a report, which the monitor itself works out
_MOST_HUGE = 500  # for which the monitor also tells whether any factor will do
_COMPARED = 2000  # uneven transitions, which show whether the times or the sample time is right
_WIDENING = 1.5  # of the bounds' reach, for each sample time by which a transition is off


def growths(
    problem: Problem, samples: Sequence[Sample] | Ticks, uneven: Unevenness | None = None
) -> Array:
    """The least factor for the transition into each sample: at most 1 if it fits.

    It is NaN where a gap, a timing fault or an input that was not recorded leaves nothing to judge.
    The model is the controller's own, with the operating point, timing and estimation error.
    Every transition is judged, and whether it fits is exact. Its factor is good to a thousandth.
    """
    ticks = samples if isinstance(samples, Ticks) else Ticks.of(problem, samples)
    judge, factors = _Judge(problem, ticks), np.full(len(ticks.times), np.nan)
    wanted = _can_be_judged(ticks, features_of(problem).memory)
    even = np.flatnonzero(wanted if uneven is None else wanted & ~uneven.marks)
    factors[even] = judge.as_they_stand(even)
    if uneven is not None:
        others = np.flatnonzero(wanted & uneven.marks & uneven.known)
        factors[others] = judge.either_way(others, uneven)
    return factors


def _can_be_judged(ticks: Ticks, memory: int) -> Mask:
    def recently(marks: Mask, ticks_back: int) -> Mask:
        return np.convolve(marks, np.ones(ticks_back + 1))[: len(marks)] > 0

    if len(ticks.times) <= memory + 1:
        return np.zeros(len(ticks.times), dtype=bool)
    no_state = ticks.timing_fault | ~np.isfinite(ticks.x).all(axis=1)
    no_input = np.r_[True, ~np.isfinite(ticks.u[:-1]).all(axis=1)]  # before each tick
    return ~(recently(ticks.gap | no_input, memory) | recently(no_state, 1))


def _settled(lower: Array, upper: Array) -> Mask:
    accurate = upper - lower <= _ACCURACY * np.maximum(lower, _SMALL)
    return (accurate & ((upper <= 1) | (lower > 1))) | (lower > _HUGE)


class _Judge:
    """Each method takes the numbers k of ticks, and judges the transitions into them."""

    def __init__(self, problem: Problem, ticks: Ticks) -> None:
        core, self._features, self._ticks = core_of(problem), features_of(problem), ticks
        self._stage, self._virtual = Stage(core), core.virtual_inputs
        self._monitor = BulkMonitor(self._stage, operating_point(problem, core))

    def as_they_stand(self, k: Indices) -> Array:
        """Take each to last one sample time, as the controller does."""
        if len(k) <= 2 * _QUOTED:
            return self._one_by_one(k)
        lower, upper = self._bounds(k, None)
        order, middle = np.argsort(lower), len(k) // 2
        doubtful = np.r_[
            np.flatnonzero((lower <= 1) & (upper > 1)),
            np.flatnonzero((lower > _HUGE) & np.isfinite(lower))[:_MOST_HUGE],
            order[-_QUOTED:],
            order[middle - _QUOTED // 2 : middle + _QUOTED // 2],
        ]
        lower[doubtful] = self._one_by_one(k[doubtful])
        return lower

    def either_way(self, k: Indices, uneven: Unevenness) -> Array:
        """A log's times may be the true ones, or those at which even samples reached the logger.

        Go by the reading that suits the log, and try the other on what that does not explain.
        """
        if not len(k):
            return np.zeros(0)

        def misfit(reading: Unevenness | None) -> float:
            factors, _ = self._bounds(k[:: len(k) // _COMPARED + 1], reading)
            return float(np.minimum(factors, 2).mean())

        readings = sorted([None, uneven], key=misfit)
        factors, _ = self._bounds(k, readings[0])
        outside = np.flatnonzero(factors > 1)
        factors[outside] = np.minimum(factors[outside], self._bounds(k[outside], readings[1])[0])
        return factors

    def _one_by_one(self, k: Indices) -> Array:
        return np.array([self._monitor.verdict(*step) for step in zip(*self._steps(k))])

    def _bounds(self, k: Indices, uneven: Unevenness | None) -> tuple[Array, Array]:
        lower, upper = np.zeros((2, len(k)))
        for start in range(0, len(k), self._monitor.batch):
            part = slice(start, start + self._monitor.batch)
            x, u, following = self._steps(k[part])
            widening = self._restate(k[part], uneven, x, u, following) if uneven else None
            lower[part], upper[part] = self._monitor.bounds(x, u, following, _settled, widening)
        return lower, upper

    def _steps(self, k: Indices) -> tuple[Array, Array, Array]:
        """Return the core problem's state, input and next state, as `core_state` lays them out."""
        ticks, features = self._ticks, self._features

        def state(k: Indices) -> Array:
            past = (ticks.u[k - 1 - age] - features.input for age in range(features.memory))
            return np.hstack((ticks.x[k] - features.state, *past))

        u = np.pad(ticks.u[k - 1] - features.input, ((0, 0), (0, self._virtual)))
        return state(k - 1), u, state(k)

    def _restate(
        self, k: Indices, uneven: Unevenness, x: Array, u: Array, following: Array
    ) -> Array:
        """Put the even transitions' ends into `following`, and return the bounds' widening."""
        monitor, stage, n = self._monitor, self._stage, len(self._features.state)
        end, moved, error = uneven.restated(k)
        following[:, :n] = end - self._features.state

        at_the_end = np.hstack((following[:, :n], x[:, n:]))
        q = np.maximum(*(np.abs(monitor.signal(each, u)) for each in (x, at_the_end)))
        spread, *remembered = uneven.spreads(k)
        doubt = np.hstack((moved, *remembered, spread))
        gains = np.abs(np.hstack((stage.Cq, stage.Dqu[:, : spread.shape[1]])))
        stray, share = doubt @ gains.T, _WIDENING * uneven.stretch[k, None]
        widening = monitor.reach(stray + share * (q + stray))
        widening[:, :n] += error
        return widening
