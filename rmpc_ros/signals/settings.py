"""The controller's live parameters, checked against the problem and with `auto` filled in."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.control.arguments import Values, as_reference, as_trajectory, as_vector
from rmpc_ros.lmi.size import require_solvable
from rmpc_ros.problem import Problem, ProblemError, with_weights
from rmpc_ros.problem.enclosing.core import core_of
from rmpc_ros.problem.features import features_of
from rmpc_ros.problem.reading.sections.cost import weights_by_name
from rmpc_ros.problem.timing import UNSTATED_AGES
from rmpc_ros.signals.assignments import AUTO, Assignments
from rmpc_ros.signals.goals import Defaults
from rmpc_ros.signals.schema import ParameterError

_DEADLINE = 0.9  # sample times
_STATE_SKEW = 0.6
_NO_TOLERANCE = Defaults(position=0.0, seconds=0.0)
_STATE_TIMEOUT = 3.0
# Seconds for the state to arrive, the ladder to decide and the command to leave.
# A missed solve only costs a rung, while a late command breaks the model, so this errs long.
_DELIVERY = 0.004
_DECIDING = 0.001  # seconds for the ladder alone


@dataclass(frozen=True, eq=False)
class Settings:
    problem: Problem  # with the weights of the parameters
    reference: Array | Mapping[str, Any]  # (N + 1, n), or by name
    method: str
    deadline: float
    state_timeout: float
    state_skew: float
    safe_input_when_stale: bool
    solver_timeout: float
    actuation_delay: float = 0.0
    hold_time: float = 0.0  # from a tick, before which its command is not sent
    latest_send: float | None = None  # from a tick, if the latency sets the deadline
    goal_defaults: Defaults = _NO_TOLERANCE
    measurement_timeout: float = math.inf
    change_time: float = 1.0

    def time_to_solve(self, late: float) -> float:
        """Return the seconds that are left to a tick which begins so `late`, under a latency."""
        assert self.latest_send is not None
        left = self.latest_send - _DECIDING - late
        if left < 0:  # it cannot be certified, and a plan is still the best effort
            return self.deadline
        return max(self.deadline - late, min(self.deadline, left) / 2)


def ticks_on_grid(problem: Problem, values: Mapping[str, Any]) -> bool:
    """Return whether the node keeps its own grid. Raises ParameterError if it cannot."""
    timing, wanted = features_of(problem).between_ticks, values.get("ticks")
    obstacle = ""
    if timing is None:
        obstacle = "the problem file must state a range for model.latency"
    elif timing.state_age == 0:
        obstacle = "the problem file's model.state_age must be above zero"
    elif timing.state_age is None and values["table_file"]:
        obstacle = "with a table, the problem file must state model.state_age"
    if wanted == "grid" and obstacle:
        raise ParameterError("ticks", wanted, obstacle)
    return wanted != "locked" and not obstacle


def with_state_ages(problem: Problem) -> list[Problem]:
    """Return a problem for ticks on the grid. If it states no age, one for each age to try."""
    features = features_of(problem)
    timing = features.timing
    if timing is None or timing.state_age is not None:
        return [problem]
    timings = (replace(timing, state_age=age * problem.sample_time) for age in UNSTATED_AGES)
    return [replace(problem, features=replace(features, timing=each)) for each in timings]


def resolve(problem: Problem, values: Mapping[str, Any]) -> Settings:
    """Settings from the file's problem and the parsed parameters. Raises ParameterError."""
    period = problem.sample_time
    timing, delay = features_of(problem).between_ticks, values.get("actuation_delay", 0.0)
    if timing and delay and delay >= timing.high:
        cause = f"must be below the most that model.latency covers, {timing.high:g} s"
        raise ParameterError("actuation_delay", delay, cause)
    hold_time = max(timing.low - delay, 0.0) if timing else 0.0
    deadline = values["deadline"]
    if deadline is None:
        deadline = max(min(_DEADLINE * period, period - _DELIVERY), period / 2)
        if timing:  # half of what is left is for the bus, whose delay the node cannot see
            in_time = max(hold_time - _DECIDING, (timing.high - delay) / 2, _DECIDING)
            deadline = min(deadline, in_time)
    if deadline >= period:
        raise ParameterError("deadline", deadline, f"must be below the sample time, {period:g} s")
    timeout = values["state_timeout"] or _STATE_TIMEOUT * period
    if timeout <= period:
        raise ParameterError("state_timeout", timeout, f"must exceed the sample time, {period:g} s")
    try:
        reference = _reference(problem, values["reference"])
    except ValueError as error:
        raise ParameterError("reference", values["reference"], error) from None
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
        actuation_delay=delay,
        hold_time=hold_time,
        latest_send=timing.high - delay if timing and values["deadline"] is None else None,
        goal_defaults=Defaults(
            values.get("goal_tolerance", 0), values.get("goal_time_tolerance", 0)
        ),
        measurement_timeout=values.get("measurement_timeout") or timeout,
        change_time=values.get("change_time", Settings.change_time),
    )


def state_skew(problem: Problem, values: Mapping[str, Any]) -> float:
    skew = values["state_skew"]
    return float(_STATE_SKEW * problem.sample_time if skew is None else skew)


def vector_of(
    name: str, value: Array | Assignments | None, names: tuple[str, ...]
) -> Values | None:
    """Return a parsed parameter over these `names` as the library takes it."""
    if not isinstance(value, Assignments):
        return value
    base = {}
    if value.base and value.base != AUTO:
        base = dict(zip(names, as_vector(value.base, names, name)))
    return value.over(base)


def _reference(problem: Problem, value: Array | Assignments | None) -> Array | Mapping[str, Any]:
    reference: Any = problem.stated_reference if value is None else value
    if isinstance(value, Assignments):
        if value.base and value.base != AUTO:
            raise ValueError("expected a name for every value")
        as_reference(problem, dict.fromkeys(value.values, 0.0))  # a freed name must exist too
        reference = value.over(problem.named_reference or {} if value.base else {})
    if not isinstance(reference, Mapping):
        return as_trajectory(problem, reference)
    as_reference(problem, reference)
    return reference


def _reweighted(problem: Problem, values: Mapping[str, Any]) -> Problem:
    for key in "QRP":
        name = f"cost.{key}"
        if values[name] is None:
            continue
        try:
            problem = _with_weight(problem, key, values[name])
        except ValueError as error:
            cause = str(error).removeprefix(f"{name}: ")
            raise ParameterError(name, values[name], cause) from None
    return problem


def _with_weight(problem: Problem, key: str, value: Array | Assignments) -> Problem:
    weight: object = value
    size = len(getattr(problem.cost, key))
    if isinstance(value, Assignments):
        if value.base and value.base != AUTO:
            problem = _with_weight(problem, key, np.array(value.base))
        weight = value.over(weights_by_name(problem, key) if value.base else {})
    elif value.size == 1:
        weight = value.item()
    elif value.size == size * size:
        weight = value.reshape(size, size)
    return with_weights(problem, **{key: weight})
