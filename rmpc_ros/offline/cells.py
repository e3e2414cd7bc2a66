"""Algorithm 1 on one cell."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rmpc_ros import sdp
from rmpc_ros.arrays import Array
from rmpc_ros.lmi.conditions import Start
from rmpc_ros.lmi.cost import CostSignal, goal_for
from rmpc_ros.lmi.formulation import Formulation
from rmpc_ros.lmi.optimiser import Checked, Optimiser
from rmpc_ros.lmi.search import search_for_gain
from rmpc_ros.lmi.stacked import Stacked
from rmpc_ros.offline.table_content import Cell
from rmpc_ros.prediction.sides import ON_THE_LIMIT
from rmpc_ros.problem import Problem
from rmpc_ros.terminal.cost import TerminalCost
from rmpc_ros.terminal.ellipsoid import Ellipsoid

_COST_ROUNDS, _COST_TOLERANCE = 4, 0.01  # the paper's j_max and tol_γ
_HOPELESS = 1e6  # the β of a cell on which no solve succeeded


@dataclass(frozen=True, eq=False)
class Box:
    """A cell to examine, and the gain of the cell that it was cut from."""

    lower: Array
    upper: Array
    gain: Array | None = None


@dataclass(frozen=True, eq=False)
class Examined:
    """A cell, with what tells whether and where to cut it."""

    cell: Cell
    centre_beta: float  # what no cutting can bring the cell about the centre below
    blame: Array  # each axis's part in β


class CellSolver:
    """Solves cells of one problem, with all rows in the single LMI as in the paper."""

    def __init__(
        self, problem: Problem, axes: Array, terminal: Ellipsoid | None, cost: TerminalCost | None
    ) -> None:
        self._stacked = s = Stacked(problem, terminal)
        self._formulation, self._to_state = Formulation(s), np.linalg.inv(axes)
        self._solver = sdp.get_solver("builtin")
        self._optimiser = Optimiser(self._formulation, self._solver, "single")
        self._optimiser.add_no_rows()
        self._cost = CostSignal(s, problem.cost, cost, over_cells=True)
        reference = np.broadcast_to(problem.reference, (problem.horizon + 1, len(axes)))
        self._setpoints = goal_for(s, problem.cost.Q, reference).setpoints

    def __call__(self, box: Box) -> Examined:
        formulation, optimiser = self._formulation, self._optimiser
        self._solver.reset()  # so that a cell's result does not depend on which process had it
        start = Start(
            self._to_state @ (box.lower + box.upper) / 2,
            self._to_state * (box.upper - box.lower) / 2,
        )
        gains = self._cost.first_gains() if box.gain is None else [box.gain]
        guesses = [formulation.blank(start, gain) for gain in gains]
        best = search_for_gain(optimiser, guesses).best  # steps 1 and 2
        plan, beta = (guesses[0], _HOPELESS) if best is None else (best.plan, best.plan.beta)

        # No input changes these rows, so they must hold by themselves over the whole cell.
        direct = formulation.slack(guesses[0])[self._stacked.uncontrolled].min(initial=0)
        if direct < -ON_THE_LIMIT:
            beta = max(beta, 1 - direct)
        if best is not None and beta <= 1:
            plan = self._lower_cost(best).plan
            values = {key: value for key, value in plan.multipliers.items() if key != "cost"}
            cell = Cell(box.lower, box.upper, beta, plan.gain, plan.d, plan.d_slopes, values)
            return Examined(cell, 0.0, box.upper - box.lower)

        cell = Cell(box.lower, box.upper, beta, plan.gain, plan.d, plan.d_slopes, {})
        return Examined(
            cell, self._beta_at(Start(start.centre), plan.gain), self._blame(start, plan.gain)
        )

    def _beta_at(self, start: Start, gain: Array) -> float:
        guess = self._formulation.blank(start, gain)
        found = self._optimiser.minimise_beta(guess, gain, target=0.0).best
        direct = self._formulation.slack(guess)[self._stacked.uncontrolled].min(initial=1)
        return max(_HOPELESS if found is None else found.plan.beta, 1 - direct)

    def _blame(self, start: Start, gain: Array) -> Array:
        """Return, for each axis, minus the β of the cell when that axis is half as long."""
        halved = 1 - np.eye(start.freedom) / 2
        return -np.array(
            [self._beta_at(Start(start.centre, start.spread * h), gain) for h in halved]
        )

    def _lower_cost(self, feasible: Checked) -> Checked:
        """Steps 3 and 4: minimise the cost bound over the cell, at the gain and then with it."""
        start, gain = feasible.plan.start, feasible.plan.gain
        origin = self._formulation.blank(start, gain, feasible.plan.d)
        objective = self._cost.objective(start, self._setpoints, origin.d, gain)
        best = self._optimiser.solve_at_fixed_gain(replace(origin, objective=objective)).best
        if best is None:
            return feasible
        return self._optimiser.refine_gain(best, _COST_ROUNDS, _COST_TOLERANCE)[0]
