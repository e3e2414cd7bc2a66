"""From conditions to a semidefinite program, and from its solution to a checked plan.

The paper's theorems are three independent choices, all made in `Formulation.solve`: the gain is
fixed or linearised, the rows have one LMI each or share one, and the start is a point or a cell.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rmpc_ros.arrays import Array, Mask
from rmpc_ros.lmi import certificate
from rmpc_ros.lmi.conditions import Condition, Instance, Start
from rmpc_ros.lmi.lemma import Form, Layout, Origin, lmi_of, terms_of
from rmpc_ros.lmi.plan import Key, Plan
from rmpc_ros.lmi.policy import PolicyMap
from rmpc_ros.lmi.stacked import Stacked
from rmpc_ros.prediction.bounds import Spread
from rmpc_ros.prediction.sides import FLOAT32, ON_THE_LIMIT
from rmpc_ros.sdp import LMI, Program, Solution, Solver, Status, TermList, Terms

_ROUNDING = 1e-12
_PREPARED_ENTRIES = 5e6
_ANCHOR_COST = 1e-4
_AMPLE = 4.0  # scaled slack


@dataclass(frozen=True, eq=False)
class Coverage:
    """What the check of a plan found: which of its rows are proved to hold for every Δ."""

    proved: bool  # every condition that the plan has multipliers for holds, rounding or not
    slack: Array  # a lower bound on each row's scaled slack, at the plan's β
    open_rows: Mask  # the controllable rows that neither an LMI nor that bound covers

    @property
    def covered(self) -> bool:
        """Whether every controllable row holds for every Δ."""
        return self.proved and not self.open_rows.any()


def _anchor(inputs: int) -> LMI:
    """A slight cost on ‖v − guess‖². β ignores most inputs, which would stray into other rows."""
    terms = TermList()
    terms.add(terms.new_own(1, _ANCHOR_COST), 0, 0, 0.5)
    terms.add(np.arange(inputs), 0, 1 + np.arange(inputs))
    return LMI(np.diag(np.r_[0.0, np.ones(inputs)]), np.zeros((0, 1 + inputs)), terms.finish())


class Formulation:
    """Builds, solves and checks the programs of one stacked problem."""

    def __init__(self, stacked: Stacked) -> None:
        self.stacked, self.spread = stacked, Spread(stacked.blocks)
        self.policy = PolicyMap(stacked)
        number = np.arange(len(stacked.rows))
        first_step = np.array([row.step == 0 for row in stacked.rows], dtype=bool)
        self.controlled: Mask = ~stacked.uncontrolled
        # A distant row enters no program, until a plan runs into it.
        near = self.controlled & ~np.array([row.distant for row in stacked.rows], dtype=bool)
        self.grouped: Mask = near & (number < stacked.limit_rows)
        # Plain inequalities that every program has: on the first input, and on the terminal set.
        self.plain: Mask = near & stacked.certain & (first_step | ~self.grouped)
        self._signals = np.vstack((stacked.q, stacked.slack))
        self._instances: dict[Key, Instance] = {}
        self._layouts: dict[tuple[Form, int, bool], Layout] = {}
        self._plain_terms: dict[tuple[bool, bool], Terms] = {}
        self._anchor = _anchor(stacked.v.stop)
        self.always: list[Key] = [*stacked.balls]

    def instance(self, key: Key) -> Instance:
        """Return the condition that `key` names. The cost's comes with each plan instead."""
        if key not in self._instances:
            s = self.stacked
            if isinstance(key, int) and 0 <= key < len(s.rows):
                condition = Condition(s, "row", s.slack[key : key + 1])
            elif key == "group":
                condition = Condition(s, "group", s.slack[self.grouped])
            else:
                condition = Condition(s, "ball", s.balls[str(key)], relaxed=key == "terminal")
            self._instances[key] = Instance(condition)
        return self._instances[key]

    def prepare(self, rows: bool) -> None:
        """Build the conditions now, so that no step has to, unless that would fill the memory."""
        for key in self.always:
            self.instance(key)
        if rows and self.grouped.sum() * len(self.stacked.one) ** 2 < _PREPARED_ENTRIES:
            layouts = [self._layout(form, 0, False) for form in ("fixed", "tangent")]
            for row in np.flatnonzero(self.grouped & ~self.plain).tolist():
                for layout in layouts:
                    terms_of(self.instance(row).condition, layout)

    def _layout(self, form: Form, freedom: int, relaxed: bool) -> Layout:
        if (form, freedom, relaxed) not in self._layouts:
            self._layouts[form, freedom, relaxed] = Layout(self.stacked, form, freedom, relaxed)
        return self._layouts[form, freedom, relaxed]

    def _instance_in(self, plan: Plan, key: Key) -> Instance:
        return plan.objective.instance if key == "cost" and plan.objective else self.instance(key)

    def keys(self, rows: Iterable[Key], start: Start, with_cost: bool) -> list[Key]:
        """Complete a choice of rows, or ["group"], to all the conditions of a program."""
        keys: list[Key] = [*self.always, *rows]
        if start.freedom:  # over a cell, even a plain inequality needs Theorem 6
            keys += np.flatnonzero(self.plain & ~(self.grouped & ("group" in keys))).tolist()
        return list(dict.fromkeys(["cost", *keys] if with_cost else keys))

    def _plain_lmi(self, point: Array, relaxed: bool, grouped: bool) -> LMI:
        """Return the plain inequalities, and β > 0, as one diagonal LMI."""
        s = self.stacked
        rows = s.slack[self.plain & ~(self.grouped & grouped)]
        rows = np.vstack((rows, s.one + s.d[s.t])) if relaxed or not len(rows) else rows
        if (relaxed, grouped) not in self._plain_terms:
            terms, coefficients = TermList(), rows[:, s.d_columns][:, : s.t + relaxed]
            i, j = np.nonzero(coefficients)
            terms.add(j, i, len(rows) + i, coefficients[i, j] / 2)
            self._plain_terms[relaxed, grouped] = terms.finish()
        slack = rows[:, : len(point)] @ point
        # A row that is far away would swamp the rest.
        shrink = 1 / np.maximum(slack / _AMPLE, 1.0)
        return LMI(np.diag(slack * shrink), np.diag(shrink), self._plain_terms[relaxed, grouped])

    def solve(
        self,
        solver: Solver,
        origin: Plan,
        keys: Sequence[Key],
        form: Form = "fixed",
        until: float | None = None,
        beta_target: float = 0.0,
    ) -> tuple[Status, Plan | None]:
        """Minimise γ² if `keys` has "cost", and otherwise β, down to `beta_target` at most.

        The gain is held at `origin`'s, or linearised about `origin` and its multipliers. The plan
        that comes back is not yet checked.
        """
        s, start, relaxed = self.stacked, origin.start, "cost" not in keys
        layout, point = self._layout(form, start.freedom, relaxed), origin.point
        point[-1] = 0.0
        at = Origin(start, point, origin.gain, origin.gain @ s.V)
        lmis = [
            lmi_of(self._instance_in(origin, key), layout, at, origin.multipliers.get(key))
            for key in keys
        ]
        lmis.append(self._plain_lmi(point, relaxed, "group" in keys))
        if relaxed and not start.freedom:
            lmis.append(self._anchor)
        objective = np.zeros(layout.count)
        objective[s.t if relaxed else layout.gamma] = 1.0
        target = beta_target - 1 if relaxed else -np.inf
        tolerance = origin.objective.tolerance if origin.objective and not relaxed else 1e-3
        solution = solver(Program(objective, lmis), until, target, tolerance)
        if solution.shared is None:
            return solution.status, None
        return solution.status, self._decode(solution, layout, origin, point, keys)

    def _decode(
        self, solution: Solution, layout: Layout, origin: Plan, point: Array, keys: Sequence[Key]
    ) -> Plan | None:
        s, gain = self.stacked, origin.gain
        y = np.append(solution.shared, 0.0)  # type: ignore[arg-type]  # the number −1 reads this zero
        if layout.form != "fixed":
            gain = gain + y[layout.gain]
        if layout.form == "elimination" and gain.size:  # K = K̄ X⁻¹
            try:
                gain = np.linalg.solve((np.eye(len(layout.X)) + y[layout.X]).T, gain.T).T * s.causal
            except np.linalg.LinAlgError:
                return None
        d = point[s.d_columns] + y[: s.decisions]
        objective = None if layout.relaxed else origin.objective
        values = dict(zip(keys, solution.own))
        for key in keys if layout.form == "tangent" else ():
            c = self._instance_in(origin, key).condition
            if c.innovations and not c.multipliers.diagonal:  # the tangent form holds G
                values[key][c.multipliers.skew] = origin.multipliers[key][c.multipliers.skew]
        return Plan(origin.start, d, y[layout.d_slopes], gain, values, objective, y[layout.gamma])

    def slack(self, plan: Plan) -> Array:
        """Return a lower bound on every row's scaled slack, without any LMI."""
        s, count = self.stacked, len(self.stacked.q)
        known = self._signals[:, : s.d_columns.stop]
        D = self._signals[:, s.p_columns] + self._signals[:, s.v_columns] @ (plan.gain @ s.V)
        nominal = known @ plan.point
        slack = nominal[count:] - self.spread(D, nominal[:count])
        if plan.start.freedom:  # the bound is a seminorm of q₀, so the axes add up
            for change in (known @ self._slopes(plan)).T:
                slack -= np.abs(change[count:]) + self.spread(D, change[:count])
        return slack  # type: ignore[no-any-return]

    @staticmethod
    def _slopes(plan: Plan) -> Array:
        return np.vstack((np.zeros(plan.start.freedom), plan.start.spread, plan.d_slopes))

    def check(self, plan: Plan) -> Coverage:
        """Check every condition of `plan`, and bound the rows that have none."""
        s, point, KV = self.stacked, plan.point, plan.gain @ self.stacked.V
        slopes = self._slopes(plan) if plan.start.freedom else None
        levels: dict[Key, float] = {"cost": plan.gamma_squared, "floor": plan.d[s.alpha]}
        radius = plan.d[s.alpha] + plan.d[s.t]
        proved = (
            not plan.gain[~s.causal].any()
            and all(key in plan.multipliers for key in self.always)
            and (plan.objective is None or "cost" in plan.multipliers)
            and all(
                certificate.holds(
                    self._instance_in(plan, key),
                    point,
                    KV,
                    values,
                    levels.get(key, radius),
                    slopes,
                )
                for key, values in plan.multipliers.items()
            )
        )
        by_lmi = self.grouped & ("group" in plan.multipliers)
        by_lmi[plan.rows] = True
        slack = self.slack(plan)
        open_rows = self.controlled & ~by_lmi & ~(slack > _ROUNDING)
        slack = np.where(by_lmi & proved, np.maximum(slack, 0), slack)
        rounding = FLOAT32 * self.policy.magnification(plan.gain)
        withstands_rounding = bool((rounding <= np.maximum(slack, 0) + s.spare).all())
        return Coverage(proved and withstands_rounding, slack, open_rows)

    def fits(self, plan: Plan) -> bool:
        """Return whether a plan from outside, such as a table's, has the shapes of this problem."""

        def length(key: Key) -> int:
            c = self.instance(key).condition
            return c.multipliers.count + c.head * (c.kind == "group") + plan.start.freedom

        try:
            complete = all(len(values) == length(key) for key, values in plan.multipliers.items())
        except (KeyError, ValueError):
            return False
        s = self.stacked
        return complete and plan.gain.shape == s.causal.shape and len(plan.d) == s.decisions

    def blocked_by(self, slack: Array, rounding: Array | None = None) -> int | None:
        """Return the worst row that no input can keep, given any plan's slack at β = 1.

        The start state may be beyond such a row by its `rounding`.
        """
        if rounding is not None:
            slack = slack + np.abs(self.stacked.slack[:, self.stacked.x0_columns]) @ rounding
        slack = np.where(self.controlled, np.inf, slack)
        return int(slack.argmin()) if not (slack >= -ON_THE_LIMIT).all() else None

    def blank(self, start: Start, gain: Array | None = None, d: Array | None = None) -> Plan:
        """Return a plan with no multipliers, from which a fixed-gain solve can start."""
        s = self.stacked
        d = np.zeros(s.decisions) if d is None else np.append(d[:-1], 0.0)
        gain = np.zeros(s.causal.shape) if gain is None else gain
        return Plan(start, d, np.zeros((s.decisions, start.freedom)), gain, {})


def blend(first: Plan, second: Plan, share: float) -> Plan:
    """Return the plan `share` of the way from `first` to `second`. It needs its own check."""

    def mix(a: Array, b: Array) -> Array:
        return a + share * (b - a)

    return replace(
        second,
        d=mix(first.d, second.d),
        d_slopes=mix(first.d_slopes, second.d_slopes),
        gain=mix(first.gain, second.gain),
        multipliers={
            key: mix(first.multipliers[key], value) for key, value in second.multipliers.items()
        },
        gamma_squared=first.gamma_squared + share * (second.gamma_squared - first.gamma_squared),
    )
