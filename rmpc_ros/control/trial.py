"""A short closed loop on the model, by which two formulations or two terminal laws are compared."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from rmpc_ros.control.arguments import as_trajectory
from rmpc_ros.prediction.cost import cost_signals
from rmpc_ros.prediction.plan import FormPlanner, Request
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem import Problem
from rmpc_ros.terminal.family import Terminal
from rmpc_ros.terminal.goal import Targets

_STEPS = 60
_DELTAS = (-0.7, 0.7)  # one run with every block of Δ at each


def trial_cost(problem: Problem, terminal: Terminal, planner: FormPlanner) -> float:
    """Return the cost of the problem's own move, or infinity if some step finds no plan.

    A problem that starts at its reference moves towards half of each state's typical size.
    """
    stage, model = Stage(problem), problem.model
    start, reference = problem.simulation.initial_state, as_trajectory(problem, problem.reference)
    if (reference == start).all():
        reference = reference + stage.scales.x / 2
    goal = Targets(problem, terminal).goal(reference)
    signal, total = cost_signals(stage, problem.cost)[0], 0.0
    identity = block_diag(np.zeros((0, 0)), *(np.eye(b.rows, b.columns) for b in model.blocks))
    for delta in _DELTAS if model.blocks else (0.0,):
        planner.reset()
        x = start
        for number in range(_STEPS):
            with np.errstate(all="ignore"):
                answers = list(
                    planner.answers(Request(number, x, reference), goal, "ce_rmpc", None)
                )
            if not answers[-1].step.certified:
                return np.inf
            u = answers[-1].step.u
            total += float(((signal.C @ (x - reference[-1]) + signal.Du @ u) ** 2).sum())
            p = delta * identity @ (model.Cq @ x + model.Dqu @ u)
            x = model.A @ x + model.B @ u + model.Bp @ p
    return total
