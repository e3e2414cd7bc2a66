"""The controller's live parameters, checked against the problem and with `auto` filled in."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from rmpc_ros.arrays import Array
from rmpc_ros.control.arguments import as_trajectory
from rmpc_ros.lmi.size import require_solvable
from rmpc_ros.problem import Problem, ProblemError, with_weights
from rmpc_ros.problem.enclosing.core import core_of
from rmpc_ros.signals.schema import ParameterError

_DEADLINE = 0.9  # sample times
_STATE_SKEW = 0.6
_STATE_TIMEOUT = 3.0
# Seconds for the state to arrive, the ladder to decide and the command to leave.
# A missed solve only costs a rung, while a late command breaks the model, so this errs long.
_DELIVERY = 0.004


@dataclass(frozen=True, eq=False)
class Settings:
    problem: Problem  # with the weights of the parameters
    reference: Array  # (N + 1, n)
    method: str
    deadline: float
    state_timeout: float
    state_skew: float
    safe_input_when_stale: bool
    solver_timeout: float


def resolve(problem: Problem, values: Mapping[str, Any]) -> Settings:
    """Settings from the file's problem and the parsed parameters. Raises ParameterError."""
    period = problem.sample_time
    deadline = values["deadline"]
    if deadline is None:
        deadline = max(min(_DEADLINE * period, period - _DELIVERY), period / 2)
    if deadline >= period:
        raise ParameterError("deadline", deadline, f"must be below the sample time, {period:g} s")
    timeout = values["state_timeout"] or _STATE_TIMEOUT * period
    if timeout <= period:
        raise ParameterError("state_timeout", timeout, f"must exceed the sample time, {period:g} s")
    reference = problem.reference if values["reference"] is None else values["reference"]
    try:
        reference = as_trajectory(problem, reference)
    except ValueError as error:
        raise ParameterError("reference", reference, error) from None
    if values["method"] == "nl_rmpc":  # its LMIs are the largest, whatever the grouping
        try:
            require_solvable(core_of(problem), "rows")
        except ProblemError as error:
            raise ParameterError("method", values["method"], error.cause) from None
    return Settings(
        problem=_reweighted(problem, values),
        reference=reference,
        method=values["method"],
        deadline=deadline,
        state_timeout=timeout,
        state_skew=state_skew(problem, values),
        safe_input_when_stale=values["on_stale_state"] == "safe_input",
        solver_timeout=values["solver_timeout"],
    )


def state_skew(problem: Problem, values: Mapping[str, Any]) -> float:
    skew = values["state_skew"]
    return float(_STATE_SKEW * problem.sample_time if skew is None else skew)


def _reweighted(problem: Problem, values: Mapping[str, Any]) -> Problem:
    for key in "QRP":
        name, size = f"cost.{key}", len(getattr(problem.cost, key))
        if (flat := values[name]) is None:
            continue
        weight = flat.reshape(size, size) if flat.size == size * size else flat
        try:
            problem = with_weights(problem, **{key: weight})
        except ValueError as error:
            raise ParameterError(name, flat, str(error).removeprefix(f"{name}: ")) from None
    return problem
