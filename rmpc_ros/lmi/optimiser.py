"""Checked solves under one grouping of the rows."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple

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


class Ending(Enum):
    """How the last of a series of solves ended."""

    FINISHED = "the solver finished"
    OUT_OF_TIME = "the deadline came"
    INFEASIBLE = "the program has no solution"
    BROKE_DOWN = "the solver broke down"
    CHECK_FAILED = "the solver's plan did not pass the check"

    @property
    def failure(self) -> Failure:
        """What the user is told if there is no plan."""
        causes = {Ending.OUT_OF_TIME: Failure.OUT_OF_TIME, Ending.INFEASIBLE: Failure.INFEASIBLE}
        return causes.get(self, Failure.NUMERICAL)

    def after_failed_check(self) -> Ending:
        """Return the ending of a solve whose plan was then rejected."""
        return Ending.CHECK_FAILED if self is Ending.FINISHED else self


_ENDINGS = {
    Status.OPTIMAL: Ending.FINISHED,
    Status.TARGET: Ending.FINISHED,
    Status.DEADLINE: Ending.OUT_OF_TIME,
    Status.INFEASIBLE: Ending.INFEASIBLE,
    Status.FAILED: Ending.BROKE_DOWN,
}


@dataclass(frozen=True, eq=False)
class Checked:
    """A plan that passed the check, with a lower bound on each row's scaled slack at its β."""

    plan: Plan
    slack: Array


class Found(NamedTuple):
    """The best checked plan of some solves, if any. One that ran out of time may still have one."""

    best: Checked | None
    ending: Ending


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
        self._until: float | None = None  # a `time.monotonic()` value by which every solve ends

    def _group_by(self, grouping: str) -> None:
        formulation, self._grouping = self.formulation, grouping
        self._candidates = formulation.controlled & ~formulation.plain
        if grouping != "adaptive":
            self._candidates &= ~formulation.grouped

    def add_no_rows(self) -> None:
        """Keep to the same conditions in every program, as the cells of a table must."""
        self._candidates[:] = False

    def reset(self) -> None:
        """Carry nothing over into the next step."""
        self.working, self._overstepped, self._unfinished = set(), set(), set()

    def begin_step(self, slack: Array, until: float | None, gain_fixed: bool) -> None:
        """Begin a new step with the rows that are tight, or that the last step ran into.

        A step that ran out of time hands on all its rows, or each would repeat the same work.
        """
        far = slack[self.formulation.grouped].max(initial=0) > _FAR
        self._group_by("adaptive" if far else self._asked)
        still = _NEAR_AT_FIXED_GAIN if gain_fixed else _STILL_NEAR
        kept = {row for row in self.working if slack[row] < still}
        self.working = kept | self._overstepped | self._unfinished
        self._overstepped, self._unfinished, self._until = set(), set(), until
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

    def solve_once(
        self, origin: Plan, keys: list[Key], form: Form, target: float = ENOUGH
    ) -> tuple[Plan | None, Ending]:
        """Solve one program in the time that is left. The plan is not yet checked."""
        if is_past(self._until):
            return None, Ending.OUT_OF_TIME
        status, plan = self.formulation.solve(self._solver, origin, keys, form, self._until, target)
        return plan, _ENDINGS[status]

    def solve_at_fixed_gain(self, origin: Plan, target: float = ENOUGH) -> Found:
        """Theorems 1 and 4: minimise the cost if `origin` has one, and otherwise β."""
        while True:
            keys = self.formulation.keys(self._rows(), origin.start, origin.objective is not None)
            plan, ending = self.solve_once(origin, keys, "fixed", target)
            if plan is None:
                self._unfinished = self.working if ending is Ending.OUT_OF_TIME else set()
                return Found(None, ending)
            coverage = self.formulation.check(plan)
            if coverage.covered:
                return Found(Checked(plan, coverage.slack), ending)
            if not self._watch(coverage.slack):
                return Found(None, ending.after_failed_check())

    def minimise_beta(self, origin: Plan, gain: Array, target: float = ENOUGH) -> Found:
        """Find the least widening of the limits that `gain` needs, down to `target`."""
        return self.solve_at_fixed_gain(replace(origin, gain=gain, objective=None), target)

    def optimise_gain(
        self, origin: Plan, form: Form | None = None, shares: tuple[float, ...] = (0.7, 0.35, 0.1)
    ) -> Found:
        """Theorems 2 and 5: optimise the gain too, linearised about a checked plan.

        If the result oversteps a row that has no LMI, go one of `shares` of the way. If none is
        short enough, give the row an LMI and begin again.
        """
        plan, ending = self.solve_once(origin, list(origin.multipliers), form or self.form)
        if plan is None:
            return Found(None, ending)
        whole = self.formulation.check(plan)
        if whole.covered:
            return Found(Checked(plan, whole.slack), ending)
        self._overstepped.update(np.flatnonzero(whole.open_rows & self._candidates).tolist())
        for share in shares:
            partial = blend(origin, plan, share)
            coverage = self.formulation.check(partial)
            if coverage.covered:
                return Found(Checked(partial, coverage.slack), ending)
        if not self._watch(whole.slack):
            return Found(None, ending.after_failed_check())
        with_more_rows = self.solve_at_fixed_gain(origin)
        if with_more_rows.best is None:
            return with_more_rows
        return self.optimise_gain(with_more_rows.best.plan, form, shares)

    def refine_gain(
        self, best: Checked, rounds: int, tolerance: float, form: Form | None = None
    ) -> tuple[Checked, Ending]:
        """Step 4 of Algorithm 1: `optimise_gain` until the cost falls by less than `tolerance`."""
        ending = Ending.FINISHED
        for _ in range(rounds):
            better, ending = self.optimise_gain(best.plan, form, shares=(0.8,))
            if better is None:
                break
            before, best = best.plan.cost_bound or 0.0, better
            if (best.plan.cost_bound or 0.0) > before * (1 - tolerance):
                break
        return best, ending
