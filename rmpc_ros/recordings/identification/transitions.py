"""A recording cut into steps of one sample time, and selections of those steps."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rmpc_ros.arrays import Array, Indices, Mask
from rmpc_ros.recordings.streams import Streams

_STRETCHES = 4  # of the recording, the end of each of which is held back
_RUNS = 20  # of consecutive transitions, in an excerpt


@dataclass(frozen=True, eq=False)
class Log:
    """The state at each tick, and the input that followed it."""

    times: Array
    x: Array
    u: Array
    known: Indices  # how many steps in a row, up to the one that starts here, are whole
    overrun: Array  # by how many sample times the step that starts here was too long

    @classmethod
    def of(cls, streams: Streams, period: float) -> Log:
        times = streams.state_times
        picks = np.arange(len(times))
        if streams.interval < 0.75 * period:
            grid = np.arange(times[0], times[-1] + period / 2, period)
            picks = np.unique(np.round(np.interp(grid, times, picks)).astype(int))
        times = times[picks]
        spans = np.diff(times) / period
        whole = streams.usable(times[:-1], times[1:]) & (np.abs(spans - 1) < 0.5)
        commands = np.nan_to_num(streams.commands)
        edges = np.r_[streams.command_times, max(times[-1], streams.command_times[-1]) + period]
        sums = np.vstack((0 * commands[:1], np.cumsum(commands * np.diff(edges)[:, None], axis=0)))
        u = np.diff([np.interp(times, edges, each) for each in sums.T]).T / (
            period * spans[:, None]
        )
        index = np.arange(len(whole))
        known = index - np.maximum.accumulate(np.where(whole, -1, index))
        overrun = np.where(np.abs(spans - 1) < 1e-6, 0.0, spans - 1)
        return cls(times, streams.states[picks], np.vstack((u, u[-1:])), np.r_[known, 0], overrun)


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
        return self.log.overrun[self.starts]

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
