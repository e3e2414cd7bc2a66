"""Turns a plan of the LMI form into what the user sees."""

from __future__ import annotations

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.lmi.formulation import Formulation
from rmpc_ros.lmi.optimiser import Checked
from rmpc_ros.lmi.plan import Plan
from rmpc_ros.prediction.plan import Answer, Goal, Request, StoredPlan, refusal
from rmpc_ros.prediction.step import Failure, Margin, Policy, Prediction, Source, Step
from rmpc_ros.problem.enclosing.core import soft_names


class Reporter:
    """Turns a checked plan into what the user sees."""

    def __init__(self, formulation: Formulation) -> None:
        self._formulation, s = formulation, formulation.stacked
        self._signals = np.vstack((s.q, *s.x))
        self._scales = np.array([row.scale for row in s.rows])
        soft, limits = soft_names(s.problem), s.rows[: s.limit_rows]
        self._hard = np.array([row.name.rpartition(".")[0] not in soft for row in limits], bool)

    def margin(self, plan: Plan, slack: Array, row: int | None = None) -> Margin | None:
        """Return the margin of `row`, or else of the hard limit with the least scaled slack."""
        s = self._formulation.stacked
        if not self._hard.any():
            return None
        if row is None:  # in a plan with β > 1, the culprit is a row that the inputs can affect
            eligible = (self._formulation.controlled | (plan.beta <= 1))[: s.limit_rows]
            least = np.where(eligible, slack[: s.limit_rows], np.inf)
            row = int(np.flatnonzero(self._hard)[least[self._hard].argmin()])
        margin = float((slack[row] - plan.d[s.t]) * self._scales[row])
        return Margin(s.rows[row].name, s.rows[row].step, margin)

    def inputs(self, plan: Plan) -> Array:
        """Return the nominal inputs, (N, m), in the user's units."""
        s = self._formulation.stacked
        return plan.d[s.v].reshape(s.problem.horizon, -1) * s.stage.scales.u

    def refusal(
        self, request: Request, plan: Plan, margin: Margin | None, failure: Failure
    ) -> Answer:
        """Return the least-violation input, and the limit that stands in the way."""
        obstacle = ""
        if margin is not None and "group" in plan.multipliers:
            obstacle = f"the single LMI fails, most tightly at {margin.limit} at step {margin.step}"
        return refusal(request, self.inputs(plan)[0], margin, failure, obstacle)

    def certified(
        self,
        request: Request,
        checked: Checked,
        source: Source,
        cost_bound: float | None = None,
        goal: Goal | None = None,
    ) -> Answer:
        """Return the answer for a plan with β ≤ 1 that no uncontrolled row blocks."""
        plan, s, count = checked.plan, self._formulation.stacked, len(self._formulation.stacked.q)
        nominal = self._signals[:, : s.d_columns.stop] @ plan.point
        D = self._signals[:, s.p_columns] + self._signals[:, s.v_columns] @ (plan.gain @ s.V)
        states = nominal[count:].reshape(len(s.x), -1)
        spread = self._formulation.spread(D, nominal[:count]).reshape(states.shape)
        v, policy = self.inputs(plan), self._formulation.policy(plan.d[s.v], plan.gain)
        theta = plan.d[s.theta]
        rest = None if s.terminal is None else s.terminal.equilibrium(theta)
        step = Step(
            v[0].copy(),
            True,
            source,
            cost_bound,
            policy=policy,
            prediction=Prediction(states.copy(), v.copy(), states - spread, states + spread),
            tightest=self.margin(plan, checked.slack),
            equilibrium=goal.equilibrium if goal else rest,
            reference_admissible=goal is None or goal.admissible,
        )
        stored = StoredPlan(states, v, _by_lag(policy, len(v)), s.terminal, theta)
        return Answer(request.number, step, stored)


def _by_lag(policy: Policy, horizon: int) -> Array:
    """Return a policy's gains as `StoredPlan.feedback`. The first state is on its plan."""
    n = policy.K0.shape[1]
    by_step = policy.K.reshape(horizon, -1, horizon, n)  # on x₁ … x_N
    feedback = np.zeros(by_step.shape)
    for k in range(1, horizon):
        feedback[k, :, :k] = by_step[k, :, k - 1 :: -1]
    return feedback
