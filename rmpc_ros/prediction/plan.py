"""What passes between the ladder and a planner, which may live in another process."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.step import Failure, Margin, Source, Step
from rmpc_ros.problem.definition import Cost
from rmpc_ros.problem.names import NamedReference

# (name, low, high) for each parameter whose range is narrower than the file's
Narrowing = tuple[tuple[str, float, float], ...]


@dataclass(frozen=True, eq=False)
class Aim(NamedReference):
    """A reference by name, in deviations from the operating point, with N + 1 rows of levels."""

    start: Array  # the user's state when these names came into force, near which the rest stays


@dataclass(frozen=True, eq=False)
class Request:
    """One state to plan from. `number` counts the steps, and ties each answer to its own."""

    number: int
    x: Array
    reference: Array | Aim  # the states (N + 1, n), or else the values of some names
    rounding: Array | None = None  # of each entry of x, by which it may lie beyond a limit
    preview: Mapping[str, Array] = field(default_factory=dict)  # of each disturbance, from step 0
    narrowing: Narrowing = ()  # the ranges to plan on, in whose core problem x is
    otherwise: Request | None = None  # the same step on other ranges, if these give no plan
    quick: bool = False  # those others are likely to give one, so do not search for gains


class TerminalLaw(Protocol):
    """What runs after a plan's last step. `terminal.family.Terminal` describes it."""

    def law(self, x: Array, theta: Array) -> Array: ...

    def equilibrium(self, theta: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class StoredPlan:
    """A certified policy as the ladder runs it: uₖ = ūₖ + Σⱼ feedback[k, :, j] (xₖ₋ⱼ − x̄ₖ₋ⱼ)."""

    states: Array  # x̄, (N + 1, n)
    inputs: Array  # ū, (N, m)
    feedback: Array  # (N, m, steps that it looks back, n)
    terminal: TerminalLaw | None  # in whose set it ends
    theta: Array  # the centre of that set
    preview: Mapping[str, Array] = field(default_factory=dict)  # on which its certificate rests

    def input_after(self, states: Array) -> Array:
        """Return the input of step k, given the states of steps 0 … k."""
        k, depth = len(states) - 1, min(len(states), self.feedback.shape[2])
        recent = slice(k + 1 - depth, k + 1)
        deviations = (states[recent] - self.states[recent])[::-1]
        gain = self.feedback[k, :, :depth].reshape(-1, deviations.size)
        return self.inputs[k] + gain @ deviations.ravel()  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class Answer:
    """A step for one request. A certified one comes with its plan."""

    number: int
    step: Step
    plan: StoredPlan | None = None
    narrowing: Narrowing = ()  # of the request that it answers

    def noting(self, detail: str) -> Answer:
        """Return a copy whose step has this `detail`."""
        return replace(self, step=self.step.but(detail=detail))

    def ending_in(self, terminal: TerminalLaw | None) -> Answer:
        """Return a copy whose plan names `terminal`, which is too large to send on every tick."""
        return replace(self, plan=self.plan and replace(self.plan, terminal=terminal))


@dataclass(frozen=True, eq=False)
class Goal:
    """The setpoints (r₀ … r_N, u*, θ*) that the cost tracks, beside those that the user stated."""

    reference: Array
    setpoints: Array
    stated: Array
    equilibrium: Array | None = None  # NaN for a state that drifts
    admissible: bool = True


class FormPlanner(Protocol):
    """One formulation of the online problem: a request goes in, and checked answers come out."""

    def answers(
        self, request: Request, goal: Goal, method: str, until: float | None
    ) -> Iterator[Answer]:
        """Yield each answer as soon as it is checked. A later one supersedes an earlier one.

        `until` is a `time.monotonic()` value. With no plan, the one answer says why.
        """

    def set_cost(self, cost: Cost) -> None:
        """Use other weights, those of the core problem, from the next step on."""

    def reset(self) -> None:
        """Forget all that could make the next step differ from a first one."""


def no_plan(request: Request, failure: Failure, obstacle: str = "") -> Answer:
    """Return the answer of a solve that has no input to offer."""
    return refusal(request, np.full(1, np.nan), None, failure, obstacle)


def not_cheapest(failure: Failure) -> str:
    """Return the `detail` of a plan whose cost could not be minimised."""
    return f"{failure}: the plan keeps the limits, but its cost was not minimised"


def not_optimised(failure: Failure) -> str:
    """Return the `detail` of a plan at a fixed gain, where the method asked for a free one."""
    return f"{failure}: the gain was not optimised"


def refusal(
    request: Request, u: Array, margin: Margin | None, failure: Failure, obstacle: str = ""
) -> Answer:
    """Return the uncertified input u, with the limit or other obstacle that stands in the way."""
    if margin is not None and margin.margin < 0:
        obstacle = f"{margin.limit} at step {margin.step} is exceeded by {-margin.margin:.3g}"
    infeasible = failure is Failure.INFEASIBLE
    if infeasible:
        cause = obstacle or "the terminal set cannot be reached"
    else:
        cause = "no plan within the deadline" if failure is Failure.OUT_OF_TIME else "no plan"
        cause += obstacle and f", and {obstacle}"
    step = Step(u, False, Source.BEST_EFFORT, tightest=margin, detail=f"{failure}: {cause}")
    return Answer(request.number, step.but(infeasible=infeasible, failure=failure))
