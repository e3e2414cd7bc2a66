"""What `grouping="auto"` chooses, and what that gives on plants from public projects."""

import importlib
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import yaml

from benchmarks.loops import Ours, off_centre, public_files, run
from benchmarks.nominal import nominal
from benchmarks.plants import chain
from oracles import example, small_problem
from rmpc_ros import Controller, load_problem, load_table, problem_from_dict
from rmpc_ros.control.ladder import Ladder
from rmpc_ros.control.planner import Planner
from rmpc_ros.examples import example_path, example_table
from rmpc_ros.terminal.tail import Tail


@pytest.mark.parametrize("name", ["unstable", "mass_spring", "mass_spring_published"])
def test_the_papers_examples_keep_the_lmis(name):
    problem = example(name)
    assert Controller(problem).grouping == "adaptive"
    assert (
        Controller(problem, load_table(example_table(name)), grouping="auto").grouping == "adaptive"
    )


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (chain(), "the LMIs would take about"),
        (chain(horizon=40), "too large to solve"),
        (replace(example("unstable"), sample_time=0.002), "the LMIs would take about"),
        (example("lift"), "it is quicker; in a trial"),
    ],
)
def test_the_tube_is_chosen_with_its_reason(problem, reason):
    controller = Controller(problem)
    assert controller.grouping == "tube" and reason in controller.grouping_reason


def test_the_lmis_are_kept_where_a_trial_finds_them_cheaper():
    controller = Controller(small_problem(terminal="invariant"))
    assert controller.grouping == "adaptive" and "the tube's cost was" in controller.grouping_reason


def test_nl_rmpc_keeps_its_rows_whatever_the_grouping():
    problem = small_problem(terminal="invariant", sample_time=0.001)
    assert Controller(problem, method="nl_rmpc").step([1]).source == "nl_rmpc"
    planner, ladder = Planner(problem), Ladder(problem)  # as when a running node changes its method
    *_, answer = planner.answers(ladder.observe([1]), "nl_rmpc", None)
    assert planner.grouping == "tube" and ladder.decide(answer).source == "nl_rmpc"


def test_a_plan_ends_in_its_own_terminal_set_whatever_the_ladder_has():
    problem = small_problem(terminal="invariant", sample_time=0.001)
    planner, ladder, x = Planner(problem, grouping="adaptive"), Ladder(problem), np.ones(1)
    assert isinstance(ladder.terminal, Tail) and not isinstance(planner.terminal, Tail)
    *_, answer = planner.answers(ladder.observe(x), "ce_rmpc", None)
    step = ladder.decide(answer)
    for _ in range(3):
        x = 1.1 * x + step.u
        ladder.observe(x)
        step = ladder.decide()
    assert step.source == "terminal"
    np.testing.assert_allclose(step.u, planner.terminal.law(x, answer.plan.theta))


def test_a_table_answers_for_the_tube_form_too():
    problem, x = example("mass_spring"), np.zeros(4)
    controller = Controller(problem, load_table(example_table("mass_spring")), grouping="tube")
    assert controller.step(x, deadline=0).source == "table"
    controller.reset()
    assert controller.step(x).source in ("fixed_gain", "ce_rmpc")


@pytest.mark.parametrize("file", public_files(), ids=lambda file: file.stem)
def test_a_public_plant_runs_as_its_file_stands(file):
    problem = load_problem(file)
    law, plant = Ours(problem), {"parameters": off_centre(problem)[0], "disturbance": "vertex"}
    ours, theirs = run(problem, law, 120, **plant), run(problem, nominal(problem), 120, **plant)
    assert law.controller.grouping == "tube"
    assert (law.certified, ours.unsolved, ours.violations) == (120, 0, 0)
    assert ours.cost <= 1.15 * theirs.cost


def test_a_long_horizon_finds_the_same_tail_and_plan():
    content = yaml.safe_load(example_path("quadrotor").read_text("utf-8"))
    controllers = [Controller(problem_from_dict(content | {"horizon": N})) for N in (40, 200)]
    np.testing.assert_array_equal(*(each.terminal.K for each in controllers))
    steps = [each.step(np.full(12, 0.1)) for each in controllers]
    assert all(step.certified for step in steps)
    np.testing.assert_allclose(steps[0].u, steps[1].u, atol=1e-3)


def test_the_tube_form_loads_no_numba():
    program = (
        "import sys; from rmpc_ros import *; from rmpc_ros.examples import example_path;"
        "step = Controller(load_problem(example_path('cart_pole'))).step([0] * 4, [9, 0, 0, 0]);"
        "print(step.certified, step.reference_admissible, 'numba' in sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert printed.split() == ["True", "False", "False"]


@pytest.mark.parametrize(
    "path",
    [
        "control.answer.Request",
        "control.step.Margin",
        "lmi.bounds.Spread",
        "lmi.cost.root",
        "lmi.policy.Policy",
        "lmi.stage.Stage",
        "lmi.terminal.TerminalSet",
        "offline.goal.goal_for",
        "offline.invariance.complete",
        "offline.terminal.compute_terminal_set",
        "offline.terminal_cost.compute_terminal_cost",
    ],
)
def test_a_name_that_has_moved_is_still_importable_from_where_it_was(path):
    module, _, name = path.rpartition(".")
    assert callable(getattr(importlib.import_module(f"rmpc_ros.{module}"), name))
