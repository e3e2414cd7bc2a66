"""Checks on the arguments that a caller hands to the controller."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rmpc_ros.adapting.measurements import Reading
from rmpc_ros.arrays import Array
from rmpc_ros.problem import Problem
from rmpc_ros.problem.errors import quote, suggest
from rmpc_ros.problem.features import adaptation_of, resting_input
from rmpc_ros.problem.names import NamedReference, names_of

LARGEST = 1e100  # squares of anything larger could overflow

Values = ArrayLike | Mapping[str, ArrayLike]  # in the problem's order, or by name


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Raise a ValueError unless `value` is one of `choices`."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def _real(value: ArrayLike, what: str) -> Array:
    try:
        if np.iscomplexobj(value):
            raise TypeError
        return np.array(value, dtype=np.float64)
    except OverflowError:  # a whole number beyond any float
        raise ValueError(f"{what} must be finite and below {LARGEST:g}") from None
    except (TypeError, ValueError):
        raise ValueError(f"{what} must be an array of real numbers, not {value!r}") from None


def _numbers(value: ArrayLike, what: str) -> Array:
    array = _real(value, what)
    if not (np.abs(array) < LARGEST).all():
        raise ValueError(f"{what} must be finite and below {LARGEST:g}, but is {array.tolist()}")
    return array


def _in_order(
    value: Mapping[str, ArrayLike], names: tuple[str, ...], what: str, default: Array | None
) -> Array:
    vector = np.full(len(names), np.nan) if default is None else default.copy()
    for name, given in value.items():
        if name not in names:
            raise ValueError(f"{what}: unknown name {quote(name)}; {suggest(str(name), names)}")
        number = _numbers(given, f"{name} in {what}")
        if number.size != 1:
            raise ValueError(f"{name} in {what} must be one number, but has shape {number.shape}")
        vector[names.index(name)] = number.item()
    if missing := [name for name, number in zip(names, vector) if np.isnan(number)]:
        raise ValueError(f"{what} needs a value for {', '.join(missing)} too")
    return vector


def as_vector(
    value: Values, names: tuple[str, ...], what: str, default: Array | None = None
) -> Array:
    """Return a copy of `value` as a finite vector with one entry for each name.

    A mapping may leave names out only if there is a `default`.
    """
    if isinstance(value, Mapping):
        return _in_order(value, names, what, default)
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


def as_readings(
    problem: Problem, measured: object, ages: Mapping[str, float], age: float
) -> dict[str, Reading]:
    """Return what was measured, by name. It is as old as `age`, unless `ages` says otherwise.

    A value may be None or NaN, as from a sensor that has failed, and then counts as missing.
    """
    if measured is None:
        return {}
    if not isinstance(measured, Mapping):
        raise ValueError(f"measured must be a mapping from names to values, not {measured!r}")
    adaptation, readings = adaptation_of(problem), {}
    names = adaptation.measured
    for name, given in measured.items():
        if name not in names:
            hint = suggest(str(name), names) if names else "the problem has no model.measured"
            raise ValueError(f"measured: unknown name {quote(name)}; {hint}")
        values = _real(np.nan if given is None else given, f"measured {name}")
        is_parameter = names.index(name) < len(adaptation.parameters)
        if values.squeeze().ndim > 1 or (is_parameter and values.size > 1):
            expected = "one number" if is_parameter else "one number, or one for each step ahead"
            raise ValueError(f"measured {name} must be {expected}, but has shape {values.shape}")
        if values.size:
            readings[name] = Reading(values.ravel(), as_age(ages.get(name, age)))
    return readings


def as_seconds(seconds: object) -> float:
    """Return a length of time, which may be infinite."""
    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not float(seconds) >= 0:
        raise ValueError(f"seconds must be a number from 0, or math.inf, not {seconds!r}")
    return float(seconds)


def as_safe_input(problem: Problem, safe_input: Values | None) -> Array:
    """Return a safe input that is within the input limits. The default is the resting input."""
    if safe_input is None:
        return resting_input(problem)
    u = as_vector(safe_input, problem.inputs, "safe_input", resting_input(problem))
    if ((u < problem.input_min) | (u > problem.input_max)).any():
        raise ValueError(
            f"safe_input {u.tolist()} is outside the input limits "
            f"{problem.input_min.tolist()} to {problem.input_max.tolist()}"
        )
    return u


def is_by_name(reference: object) -> bool:
    """Return whether a reference is a mapping, or a list with one for each step."""
    steps = reference if isinstance(reference, list | tuple) else [reference]
    return any(isinstance(step, Mapping) for step in steps)


def as_reference(problem: Problem, reference: Any) -> Array | NamedReference:
    """Return `as_trajectory`'s result, or for a mapping the named values at the steps 0 … N."""
    if not is_by_name(reference):
        return as_trajectory(problem, reference)
    names, N, values = names_of(problem), problem.horizon, {}
    for name, given in values_by_name(reference).items():
        if objection := names.objection(name):
            raise ValueError(f"reference: {objection}")
        levels = _numbers(given, f"the reference of {name}")
        if levels.size not in (1, N, N + 1) or levels.squeeze().ndim > 1:
            raise ValueError(
                f"the reference of {name} needs one value, or {N + 1} for steps 0 to {N}, "
                f"but has shape {levels.shape}"
            )
        values[name] = np.append(np.full(N + 1 - levels.size, levels.flat[0]), levels)
    named = names.reference(values)
    return named if values else replace(named, levels=np.zeros((N + 1, 0)))


def values_by_name(steps: Any) -> Mapping[str, ArrayLike]:
    """Return the values of each name, in a reference that `is_by_name`."""
    if isinstance(steps, Mapping):
        return steps
    if not all(isinstance(step, Mapping) and step.keys() == steps[0].keys() for step in steps):
        raise ValueError("reference needs the same names at every step")
    return {name: [step[name] for step in steps] for name in steps[0]}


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
