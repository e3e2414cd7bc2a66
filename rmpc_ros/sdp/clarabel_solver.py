"""The second back end, which hands the same programs to cvxpy and Clarabel."""

from __future__ import annotations

import time
import warnings
from types import ModuleType
from typing import Any

import numpy as np

from rmpc_ros.sdp.program import LMI, Breakdown, Program, Solution, Status

# Clarabel stops on the boundary, give or take its tolerance. A certificate needs the interior.
_MARGIN = 3e-7


def _require_cvxpy() -> ModuleType:
    """Import cvxpy, or say how to get it."""
    try:
        import cvxpy
    except ImportError as error:
        raise ValueError(
            "solver 'clarabel' needs the packages cvxpy and clarabel: install the extra 'reference'"
        ) from error
    return cvxpy


def _coefficients(lmi: LMI) -> Any:
    """Return the sparse matrix whose column i is vec(Fᵢ), over the LMI's variables."""
    from scipy import sparse

    n, terms = len(lmi.constant), lmi.terms
    basis = np.concatenate((np.eye(n), lmi.vectors))
    columns = []
    for variable in range(terms.own + len(terms.shared)):
        chosen = terms.places[:, 0] == variable
        a, b = basis[terms.places[chosen, 1]], basis[terms.places[chosen, 2]]
        half = (a.T * terms.weights[chosen]) @ b
        columns.append(sparse.csc_matrix((half + half.T).reshape(-1, 1)))
    return sparse.hstack(columns, format="csc") if columns else sparse.csc_matrix((n * n, 0))


class ClarabelSolver:
    """Hands each program to Clarabel."""

    def __init__(self) -> None:
        self._cvxpy = _require_cvxpy()

    def __reduce__(self) -> tuple[type[ClarabelSolver], tuple[()]]:
        """A copy in another process imports Clarabel for itself."""
        return ClarabelSolver, ()

    def reset(self) -> None:
        """Do nothing: every solve stands alone."""

    def __call__(
        self,
        program: Program,
        until: float | None = None,
        target: float = -np.inf,
        tolerance: float = 1e-4,
    ) -> Solution:
        """Minimise at Clarabel's own accuracy, whatever `target` and `tolerance` are."""
        cp = self._cvxpy
        shared = len(program.objective)
        ends = np.cumsum([shared] + [lmi.terms.own for lmi in program.lmis])
        y = cp.Variable(int(ends[-1]))
        constraints = []
        for lmi, start, end in zip(program.lmis, ends, ends[1:], strict=False):
            n = len(lmi.constant)
            index = np.concatenate((np.arange(start, end), lmi.terms.shared))
            F = cp.Constant(lmi.constant - _MARGIN * np.eye(n))
            if len(index):
                F = F + cp.reshape(_coefficients(lmi) @ y[index], (n, n), order="C")
            constraints.append(F >> 0)
        costs = np.concatenate([program.objective, *(lmi.terms.own_cost for lmi in program.lmis)])
        problem = cp.Problem(cp.Minimize(costs @ y), constraints)
        options = {} if until is None else {"time_limit": until - time.monotonic()}
        if options.get("time_limit", 1) <= 0:
            return Solution(Status.DEADLINE)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # an inaccurate answer still has to pass the check
                problem.solve(solver=cp.CLARABEL, accept_unknown=True, **options)
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException:  # a panic in Clarabel's Rust is no Exception
            return Solution(Status.FAILED, breakdown=Breakdown.SOLVER_ERROR)
        if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
            return Solution(Status.INFEASIBLE)
        if until is not None and problem.status == cp.USER_LIMIT:
            return Solution(Status.DEADLINE)
        if y.value is None:
            return Solution(Status.FAILED, breakdown=Breakdown.SOLVER_ERROR)
        first, *own = np.split(y.value, ends[:-1])
        iterations = problem.solver_stats.num_iters or 0
        if problem.status != cp.OPTIMAL:
            return Solution(Status.FAILED, first, tuple(own), iterations, Breakdown.INACCURATE)
        return Solution(Status.OPTIMAL, first, tuple(own), iterations)
