"""`terminal: invariant` in closed loop, against plants written out here."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.plants import chain
from oracles import (
    advance,
    assert_certificate_is_true,
    corners,
    example,
    extreme_deltas,
    mass_spring_step,
    random_problem,
    small_problem,
)
from rmpc_ros import Controller

TOP = np.array([1.5, 1.5, 1, 1])


@pytest.fixture(scope="module")
def shared_controller():
    return Controller(example("mass_spring"))


@pytest.fixture
def controller(shared_controller):
    shared_controller.step(np.zeros(4), reference=[1, 1, 0, 0], deadline=0)
    shared_controller.reset()
    return shared_controller


def pumping(x):
    return 10 if (x[0] - x[1]) * (x[2] - x[3]) < 0 else 0.5


def run(controller, steps, stiffness, x=None, deadline=lambda k: None, dtype=float):
    x, states, results = np.zeros(4) if x is None else x, [], []
    for k in range(steps):
        results.append(controller.step(x.astype(dtype), deadline=deadline(k)))
        states.append(x)
        assert results[-1].certified and not results[-1].model_violation
        x = mass_spring_step(x, results[-1].u, stiffness(x))
        assert (np.abs(x) <= TOP).all()
    return np.array([*states, x]), results


def test_the_cost_of_the_unit_move(controller):
    states, steps = run(controller, 200, lambda x: 1)
    assert 25 * ((states[:200] - [1, 1, 0, 0]) ** 2).sum() + sum(s.u @ s.u for s in steps) <= 2800


@pytest.mark.parametrize("k", [0.5, 1, 4, 10])
def test_the_position_settles(controller, k):
    states, _ = run(controller, 600, lambda x: k)
    assert np.abs(states[500:, :2] - 1).max() <= 0.02


@pytest.mark.parametrize("dtype", [float, np.float32])
@pytest.mark.parametrize("solved", [1, 25, 70])
def test_the_limits_hold_when_no_later_solve_finishes(controller, solved, dtype):
    _, steps = run(
        controller, 500, pumping, deadline=lambda k: None if k < solved else 0, dtype=dtype
    )
    assert [s.source for s in steps[solved:]] == ["previous_plan"] * 5 + ["terminal"] * (
        495 - solved
    )


@pytest.mark.parametrize("distance", [1.6, 100, 1e9])
def test_an_unreachable_reference_leads_to_the_nearest_equilibrium(controller, distance):
    step = controller.step([1, 1, 0, 0], reference=[distance, distance, 0, 0])
    assert not step.reference_admissible and "nearest" in step.detail
    np.testing.assert_allclose(step.equilibrium, [1.5, 1.5, 0, 0], atol=0.005)
    states, _ = run(
        controller, 500, lambda x: 4, mass_spring_step(np.array([1, 1, 0, 0.0]), step.u, 4)
    )
    np.testing.assert_allclose(states[-1], step.equilibrium, atol=0.01)


def test_a_reference_that_is_no_equilibrium_is_projected(controller):
    step = controller.step(np.zeros(4), reference=[0, 1, 0.3, 0])
    assert step.certified and not step.reference_admissible
    np.testing.assert_allclose(step.equilibrium, [0.5, 0.5, 0, 0], atol=1e-6)


def test_an_unexplained_transition_withdraws_the_certificate_until_a_solve(controller):
    states, _ = run(controller, 20, lambda x: 1)
    x = states[-1] + [0, 0, 0, 1e-3]  # a push, which no spring explains
    step = controller.step(x, deadline=0)
    assert step.model_violation and not step.certified and "model violation" in step.detail
    x = mass_spring_step(x, step.u, 1)
    step = controller.step(x, deadline=0)
    assert not step.model_violation and not step.certified
    step = controller.step(mass_spring_step(x, step.u, 1))
    assert (step.source, step.certified) == ("ce_rmpc", True)


def test_a_spring_outside_its_range_is_noticed(controller):
    x = np.array([0.02, 0, 0, 0])
    for k, noticed in ((10, False), (10.02, True), (0.5, False), (0.48, True)):
        controller.reset()
        following = mass_spring_step(x, controller.step(x).u, k)
        assert controller.step(following).model_violation is noticed


def test_a_steady_input_is_found():
    problem = small_problem(
        parameters={"a": [0.88, 0.92]},
        constraints={"state": {"min": 2, "max": 5}, "input": {"min": 0, "max": 1}},
        cost={"Q": 1, "R": 10},
        terminal="invariant",
        reference=4,
    )
    controller, x = Controller(problem), np.array([2.5])
    for _ in range(60):
        step = controller.step(x)
        assert step.certified and step.reference_admissible
        x = 0.9 * x + step.u
    assert x[0] == pytest.approx(4, abs=0.02)
    assert step.u[0] == pytest.approx(0.4, abs=0.005)


@pytest.mark.parametrize("seed", range(4))
def test_every_vertex_sequence_ends_where_the_terminal_law_is_safe(seed):
    problem, x = random_problem(seed, "invariant")
    controller = Controller(problem, grouping="adaptive")
    assert_certificate_is_true(problem, x / 2, controller.step(x / 2))
    rng, model = np.random.default_rng(seed), problem.model
    deltas = extreme_deltas(model, rng)
    for _ in range(10):
        controller.reset()
        state = x / 2
        for k in range(30):
            step = controller.step(state, deadline=0 if k else None)
            assert step.certified
            # The bound of step 0 applies at every tick, and a plan's later ones at its later steps.
            w = corners(model.bound[: k + 1].max(axis=0))[rng.integers(2)]
            Delta, limits = deltas[rng.integers(len(deltas))], problem.limits
            p = Delta @ (model.Cq @ state + model.Dqu @ step.u)
            value = limits.C @ state + limits.Du @ step.u + limits.Dp @ p + limits.Dw @ w
            assert (limits.lower[0] <= value).all() and (value <= limits.upper[0]).all()
            state = advance(model, state, step.u, Delta, w)


@pytest.mark.parametrize(
    "problem",
    [
        *(
            replace(example(n), terminal="invariant")
            for n in ("unstable", "antenna", "double_integrator")
        ),
        chain(horizon=4, terminal="invariant", stiffness=(0.8, 1.25)),
    ],
    ids=lambda problem: problem.name,
)
@pytest.mark.parametrize("grouping", ["tube", "adaptive"])
def test_other_plants_keep_their_limits_through_jumps_and_missed_solves(problem, grouping):
    rng, model, limits = np.random.default_rng(1), problem.model, problem.limits
    controller, x = Controller(problem, grouping=grouping), problem.simulation.initial_state
    deltas, disturbances = extreme_deltas(model, rng), corners(model.bound[0])
    for k in range(120):
        reference = rng.normal(size=len(x)) * 5 if k % 30 == 29 else None
        step = controller.step(x, reference, deadline=0 if k % 40 > 15 else None)
        value = limits.C @ x + limits.Du @ step.u
        assert step.certified
        assert (limits.lower[0] <= value).all() and (value <= limits.upper[0]).all()
        w = disturbances[rng.integers(len(disturbances))]
        x = advance(model, x, step.u, deltas[rng.integers(len(deltas))], w)


@pytest.mark.parametrize(
    ("terminal", "source"), [("none", "best_effort"), ("invariant", "previous_plan")]
)
@pytest.mark.parametrize("grouping", ["tube", "adaptive"])
def test_a_stored_plan_never_uses_a_later_steps_wider_limit(terminal, source, grouping):
    limits = {"state": {"min": -5, "max": 5}, "input": {"min": [[-1], [-3], [-3]], "max": 1}}
    controller = Controller(small_problem(constraints=limits, terminal=terminal), grouping=grouping)
    first = controller.step([3])
    step = controller.step(1.2 * 3 + first.u, deadline=0)
    assert first.certified and step.u[0] >= -1
    assert step.source == source
