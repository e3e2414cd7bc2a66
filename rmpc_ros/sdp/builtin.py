"""The real-time solver: when to start and stop the iteration of `newton`."""

from __future__ import annotations

import functools
import importlib.util
import os
import time
from collections.abc import Callable

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.sdp import newton
from rmpc_ros.sdp.program import Program, Solution, Status

MAX_ITERATIONS = 60
_INFEASIBLE_RADIUS = 1e6  # a scaled program with no solution this small has none of use
_SMALLEST_OBJECTIVE = 1e-3  # the tolerance is absolute below this

Iteration = Callable[..., tuple[float, bool, float, float]]


@functools.cache
def warm_up() -> Iteration:
    """Return the iteration, compiled now if numba is present and RMPC_NUMBA is not 0."""
    if os.environ.get("RMPC_NUMBA") != "0" and importlib.util.find_spec("numba"):
        try:
            from rmpc_ros.sdp import compiled
        except ImportError:  # numba refuses a NumPy that is newer than itself
            return newton.advance
        return compiled.advance
    return newton.advance


@functools.cache
def _identity(n: int) -> Array:
    return np.eye(n).ravel()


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
        np.concatenate([lmi.constant for lmi in lmis], axis=None),
        np.concatenate([lmi.vectors for lmi in lmis], axis=None),
        np.concatenate([lmi.terms.places for lmi in lmis]),
        np.concatenate([lmi.terms.weights for lmi in lmis]),
        np.concatenate(numbers),
    )


def solve(
    program: Program,
    until: float | None = None,
    target: float = -np.inf,
    tolerance: float = 1e-4,
) -> Solution:
    """Minimise to a relative `tolerance`, and return the best feasible iterate.

    Stop early once the objective is below `target`, or when another iteration would end after
    `until`, a `time.monotonic()` value.
    """
    advance, p = warm_up(), _pack(program)
    identity = np.concatenate([_identity(n) for n in p.sizes.tolist()])
    y, X, S = np.zeros(len(p.objective)), float(os.environ.get("X0",1)) * identity, float(os.environ.get("S0",10)) * identity
    residual = p.constant - S
    best, lowest, ridge = None, np.inf, 1e-13
    status, iterations, duration = Status.FAILED, 0, 0.0
    with np.errstate(all="ignore"):
        while iterations < MAX_ITERATIONS and ridge < 1e-6:
            started = time.monotonic()
            if until is not None and started + duration >= until:
                status = Status.DEADLINE
                break
            step, feasible, error, radius = advance(p, y, X, S, residual, ridge)
            iterations += 1
            duration = time.monotonic() - started
            if not step > 1e-4:
                ridge *= 100
            value = p.objective @ y
            if feasible and value < lowest:
                best, lowest = y.copy(), value
            if lowest < target:
                status = Status.TARGET
                break
            if feasible and error <= tolerance * max(abs(value), _SMALLEST_OBJECTIVE):
                status = Status.OPTIMAL
                break
            if best is None and radius > _INFEASIBLE_RADIUS:
                status = Status.INFEASIBLE
                break
    if best is None:
        return Solution(status, iterations=iterations)
    ends = (p.shared + p.own.cumsum()).tolist()
    own = tuple(best[start:end] for start, end in zip([p.shared, *ends], ends, strict=False))
    return Solution(status, best[: p.shared], own, iterations)
