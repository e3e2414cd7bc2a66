"""What one control step returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

from rmpc_ros.arrays import Array


class Source(str, Enum):
    """Where a step's input came from: the rungs of the fallback ladder, best first.

    Each member equals its name in lower case. All but the last are certified.

    Attributes:
        CE_RMPC, NL_RMPC: This step's solve, with the feedback gain optimised.
        FIXED_GAIN: This step's solve, with the gain held.
        PREVIOUS_PLAN: The last certified plan, run on the states that were measured since.
        TABLE: The law of a certified cell of the look-up table.
        TERMINAL: The terminal law.
        BEST_EFFORT: The input that seems to break the limits least, or else the safe input.

    Example:
        >>> from rmpc_ros import Controller, load_problem
        >>> from rmpc_ros.examples import example_path
        >>> problem = load_problem(example_path("double_integrator"))
        >>> controller = Controller(problem, grouping="tube")
        >>> step = controller.step([0, 0])
        >>> missed = controller.step([0, 0], deadline=0)
        >>> print(step.source, missed.source)
        fixed_gain previous_plan
    """

    CE_RMPC = "ce_rmpc"
    NL_RMPC = "nl_rmpc"
    FIXED_GAIN = "fixed_gain"
    PREVIOUS_PLAN = "previous_plan"
    TABLE = "table"
    TERMINAL = "terminal"
    BEST_EFFORT = "best_effort"

    def __str__(self) -> str:
        return str(self.value)


class Failure(str, Enum):
    """Why a solve gave no plan. Each member equals the text that it prints as.

    Attributes:
        OUT_OF_TIME: The deadline came first.
        INFEASIBLE: No plan that keeps the limits was found, though there was time.
        NUMERICAL: The solver broke down, or its plan did not pass the check.

    Example:
        >>> from rmpc_ros import Controller, load_problem
        >>> from rmpc_ros.examples import example_path
        >>> problem = load_problem(example_path("double_integrator"))
        >>> controller = Controller(problem, grouping="tube")
        >>> print(controller.step([0, 50]).failure)  # the velocity may be at most 2
        infeasible
    """

    OUT_OF_TIME = "out of time"
    INFEASIBLE = "infeasible"
    NUMERICAL = "numerical failure"

    def __str__(self) -> str:
        return str(self.value)


SOLVED = (Source.CE_RMPC, Source.NL_RMPC, Source.FIXED_GAIN)  # the rungs of this step's own solve
METHODS = ("ce_rmpc", "fixed_gain", "nl_rmpc")
GROUPINGS = ("auto", "tube", "adaptive", "single", "rows")
SOLVERS = ("builtin", "clarabel")


@dataclass(frozen=True, eq=False)
class Policy:
    """A plan as a feedback law, in which each input depends on the states measured until then.

        u = K0 x₀ + K x + v,    where u stacks u₀ … u_{N−1} and x stacks x₁ … x_N.

    Attributes:
        K0: The gain on the present state x₀.
        K: The gain on the later states. No input depends on a state that comes after it.
        v: The offsets.

    Example:
        >>> from rmpc_ros import Controller, load_problem
        >>> from rmpc_ros.examples import example_path
        >>> problem = load_problem(example_path("double_integrator"))
        >>> controller = Controller(problem, grouping="tube")
        >>> step = controller.step([1, 0])
        >>> policy, planned = step.policy, step.prediction
        >>> u = policy.K0 @ [1, 0] + policy.K @ planned.states[1:].ravel() + policy.v
        >>> bool(abs(u - planned.inputs.ravel()).max() < 1e-9)
        True
    """

    K0: Array
    K: Array
    v: Array


@dataclass(frozen=True)
class Margin:
    """How far a plan's worst case, or a run, stays from one side of one limit.

    Attributes:
        limit: The limit and its side, such as "force.max".
        step: The step at which it comes that close.
        margin: The distance, in the limit's own units. It is negative beyond the limit.

    Example:
        >>> from rmpc_ros import Controller, load_problem
        >>> from rmpc_ros.examples import example_path
        >>> problem = load_problem(example_path("double_integrator"))
        >>> controller = Controller(problem, grouping="tube")
        >>> controller.step([0, 5]).tightest  # the velocity may be at most 2
        Margin(limit='velocity.max', step=0, margin=-3.0...)
    """

    limit: str
    step: int
    margin: float


@dataclass(frozen=True, eq=False)
class Prediction:
    """The planned motion, with one row for each step from the present on.

    Attributes:
        states: The nominal states, which the plant has if Δ and w are zero.
        inputs: The nominal inputs, of which there is one fewer.
        lower, upper: Bounds between which the state stays, for every admissible Δ and w.

    Example:
        >>> from rmpc_ros import Controller, load_problem
        >>> from rmpc_ros.examples import example_path
        >>> problem = load_problem(example_path("double_integrator"))
        >>> controller = Controller(problem, grouping="tube")
        >>> plan = controller.step([1, 0]).prediction
        >>> (plan.upper - plan.states)[1].round(6).tolist()  # one step of the disturbance
        [0.1, 0.1]
    """

    states: Array
    inputs: Array
    lower: Array
    upper: Array


@dataclass(frozen=True, eq=False)
class Step:
    """The input to apply, and what is known about it.

    Attributes:
        u: The input. It is always finite and within the input limits.
        certified: A checked certificate shows that the limits hold under every admissible Δ and w.
        source: The rung of the fallback ladder that gave `u`.
        cost_bound: A bound on the cost over the horizon for every Δ and w, if this step solved one.
        policy: The plan as a feedback law, if this step made one.
        prediction: The planned motion, if there is a plan.
        tightest: The limit that the plan comes nearest to, or the one that no plan can keep.
        infeasible: The solver found no plan from this state, though it had time.
        model_violation: The model cannot explain the transition into this state.
        equilibrium: Where the plant is heading, under `terminal: invariant`.
        reference_admissible: False if the plant can only come near its reference.
        solve_time: The seconds that the whole step took.
        detail: One line for a person. It is empty when all is well.
        soft: The soft limits that are exceeded now, or along the nominal plan.
        certified_steps: How many steps the certificate covers, this one included. It is 0 if the
            step is not certified, and `math.inf` if the limits hold for all time.
        failure: Why this step's solve gave no plan, or None if it gave one.
        ranges: The least and the greatest value of each uncertain parameter, on which this step's
            certificate rests. They are the problem's own, unless it learns or measures.

    Example:
        >>> from rmpc_ros import Controller, load_problem
        >>> from rmpc_ros.examples import example_path
        >>> problem = load_problem(example_path("double_integrator"))
        >>> controller = Controller(problem, grouping="tube")
        >>> step = controller.step([-5, -2])
        >>> step.certified, step.certified_steps  # one horizon, as it has no terminal set
        (True, 9)
    """

    u: Array
    certified: bool
    source: Source
    cost_bound: float | None = None
    policy: Policy | None = None
    prediction: Prediction | None = None
    tightest: Margin | None = None
    infeasible: bool = False
    model_violation: bool = False
    equilibrium: Array | None = None
    reference_admissible: bool = True
    solve_time: float = 0.0
    detail: str = ""
    soft: tuple[Margin, ...] = ()
    certified_steps: float = 0
    failure: Failure | None = None
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def but(self, **changes: Any) -> Step:
        """Return a copy with `changes` to some fields. It is quicker than `dataclasses.replace`."""
        copy = object.__new__(Step)
        vars(copy).update(vars(self), **changes)
        return copy
