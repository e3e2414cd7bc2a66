"""Closed loops around physics that is written out here and shares no code with the model."""

import itertools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from installed import ROOT
from rmpc_ros import Controller, ProblemError, Source, Step, load_problem, problem_from_dict
from rmpc_ros.control.checks.monitor import Monitor
from rmpc_ros.examples import example_path
from rmpc_ros.lmi.stage import Stage
from rmpc_ros.simulation import ControllerSettings, Plant, run_loop, verify
from rmpc_ros.simulation.attacks.adversaries import ADVERSARIES, make_adversary
from rmpc_ros.simulation.attacks.counterexample import Recording, load_recording
from rmpc_ros.simulation.secants import with_secant_blocks
from rmpc_ros.simulation.uncertainty import is_admissible

SERVO, CART_POLE = (load_problem(example_path(name)) for name in ("servo", "cart_pole"))


def integrate(rates, x, seconds):
    path = solve_ivp(lambda _, x: rates(*x), (0, seconds), x, "DOP853", rtol=1e-11, atol=1e-13)
    return path.y[:, -1]


def shaft_torque(load_angle, motor_angle):
    return 1280.2 * (load_angle - motor_angle / 20)


def servo_step(x, voltage, inertia):
    def rates(load_angle, load_rate, motor_angle, motor_rate):
        torque, current = shaft_torque(load_angle, motor_angle), (voltage - 10 * motor_rate) / 20
        on_motor = 10 * current - 0.1 * motor_rate + torque / 20
        return load_rate, (-torque - 25 * load_rate) / inertia, motor_rate, on_motor / 0.5

    return integrate(rates, x, 0.1)


def pole_step(x, acceleration, length):
    def rates(position, velocity, angle, rate):
        toppling = 9.81 * math.sin(angle) - acceleration * math.cos(angle)
        return velocity, acceleration, rate, toppling / length

    return integrate(rates, x, 0.05)


def closed_loop(controller, x, steps, advance):
    """The states and inputs. Every step must be certified, and explained by the model."""
    controller.reset()
    states, inputs = [np.array(x, float)], []
    for _ in range(steps):
        step = controller.step(states[-1])
        assert step.certified and not step.model_violation
        inputs.append(step.u[0])
        states.append(advance(states[-1], step.u[0]))
    return np.array(states), np.array(inputs)


@pytest.mark.parametrize(
    ("method", "steps", "inertias"),
    [
        ("ce_rmpc", 40, [30]),
        ("fixed_gain", 150, [20]),
        ("fixed_gain", 50, [20, 30, 30, 20, 23.7, 30, 20, 20]),
    ],
)
def test_the_servo_reaches_its_set_point_within_its_torque_limit(method, steps, inertias):
    inertia = itertools.cycle(inertias)
    controller = Controller(SERVO, method=method)
    x, u = closed_loop(controller, [0] * 4, steps, lambda x, u: servo_step(x, u, next(inertia)))
    assert np.abs(x[-10:, 0] - 1).max() < 0.02
    assert 70 < np.abs(shaft_torque(x[:, 0], x[:, 2])).max() <= 78.54
    assert np.abs(u).max() <= 220


@pytest.mark.parametrize(("method", "length"), [("ce_rmpc", 0.95), ("fixed_gain", 1.05)])
def test_the_nonlinear_pole_is_balanced_and_carried(method, length):
    controller = Controller(CART_POLE, method=method)
    x, _ = closed_loop(controller, [0, 0, 0.15, 0], 60, lambda x, u: pole_step(x, u, length))
    assert (np.abs(x) <= [1, 1.5, 0.25, 1.5]).all()
    assert_allclose(x[-1], [0.5, 0, 0, 0], atol=0.02)


def test_the_model_explains_the_nonlinear_pole_throughout_its_limits():
    monitor, rng = Monitor(Stage(CART_POLE)), np.random.default_rng(0)
    for angle, rate, u, stretch in np.clip(rng.uniform(-1.5, 1.5, (200, 4)), -1, 1):
        x = np.array([0, 0, 0.25 * angle, 1.5 * rate])
        assert monitor.explains(x, np.array([8 * u]), pole_step(x, 8 * u, 1 + 0.05 * stretch))


@pytest.mark.parametrize("inertia", [20, 24.3, 45])
def test_the_simulator_runs_the_exact_servo(inertia):
    x = [0.3, -1, 5, 8]
    plant = Plant(SERVO, parameters={"load_inertia": inertia}, initial_state=x)
    assert_allclose(plant.step([150]), servo_step(x, 150, inertia), rtol=1e-9)
    assert_allclose(plant.limit_values, [150, shaft_torque(0.3, 5)])


def test_the_simulator_runs_the_nonlinear_pole_far_from_upright():
    x = [0, 1, 2.5, -3]
    plant = Plant(CART_POLE, parameters={"length": 0.97}, initial_state=x)
    assert_allclose(plant.step([4]), pole_step(x, 4, 0.97), rtol=1e-8)


def sprung_mass(time="continuous", **changes):
    A, B = [[0, 1], ["-k/m", "-0.5/m"]], [0, "1/m"]
    if time == "discrete":
        A, B = [[1, 0.2], ["-0.2*k/m", "1 - 0.1/m"]], [0, "0.2/m"]
    return problem_from_dict(
        {
            "sample_time": 0.2,
            "horizon": 4,
            "states": ["x", "v"],
            "inputs": ["f"],
            "parameters": {"k": [1, 1.2], "m": [0.9, 1.1]},
            "model": {"time": time, "A": A, "B": B, "disturbance": {"Bw": B, "bound": 0.05}},
            "constraints": {
                "input": {"min": -2, "max": 2},
                "linear": [{"name": "pull", "state": ["k/m", 0], "min": -1, "max": 1}],
            },
            "cost": {"Q": [10, 0.1], "R": 0.01},
            "terminal": "invariant",
            "reference": [2, 0],
        }
        | changes
    )


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_quotients_and_a_held_load_keep_an_uncertain_limit(time):
    rng, problem, pulls = np.random.default_rng(0), sprung_mass(time), []

    def advance(x, force):
        k, m, load = rng.choice([1, 1.2]), rng.choice([0.9, 1.1]), rng.choice([-0.05, 0.05])
        pulls.append(k / m * x[0])

        def rates(position, velocity):
            return np.array([velocity, (force + load - k * position - 0.5 * velocity) / m])

        return integrate(rates, x, 0.2) if time == "continuous" else x + 0.2 * rates(*x)

    closed_loop(Controller(problem, method="fixed_gain"), [0, 0], 40, advance)
    assert 0.6 < max(pulls) <= 1


def test_verify_attacks_the_stated_plant_and_a_recording_repeats_it(tmp_path):
    problem, settings = sprung_mass(), ControllerSettings("fixed_gain")
    verdict = verify(problem, settings, episodes=7, steps=12, jobs=1)
    assert verdict.passed and verdict.uncertified == 0

    plant = Plant(problem, variation="random", disturbance="random")
    run = run_loop(settings.build(problem), plant, 5)
    assert not any(step.model_violation for step in run.steps)
    Recording.of(run, settings).save(tmp_path / "run.json")
    assert_allclose(load_recording(tmp_path / "run.json").replay(problem).states, run.states)


def test_a_parameter_value_without_a_plant_is_refused():
    with pytest.raises(ValueError, match="has no value at load_inertia = 0"):
        Plant(SERVO, parameters={"load_inertia": 0})


def test_discrete_dynamics_give_the_next_state_and_feel_the_disturbance():
    dynamics = {"x": "x*v + k", "v": "abs(f)"}
    problem = sprung_mass("discrete", simulation={"dynamics": dynamics})
    plant = Plant(problem, disturbance="vertex", initial_state=[2, 3])
    assert_allclose(plant.step([-4]), [7.1, 4 + 0.2 * plant.realisation.w[0]])


@pytest.mark.parametrize(
    ("dynamics", "message"),
    [
        ({"x": "v"}, "'v' is missing"),
        ({"x": "v", "v": "ff"}, "dynamics.v: undefined name 'ff'; did you mean 'f'"),
        ({"x": "v", "v": "__import__(1)"}, "unknown function"),
        ({"x": "v", "v": [1]}, "expected a formula"),
        ({"x": "v", "v": "1/x"}, "has no value .* from the state"),
        ({"x": "1", "v": "sin(1e9*x)"}, "too abrupt"),
    ],
)
def test_faulty_dynamics_are_explained(dynamics, message):
    with pytest.raises(ProblemError, match=message):
        Plant(sprung_mass(simulation={"dynamics": dynamics})).step([0])


@pytest.mark.parametrize("kind", ADVERSARIES)
def test_every_adversary_plays_on_an_enclosed_plant_with_features(kind):
    problem = load_problem(ROOT / "benchmarks/public/afti16.yaml")
    adversary = make_adversary(problem, kind, np.random.default_rng(0))
    step = Step(np.zeros(len(problem.inputs)), True, Source.TERMINAL)
    assert is_admissible(
        with_secant_blocks(problem).model, adversary(0, problem.simulation.initial_state, step)
    )
