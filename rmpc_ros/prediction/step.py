"""What one control step returns."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum
from typing import Any

from rmpc_ros.arrays import Array


class Source(str, Enum):
    """The rungs of the fallback ladder, best first."""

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
    """Why a solve gave no plan."""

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
    """u = K0 x₀ + K x + v, where u stacks u₀ … u_{N−1} and x stacks x₁ … x_N."""

    K0: Array
    K: Array
    v: Array


@dataclass(frozen=True)
class Margin:
    """How far a plan's worst case stays from one limit. Negative means beyond it."""

    limit: str  # such as "force.max"
    step: int
    margin: float  # in the limit's own units


@dataclass(frozen=True, eq=False)
class Prediction:
    """The planned motion. `lower` and `upper` enclose every admissible state."""

    states: Array  # (steps + 1, n), nominal, from the current state on
    inputs: Array  # (steps, m), nominal
    lower: Array  # (steps + 1, n)
    upper: Array


@dataclass(frozen=True, eq=False)
class Step:
    """The input to apply, and what is known about it."""

    u: Array  # always finite and within the input limits
    certified: bool
    source: Source
    cost_bound: float | None = None
    policy: Policy | None = None
    prediction: Prediction | None = None
    tightest: Margin | None = None  # for an infeasible state, the limit that blocks it
    infeasible: bool = False  # the solver found no plan from this state, given enough time
    model_violation: bool = False  # the model cannot explain the transition into this state
    equilibrium: Array | None = None  # where the plant is heading, under `terminal: invariant`
    reference_admissible: bool = True  # False if `equilibrium` is only the nearest to the reference
    solve_time: float = 0.0  # seconds
    detail: str = ""  # one line for a person; empty when all is well
    soft: tuple[Margin, ...] = ()  # the soft limits exceeded now, or along the nominal plan
    # The steps that the certificate covers, this one included: 0 for none, `math.inf` for all time.
    certified_steps: float = 0
    failure: Failure | None = None  # why this step's solve gave no plan, if it gave none

    def but(self, **changes: Any) -> Step:
        """Return a copy with other values for some fields, sooner than `dataclasses.replace`."""
        copy = object.__new__(Step)
        vars(copy).update(vars(self), **changes)
        return copy
