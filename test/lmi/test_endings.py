"""A series of solves says how it ended."""

import time
from dataclasses import replace

import numpy as np

from oracles import example
from rmpc_ros import sdp
from rmpc_ros.lmi.conditions import Start
from rmpc_ros.lmi.cost import CostSignal, goal_for
from rmpc_ros.lmi.formulation import Formulation
from rmpc_ros.lmi.optimiser import Ending, Optimiser
from rmpc_ros.lmi.stacked import Stacked

PROBLEM = example("unstable")


def solve(x, solver=None, until=None):
    stacked, start = Stacked(PROBLEM), Start(np.array(x, float))
    formulation, cost = Formulation(stacked), CostSignal(stacked, PROBLEM.cost, None)
    guess = formulation.blank(start, cost.first_gains()[0])
    setpoints = goal_for(stacked, PROBLEM.cost.Q, np.zeros((PROBLEM.horizon + 1, 2))).setpoints
    guess = replace(guess, objective=cost.objective(start, setpoints, guess.d, guess.gain))
    optimiser = Optimiser(formulation, solver or sdp.get_solver("builtin"), "rows")
    optimiser.begin_step(np.zeros(len(stacked.rows)), until, gain_fixed=True)
    return optimiser.solve_at_fixed_gain(guess)


def test_a_plan_no_solution_and_no_time_are_told_apart():
    best, ending = solve([1, 1])
    assert best.plan.beta <= 1 and ending is Ending.FINISHED
    assert solve([30, 30]) == (None, Ending.INFEASIBLE)
    assert solve([1, 1], until=time.monotonic()) == (None, Ending.OUT_OF_TIME)


def test_a_solver_that_lies_is_told_from_one_that_breaks_down():
    def lying(*arguments):
        solution = sdp.get_solver("builtin")(*arguments)
        return replace(solution, own=tuple(-own for own in solution.own))

    assert solve([1, 1], lying) == (None, Ending.CHECK_FAILED)
    assert solve([1, 1], lambda *_: sdp.Solution(sdp.Status.FAILED)) == (None, Ending.BROKE_DOWN)
    assert Ending.CHECK_FAILED.failure == Ending.BROKE_DOWN.failure == "numerical failure"
