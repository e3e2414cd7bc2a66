"""The guarantee on a nonlinear plant, against an integrator and equations of this file's own."""

import math
from dataclasses import replace

import numpy as np
import pytest
import yaml

from rmpc_ros import Controller, ProblemError, load_problem, problem_from_dict
from rmpc_ros.control.ladder import Ladder
from rmpc_ros.examples import example_path
from rmpc_ros.problem.enclosing.core import core_of
from rmpc_ros.problem.nonlinear.holding import safe_input_warning
from rmpc_ros.simulation import verify

PATH = example_path("gravity_arm")
ARM, WEIGHT = load_problem(PATH), 9.81 * 0.5


def changed(model=None, **keys):
    mapping = yaml.safe_load(PATH.read_text("utf-8")) | keys
    return problem_from_dict(mapping | {"model": mapping["model"] | (model or {})})


def moved(x, torque, mass, seconds=0.02, gravity=math.sin):
    """Runge and Kutta's classical method."""

    def f(x):
        pull = mass * WEIGHT * gravity(x[0]) + 0.1 * x[1]
        return np.array([x[1], (torque - pull) / (0.05 + 0.25 * mass)])

    h = seconds / 4
    for _ in range(4):
        a = f(x)
        b = f(x + h / 2 * a)
        c = f(x + h / 2 * b)
        x = x + h / 6 * (a + 2 * b + 2 * c + f(x + h * c))
    return x


def swing(controller, goal, masses, x, **plant):
    for mass in masses:
        step = controller.step(x, {"angle": goal})
        assert step.certified and not step.model_violation and abs(step.u[0]) <= 8
        x = moved(x, step.u[0], mass, **plant)
        assert abs(x[0]) <= 1.2 and abs(x[1]) <= 2
    return x


@pytest.mark.parametrize("masses", [[0.9], [1.0], [1.1], [0.9, 1.1, 1.1]])
def test_the_arm_swings_up_certified_and_stops_short_of_a_goal_beyond_its_limit(masses):
    controller = Controller(ARM)
    x = swing(controller, 1.0, np.resize(masses, 75), np.zeros(2))
    assert x[0] == pytest.approx(1, abs=0.015)
    assert swing(controller, -3.0, np.resize(masses, 100), x)[0] < -1.15


def test_an_arm_whose_angle_counts_from_the_level_does_so_too():
    formula = "(torque - mass*g*length*cos(angle) - damping*rate)/inertia"
    controller = Controller(changed({"dynamics": {"angle": "rate", "rate": formula}}))
    for mass in (0.9, 1.1):
        controller.reset()
        x = swing(controller, 1.0, [mass] * 90, np.zeros(2), gravity=math.cos)
        assert x[0] == pytest.approx(1, abs=0.015)


def test_the_attacks_of_verify_run_the_equations_and_find_nothing():
    assert verify(ARM, episodes=7, steps=60, jobs=1).passed
    heavier = {"angle": "rate", "rate": "(torque - 9*sin(angle))/0.1"}
    wrong = changed(simulation={"initial_state": [0, 0], "dynamics": heavier})
    assert not verify(wrong, episodes=1, steps=30, jobs=1).passed


@pytest.fixture(scope="module")
def timed():
    return changed({"latency": [0, 0.002], "state_age": 0.004}, horizon=10)


def test_under_a_latency_the_arm_still_reaches_its_goal():
    controller, x, acting = Controller(changed({"latency": [0.002, 0.008]})), np.zeros(2), 0.0
    for latency in np.random.default_rng(0).choice([0.002, 0.008], 90):
        step = controller.step(x)
        x = moved(moved(x, acting, 1.1, latency), step.u[0], 1.1, 0.02 - latency)
        acting = step.u[0]
        assert step.certified and not step.model_violation and abs(x[1]) <= 2
    assert x[0] == pytest.approx(1, abs=0.03)


def test_a_state_that_is_carried_from_beyond_the_limits_is_not_certified(timed):
    controller = Controller(timed)
    for first, certified in ((1.999, True), (2.001, False)):  # both are within the limit by now
        controller.reset()
        step = controller.step([0.6, first], age=0.004)
        assert step.certified == certified
    assert "carried from a measurement beyond the limits" in step.detail


def test_no_age_is_taken_that_the_equations_were_not_enclosed_for(timed):
    older = replace(timed.features, timing=replace(timed.features.timing, state_age=0.01))
    with pytest.raises(ProblemError, match="enclosed for a shorter age"):
        core_of(replace(timed, features=older))


@pytest.mark.parametrize("angle", [-1.0, 0.0, 0.4])
def test_the_safe_input_holds_the_arm_where_it_was_last_seen(angle):
    ladder = Ladder(ARM)
    ladder.observe([angle, 0.3])
    ladder.decide()
    assert ladder.stop() == pytest.approx([WEIGHT * math.sin(angle)], abs=1e-6)
    assert Ladder(ARM, safe_input=[0.5]).stop().tolist() == [0.5]


@pytest.mark.parametrize("terminal", ["invariant", "none"])
def test_with_no_plan_the_arm_is_not_dropped(terminal):
    controller, x = Controller(changed(terminal=terminal)), np.array([1.21, 0.0])
    for _ in range(25):
        x = moved(x, controller.step(x, deadline=0).u[0], 1.0)
    assert 1.1 < x[0] < 1.25


def test_a_safe_input_under_which_the_plant_moves_is_announced():
    assert "[0], from rest at [1, 0], rate passes its limit after 0.1" in safe_input_warning(
        ARM, np.zeros(1)
    )
    assert "angle passes its limit after 0.64 s if mass = 0.9" in safe_input_warning(ARM)
    assert safe_input_warning(changed(reference={"angle": 0})) == ""
    assert safe_input_warning(load_problem(example_path("servo"))) == ""
