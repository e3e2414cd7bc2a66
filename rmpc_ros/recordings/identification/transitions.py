"""A recording cut into steps of one sample time, and selections of those steps."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from rmpc_ros.arrays import Array, Indices, Mask
from rmpc_ros.problem import Problem
from rmpc_ros.problem.features import features_of
from rmpc_ros.recordings.flow import Commands
from rmpc_ros.recordings.streams import Streams
from rmpc_ros.recordings.ticks import ticks_of_log
from rmpc_ros.recordings.uneven import Unevenness

_STRETCHES = 4  # of the recording, the end of each of which is held back
_PIECES = 10  # of an uneven step, over each of which its input is averaged
_RUNS = 20  # of consecutive transitions, in an excerpt


@dataclass(frozen=True, eq=False)
class Log:
    """The state at each tick, and the input that followed it, as a replay has them."""

    times: Array
    x: Array
    u: Array
    known: Indices  # how many steps in a row, up to the one that starts here, are whole
    period: float
    real: Commands | None = None  # if the steps are to be taken at their real times
    origin: Array | float = 0.0  # from which `real` counts the input

    @classmethod
    def readings(cls, problem: Problem, streams: Streams) -> list[Log]:
        """Return the log with even steps, and then with its real times if those differ."""
        ticks, period = ticks_of_log(problem, streams), problem.sample_time
        whole = np.r_[~ticks.gap[1:] & (np.diff(ticks.times) > period / 2), False]
        whole &= np.isfinite(ticks.u).all(axis=1)
        index = np.arange(len(whole))
        known = index - np.maximum.accumulate(np.where(whole, -1, index))
        even = cls(ticks.times, ticks.x, ticks.u, known, period)
        if not whole.any() or not Unevenness(problem, streams, ticks).marks[1:][whole[:-1]].any():
            return [even]
        real = Commands(problem, streams.command_times, streams.commands)
        return [even, replace(even, real=real, origin=features_of(problem).input)]


@dataclass(frozen=True, eq=False)
class Transitions:
    """The steps of a log that begin at the ticks `starts`. Each has `depth` earlier inputs."""

    log: Log
    starts: Indices
    depth: int

    @classmethod
    def of(cls, log: Log) -> Transitions:
        return cls(log, np.flatnonzero(log.known), 0)

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, which: Indices | Mask | slice) -> Transitions:
        return replace(self, starts=self.starts[which])

    @cached_property
    def x(self) -> Array:
        return self.log.x[self.starts]

    @cached_property
    def following(self) -> Array:
        return self.log.x[self.starts + 1]

    @cached_property
    def overrun(self) -> Array:
        """By how many sample times each was too long."""
        log = self.log
        spans = (log.times[self.starts + 1] - log.times[self.starts]) / log.period
        return np.zeros(len(self)) if log.real is None else spans - 1

    @cached_property
    def real_input(self) -> Callable[[float], tuple[Array, Array]]:
        """From a delay to the mean of the input that acts, and its moment about the middle.

        The moment is positive if the input is greater early on. Both count time in samples.
        """
        log, spans = self.log, 1 + self.overrun
        starts, middles = log.times[self.starts], (np.arange(_PIECES) + 0.5) / _PIECES

        @lru_cache(maxsize=4)
        def at(delay: float) -> tuple[Array, Array]:
            assert log.real is not None
            shares = np.linspace(0, 1, _PIECES + 1)[:, None]
            edges = starts + log.period * (shares * spans - delay)
            means = np.array([log.real.mean(*pair) for pair in pairwise(edges)])
            moment = np.tensordot(0.5 - middles, means, 1) / _PIECES
            return log.origin + means.mean(axis=0), moment * spans[:, None] ** 2

        return at

    @property
    def chained(self) -> Mask:
        """Mark those that start where the one before them ended."""
        return np.r_[False, np.diff(self.starts) == 1]

    def input(self, age: int) -> Array:
        """Return the input that was sent `age` ticks before each start, or the oldest known."""
        return self.log.u[self.starts - min(age, self.depth)]

    def with_depth(self, depth: int) -> Transitions:
        return Transitions(self.log, self.starts[self.log.known[self.starts] > depth], depth)

    def split(self, share: float) -> tuple[Transitions, Transitions]:
        """Return those to fit and those to hold back, which are runs from all over the log."""
        place = (np.arange(len(self)) + 0.5) * _STRETCHES / len(self) % 1
        return self[place <= 1 - share], self[place > 1 - share]

    def excerpt(self, most: int) -> Transitions:
        """Return at most so many, in runs: half spread evenly, and half where most happens."""
        if len(self) <= most:
            return self
        length = most // _RUNS
        count = len(self) // length
        moves = np.square(self.following - self.x)[: count * length]
        activity = (moves / (moves.mean(axis=0) + 1e-300)).reshape(count, -1).sum(axis=1)
        activity[np.linspace(0, count - 1, _RUNS // 2).astype(int)] = np.inf
        runs = np.sort(np.argsort(-activity, kind="stable")[:_RUNS])
        return self[(runs[:, None] * length + np.arange(length)).ravel()]

    def chunks(self, size: int) -> Iterator[Transitions]:
        return (self[first : first + size] for first in range(0, len(self), size))
