"""One description of a semidefinite program, which every back end solves.

    minimise cᵀy   subject to   F(y) = F₀ + Σₜ y[variableₜ] · weightₜ · (aₜbₜᵀ + bₜaₜᵀ) ≻ 0

for each LMI. A variable is either shared between LMIs or the own of a single one. Own
variables give the Schur complement its arrow shape.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum

import numpy as np

from rmpc_ros.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class Terms:
    """Where the variables enter one LMI. This part is built once and reused between solves.

    The LMI numbers its own variables first, then those listed in `shared`. A vector's number is
    its row in [I; LMI.vectors].
    """

    own: int
    own_cost: Array
    shared: Indices
    places: Indices  # (terms, 3): the variable, the vector a, the vector b
    weights: Array


class TermList:
    """Collects the terms of one LMI, a matrix of variables at a time."""

    def __init__(self) -> None:
        self._own = 0
        self._own_cost = np.zeros(0)
        self._rows = [np.zeros((4, 0))]

    def new_own(self, count: int, cost: Array | float = 0.0) -> Indices:
        """Return handles for `count` new own variables. Shared ones go by their own number."""
        self._own += count
        self._own_cost = np.append(self._own_cost, np.broadcast_to(cost, count))
        return -1 - np.arange(self._own - count, self._own)

    def add(
        self,
        variable: Indices | int,
        a: Indices | int,
        b: Indices | int,
        weight: Array | float = 1.0,
    ) -> None:
        """Add variable · weight · (abᵀ + baᵀ) for each element of the broadcast arguments."""
        self._rows.append(np.array(np.broadcast_arrays(variable, a, b, weight)).reshape(4, -1))

    def finish(self) -> Terms:
        """Return the terms, sorted by variable."""
        table = np.concatenate(self._rows, axis=1)
        places = table[:3].T.astype(np.int64)
        handle = places[:, 0]
        shared = np.unique(handle[handle >= 0])
        places[:, 0] = np.where(handle < 0, -1 - handle, self._own + shared.searchsorted(handle))
        order = np.argsort(places[:, 0], kind="stable")
        places, weights = np.ascontiguousarray(places[order]), table[3, order]
        return Terms(self._own, self._own_cost, shared, places, weights)


@dataclass(frozen=True, eq=False)
class LMI:
    """One inequality F(y) ≻ 0."""

    constant: Array  # F₀, (n, n) and symmetric
    vectors: Array  # (d, n)
    terms: Terms


@dataclass(frozen=True, eq=False)
class Program:
    """A cost on the shared variables, and the LMIs. Scale the solution to order one."""

    objective: Array
    lmis: list[LMI]


class Status(Enum):
    """Why a solver stopped."""

    OPTIMAL = "optimal"
    TARGET = "target"  # the objective fell below the value that the caller asked for
    INFEASIBLE = "infeasible"
    DEADLINE = "deadline"
    FAILED = "failed"


@dataclass(frozen=True, eq=False)
class Solution:
    """A status and the best feasible point, if one was seen. Neither is a certificate."""

    status: Status
    shared: Array | None = None
    own: tuple[Array, ...] = ()
    iterations: int = 0
