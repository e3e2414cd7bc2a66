"""The nominal plant's motion over any times, under commands that change at any times."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import expm

from rmpc_ros.arrays import Array, Indices
from rmpc_ros.problem import Problem
from rmpc_ros.problem.features import features_of

_TABLE, _TERMS = 4000, 3  # times at which the motion is tabulated, and Taylor's terms in between
_BATCH = 10_000
_SAME_TIME = 1e-9  # seconds


class Commands:
    """The instants at which the input changes, and its deviation from the operating point."""

    def __init__(self, problem: Problem, times: Array, commands: Array) -> None:
        """An input that is not known counts as zero, so the caller must keep clear of it."""
        values = np.nan_to_num(commands - features_of(problem).input)
        changes = np.r_[True, (values[1:] != values[:-1]).any(axis=1)]
        self.times, self.values = times[changes], values[changes]

    @cached_property
    def _integrals(self) -> Array:
        so_far = np.cumsum(self.values[:-1] * np.diff(self.times)[:, None], axis=0)
        return np.pad(so_far, ((1, 0), (0, 0)))

    def mean(self, since: Array, until: Array) -> Array:
        start, end = (
            self._integrals[k] + self.values[k] * (time - self.times[k])[:, None]
            for k, time in zip(self.acting(since, until), (since, until))
        )
        return np.asarray((end - start) / (until - since)[:, None])

    def acting(self, since: Array, until: Array) -> tuple[Indices, Indices]:
        """Return the number of the first and of the last value that acts in each span."""
        first = np.maximum(np.searchsorted(self.times, since + _SAME_TIME) - 1, 0)
        return first, np.maximum(np.searchsorted(self.times, until - _SAME_TIME) - 1, first)


class Flow:
    """Each row is one case, and states are deviations from the operating point.

    A discrete plant says nothing of the time within a sample, and is taken to move evenly.
    """

    def __init__(self, problem: Problem, longest: float) -> None:
        """No motion may last over `longest` seconds."""
        (n, m), truth = problem.model.B.shape, problem.truth
        self._spacing, self._n = longest / _TABLE, n
        self.is_exact = truth is not None and truth.hold is not None
        if truth is not None and self.is_exact:
            self._rate = np.pad(truth.plant.nominal[:, : n + m], ((0, m), (0, 0)))
            step, table = expm(self._rate * self._spacing), [np.eye(n, n + m)]
            for _ in range(_TABLE):
                table.append(table[-1] @ step)
            self._table = np.array(table)
        else:
            change = np.hstack((problem.model.A - np.eye(n), problem.model.B))
            self._rate = np.pad(change, ((0, m), (0, 0))) / problem.sample_time

    def carried(self, x: Array, since: Array, until: Array, commands: Commands) -> Array:
        """Return the states at `until`, from those at `since`, on the clock of the commands."""
        first, last = commands.acting(since, until)
        result = self._held(x, commands.values[first], until - since)
        ends = np.cumsum(last - first)
        for start in range(0, int(ends[-1]) if len(ends) else 0, _BATCH):
            # Each later change of the input adds its own response.
            changes = np.arange(start, min(start + _BATCH, ends[-1]))
            case = np.searchsorted(ends, changes, "right")
            k = last[case] - (ends[case] - 1 - changes)
            step = commands.values[k] - commands.values[k - 1]
            effect = self._held(np.zeros((len(k), self._n)), step, until[case] - commands.times[k])
            cases, starts = np.unique(case, return_index=True)
            result[cases] += np.add.reduceat(effect, starts)
        return result

    def acceleration(self, x: Array, u: Array) -> Array:
        """Return the second derivative of the state, under a constant input."""
        return np.asarray(np.hstack((x, u)) @ (self._rate @ self._rate)[: self._n].T)

    def _held(self, x: Array, u: Array, seconds: Array) -> Array:
        start = np.hstack((x, u))
        if not self.is_exact:
            return np.asarray(x + start @ self._rate[: self._n].T * seconds[:, None])
        place = np.clip(np.rint(seconds / self._spacing), 0, _TABLE).astype(np.int64)
        rest, term = (seconds - place * self._spacing)[:, None], start
        for order in range(1, _TERMS + 1):
            term = term @ self._rate.T * (rest / order)
            start = start + term
        return np.asarray(np.einsum("kij,kj->ki", self._table[place], start))
