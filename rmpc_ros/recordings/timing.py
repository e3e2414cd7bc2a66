"""Whether the model explains a recording once the real timing takes the place of the stated one.

This only names a cause, so it may be approximate. No certificate rests on it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import expm

from rmpc_ros.arrays import Array
from rmpc_ros.control.monitor import Monitor
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem import Problem
from rmpc_ros.problem.enclosing.core import core_of, operating_point
from rmpc_ros.problem.features import features_of, no_features
from rmpc_ros.recordings.streams import Streams

_SHORTEST, _LONGEST = 0.6, 2.5  # sample times, of a transition
_TABLE = 2000  # times at which the plant's motion is tabulated
_DELAYS = np.arange(-25, 101) / 25  # sample times
_MOST_SCANNED, _MOST_JUDGED = 150, 1500  # transitions


@dataclass(frozen=True)
class TimingFit:
    """With commands that act `delay` seconds after their time, so many transitions do not fit."""

    delay: float
    outside: int
    judged: int


def fit_timing(problem: Problem, streams: Streams) -> TimingFit | None:
    """Return the fit under the best delay, or None if there is no transition to judge."""
    period, motion = problem.sample_time, _Motion(problem, streams)
    delays = period * _DELAYS
    pairs = _transitions(streams, period, streams.command_times[0] + delays[-1])
    if not pairs:
        return None

    def misfit(delay: float, some: list[tuple[int, int]]) -> float:
        """What is left once the commands' strength is fitted too, which would bias the delay."""
        found = np.array([motion.residual(*pair, delay)[:2] for pair in some]) / motion.sizes
        residual, forced = found[:, 0].ravel(), found[:, 1].ravel()
        stronger = residual @ forced / (forced @ forced or 1.0)
        return float(np.abs(residual - stronger * forced).sum())

    scanned, judged = (pairs[:: len(pairs) // most + 1] for most in (_MOST_SCANNED, _MOST_JUDGED))
    best = min(delays, key=lambda delay: (misfit(delay, scanned), abs(delay)))
    near = best + period * (_DELAYS[1] - _DELAYS[0]) * np.array([0, -0.5, 0.5, -1, 1])  # jitter
    outside = sum(not any(motion.explains(*pair, delay) for delay in near) for pair in judged)
    return TimingFit(float(best), outside, len(judged))


def _transitions(streams: Streams, period: float, start: float) -> list[tuple[int, int]]:
    """Pair the states that lie about a sample time apart, while commands are known."""
    times, pairs = streams.state_times, []
    k = int(np.searchsorted(times, start))
    while k < len(times) - 1 and times[k] < streams.command_times[-1]:
        later = times[k + 1 : np.searchsorted(times, times[k] + _LONGEST * period)] - times[k]
        later = np.where(later < _SHORTEST * period, np.inf, np.abs(later - period))
        found = np.isfinite(later).any()
        following = k + 1 + (int(later.argmin()) if found else 0)
        pairs += [(k, following)] * bool(found)
        k = following
    return pairs


class _Motion:
    """The nominal plant between any two states of the streams."""

    def __init__(self, problem: Problem, streams: Streams) -> None:
        features, (n, m) = features_of(problem), problem.model.B.shape
        bare = replace(
            no_features(n, m), state=features.state, input=features.input, error=features.error
        )
        untimed = replace(problem, features=bare, sizes=None)
        core = core_of(untimed)
        stage = Stage(core)
        self._monitor, self.sizes = Monitor(stage, operating_point(untimed, core)), stage.scales.x
        self._streams, self._period, self._A, self._B = (
            streams,
            problem.sample_time,
            stage.A,
            stage.B,
        )
        self._states, self._commands = (
            streams.states - features.state,
            streams.commands - features.input,
        )

        # [F G] with x(t) = F x(0) + G u. A discrete plant is taken to move evenly within a sample.
        self._spacing, truth = _LONGEST * self._period / _TABLE, problem.truth
        table = [np.eye(n, n + m)]
        if truth is not None and truth.hold is not None:
            step = expm(np.pad(truth.plant.nominal[:, : n + m], ((0, m), (0, 0))) * self._spacing)
            for _ in range(_TABLE):
                table.append(table[-1] @ step)
        else:
            change = (np.hstack((stage.A, stage.B)) - table[0]) * self._spacing / self._period
            table = [table[0] + k * change for k in range(_TABLE + 1)]
        self._table = np.array(table)

    def residual(self, start: int, end: int, delay: float) -> tuple[Array, Array, Array]:
        """Return what the nominal plant leaves unexplained, the commands' effect, and those."""
        streams, n = self._streams, len(self.sizes)
        since, until = streams.state_times[[start, end]] - delay
        first, last = np.searchsorted(streams.command_times, (since + 1e-9, until - 1e-9))
        first = max(first, 1)
        acting, whole = self._commands[first - 1 : max(last, first)], self._after(until - since)
        forced = whole[:, n:] @ acting[0]
        for time, change in zip(streams.command_times[first:last], np.diff(acting, axis=0)):
            forced = forced + self._after(until - time)[:, n:] @ change
        residual = self._states[end] - whole[:, :n] @ self._states[start] - forced
        return residual * min(self._period / (until - since), 1.0), forced, acting

    def explains(self, start: int, end: int, delay: float) -> bool:
        """Return whether the bounds of one sample cover the residual, under some acting command."""
        (residual, _, acting), x = self.residual(start, end, delay), self._states[start]
        return any(
            self._monitor.explains(x, u, self._A @ x + self._B @ u + residual)
            for u in np.unique(acting, axis=0)
        )

    def _after(self, seconds: float) -> Array:
        place = min(max(seconds / self._spacing, 0.0), _TABLE - 1e-9)
        k, share = int(place), place % 1
        return np.asarray((1 - share) * self._table[k] + share * self._table[k + 1])
