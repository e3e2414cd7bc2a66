"""One description of a semidefinite program, which every back end solves.

    minimise cᵀy   subject to   F(y) = F₀ + Σₜ y[variableₜ] · weightₜ · (aₜbₜᵀ + bₜaₜᵀ) ≻ 0

for each linear matrix inequality (LMI). A variable is either *shared* between LMIs, or *own* to a
single one. The solver eliminates own variables one LMI at a time, which keeps its equations small.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum

import numpy as np

from rmpc_ros.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class Terms:
    """Where the variables enter one LMI. `TermList` makes it, and solves may share it.

    The LMI numbers its own variables first, and then those listed in `shared`. A vector's number
    is its row in [I; LMI.vectors], so the first numbers are those of the unit vectors.

    Attributes:
        own: How many variables belong to this LMI alone.
        own_cost: Their coefficients in the objective.
        shared: The numbers of the shared variables that enter this LMI.
        places: For each term, the numbers of its variable, its vector a and its vector b.
        weights: For each term, its weight.

    Example:
        >>> from rmpc_ros import sdp
        >>> terms = sdp.TermList()
        >>> terms.add(7, 0, 1)  # y₇ (e₀e₁ᵀ + e₁e₀ᵀ)
        >>> finished = terms.finish()
        >>> finished.shared.tolist(), finished.places.tolist()
        ([7], [[0, 0, 1]])
    """

    own: int
    own_cost: Array
    shared: Indices
    places: Indices
    weights: Array


class TermList:
    """Collects the terms  variable · weight · (abᵀ + baᵀ)  of one LMI.

    Example:
        >>> import numpy as np
        >>> from rmpc_ros import sdp
        >>> terms, diagonal = sdp.TermList(), np.arange(2)
        >>> terms.add(0, diagonal, diagonal, 0.5)  # y₀ I, as one term for each unit vector
        >>> terms.finish().weights.tolist()
        [0.5, 0.5]
    """

    def __init__(self) -> None:
        self._own = 0
        self._own_cost = np.zeros(0)
        self._rows = [np.zeros((4, 0))]

    def new_own(self, count: int, cost: Array | float = 0.0) -> Indices:
        """Return handles for `count` new own variables, each with its `cost` in the objective.

        A shared variable needs no handle, and goes by its number.
        """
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
        """Add variable · weight · (abᵀ + baᵀ), where a and b are given by their numbers.

        Arrays broadcast against each other, and add one term for each element.
        """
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
    """One linear matrix inequality, F₀ + Σₜ y[variableₜ] · weightₜ · (aₜbₜᵀ + bₜaₜᵀ) ≻ 0.

    Attributes:
        constant: F₀, which is symmetric and n × n.
        vectors: The vectors that the terms use beside the unit vectors, as rows of length n.
        terms: Where the variables enter.

    Example:
        >>> import numpy as np
        >>> from rmpc_ros import sdp
        >>> terms = sdp.TermList()
        >>> terms.add(0, 0, 0, 0.5)
        >>> above_two = sdp.LMI(np.array([[-2.0]]), np.zeros((0, 1)), terms.finish())  # y₀ − 2 > 0
        >>> above_two.terms.shared.tolist()
        [0]
    """

    constant: Array
    vectors: Array
    terms: Terms


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise cᵀy subject to some LMIs. Scale it so that the solution is of order one.

    Attributes:
        objective: The part of c on the shared variables. `Terms.own_cost` is the rest.
        lmis: The inequalities.

    Example:
        The largest eigenvalue of M is the least y₀ with y₀ I − M ≻ 0.

        >>> import numpy as np
        >>> from rmpc_ros import sdp
        >>> M, terms = np.array([[2.0, 1.0], [1.0, 2.0]]), sdp.TermList()
        >>> terms.add(0, np.arange(2), np.arange(2), 0.5)
        >>> program = sdp.Program(np.ones(1), [sdp.LMI(-M, np.zeros((0, 2)), terms.finish())])
        >>> sdp.get_solver("builtin")(program).shared.round(2).tolist()
        [3.0]
    """

    objective: Array
    lmis: list[LMI]


class Status(Enum):
    """Why a solver stopped.

    Attributes:
        OPTIMAL: It reached the minimum, to the tolerance.
        TARGET: The objective fell below the value that the caller asked for.
        INFEASIBLE: It proved that the program has no solution of a useful size.
        DEADLINE: Its time ran out.
        FAILED: It broke down, in the way that `Solution.breakdown` says.

    Example:
        >>> import numpy as np
        >>> from rmpc_ros import sdp
        >>> never = sdp.LMI(-np.eye(1), np.zeros((0, 1)), sdp.TermList().finish())  # −1 > 0
        >>> sdp.get_solver("builtin")(sdp.Program(np.zeros(1), [never])).status
        <Status.INFEASIBLE: 'infeasible'>
    """

    OPTIMAL = "optimal"
    TARGET = "target"
    INFEASIBLE = "infeasible"
    DEADLINE = "deadline"
    FAILED = "failed"


class Breakdown(Enum):
    """The cause of `Status.FAILED`.

    Attributes:
        ITERATION_LIMIT: The iterations were used up, as when the objective has no lower bound.
        NO_PROGRESS: The steps stayed too short, however the equations were regularised.
        INACCURATE: Clarabel gave a point, but not to its full accuracy.
        SOLVER_ERROR: Clarabel raised an error, or gave no point.

    Example:
        >>> import numpy as np
        >>> from rmpc_ros import sdp
        >>> terms = sdp.TermList()
        >>> terms.add(0, 0, 0, -0.5)
        >>> negative = sdp.LMI(np.zeros((1, 1)), np.zeros((0, 1)), terms.finish())  # y₀ < 0
        >>> unbounded = sdp.get_solver("builtin")(sdp.Program(np.ones(1), [negative]))
        >>> unbounded.status, unbounded.breakdown in sdp.Breakdown
        (<Status.FAILED: 'failed'>, True)
    """

    ITERATION_LIMIT = "iteration limit"
    NO_PROGRESS = "no progress"
    INACCURATE = "inaccurate"
    SOLVER_ERROR = "solver error"


@dataclass(frozen=True, eq=False)
class Solution:
    """What a solver found. None of it is a certificate: check the point before you rely on it.

    Attributes:
        status: Why the solver stopped.
        shared: The shared variables at the best feasible point, or None if it saw none.
        own: For each LMI, its own variables at that point.
        iterations: How many it took.
        breakdown: The cause of a failure, or None if the status is not `FAILED`.

    Example:
        >>> import numpy as np
        >>> from rmpc_ros import sdp
        >>> terms = sdp.TermList()
        >>> terms.add(0, 0, 0, 0.5)
        >>> above_two = sdp.LMI(np.array([[-2.0]]), np.zeros((0, 1)), terms.finish())
        >>> solution = sdp.get_solver("builtin")(sdp.Program(np.ones(1), [above_two]))
        >>> solution.status, solution.shared.round(2).tolist()
        (<Status.OPTIMAL: 'optimal'>, [2.0])
    """

    status: Status
    shared: Array | None = None
    own: tuple[Array, ...] = ()
    iterations: int = 0
    breakdown: Breakdown | None = None
