"""Semidefinite programs, with no control theory."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from threadpoolctl import ThreadpoolController

from rmpc_ros.sdp import builtin, clarabel_solver
from rmpc_ros.sdp.builtin import warm_up
from rmpc_ros.sdp.check import is_positive_definite
from rmpc_ros.sdp.program import LMI, Breakdown, Program, Solution, Status, TermList, Terms

__all__ = [
    "LMI",
    "Breakdown",
    "Program",
    "Solution",
    "Solver",
    "Status",
    "TermList",
    "Terms",
    "get_solver",
    "is_positive_definite",
    "one_thread",
    "warm_up",
]


class Solver(Protocol):
    """A back end, which `get_solver` makes. Call it with a `Program`.

    Example:
        >>> import numpy as np
        >>> from rmpc_ros import sdp
        >>> terms = sdp.TermList()
        >>> terms.add(0, 0, 0, 0.5)
        >>> positive = sdp.LMI(np.zeros((1, 1)), np.zeros((0, 1)), terms.finish())  # y₀ > 0
        >>> solver = sdp.get_solver("builtin")
        >>> solver(sdp.Program(np.ones(1), [positive]), target=0.5).status
        <Status.TARGET: 'target'>
    """

    def __call__(
        self,
        program: Program,
        until: float | None = ...,
        target: float = ...,
        tolerance: float = ...,
    ) -> Solution:
        """Minimise, and return the best feasible point that was seen.

        Args:
            program: What to minimise.
            until: A `time.monotonic()` value by which to stop, or None.
            target: The solve may stop once the objective is below this.
            tolerance: On the objective, relative to its size.
        """

    def reset(self) -> None:
        """Make the next solve independent of those before it."""


def get_solver(name: str) -> Solver:
    """Return a new back end, with all that it needs loaded.

    Args:
        name: "builtin" for the project's own solver, or "clarabel" for cvxpy with Clarabel.

    Raises:
        ValueError: The name is unknown, or the back end is not installed.

    Example:
        >>> from rmpc_ros import sdp
        >>> callable(sdp.get_solver("builtin"))
        True
    """
    if name == "builtin":
        return builtin.BuiltinSolver()
    if name == "clarabel":
        return clarabel_solver.ClarabelSolver()
    raise ValueError(f"solver must be 'builtin' or 'clarabel', not {name!r}")


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS to one thread inside a `with`. On matrices this small, more only add jitter.

    Returns:
        A context manager, which restores the numbers of threads at its end.

    Example:
        >>> from threadpoolctl import threadpool_info
        >>> from rmpc_ros import sdp
        >>> with sdp.one_thread():
        ...     min(pool["num_threads"] for pool in threadpool_info())
        1
    """
    # The controller's own `limit` gathers a description of each library, which slows a short step.
    counts = [(pool, pool.get_num_threads()) for pool in _thread_pools().lib_controllers]
    several = [(pool, count) for pool, count in counts if count != 1]
    try:
        for pool, _ in several:
            pool.set_num_threads(1)
        yield
    finally:
        for pool, count in several:
            pool.set_num_threads(count)
