"""Semidefinite programs, with no control theory."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from threadpoolctl import ThreadpoolController

from rmpc_ros.sdp import builtin, reference
from rmpc_ros.sdp.builtin import warm_up
from rmpc_ros.sdp.check import is_positive_definite
from rmpc_ros.sdp.program import LMI, Program, Solution, Status, TermList, Terms

__all__ = [
    "LMI",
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
    """A back end."""

    def __call__(
        self,
        program: Program,
        until: float | None = ...,
        target: float = ...,
        tolerance: float = ...,
    ) -> Solution: ...

    def forget(self) -> None: ...


def get_solver(name: str) -> Solver:
    """Return a new back end, "builtin" or "clarabel", with all that it needs loaded."""
    if name == "builtin":
        return builtin.BuiltinSolver()
    if name == "clarabel":
        return reference.ReferenceSolver()
    raise ValueError(f"solver must be 'builtin' or 'clarabel', not {name!r}")


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """Pin BLAS to one thread inside a `with`: on matrices this small, more only add jitter."""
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
