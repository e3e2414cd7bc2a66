"""A *regime*: one choice of the parameters' ranges, and all that a tick needs for it.

A problem that neither learns nor measures a parameter has one regime, on the file's own ranges.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rmpc_ros import sdp
from rmpc_ros.adapting.evidence import Evidence
from rmpc_ros.adapting.narrowing import narrowed
from rmpc_ros.adapting.preview import Feeds
from rmpc_ros.arrays import Array
from rmpc_ros.checkpoint import digest
from rmpc_ros.control.checks.guard import Guard
from rmpc_ros.control.checks.monitor import Monitor
from rmpc_ros.control.checks.rounding import Rounding
from rmpc_ros.control.choice import (
    checked_terminal,
    choose_for_narrower,
    ending_in,
    planned_core,
    reweighted,
)
from rmpc_ros.control.planner import Planner
from rmpc_ros.control.recovery import OnBrokenLimit, Recovery
from rmpc_ros.control.user_policy import UserPolicies
from rmpc_ros.offline.table import Table
from rmpc_ros.offline.table_rung import TableRung
from rmpc_ros.prediction.carry import Carrier
from rmpc_ros.prediction.plan import Aim, Narrowing
from rmpc_ros.prediction.sides import covered_steps
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem import Cost, Problem, ProblemError
from rmpc_ros.problem.enclosing.core import core_state, operating_point
from rmpc_ros.problem.enclosing.lifting import refitted
from rmpc_ros.problem.features import adaptation_of, features_of
from rmpc_ros.problem.nonlinear.holding import Holder
from rmpc_ros.problem.nonlinear.trials import nonlinear_of
from rmpc_ros.terminal.family import Terminal
from rmpc_ros.terminal.named_goal import Goals


class Regime:
    """The core problem on some ranges, its checked terminal set, and the checks of a tick."""

    def __init__(
        self,
        problem: Problem,
        terminal: Terminal | None,
        table: Table | None = None,
        on_broken_limit: OnBrokenLimit = "least_excess",
        narrowing: Narrowing = (),
    ) -> None:
        """`problem` is on the regime's ranges. `terminal` is a planner's, and is checked again."""
        self.problem, self.narrowing, self.ranges = problem, narrowing, problem.ranges
        self.features, self._table = features_of(problem), table
        core = planned_core(problem, table)
        self.table_rung = None if table is None else TableRung(core, table)
        self.terminal = terminal and checked_terminal(core, terminal)
        core = ending_in(core, terminal)
        self.core, self.covered_steps = core, covered_steps(core)
        self.goals, self._weights = Goals(core, self.terminal), ""
        self._cost: Cost | None = None  # the last that was set, of which `_weights` is the digest

        if table is not None:  # no tolerance here may rest on the sizes that a table brings
            core = replace(core, sizes=None)
        stage, origin = Stage(core), operating_point(problem, core)
        self.monitor = Monitor(stage, origin, Feeds(core, stage))
        self.guard = Guard(core, self.features)
        self.rounding = Rounding(stage.scales.x, origin[: len(stage.A)])
        self.recovery = None if on_broken_limit == "least_excess" else Recovery(core)
        self.carrier, self.policies = Carrier(problem), UserPolicies(problem)
        self.holder = Holder(problem) if nonlinear_of(problem) else None

    def set_cost(self, cost: Cost) -> None:
        """Judge a reference by the user's new weights, unless it has those already."""
        if cost is self._cost:
            return
        self._cost = cost
        if (weights := digest(cost)) != self._weights:
            cost = refitted(cost, self.problem.model) if self.narrowing else cost
            self.core = reweighted(self.core, self.problem, self._table, cost)
            self.goals, self._weights = Goals(self.core, self.terminal), weights

    def state_of(self, x: Array, past_inputs: Array) -> Array:
        """Return the core problem's state, given the user's and the last commands."""
        return x if self.problem.features is None else core_state(self.features, x, past_inputs)

    def rest_near(self, x: Array) -> Array:
        """Return the admissible equilibrium that is nearest to a state of the core problem."""
        rest = self.goals.goal(np.tile(x, (self.core.horizon + 1, 1))).equilibrium
        return x if rest is None else np.where(np.isnan(rest), x, rest)

    def reference_of(self, reference: Array | Aim, other: Regime) -> Array | Aim:
        """Restate another regime's reference. Under `model.dynamics`, each has its own origin."""
        if other is self or self.holder is None:
            return reference
        x, u = (
            other.features.state - self.features.state,
            other.features.input - self.features.input,
        )
        if isinstance(reference, Aim):
            levels = reference.levels + reference.rows @ np.concatenate((x, u))
            return replace(reference, levels=levels, start=reference.start + x)
        return reference + np.pad(x, (0, self.core.hidden_states))


@dataclass(frozen=True, eq=False)
class Recipe:
    """How to make the controller of any narrower ranges. The fields are as for `Controller`."""

    problem: Problem
    grouping: str | None = None
    solver: str = "builtin"
    method: str = "ce_rmpc"
    on_broken_limit: OnBrokenLimit = "least_excess"
    cost: Cost | None = None  # in place of the problem's, which has its say in the terminal set
    terminal: Terminal | None = None  # of the file's own ranges


@dataclass(frozen=True, eq=False)
class Prepared:
    """What was made of some ranges. Without a regime, `fault` says why there is none."""

    narrowing: Narrowing
    regime: Regime | None = None
    evidence: Evidence | None = None  # if the problem has constants to learn
    fault: str = ""


def prepare(recipe: Recipe, narrowing: Narrowing) -> tuple[Prepared, Planner | None]:
    """Make the regime of some ranges, and its planner. That can take seconds."""
    evidence = None
    try:
        with sdp.one_thread():
            problem = narrowed(recipe.problem, narrowing)
            if adaptation_of(problem).constant:
                evidence = Evidence(problem)
            grouping = "rows" if recipe.method == "nl_rmpc" else recipe.grouping or "auto"
            choice = choose_for_narrower(planned_core(problem, None), grouping, recipe.terminal)
            planner = Planner(problem, None, choice.grouping, recipe.solver, choice.terminal)
            regime = Regime(problem, planner.terminal, None, recipe.on_broken_limit, narrowing)
    except (ProblemError, np.linalg.LinAlgError) as error:
        fault = error.cause if isinstance(error, ProblemError) else str(error).lower()
        return Prepared(narrowing, evidence=evidence, fault=fault), None
    if recipe.cost is not None:
        regime.set_cost(recipe.cost)
        planner.set_cost_of_wider(recipe.cost)
    return Prepared(narrowing, regime, evidence), planner
