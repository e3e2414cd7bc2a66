"""Whether the model explains a recording once the real timing takes the place of the stated one.

This only names a cause, so it may be approximate. No certificate rests on it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rmpc_ros.arrays import Array, Indices, Mask
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem import Problem
from rmpc_ros.problem.enclosing.core import core_of, operating_point
from rmpc_ros.problem.features import features_of, no_features
from rmpc_ros.recordings.bulk import BulkMonitor
from rmpc_ros.recordings.flow import Commands, Flow
from rmpc_ros.recordings.streams import Streams
from rmpc_ros.recordings.ticks import chain, nearest

_SHORTEST, _LONGEST = 0.6, 2.5  # sample times, of a transition
_DELAYS = np.arange(-25, 101) / 25  # sample times
_MOST_SCANNED, _MOST_JUDGED = 150, 1500  # transitions
_MOST_COMMANDS = 8  # of those that act within one transition
_NOMINAL_WEIGHT = 0.1  # of the nominal plant's misfit, beside that of the fitted plant


@dataclass(frozen=True)
class TimingFit:
    """With commands that act `delay` seconds after their time, so many transitions do not fit."""

    delay: float
    outside: int
    judged: int
    thinned: bool = False  # the recording is long, and only some of its misfits were judged


def fit_timing(
    problem: Problem, streams: Streams, misfits: Array | None = None
) -> TimingFit | None:
    """Return the fit under the best delay, or None if there is no transition to judge.

    `misfits` are the times at which the transitions end that are outside the bounds. In a long
    recording it is some of those that are judged again, since an even choice could miss them all.
    """
    period, motion = problem.sample_time, _Motion(problem, streams)
    delays, times = period * _DELAYS, streams.state_times
    pairs = _transitions(streams, period, delays[-1])
    if not len(pairs):
        return None

    scanned = pairs[:: len(pairs) // _MOST_SCANNED + 1]
    best = min(delays, key=lambda delay: (motion.misfit(scanned, delay), abs(delay)))
    thinned = misfits is not None and len(pairs) >= _MOST_JUDGED
    if misfits is not None and thinned:
        pairs = pairs[np.unique(nearest(times[pairs[:, 1]], misfits))]
    outside = judged = pairs[:: len(pairs) // _MOST_JUDGED + 1]
    for delay in best + period * (_DELAYS[1] - _DELAYS[0]) * np.array([0, -0.5, 0.5, -1, 1]):
        outside = outside[~motion.explains(outside, delay)]  # the delay may jitter a little
    return TimingFit(float(best), len(outside), len(judged), thinned)


def _transitions(streams: Streams, period: float, lead: float) -> Indices:
    """Pair the states that lie about a sample time apart, while commands are known."""
    times = streams.state_times
    earliest = np.searchsorted(times, times + _SHORTEST * period)
    ends = np.minimum(np.maximum(nearest(times, times + period), earliest), len(times) - 1)
    found = (earliest < len(times)) & (times[ends] - times < _LONGEST * period)
    first = int(np.searchsorted(times, streams.command_times[0] + lead))
    starts = chain(np.where(found, ends, np.arange(len(times)) + 1), first)
    starts = starts[found[starts] & (times[starts] < streams.command_times[-1])]
    starts = starts[streams.usable(times[starts], times[ends[starts]], lead)]
    return np.column_stack((starts, ends[starts]))


class _Motion:
    """The nominal plant between pairs of the streams' states. Each row of `pairs` is one."""

    def __init__(self, problem: Problem, streams: Streams) -> None:
        features, (n, m) = features_of(problem), problem.model.B.shape
        bare = replace(
            no_features(n, m), state=features.state, input=features.input, error=features.error
        )
        untimed = replace(problem, features=bare, sizes=None)
        core = core_of(untimed)
        self._stage = Stage(core)
        self._monitor = BulkMonitor(self._stage, operating_point(untimed, core))
        self._sizes, self._origin = self._stage.scales.x, features.state
        self._streams, self._period = streams, problem.sample_time
        self._flow = Flow(problem, _LONGEST * self._period)
        self._commands = Commands(problem, streams.command_times, streams.commands)

    def residuals(self, pairs: Indices, delay: float) -> tuple[Array, Array]:
        """Return what the nominal plant leaves unexplained, and the commands' effect."""
        since, until = self._streams.state_times[pairs.T] - delay
        x, following = self._streams.states[pairs.T] - self._origin
        forced, whole = (self._flow.carried(z, since, until, self._commands) for z in (0 * x, x))
        return (following - whole) * np.minimum(self._period / (until - since), 1)[:, None], forced

    def misfit(self, pairs: Indices, delay: float) -> float:
        """Return what is left unexplained once the plant is fitted too.

        The real plant is not the nominal one, and the difference would pass for a delay. So each
        state's residual is fitted by the states and by the commands' effect on it. But under a
        linear feedback that nothing stirs, that fit explains any delay. There the nominal plant
        decides, with only the commands' strength fitted.
        """
        residual, forced = (each / self._sizes for each in self.residuals(pairs, delay))
        states = (self._streams.states[pairs[:, 0]] - self._origin) / self._sizes
        of_fitted_plant = sum(
            _left_over(own_residual, np.column_stack((states, own_forced)))
            for own_residual, own_forced in zip(residual.T, forced.T)
        )
        of_nominal_plant = _left_over(residual.ravel(), forced.reshape(-1, 1))
        return of_fitted_plant + _NOMINAL_WEIGHT * of_nominal_plant

    def explains(self, pairs: Indices, delay: float) -> Mask:
        """Mark those whose residual the bounds of one sample cover, under some acting command."""
        x = self._streams.states[pairs[:, 0]] - self._origin
        unforced = x @ self._stage.A.T + self.residuals(pairs, delay)[0]
        first, last = self._commands.acting(*(self._streams.state_times[pairs.T] - delay))
        explained = np.zeros(len(pairs), dtype=bool)
        tried = min(int((last - first).max(initial=0)) + 1, _MOST_COMMANDS)
        for share in np.linspace(0, 1, tried):
            k = np.flatnonzero(~explained)
            u = self._commands.values[np.rint(first + share * (last - first)).astype(np.int64)[k]]
            lower, _ = self._monitor.bounds(x[k], u, unforced[k] + u @ self._stage.B.T, _decided)
            explained[k] = lower <= 1
        return explained


def _left_over(values: Array, causes: Array) -> float:
    """Return the sum of the errors that remain after a least-squares fit by `causes`' columns."""
    return float(np.abs(values - causes @ np.linalg.lstsq(causes, values, rcond=None)[0]).sum())


def _decided(lower: Array, upper: Array) -> Mask:
    return (lower > 1) | (upper <= 1)
