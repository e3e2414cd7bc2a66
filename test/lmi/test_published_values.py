"""The paper's two examples, and the theorems as printed."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.printed import Printed
from oracles import example, random_problem
from rmpc_ros import Controller, sdp
from rmpc_ros.lmi.conditions import Start
from rmpc_ros.lmi.cost import CostSignal, goal_for
from rmpc_ros.lmi.formulation import Formulation
from rmpc_ros.lmi.optimiser import Optimiser
from rmpc_ros.lmi.search import search_for_gain
from rmpc_ros.lmi.stacked import Stacked


def optimiser_for(problem, grouping):
    return Optimiser(Formulation(Stacked(problem)), sdp.get_solver("builtin"), grouping)


def at_zero_gain(problem, x, grouping):
    optimiser = optimiser_for(problem, grouping)
    stacked, guess = optimiser.formulation.stacked, optimiser.formulation.blank(Start(x))
    reference = np.broadcast_to(problem.reference, (problem.horizon + 1, len(x)))
    setpoints = goal_for(stacked, problem.cost.Q, reference).setpoints
    objective = CostSignal(stacked, problem.cost, None).objective(
        guess.start, setpoints, guess.d, guess.gain
    )
    return optimiser, optimiser.solve_at_fixed_gain(replace(guess, objective=objective)).best


@pytest.mark.parametrize(
    ("method", "grouping", "bound", "u0"),
    [
        ("ce_rmpc", "single", 344.18, 0.99),
        ("fixed_gain", "single", 344.18, 0.99),
        ("nl_rmpc", None, 344.17, 1.0),
        ("ce_rmpc", "adaptive", 344.17, 1.0),
    ],
)
def test_example_2_from_rest(method, grouping, bound, u0):
    step = Controller(example("mass_spring_published"), None, method, grouping).step([0] * 4)
    assert (step.source, step.certified) == (method, True)
    assert step.cost_bound == pytest.approx(bound, abs=0.007)
    assert step.u[0] == pytest.approx(u0, abs=0.007)


@pytest.mark.parametrize(
    ("method", "grouping"), [("fixed_gain", "single"), ("ce_rmpc", "adaptive")]
)
def test_example_2_on_clarabel(method, grouping):
    problem = example("mass_spring_published")
    step = Controller(problem, None, method, grouping, "clarabel").step([0] * 4)
    assert (step.source, step.certified) == (method, True)
    assert step.cost_bound == pytest.approx(344.175, abs=0.01)


def test_example_2_at_zero_gain():
    _, solved = at_zero_gain(example("mass_spring_published"), np.zeros(4), "single")
    assert solved.plan.cost_bound == pytest.approx(344.18, abs=0.005)


@pytest.mark.parametrize(
    ("grouping", "beta"), [("single", 1.524), ("rows", 0.971), ("adaptive", 0.971)]
)
def test_example_1_beta_at_zero_gain(grouping, beta):
    optimiser = optimiser_for(example("unstable"), grouping)
    guess = optimiser.formulation.blank(Start(np.array([7.0, 7.0])))
    assert optimiser.minimise_beta(guess, guess.gain, target=0).best.plan.beta == pytest.approx(
        beta, abs=1e-3
    )


@pytest.mark.parametrize(
    ("grouping", "bound", "u0"),
    [("single", 239.5, -7.83), ("rows", 235.6, -8), ("adaptive", 235.6, -8)],
)
def test_example_1_with_the_gain_optimised(grouping, bound, u0):
    step = Controller(example("unstable"), grouping=grouping).step([7, 7])
    assert (step.source, step.certified) == ("ce_rmpc", True)
    assert step.cost_bound == pytest.approx(bound, rel=2e-3)
    assert step.u[0] == pytest.approx(u0, abs=0.02)


@pytest.mark.parametrize("form", ["elimination", "tangent"])
def test_the_search_makes_example_1_feasible_from_zero_gain(form):
    optimiser = optimiser_for(example("unstable"), "single")
    guess = optimiser.formulation.blank(Start(np.array([7.0, 7.0])))
    assert search_for_gain(optimiser, [guess], rounds=6, form=form).best.plan.beta <= 1


@pytest.mark.parametrize("grouping", ["single", "rows", "adaptive"])
@pytest.mark.parametrize("seed", range(4))
def test_theorems_1_and_4_equal_the_printed_ones(seed, grouping):
    # The single LMI depends on each row's scale, which only a two-sided limit settles.
    problem, x = random_problem(seed, "none" if grouping == "single" else "polytope")
    printed = Printed(problem, x).solve("single" if grouping == "single" else "rows")
    _, ours = at_zero_gain(problem, x, grouping)
    assert ours.plan.cost_bound == pytest.approx(printed.cost_bound, rel=5e-3)


@pytest.mark.parametrize("grouping", ["single", "rows"])
def test_theorems_2_and_5_match_the_printed_ones(grouping):
    problem, x = random_problem(0, "none")
    oracle = Printed(problem, x)
    fixed = oracle.solve(grouping)
    printed = oracle.solve(grouping, around=fixed)
    optimiser, ours = at_zero_gain(problem, x, grouping)
    improved = optimiser.optimise_gain(ours.plan).best
    assert printed.cost_bound < fixed.cost_bound
    assert improved.plan.cost_bound < ours.plan.cost_bound
    assert improved.plan.cost_bound == pytest.approx(printed.cost_bound, rel=5e-3)
