"""Checks on the arguments that a caller hands to the controller."""

from __future__ import annotations

from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from rmpc_ros.arrays import Array
from rmpc_ros.problem import Problem
from rmpc_ros.problem.features import resting_input

LARGEST = 1e100  # squares of anything larger could overflow


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Raise a ValueError unless `value` is one of `choices`."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def _numbers(value: ArrayLike, what: str) -> Array:
    try:
        if np.iscomplexobj(value):
            raise TypeError
        array = np.array(value, dtype=np.float64)
    except OverflowError:  # a whole number beyond any float
        raise ValueError(f"{what} must be finite and below {LARGEST:g}") from None
    except (TypeError, ValueError):
        raise ValueError(f"{what} must be an array of real numbers, not {value!r}") from None
    if not (np.abs(array) < LARGEST).all():
        raise ValueError(f"{what} must be finite and below {LARGEST:g}, but is {array.tolist()}")
    return array


def as_vector(value: ArrayLike, names: tuple[str, ...], what: str) -> Array:
    """Return a copy of `value` as a finite vector with one entry for each name."""
    array = _numbers(value, what)
    if array.size != len(names) or array.squeeze().ndim > 1:
        raise ValueError(
            f"{what} needs {len(names)} entries ({', '.join(names)}), but has shape {array.shape}"
        )
    return array.reshape(-1)


def as_age(age: object) -> float:
    """Return the seconds between a measurement and its tick."""
    if isinstance(age, bool) or not isinstance(age, Real) or not 0 <= float(age) < LARGEST:
        raise ValueError(f"age must be a finite number of seconds from 0, not {age!r}")
    return float(age)


def as_safe_input(problem: Problem, safe_input: ArrayLike | None) -> Array:
    """Return a safe input that is within the input limits. The default is the resting input."""
    if safe_input is None:
        return resting_input(problem)
    u = as_vector(safe_input, problem.inputs, "safe_input")
    if ((u < problem.input_min) | (u > problem.input_max)).any():
        raise ValueError(
            f"safe_input {u.tolist()} is outside the input limits "
            f"{problem.input_min.tolist()} to {problem.input_max.tolist()}"
        )
    return u


def as_trajectory(problem: Problem, reference: ArrayLike) -> Array:
    """Return the reference for steps 0 … N.

    It may be one state, N + 1 states for steps 0 … N, or N states for steps 1 … N.
    """
    array, n, N = _numbers(reference, "reference"), len(problem.states), problem.horizon
    if array.size == n and array.squeeze().ndim <= 1:
        return np.tile(array.reshape(-1), (N + 1, 1))
    if array.shape in ((N + 1, n), ((N + 1) * n,)):
        return array.reshape(N + 1, n)
    if array.shape in ((N, n), (N * n,)):
        array = array.reshape(N, n)
        return np.vstack((array[0], array))
    raise ValueError(
        f"reference needs {n} entries ({', '.join(problem.states)}), or {N + 1} rows of them for "
        f"steps 0 to {N}, but has shape {array.shape}"
    )
