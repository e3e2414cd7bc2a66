"""What both kinds of terminal set have in common, and all that the rest of the code may use."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from rmpc_ros.arrays import Array, Indices, Mask
from rmpc_ros.prediction.channels import Groups
from rmpc_ros.prediction.scaling import pinned, scales_of
from rmpc_ros.problem.definition import Problem
from rmpc_ros.problem.drift import guarded_states, restricted

# A plan leaves this share of room around its terminal set, so rounding cannot spoil the hand-over.
HANDOVER_MARGIN = 1e-3


@dataclass(frozen=True, eq=False)
class Conditions:
    """When a state x lies in the set about θ, in terms of the point z = (1, θ, x − Ex θ).

    A *gauge* is the norm of one run of entries of `gauges` · z. A *size* is the largest of a run
    of consecutive gauges. The state lies in the set if  rows · z ≥ reach · sizes.
    """

    rows: Array  # in units of each limit's typical size
    reach: Array  # (rows, sizes), with no negative entry
    names: tuple[str, ...]  # of the limit behind each row
    distant: Mask  # the rows of limits that are far out of the way
    gauges: Array
    entries_of_gauge: Groups
    gauges_of_size: Groups

    def sizes(self, gauges: Array) -> Array:
        """Return the sizes, given the value of every gauge."""
        return np.maximum.reduceat(gauges, self.gauges_of_size.starts)

    def deciding(self, gauges: Array, sizes: Array) -> Indices:
        """Return, for each size, the number of a gauge that attains it."""
        runs = self.gauges_of_size
        numbers = np.where(gauges >= sizes[runs.of_entry], np.arange(len(gauges)), 0)
        return np.maximum.reduceat(numbers, runs.starts)

    def slack(self, point: Array) -> Array:
        """Return each row's slack at z."""
        gauges = self.entries_of_gauge.norms(self.gauges @ point)
        return self.rows @ point - self.reach @ self.sizes(gauges)  # type: ignore[no-any-return]

    def size_slopes(self, point: Array) -> Array:
        """Return S with S z = sizes(z) at this point, and S z ≤ sizes(z) at every other."""
        entries = self.gauges @ point
        gauges = self.entries_of_gauge.norms(entries)
        slopes = self.entries_of_gauge.slopes(entries, gauges, self.gauges)
        return slopes[self.deciding(gauges, self.sizes(gauges))]


class Terminal(ABC):
    """A law u = Eu θ + K (x − Ex θ), and a set of states about each equilibrium (Ex θ, Eu θ).

    From a state in the set about θ, the law keeps every hard limit for all time.
    """

    Ex: Array
    Eu: Array
    K: Array

    @property
    @abstractmethod
    def conditions(self) -> Conditions:
        """The sets."""

    @property
    @abstractmethod
    def projection(self) -> Array:
        """The matrix that gives, for a state, a θ whose set is likely to hold it."""

    @property
    @abstractmethod
    def drifting(self) -> Mask:
        """The states that the law and the sets ignore. Their rows of Ex are zero."""

    @abstractmethod
    def checked_for(self, problem: Problem) -> Terminal | None:
        """Return this law's set as the check finds it for a core problem, or None if it fails."""

    def equilibrium(self, theta: Array) -> Array:
        """Return the state at which the law about `theta` rests, with NaN for each that drifts."""
        return np.where(self.drifting, np.nan, self.Ex @ theta)

    def point(self, x: Array, theta: Array) -> Array:
        """Return z = (1, θ, x − Ex θ), for the state x and the centre `theta`."""
        return np.concatenate(((1.0,), theta, x - self.Ex @ theta))

    def law(self, x: Array, theta: Array) -> Array:
        """Return the input of the terminal law about `theta`, at the state x."""
        return self.Eu @ theta + self.K @ (x - self.Ex @ theta)

    def slack(self, x: Array, theta: Array) -> Array:
        """Return each row's scaled slack. With none negative, x is in the set about `theta`."""
        return self.conditions.slack(self.point(x, theta))

    def nearest(self, x: Array) -> Array:
        """Return a θ whose set is likely to hold x."""
        return self.projection @ x

    def holding(self, x: Array) -> Array | None:
        """Return that θ if its set does hold x, and otherwise None."""
        theta = self.nearest(x)
        return theta if (self.slack(x, theta) >= 0).all() else None


def without_drift(problem: Problem, drifting: Mask) -> Problem | None:
    """Return a core problem without the `drifting` states, or None if a limit depends on one."""
    if drifting.shape != (len(problem.states),):
        return None
    needed = guarded_states(problem) | problem.model.A[~drifting].any(axis=0)
    return None if (drifting & needed).any() else restricted(pinned(problem), ~drifting)


def resting_part(problem: Problem) -> tuple[Problem, Mask]:
    """Return the part of a core problem that a terminal law must hold, and mark its states."""
    problem = pinned(problem)
    kept = ~scales_of(problem).drifting | guarded_states(problem)
    return restricted(problem, kept), kept
