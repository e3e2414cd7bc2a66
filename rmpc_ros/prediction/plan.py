"""What passes between the ladder and a planner, which may live in another process."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

from rmpc_ros.arrays import Array
from rmpc_ros.prediction.step import Margin, Source, Step
from rmpc_ros.problem.model import Cost


@dataclass(frozen=True, eq=False)
class Request:
    """One state to plan from. `number` counts the steps, and ties each answer to its own."""

    number: int
    x: Array
    reference: Array  # (N + 1, n)


class TerminalLaw(Protocol):
    """What runs after a plan's last step. `terminal.family.Terminal` describes it."""

    @property
    def Ex(self) -> Array: ...

    def law(self, x: Array, theta: Array) -> Array: ...

    def may_go_on(self, x: Array, theta: Array) -> bool: ...


@dataclass(frozen=True, eq=False)
class StoredPlan:
    """A certified policy as the ladder runs it, in the user's units.

    This one feeds back the innovations: uₖ = vₖ + gainₖ · (ω₀ … ω_{N−2}), with zero for those
    still to come.
    """

    v: Array  # (N, m)
    gain: Array  # (N, m, what is fed back)
    terminal: TerminalLaw | None  # in whose set it ends
    theta: Array  # the centre of that set

    def input_at(self, k: int, x: Array, innovations: Array) -> Array:
        """Return the input of step k, at which the state is x."""
        return self.v[k] + self.gain[k] @ innovations.ravel()  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class StoredTube(StoredPlan):
    """A policy that feeds back the state's distance from its plan: uₖ = vₖ + gainₖ (xₖ − x̄ₖ)."""

    states: Array  # x̄, (N + 1, n)

    def input_at(self, k: int, x: Array, innovations: Array) -> Array:
        return self.v[k] + self.gain[k] @ (x - self.states[k])  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class Answer:
    """A step for one request. A certified one comes with its plan."""

    number: int
    step: Step
    plan: StoredPlan | None = None

    def ending_in(self, terminal: TerminalLaw | None) -> Answer:
        """Return a copy whose plan names `terminal`, which is too large to send on every tick."""
        return replace(self, plan=self.plan and replace(self.plan, terminal=terminal))


@dataclass(frozen=True, eq=False)
class Goal:
    """The setpoints (r₀ … r_N, u*, θ*) that the cost tracks, beside those that the user stated."""

    reference: Array
    setpoints: Array
    stated: Array
    equilibrium: Array | None = None
    admissible: bool = True


class FormPlanner(Protocol):
    """One formulation of the online problem: a request goes in, and checked answers come out."""

    def answers(
        self, request: Request, goal: Goal, method: str, until: float | None
    ) -> Iterator[Answer]:
        """Yield each answer as soon as it is checked. A later one supersedes an earlier one.

        `until` is a `time.monotonic()` value. If no plan exists, the one answer says so.
        """

    def set_cost(self, cost: Cost) -> None:
        """Use other weights, those of the core problem, from the next step on."""

    def reset(self) -> None:
        """Forget all that could make the next step differ from a first one."""


def refusal(
    request: Request, u: Array, margin: Margin | None, infeasible: bool, obstacle: str = ""
) -> Answer:
    """Return the uncertified input u, with the limit or other obstacle that stands in the way."""
    if margin is not None and margin.margin < 0:
        obstacle = f"{margin.limit} at step {margin.step} is exceeded by {-margin.margin:.3g}"
    cause = "infeasible" if infeasible else "no plan within the deadline"
    detail = f"{cause}: {obstacle or 'the terminal set cannot be reached'}"
    step = Step(u, False, Source.BEST_EFFORT, tightest=margin, infeasible=infeasible, detail=detail)
    return Answer(request.number, step)
