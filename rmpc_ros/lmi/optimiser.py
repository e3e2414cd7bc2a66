"""Checked solves under one grouping of the rows, and the search for a feasible gain."""

from __future__ import annotations

import time
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.lmi.formulation import Formulation, Verdict, blend
from rmpc_ros.lmi.lemma import Form
from rmpc_ros.lmi.plan import Key, Plan
from rmpc_ros.sdp import Solver, Status

import os
NEAR = float(os.environ.get("NEAR",0.05))  # under `adaptive`, a row with less scaled slack than this gets an LMI
_ROOM = 0.98  # the search for a gain stops at this β, which leaves the cost some room
_SEARCH_ROUNDS = 30


@dataclass(frozen=True, eq=False)
class Checked:
    """A plan that passed the check, with a lower bound on each row's scaled slack at its β."""

    plan: Plan
    slack: Array


def expired(until: float | None) -> bool:
    """Return whether a `time.monotonic()` deadline has passed."""
    return until is not None and time.monotonic() >= until


class Optimiser:
    """Solves until every row is covered, by an LMI or by the sound bound.

    `single` puts all rows into one LMI and `rows` gives each its own. `adaptive` gives an LMI to
    the rows in `working`, and adds any other that the bound fails to cover.
    """

    def __init__(self, formulation: Formulation, solver: Solver, grouping: str) -> None:
        self.formulation, self._solver, self._grouping = formulation, solver, grouping
        self._candidates = formulation.controlled & ~formulation.plain
        self.form: Form = "tangent" if grouping == "adaptive" else "elimination"
        self.working: set[int] = set()
        self._overstepped: set[int] = set()
        self.timed_out = False  # whether the last solve ran into its deadline

    def _rows(self) -> Iterable[Key]:
        if self._grouping == "single":
            return ["group"] if self.formulation.grouped.any() else []
        if self._grouping == "rows":
            return np.flatnonzero(self._candidates).tolist()  # type: ignore[no-any-return]
        return sorted(self.working)

    def forget(self) -> None:
        """Carry nothing over into the next step."""
        self._overstepped = set()

    def restart(self, slack: Array) -> None:
        """Begin a new step with the rows that were tight, or that the last step ran into."""
        self.working, self._overstepped = self._overstepped, set()
        self.watch(slack)

    def watch(self, slack: Array) -> bool:
        """Add the tight rows to `working`, and return whether any was new."""
        before = len(self.working)
        if self._grouping == "adaptive":
            self.working.update(np.flatnonzero(self._candidates & (slack < NEAR)).tolist())
        return len(self.working) > before

    def _solve(
        self, origin: Plan, keys: list[Key], form: Form, until: float | None, target: float
    ) -> Plan | None:
        if expired(until):
            self.timed_out = True
            return None
        status, plan = self.formulation.solve(self._solver, origin, keys, form, until, target)
        self.timed_out = status is Status.DEADLINE
        return plan

    def at_fixed_gain(
        self, origin: Plan, until: float | None = None, target: float = _ROOM
    ) -> Checked | None:
        """Theorems 1 and 4: minimise the cost if `origin` has one, and otherwise β."""
        while True:
            keys = self.formulation.keys(self._rows(), origin.start, origin.objective is not None)
            plan = self._solve(origin, keys, "fixed", until, target)
            if plan is None:
                return None
            verdict = self.formulation.check(plan)
            if verdict.covered:
                return Checked(plan, verdict.slack)
            if not self.watch(verdict.slack):
                return None

    def improve(
        self, origin: Plan, until: float | None = None, form: Form | None = None
    ) -> Checked | None:
        """Theorems 2 and 5: optimise the gain too, linearised about a checked plan.

        If the result oversteps a row that has no LMI, go only part of the way.
        """
        plan = self._solve(origin, list(origin.values), form or self.form, until, _ROOM)
        if plan is None:
            return None
        for share in (1.0, 0.7, 0.3, 0.05):
            candidate = plan if share == 1 else blend(origin, plan, share)
            verdict = self.formulation.check(candidate)
            if verdict.covered:
                return Checked(candidate, verdict.slack)
            if share == 1:
                self._overstepped.update(np.flatnonzero(verdict.open_rows & self._candidates).tolist())
        return None

    def refine(
        self, best: Checked, until: float | None, rounds: int, tolerance: float, form: Form | None = None
    ) -> Checked:
        """Step 4 of Algorithm 1: `improve` until the cost falls by less than `tolerance`."""
        for _ in range(rounds):
            better = self.improve(best.plan, until, form)
            if better is None:
                break
            before, best = best.plan.cost_bound or 0.0, better
            if (best.plan.cost_bound or 0.0) > before * (1 - tolerance):
                break
        return best

    def least_beta(
        self, origin: Plan, gain: Array, until: float | None = None, target: float = _ROOM
    ) -> Checked | None:
        """Return the least widening of the limits that `gain` needs, down to `target`."""
        return self.at_fixed_gain(replace(origin, gain=gain, objective=None), until, target)

    def search(self, guesses: list[Plan], until: float | None, move: bool = True) -> Checked | None:
        """Return the least β among the gains of `guesses`, and if `move`, onward from the best."""
        best = None
        for guess in guesses:
            trial = self.least_beta(guess, guess.gain, until)
            if trial is not None and (best is None or trial.plan.beta < best.plan.beta):
                best = trial
            if best is not None and best.plan.beta <= 1:
                break
        return self.find_gain(best, until) if best is not None and move else best

    def find_gain(self, best: Checked, until: float | None = None, form: Form = "tangent") -> Checked:
        """Step 2 of Algorithm 1: move the gain until β ≤ 1, it stalls, or time is up.

        The linearisation takes short steps, so each is also tried three and nine times as long.
        """
        for _ in range(_SEARCH_ROUNDS):
            origin, rows = best.plan, len(self.working)
            if origin.beta <= 1 or not origin.gain.size:
                break
            moved = self._solve(origin, list(origin.values), form, until, _ROOM)
            if moved is None:
                break
            verdict: Verdict = self.formulation.check(moved)
            if verdict.covered and moved.beta < origin.beta:
                best = Checked(moved, verdict.slack)
            for length in (3, 9) if verdict.covered else (1, 3, 9):
                if best.plan.beta <= _ROOM:
                    break
                gain = origin.gain + length * (moved.gain - origin.gain)
                trial = self.least_beta(moved, gain, until)
                if trial is None or trial.plan.beta >= best.plan.beta:
                    break
                best = trial
            if origin.beta - best.plan.beta < 0.02 * (best.plan.beta - 1):
                if len(self.working) == rows:
                    break
                # The step ran into rows that it did not know of, so give them multipliers too.
                best = self.least_beta(best.plan, best.plan.gain, until) or best
        return best
