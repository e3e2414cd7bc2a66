"""Policies of the tube form against brute force, and its check against plans that are wrong."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from benchmarks import domain
from oracles import (
    advance,
    assert_certificate_is_true,
    corners,
    example,
    extreme_deltas,
    random_problem,
    small_problem,
    worst_case,
)
from rmpc_ros import Controller, problem_from_dict, qp
from rmpc_ros.tube.gains import first_tube
from rmpc_ros.tube.signals import Signals

METHODS = ["ce_rmpc", "fixed_gain"]
TWINS = {"constraints": {"input": {"min": [-1, -2], "max": [1, 2]}}, "cost": {"Q": 1, "R": [0, 0]}}


def tube(problem, method="ce_rmpc"):
    return Controller(problem, method=method, grouping="tube")


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 10_000), terminal=st.sampled_from(["polytope", "none"]))
def test_a_certified_policy_holds_on_every_vertex_sequence(method, seed, terminal):
    problem, x = random_problem(seed, terminal)
    step = tube(problem, method).step(x)
    assert (problem.input_min <= step.u).all() and (step.u <= problem.input_max).all()
    assume(step.certified)
    assert_certificate_is_true(problem, x, step)


@pytest.mark.parametrize("seed", range(8))
def test_one_solve_keeps_the_limits_for_ever(seed):
    problem, x = random_problem(seed, "invariant")
    controller, model, limits = tube(problem), problem.model, problem.limits
    assert_certificate_is_true(problem, x / 2, controller.step(x / 2))
    rng = np.random.default_rng(seed)
    deltas, disturbances = extreme_deltas(model, rng), corners(model.bound[0])
    for _ in range(10):
        controller.reset()
        state = x / 2
        for k in range(40):
            step = controller.step(state, deadline=0 if k else None)
            Delta, w = deltas[rng.integers(len(deltas))], disturbances[rng.integers(2)]
            p = Delta @ (model.Cq @ state + model.Dqu @ step.u)
            value = limits.C @ state + limits.Du @ step.u + limits.Dp @ p + limits.Dw @ w
            assert step.certified
            assert (limits.lower[0] <= value).all() and (value <= limits.upper[0]).all()
            state = advance(model, state, step.u, Delta, w)


def test_with_disturbances_alone_the_bound_is_exact():
    problem = small_problem(
        parameters={},
        model={"A": 1.1, "B": 1, "disturbance": {"Bw": 1, "bound": [0.1, 0.3, 0.2]}},
        reference=9,
    )
    excess, _, _ = assert_certificate_is_true(problem, [4.0], tube(problem).step([4]))
    assert excess > -1e-5


def test_a_full_block_is_bounded_by_its_own_norm_and_not_entry_by_entry():
    # x⁺ = (0.5 I + 0.3 Δ) x + u can reach 0.3 ‖x‖ along any axis, and ‖x‖ = 3 here.
    identity, top = np.eye(9), np.ones(9)
    content = {
        "sample_time": 1,
        "horizon": 1,
        "states": [f"x{i}" for i in range(9)],
        "inputs": [f"u{i}" for i in range(9)],
        "model": {
            "A": identity / 2,
            "B": identity,
            "uncertainty": {"blocks": [{"full": [9, 9]}], "Bp": 0.3 * identity, "Cq": identity},
        },
        "constraints": {"state": {"min": -top, "max": top}},
        "cost": {"Q": top, "R": top / 100},
    }
    step = tube(problem_from_dict(content)).step(top)
    np.testing.assert_allclose(step.prediction.upper[1] - step.prediction.states[1], 0.9)


def test_the_feasible_domain_of_a_scalar_plant_is_exact():
    problem = small_problem(
        constraints={"state": {"min": -5, "max": 5}, "input": {"min": -0.5, "max": 0.5}}
    )
    edge = (5 + 0.5 * (1 + 1.2 + 1.44)) / 1.2**3
    assert tube(problem).step([edge - 0.01]).certified
    step = tube(problem).step([edge + 1e-3])
    assert (step.certified, step.infeasible, step.source) == (False, True, "best_effort")
    assert step.u[0] == pytest.approx(-0.5, abs=1e-3) and "is exceeded by" in step.detail


def test_a_state_on_its_limit_passes_and_one_beyond_it_is_named():
    controller = tube(small_problem())
    assert controller.step([5]).certified
    controller.reset()
    step = controller.step([5.001])
    assert step.infeasible and (step.tightest.limit, step.tightest.step) == ("x.max", 0)
    assert step.tightest.margin == pytest.approx(-0.001) and step.u[0] < 0


@pytest.mark.parametrize(("epsilon", "least"), [(0.1, 82), (0.25, 62), (0.4, 54)])
def test_the_feasible_domain_is_that_of_sls_mpc(epsilon, least):
    problem, points = domain.case(epsilon)
    controller, certified = tube(problem), 0
    for x in points:
        controller.reset()
        if (step := controller.step(x)).certified:
            assert_certificate_is_true(problem, x, step)
            certified += 1
    assert certified >= least


def test_the_source_says_whether_the_gain_was_changed():
    problem, points = domain.case(0.4)
    held, free, sources = tube(problem, "fixed_gain"), tube(problem), set()
    gain = held.step([0, 0]).policy.K
    for x in points:
        held.reset(), free.reset()
        fixed, step = held.step(x), free.step(x)
        assert fixed.source in ("fixed_gain", "best_effort") and step.certified >= fixed.certified
        if fixed.certified:
            assert np.array_equal(fixed.policy.K, gain) and step.cost_bound <= fixed.cost_bound
        if step.certified:
            assert np.array_equal(step.policy.K, gain) == (step.source == "fixed_gain")
        sources.add((str(fixed.source), str(step.source)))
    assert sources >= {(old, "ce_rmpc") for old in ("fixed_gain", "best_effort")}
    assert ("fixed_gain", "fixed_gain") in sources


@pytest.mark.parametrize("size", [1e-4, 0.05, 1.0, np.nan])
def test_a_lying_solver_certifies_nothing_false(monkeypatch, size):
    honest, rng, lies = qp.least_norm, np.random.default_rng(0), []

    def lying(A, b, start=None):
        solution = honest(A, b, start)
        x = np.zeros(A.shape[1]) if solution.x is None else solution.x
        lies.append(x + size * rng.normal(size=len(x)))
        return qp.Solution(qp.Status.SOLVED, lies[-1], solution.duals)

    problem, points = domain.case(0.4)
    controller = tube(problem)
    monkeypatch.setattr(qp, "least_norm", lying)
    for x in points[:6]:
        controller.reset()
        step = controller.step(x)
        assert np.isfinite(step.u).all()
        if step.certified:
            assert_certificate_is_true(problem, x, step)
    assert lies


def test_the_check_refuses_a_motion_that_the_plant_cannot_make():
    signals = Signals(small_problem(), None)
    check, motion = first_tube(signals), np.zeros(signals.layout.length)
    motion[0], motion[-1] = 4.0, 1.0  # x₀ = 4, and then it claims to be at rest with no input
    assert check.worst_case(motion).excess.max() > 0
    signals.layout.steps(motion)[:] = [[4, -1], [3, -1], [2, -1], [1, 0]]
    assert check.worst_case(motion).excess.max() < 0


def test_the_oracle_notices_a_policy_with_no_feedback():
    problem = example("unstable")
    policy = tube(problem).step([7, 7]).policy
    assert worst_case(problem, [7, 7], policy)[0] <= 0
    assert worst_case(problem, [7, 7], replace(policy, K=0 * policy.K))[0] > 0.1


@pytest.mark.parametrize("terminal", ["none", "invariant"])
@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_the_answer_does_not_depend_on_the_units(unit, terminal):
    def solve(s):
        problem = small_problem(
            model={"A": "a", "B": s * s},
            constraints={
                "state": {"min": 2 * s, "max": 5 * s},
                "input": {"min": -2 / s, "max": 2 / s},
            },
            cost={"Q": 1 / s**2, "R": 0.1 * s**2},
            terminal=terminal,
        )
        return tube(problem, "fixed_gain").step([3 * s])

    plain, scaled = solve(1), solve(unit)
    assert plain.certified and scaled.certified
    assert scaled.u[0] * unit == pytest.approx(plain.u[0], rel=1e-6)
    assert scaled.cost_bound == pytest.approx(plain.cost_bound, rel=1e-6)


@pytest.mark.parametrize("terminal", ["none", "invariant"])
@pytest.mark.parametrize(
    "changes",
    [
        {"horizon": 1},
        {"constraints": {}},
        {"constraints": {"state": {"max": 0}}},
        {"constraints": {"state": {"min": -1e9, "max": 1e9}, "input": {"min": -2, "max": 2}}},
        {"constraints": {"input": {"min": -1e9, "max": 1e9}, "state": {"min": -2, "max": 2}}},
        {"parameters": {"a": 1.1}},
        {"model": {"A": "a/2", "B": 0}},
        {"inputs": ["u", "twin"], "model": {"A": "a", "B": [[1, 1]]}, **TWINS},
        {"cost": {"Q": 0, "R": 1}},
        {"cost": {"Q": 0, "R": 0}},
        {"cost": {"Q": 1e8, "R": 1e-8}},
        {"model": {"A": "a", "B": 1, "disturbance": {"Bw": 1, "bound": [0.1, 0, 0.1]}}},
        {"reference": 1e6},
        {"reference": 1e50},
    ],
    ids=str,
)
def test_degenerate_problems_are_solved(changes, terminal):
    problem = small_problem(terminal=terminal, **changes)
    controller = tube(problem)
    for x in ([-1.0], [-1e-9], [0.0]):
        step = controller.step(x)
        assert step.source in METHODS
        assert_certificate_is_true(problem, np.array(x), step)


def test_a_previewed_move_begins_before_it_is_due():
    reference = [[0], [0], [0], [0], [4]]
    problem = small_problem(horizon=4, terminal="invariant", reference=reference)
    step = tube(problem).step([0])
    assert_certificate_is_true(problem, [0.0], step)
    planned = step.prediction.states[:, 0]
    assert abs(planned[1]) < 0.1 and 0.5 < planned[3] < planned[4]


def test_a_run_repeats_itself_after_a_reset():
    problem, _ = domain.case(0.4)
    controller, runs = tube(problem), []
    for _ in range(2):
        controller.reset()
        x, inputs = np.array([-2.1, 5.0]), []
        for _ in range(8):
            inputs.append(controller.step(x).u)
            x = advance(problem.model, x, inputs[-1], np.eye(2), np.array([-0.1, 0.1]))
        runs.append(inputs)
    np.testing.assert_array_equal(*runs)
