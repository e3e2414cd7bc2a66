"""The real-time solver: when to start and stop the iteration of `newton`."""

from __future__ import annotations

import functools
import importlib.util
import os
import time
from collections.abc import Callable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.sdp import newton
from rmpc_ros.sdp.program import LMI, Breakdown, Program, Solution, Status, Terms

MAX_ITERATIONS = 80
_WARM_ITERATIONS = 30  # after these, a warm start is given up for a cold one
_MARGIN = 1e-8  # solving for F ⪰ margin · I leaves the check something beyond rounding
_COLD_X, _COLD_S = 0.5, 2.0
_REMEMBER_AT, _PUSH = 0.003, 0.05  # the relative error of the iterate kept, and its move inwards
_INFEASIBLE_RADIUS = 1e6  # a scaled program with no solution this small has none of use
_SHORTEST_STEP = 1e-4  # after a shorter one, the ridge on the Newton equations is raised
_FIRST_RIDGE, _LARGEST_RIDGE = 1e-13, 1e-6
_SMALLEST_OBJECTIVE = 1e-3  # the tolerance is absolute below this

Iteration = Callable[..., tuple[float, bool, float, float]]


class _Progress(NamedTuple):
    """What one iteration reports. The compiled one can only return a plain tuple."""

    step: float  # its length, which is zero after a breakdown
    feasible: bool  # every LMI holds at the new point
    error: float  # an estimate of the objective's distance from its minimum
    infeasible_radius: float  # it is proved that no point within this distance is feasible


def warm_up() -> Iteration:
    """Compile the built-in solver now, or load it from its cache, so that no solve has to.

    Without numba, or if the environment variable RMPC_NUMBA is 0, nothing is compiled.

    Returns:
        The function that makes one iteration. Most callers ignore it.

    Example:
        >>> from rmpc_ros import sdp
        >>> sdp.warm_up() is sdp.warm_up()  # the second call has nothing left to do
        True
    """
    return _load()[0]


def why_slow() -> str:
    """Say why this process has had to run the solver on NumPy, or return "" if it has not."""
    obstacle = _load()[1] if _load.cache_info().currsize else ""
    return obstacle and f"{obstacle}, so the LMIs are solved many times more slowly"


@functools.cache
def _load() -> tuple[Iteration, str]:
    """Return the quickest iteration to be had, and what stands in the way of the compiled one."""
    if os.environ.get("RMPC_NUMBA") == "0":
        return newton.advance, "RMPC_NUMBA=0 turns numba off"
    if not importlib.util.find_spec("numba"):
        return newton.advance, "numba is not installed"
    try:
        from rmpc_ros.sdp import compiled
    except ImportError as error:  # numba refuses a NumPy that is newer than itself
        return newton.advance, f"numba cannot be imported ({error})"
    return compiled.advance, ""


@functools.cache
def _identity(n: int) -> Array:
    return np.eye(n).ravel()


def _identities(lmis: list[LMI]) -> Array:
    return np.concatenate([_identity(len(lmi.constant)) for lmi in lmis])


def _pack(program: Program) -> newton.Packed:
    lmis, shared = program.lmis, len(program.objective)
    lengths, numbers, total = [(0, 0, 0, 0, 0)], [], shared
    for lmi in lmis:
        terms = lmi.terms
        count = terms.own + len(terms.shared)
        lengths.append(
            (lmi.constant.size, lmi.vectors.size, len(terms.weights), count, count * terms.own)
        )
        numbers += [np.arange(total, total + terms.own), terms.shared]
        total += terms.own
    return newton.Packed(
        shared,
        np.array([len(lmi.constant) for lmi in lmis]),
        np.array([lmi.terms.own for lmi in lmis]),
        np.array(lengths).cumsum(axis=0),
        np.concatenate([program.objective, *(lmi.terms.own_cost for lmi in lmis)]),
        np.concatenate([lmi.constant for lmi in lmis], axis=None) - _MARGIN * _identities(lmis),
        np.concatenate([lmi.vectors for lmi in lmis], axis=None),
        np.concatenate([lmi.terms.places for lmi in lmis]),
        np.concatenate([lmi.terms.weights for lmi in lmis]),
        np.concatenate(numbers),
    )


class BuiltinSolver:
    """The interior-point solver. It starts each solve from what it saw of the same LMIs before."""

    def __init__(self) -> None:
        self._advance = warm_up()
        self._memory: WeakKeyDictionary[Terms, tuple[Array, Array]] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[type[BuiltinSolver], tuple[()]]:
        """A copy in another process loads the iteration for itself, and remembers nothing."""
        return BuiltinSolver, ()

    def reset(self) -> None:
        """Make the next solve independent of those before it."""
        self._memory.clear()

    def __call__(
        self,
        program: Program,
        until: float | None = None,
        target: float = -np.inf,
        tolerance: float = 1e-4,
    ) -> Solution:
        """Minimise to a relative `tolerance`, and return the best feasible iterate.

        Stop early once the objective is below `target`, or when another iteration would end after
        `until`, a `time.monotonic()` value.
        """
        p = _pack(program)
        warm = program.lmis[0].terms in self._memory
        with np.errstate(all="ignore"):
            solution = self._iterate(program, p, warm, until, target, tolerance)
            if warm and solution.status is Status.FAILED:
                again = self._iterate(program, p, False, until, target, tolerance)
                solution = (
                    again if again.shared is not None or solution.shared is None else solution
                )
        return solution

    def _start(self, program: Program, warm: bool) -> tuple[Array, Array]:
        """Return X and S: a well-centred iterate of an earlier solve, pushed inwards."""
        identity = _identities(program.lmis)
        if not warm:
            return _COLD_X * identity, _COLD_S * identity
        parts = [
            self._memory.get(lmi.terms)
            or (np.zeros(lmi.constant.size), _identity(len(lmi.constant)))
            for lmi in program.lmis
        ]
        X, S = (np.concatenate(side) + _PUSH * identity for side in zip(*parts))
        return X, S

    def _iterate(
        self,
        program: Program,
        p: newton.Packed,
        warm: bool,
        until: float | None,
        target: float,
        tolerance: float,
    ) -> Solution:
        y, (X, S) = np.zeros(len(p.objective)), self._start(program, warm)
        residual = p.constant - S
        best, lowest, ridge, remembered = None, np.inf, _FIRST_RIDGE, False
        status, iterations, duration = Status.FAILED, 0, 0.0
        most_iterations = _WARM_ITERATIONS if warm else MAX_ITERATIONS
        while iterations < most_iterations and ridge < _LARGEST_RIDGE:
            # 1. Stop if another iteration would end too late.
            started = time.monotonic()
            if until is not None and started + duration >= until:
                status = Status.DEADLINE
                break

            # 2. Take one step of Newton's method.
            progress = _Progress(*self._advance(p, y, X, S, residual, ridge))
            iterations += 1
            duration = time.monotonic() - started
            if not progress.step > _SHORTEST_STEP:
                ridge *= 100

            # 3. Keep a start for the next solve, and the best feasible point so far.
            value = float(p.objective.dot(y))
            if not remembered and progress.error < _REMEMBER_AT * max(abs(value), 0.1):
                self._remember(program, p, X, S)
                remembered = True
            if progress.feasible and value < lowest:
                best, lowest = y.copy(), value

            # 4. Stop if the answer is known.
            if lowest < target:
                status = Status.TARGET
                break
            allowed_error = tolerance * max(abs(value), _SMALLEST_OBJECTIVE)
            if progress.feasible and progress.error <= allowed_error:
                status = Status.OPTIMAL
                break
            if best is None and progress.infeasible_radius > _INFEASIBLE_RADIUS:
                status = Status.INFEASIBLE
                break
        if iterations and not remembered and status in (Status.DEADLINE, Status.TARGET):
            self._remember(program, p, X, S)  # so that the next attempt gets further

        breakdown = None
        if status is Status.FAILED:
            stuck = ridge >= _LARGEST_RIDGE
            breakdown = Breakdown.NO_PROGRESS if stuck else Breakdown.ITERATION_LIMIT
        if best is None:
            return Solution(status, iterations=iterations, breakdown=breakdown)
        ends = (p.shared + p.own.cumsum()).tolist()
        own = tuple(best[start:end] for start, end in zip([p.shared, *ends], ends))
        return Solution(status, best[: p.shared], own, iterations, breakdown)

    def _remember(self, program: Program, p: newton.Packed, X: Array, S: Array) -> None:
        starts = p.starts[:, newton.MATRIX].tolist()
        for lmi, start, end in zip(program.lmis, starts, starts[1:]):
            self._memory[lmi.terms] = X[start:end].copy(), S[start:end].copy()
