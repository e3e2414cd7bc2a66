"""Checked solves under one grouping of the rows."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.lmi.formulation import Formulation, blend
from rmpc_ros.lmi.lemma import Form
from rmpc_ros.lmi.plan import Key, Plan
from rmpc_ros.prediction.clock import is_past
from rmpc_ros.prediction.step import Failure
from rmpc_ros.sdp import Solver, Status

# Under `adaptive`, a row gets an LMI if its bound leaves less scaled slack than this. A gain that
# is free to move needs the earlier warning.
_NEAR, _NEAR_AT_FIXED_GAIN = 0.1, 0.02
_STILL_NEAR = 0.3  # and keeps it up to this, or the gain would overstep it again
_FAR = 30.0  # a row with more slack would swamp a program, so its step is solved as by `adaptive`
_MOST_NEW = 12  # rows added at once: holding the worst usually brings the others in too
ENOUGH = 0.98  # minimising β stops here, which leaves the cost some room


@dataclass(frozen=True, eq=False)
class Checked:
    """A plan that passed the check, with a lower bound on each row's scaled slack at its β."""

    plan: Plan
    slack: Array


class Optimiser:
    """Solves until every row is covered, by an LMI or by the sound bound.

    `single` puts all rows into one LMI and `rows` gives each its own. `adaptive` gives an LMI to
    the rows in `working`, and adds any other that the bound fails to cover. The many rows of a
    tail, and those of distant limits, are treated in that way under every grouping.
    """

    def __init__(self, formulation: Formulation, solver: Solver, grouping: str) -> None:
        self.formulation, self._solver, self._asked = formulation, solver, grouping
        self._group_by(grouping)
        self.form: Form = "tangent" if grouping == "adaptive" else "elimination"
        self.working: set[int] = set()
        self._overstepped: set[int] = set()
        self._unfinished: set[int] = set()
        self.until: float | None = None  # a `time.monotonic()` value by which every solve ends
        self._status = Status.OPTIMAL  # of the last solve

    @property
    def timed_out(self) -> bool:
        """Whether the last solve ran into the deadline."""
        return self._status is Status.DEADLINE

    @property
    def failure(self) -> Failure:
        """Why the last solve gave no plan that passed the check, if it gave none."""
        causes = {Status.DEADLINE: Failure.OUT_OF_TIME, Status.INFEASIBLE: Failure.INFEASIBLE}
        return causes.get(self._status, Failure.NUMERICAL)

    def _group_by(self, grouping: str) -> None:
        formulation, self._grouping = self.formulation, grouping
        self._candidates = formulation.controlled & ~formulation.plain
        if grouping != "adaptive":
            self._candidates &= ~formulation.grouped

    def add_no_rows(self) -> None:
        """Keep to the same conditions in every program, as the cells of a table must."""
        self._candidates[:] = False

    def forget(self) -> None:
        """Carry nothing over into the next step."""
        self.working, self._overstepped, self._unfinished = set(), set(), set()

    def restart(self, slack: Array, until: float | None, gain_fixed: bool) -> None:
        """Begin a new step with the rows that are tight, or that the last step ran into.

        A step that ran out of time hands on all its rows, or each would repeat the same work.
        """
        far = slack[self.formulation.grouped].max(initial=0) > _FAR
        self._group_by("adaptive" if far else self._asked)
        still = _NEAR_AT_FIXED_GAIN if gain_fixed else _STILL_NEAR
        kept = {row for row in self.working if slack[row] < still}
        self.working = kept | self._overstepped | self._unfinished
        self._overstepped, self._unfinished, self.until = set(), set(), until
        self._watch(slack, _NEAR_AT_FIXED_GAIN if gain_fixed else _NEAR)

    def _rows(self) -> Iterable[Key]:
        rows: list[Key] = [*sorted(self.working)]
        if self._grouping == "single":
            return ["group", *rows] if self.formulation.grouped.any() else rows
        if self._grouping == "rows":
            every = np.flatnonzero(self.formulation.grouped & ~self.formulation.plain)
            return [*every.tolist(), *rows]
        return rows

    def _watch(self, slack: Array, near: float = _NEAR) -> bool:
        """Add the tightest rows to `working`, and return whether any was new."""
        tight = np.flatnonzero(self._candidates & (slack < near))
        new = [row for row in tight[slack[tight].argsort()].tolist() if row not in self.working]
        self.working.update(new[:_MOST_NEW])
        return bool(new)

    def solve(
        self, origin: Plan, keys: list[Key], form: Form, target: float = ENOUGH
    ) -> Plan | None:
        """Solve one program in the time that is left. The plan is not yet checked."""
        self._status, plan = Status.DEADLINE, None
        if not is_past(self.until):
            self._status, plan = self.formulation.solve(
                self._solver, origin, keys, form, self.until, target
            )
        return plan

    def at_fixed_gain(self, origin: Plan, target: float = ENOUGH) -> Checked | None:
        """Theorems 1 and 4: minimise the cost if `origin` has one, and otherwise β."""
        while True:
            keys = self.formulation.keys(self._rows(), origin.start, origin.objective is not None)
            plan = self.solve(origin, keys, "fixed", target)
            if plan is None:
                self._unfinished = self.working if self.timed_out else set()
                return None
            verdict = self.formulation.check(plan)
            if verdict.covered:
                return Checked(plan, verdict.slack)
            if not self._watch(verdict.slack):
                return None

    def least_beta(self, origin: Plan, gain: Array, target: float = ENOUGH) -> Checked | None:
        """Return the least widening of the limits that `gain` needs, down to `target`."""
        return self.at_fixed_gain(replace(origin, gain=gain, objective=None), target)

    def improve(
        self, origin: Plan, form: Form | None = None, shares: tuple[float, ...] = (0.7, 0.35, 0.1)
    ) -> Checked | None:
        """Theorems 2 and 5: optimise the gain too, linearised about a checked plan.

        If the result oversteps a row that has no LMI, go one of `shares` of the way. If none is
        short enough, give the row an LMI and begin again.
        """
        plan = self.solve(origin, list(origin.values), form or self.form)
        if plan is None:
            return None
        whole = self.formulation.check(plan)
        if whole.covered:
            return Checked(plan, whole.slack)
        self._overstepped.update(np.flatnonzero(whole.open_rows & self._candidates).tolist())
        for share in shares:
            partial = blend(origin, plan, share)
            verdict = self.formulation.check(partial)
            if verdict.covered:
                return Checked(partial, verdict.slack)
        wider = self.at_fixed_gain(origin) if self._watch(whole.slack) else None
        return wider and self.improve(wider.plan, form, shares)

    def refine(
        self, best: Checked, rounds: int, tolerance: float, form: Form | None = None
    ) -> Checked:
        """Step 4 of Algorithm 1: `improve` until the cost falls by less than `tolerance`."""
        for _ in range(rounds):
            better = self.improve(best.plan, form, shares=(0.8,))
            if better is None:
                break
            before, best = best.plan.cost_bound or 0.0, better
            if (best.plan.cost_bound or 0.0) > before * (1 - tolerance):
                break
        return best
