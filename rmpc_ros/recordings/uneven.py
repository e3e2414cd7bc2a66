"""Transitions that do not hold one input for one sample time, restated as ones that do.

What the nominal plant leaves unexplained at the real times is added to its motion over an even
sample. That is right to first order, and the bounds are widened for the rest. No certificate rests
on it: it only keeps a log's uneven times from looking like a fault of the model.
"""

from __future__ import annotations

import numpy as np

from rmpc_ros.arrays import Array, Indices
from rmpc_ros.problem import Problem
from rmpc_ros.problem.features import features_of
from rmpc_ros.recordings.flow import Commands, Flow
from rmpc_ros.recordings.streams import GAP, Streams
from rmpc_ros.recordings.ticks import SAME_TIME, Ticks

_EARLY = 2  # what acts at the start of a sample moves a position twice as far as the mean does


class Unevenness:
    """Entry k of each array is about the transition into tick k."""

    def __init__(self, problem: Problem, streams: Streams, ticks: Ticks) -> None:
        features, period = features_of(problem), problem.sample_time
        timing = features.timing
        self._problem, self._ticks, self._period = problem, ticks, period
        self._lag = timing.middle if timing else features.delay * period
        self._real = Commands(problem, streams.command_times, streams.commands)
        self._even = Commands(
            problem, period * np.arange(len(ticks.times), dtype=np.float64), ticks.u
        )
        self._flow = Flow(problem, GAP * period)

        excess = np.r_[0, np.abs(np.diff(ticks.times) - period)]
        self.stretch = np.where(excess > SAME_TIME, excess / period, 0.0)  # in sample times
        self._stray = self._stray_inputs()
        self._earlier = features.memory if self._lag or timing else 0  # inputs that still matter
        is_off = (self.stretch > 0) | self._stray.any(axis=1)
        self.marks = np.convolve(is_off, np.ones(self._earlier + 1))[: len(is_off)] > 0
        since = np.roll(ticks.times, 1) - (timing.high if timing else self._lag)
        self.known = streams.commands_known(since, ticks.times)

    def spreads(self, k: Indices) -> list[Array]:
        """Return how far, in the mean, the real input is from each one that even ticks would hold.

        The first is for the input of the transition itself, and the others for the remembered ones.
        """
        times, u = self._ticks.times, self._ticks.u
        spreads = [self._stray[k]]
        for age in range(1, features_of(self._problem).memory + 1):
            change = np.zeros(spreads[0].shape)
            for tick, weight in ((k - 1, _EARLY), (k, 1)):  # the input's start, and its end
                shift = weight * np.abs((times[tick] - times[tick - age]) / self._period - age)
                change += shift[:, None] * np.nan_to_num(np.abs(u[tick - age] - u[tick - age - 1]))
            spreads.append((self._stray[k - age] + change) * (age <= self._earlier))
        if self._lag:  # very uneven ticks may put any input in the place of the one that acts
            real = self._real.mean(times[k - 1] - self._lag, times[k] - self._lag)
            even = self._even.mean(*(tick * self._period - self._lag for tick in (k - 1, k)))
            age = round(self._lag / self._period)
            spreads[age] = np.maximum(spreads[age], np.abs(real - even))
        return spreads

    def restated(self, k: Indices) -> tuple[Array, Array, Array]:
        """Return the states at ticks k had their transitions been even, and two measures of doubt.

        Those are how far the timing moved the nominal plant, and how far that may be wrong.
        """
        ticks, period, lag, flow = self._ticks, self._period, self._lag, self._flow
        origin = features_of(self._problem).state
        x, since, until = ticks.x[k - 1] - origin, ticks.times[k - 1], ticks.times[k]
        real = flow.carried(x, since - lag, until - lag, self._real)
        even = flow.carried(x, (k - 1) * period - lag, k * period - lag, self._even)
        unexplained = (ticks.x[k] - origin - real) * np.minimum(period / (until - since), 1)[
            :, None
        ]

        error = np.zeros(x.shape)
        if not flow.is_exact:  # the plant need not move evenly
            span = since - lag, until - lag
            inputs = [
                *self._real.values[np.array(self._real.acting(*span))],
                self._real.mean(*span),
            ]
            stretch, m = self.stretch[k, None], ticks.u.shape[1]
            bend = np.abs([flow.acceleration(x, u) for u in inputs]).max(axis=0)
            per_input = np.abs(flow.acceleration(np.zeros((m, x.shape[1])), np.eye(m)))
            error = (bend * stretch * (1 + stretch) + sum(self.spreads(k)) @ per_input) * period**2
        return origin + even + unexplained, np.abs(real - even), error

    def _stray_inputs(self) -> Array:
        """Integrate the distance of the real input from its tick's, in sample times."""
        ticks, real = self._ticks, self._real
        inner = real.times[(real.times > ticks.times[0]) & (real.times < ticks.times[-1])]
        edges = np.union1d(ticks.times, inner)
        spans, tick = np.diff(edges), np.searchsorted(ticks.times, edges[:-1], "right") - 1
        acting, _ = real.acting(edges[:-1], edges[1:])
        weights = np.where(spans > SAME_TIME, spans / self._period, 0.0)
        columns = []
        for values, held, origin in zip(real.values.T, ticks.u.T, features_of(self._problem).input):
            distance = np.nan_to_num(np.abs(values[acting] + origin - held[tick]))
            columns.append(np.bincount(tick + 1, distance * weights, len(ticks.times)))
        return np.column_stack(columns)
