"""`certified` against brute force, and the check against plans that are wrong."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from oracles import assert_certificate_is_true, example, random_problem, small_problem, worst_case
from rmpc_ros import Controller, sdp
from rmpc_ros.sdp import builtin

SETTINGS = [
    ("ce_rmpc", "adaptive"),
    ("ce_rmpc", "single"),
    ("fixed_gain", "adaptive"),
    ("fixed_gain", "single"),
    ("nl_rmpc", None),
]


@pytest.mark.parametrize(("method", "grouping"), SETTINGS)
@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 10_000))
def test_a_certified_policy_holds_on_every_vertex_sequence(method, grouping, seed):
    problem, x = random_problem(seed)
    step = Controller(problem, method=method, grouping=grouping).step(x)
    assert (problem.input_min <= step.u).all() and (step.u <= problem.input_max).all()
    assume(step.certified)
    assert_certificate_is_true(problem, x, step)


@pytest.mark.parametrize(("method", "grouping"), SETTINGS)
@pytest.mark.parametrize(
    ("name", "x"), [("unstable", [7, 7]), ("mass_spring_published", [0.23, 0.1, 0.2, 0.2])]
)
def test_the_examples_hold_on_every_vertex_sequence(name, x, method, grouping):
    problem = example(name)
    step = Controller(problem, method=method, grouping=grouping).step(x)
    _, cost, _ = assert_certificate_is_true(problem, np.array(x), step)
    assert step.cost_bound < 1.1 * cost


@pytest.mark.parametrize("seed", range(4))
def test_clarabel_finds_no_better_bound(seed):
    problem, x = random_problem(seed)
    ours, theirs = (Controller(problem, solver=name).step(x) for name in ("builtin", "clarabel"))
    assert_certificate_is_true(problem, x, ours)
    assert_certificate_is_true(problem, x, theirs)
    assert ours.cost_bound <= 1.005 * theirs.cost_bound


def test_the_feasible_domain_of_a_scalar_plant_is_exact():
    # From x, the worst plant gives 1.2 x − 0.5 at best, and that must stay below 5 three times.
    problem = small_problem(
        constraints={"state": {"min": -5, "max": 5}, "input": {"min": -0.5, "max": 0.5}}
    )
    edge = (((5 + 0.5) / 1.2 + 0.5) / 1.2 + 0.5) / 1.2
    assert Controller(problem).step([edge - 1e-3]).certified
    step = Controller(problem).step([edge + 1e-3])
    assert (step.certified, step.infeasible, step.source) == (False, True, "best_effort")
    assert step.u[0] == -0.5


@pytest.mark.parametrize("grouping", ["adaptive", "single"])
@pytest.mark.parametrize("size", [1e-3, 0.05, 1.0])
def test_a_lying_solver_certifies_nothing_false(monkeypatch, grouping, size):
    honest, rng = builtin.BuiltinSolver.__call__, np.random.default_rng(0)

    def lying(self, *arguments):
        solution = honest(self, *arguments)
        if solution.shared is None:
            return solution
        shared = solution.shared + size * rng.normal(size=len(solution.shared))
        return replace(solution, status=sdp.Status.OPTIMAL, shared=shared)

    problem, x = example("unstable"), np.array([7.0, 7.0])
    controller, refused = Controller(problem, grouping=grouping), 0
    monkeypatch.setattr(builtin.BuiltinSolver, "__call__", lying)
    for _ in range(5):
        controller.reset()
        step = controller.step(x)
        if step.certified:
            assert_certificate_is_true(problem, x, step)
        refused += step.source != "ce_rmpc"
    assert refused


def test_the_oracle_notices_a_bad_policy():
    problem = example("unstable")
    policy = Controller(problem).step([7, 7]).policy
    assert worst_case(problem, [7, 7], replace(policy, K=0 * policy.K))[0] > 0.1


@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_the_answer_does_not_depend_on_the_units(unit):
    def solve(s):
        problem = small_problem(
            model={"A": "a", "B": s * s},
            constraints={
                "state": {"min": 2 * s, "max": 5 * s},
                "input": {"min": -2 / s, "max": 2 / s},
            },
            cost={"Q": 1 / s**2, "R": 0.1 * s**2},
        )
        return Controller(problem).step([3 * s])

    plain, scaled = solve(1), solve(unit)
    assert plain.certified and scaled.certified
    assert scaled.u[0] * unit == pytest.approx(plain.u[0], rel=1e-6)
    assert scaled.cost_bound == pytest.approx(plain.cost_bound, rel=1e-6)


@pytest.mark.parametrize("grouping", ["adaptive", "single", "rows"])
@pytest.mark.parametrize(
    "changes",
    [
        {"horizon": 1},
        {"constraints": {}},
        {"constraints": {"state": {"max": 0}}},
        {"constraints": {"state": {"min": -1e9, "max": 1e9}, "input": {"min": -2, "max": 2}}},
        {"constraints": {"input": {"min": -1e9, "max": 1e9}, "state": {"min": -2, "max": 2}}},
        {"parameters": {"a": 1.1}},
        {"cost": {"Q": 0, "R": 1}},
        {"cost": {"Q": 0, "R": 0}},
        {"cost": {"Q": 1e8, "R": 1e-8}},
        {"model": {"A": "a", "B": 1, "disturbance": {"Bw": 1, "bound": [0.1, 0, 0.1]}}},
        {"reference": 1e6},
    ],
    ids=str,
)
def test_degenerate_problems_are_solved(changes, grouping):
    problem = small_problem(**changes)
    controller = Controller(problem, grouping=grouping)
    for x in ([-1.0], [-1e-9], [0.0]):
        step = controller.step(x)
        assert step.source == "ce_rmpc"
        assert_certificate_is_true(problem, np.array(x), step)
