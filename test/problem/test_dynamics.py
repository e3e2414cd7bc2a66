"""What the reader makes of `model.dynamics`, and what it refuses."""

import copy
import math

import numpy as np
import pytest
import yaml

from rmpc_ros import ProblemError, load_problem, problem_from_dict
from rmpc_ros.examples import example_path
from rmpc_ros.problem.nonlinear.slack import slack_of
from rmpc_ros.simulation import Plant

ARM = yaml.safe_load(example_path("gravity_arm").read_text("utf-8"))


def arm(rate=None, model=None, **keys):
    mapping = copy.deepcopy(ARM) | keys
    mapping["model"] |= model or {}
    if rate:
        mapping["model"]["dynamics"]["rate"] = rate
    return problem_from_dict({key: value for key, value in mapping.items() if value is not None})


def first_order(formula, low, high, inputs=(-5, 5), **keys):
    limits = {"state": {"min": low, "max": high}, "input": {"min": inputs[0], "max": inputs[1]}}
    return problem_from_dict(
        {"sample_time": 0.1, "horizon": 5, "states": ["x"], "inputs": ["u"]}
        | {"model": {"time": "continuous", "dynamics": {"x": formula}}, "constraints": limits}
        | {"cost": {"Q": 1, "R": 1}}
        | keys
    )


def test_the_sine_stays_a_factor_on_the_angle_and_adds_no_disturbance():
    problem = arm(parameters=ARM["parameters"] | {"mass": 1})
    ((_, factor),) = problem.truth.terms.values()
    furthest = problem.truth.nonlinear.region["angle"][1]
    assert 1.24 < furthest < 1.26 and not problem.model.Bw.size
    assert (factor.low, factor.high) == pytest.approx((math.sin(furthest) / furthest, 1), abs=0.01)


def test_the_cart_of_the_pole_rests_anywhere_with_no_uncertainty():
    model = load_problem(example_path("cart_pole")).model
    assert not model.Cq[:, 0].any() and not model.Bw.size


def test_linear_formulas_give_the_model_of_their_matrices():
    by_formula = arm("(torque - 3*mass*angle - damping*rate)/0.3", reference=None)
    matrices = {"dynamics": None, "A": [[0, 1], ["-10*mass", "-damping/0.3"]], "B": [0, "1/0.3"]}
    by_matrix = arm(model=matrices, reference=None)
    for name in ("A", "B", "Bp", "Cq", "Dqu"):
        assert np.allclose(getattr(by_formula.model, name), getattr(by_matrix.model, name))


@pytest.mark.parametrize(
    ("keys", "state", "input"),
    [
        ({"reference": 1.44}, 1.44, 0.6),
        ({"operating_point": {"state": 0.49}, "reference": 1.44}, 0.49, 0.35),
        ({"operating_point": {"input": {"u": 0.5}}}, 1.0, 0.5),
        ({"outputs": {"litres": "1000*x"}, "reference": {"litres": 1440}}, 1.44, 0.6),
        ({}, 1.0, 0.5),  # the middle of the limits
    ],
)
def test_the_equilibrium_and_its_input_are_found(keys, state, input):
    features = first_order("u - 0.5*sqrt(x)", 0, 2, (0, 1), **keys).features
    assert (*features.state, *features.input) == pytest.approx((state, input), abs=1e-4)
    assert features.input[0] == pytest.approx(0.5 * math.sqrt(features.state[0]), abs=1e-12)


def test_an_equilibrium_is_found_whatever_the_units():
    for size in (1e-4, 1, 1e4):
        formula = f"u/{size} - x^2"
        for inputs in ((0, 900 * size), (-math.inf, math.inf)):
            # With no limit, the input leaves the motion between the samples without a bound.
            time = {"time": "discrete", "dynamics": {"x": f"x + 0.01*({formula})"}}
            features = first_order(formula, 1, 30, inputs, reference=20, model=time).features
            assert (*features.state, *features.input / size) == pytest.approx((20, 400))


def test_a_plant_starts_at_rest_and_with_the_input_that_holds_it_there():
    level = "(torque - mass*g*length*cos(angle))/inertia"
    problem = arm(level, model={"delay": 2}, simulation=None)
    assert problem.features.state.tolist() == [1, 0]
    plant = Plant(problem)
    assert plant.state.tolist() == [0, 0]
    assert plant.step([0]) == pytest.approx([0, 0], abs=1e-9)


def test_named_parts_and_a_mass_matrix_state_the_same_plant():
    parts = {"weight": "mass*g*length", "load": "weight*sin(angle) + damping*rate"}
    other = arm("torque - load", model={"where": parts, "M": [[1, 0], [0, "inertia"]]})
    plants = [
        Plant(each, initial_state=[0.7, 1], parameters={"mass": 1.1}) for each in (other, arm())
    ]
    assert plants[0].step([2]) == pytest.approx(plants[1].step([2]), abs=1e-9)
    assert np.allclose(other.model.A, arm().model.A, atol=1e-4)


def test_a_limit_on_an_output_or_on_several_states_gives_a_range_too():
    limits = {"input": {"min": -8, "max": 8}}
    sides = {"min": {"degrees": -60, "rate": -2}, "max": {"degrees": 60, "rate": 2}}
    by_output = arm(outputs={"degrees": "angle*180/pi"}, constraints=limits | {"state": sides})
    assert by_output.truth.nonlinear.upper[0] == pytest.approx(math.pi / 3)
    diamond = [{"state": [1, sign], "min": -1.1, "max": 1.1} for sign in (1, -1)]
    by_rows = arm(constraints=limits | {"linear": diamond})
    assert by_rows.truth.nonlinear.upper[:2] == pytest.approx([1.1, 1.1], abs=1e-4)


def test_steep_friction_becomes_a_bounded_push():
    problem = arm("(torque - 0.2*tanh(1000*rate))/0.3", reference=None)
    assert not problem.model.blocks
    per_step = 0.02 * 0.2 / 0.3
    assert per_step <= np.abs(problem.model.Bw[1]) @ problem.model.bound[0] <= 1.3 * per_step


def test_a_fast_mode_does_not_widen_the_region():
    region = first_order("1e4*(u - x^3)", -1, 1, (-8, 8), sample_time=1e-3).truth.nonlinear.region
    assert 2 <= region["x"][1] <= 2.3


def test_the_slack_is_laid_to_the_term_that_causes_it():
    for formula, culprit in (("u + 0.01*sin(x) + x^3", "x^3"), ("u + sin(3*x) + 0.01*x^3", "sin")):
        slack = slack_of(first_order(formula, -1, 1))
        assert slack.causes[0][0].startswith(culprit) and slack.ratio == math.inf
    assert slack_of(arm()).ratio == pytest.approx(1.2, abs=0.3)


def limited(**upper):
    lower = {name: -value for name, value in upper.items()}
    return {"state": {"min": lower, "max": upper}, "input": {"min": -8, "max": 8}}


@pytest.mark.parametrize(
    ("keys", "key", "cause"),
    [
        ({"constraints": limited(rate=2)}, ".rate", "'angle' enters nonlinearly, and has no hard"),
        ({"constraints": limited(angle=1)}, ".rate", "moves with 'rate', which has no hard limit"),
        (
            {"constraints": limited(angle=1, rate=2) | {"soft": {"angle": 1}}},
            ".rate",
            "'angle' enters nonlinearly",
        ),
        (
            {"constraints": {"state": limited(angle=1, rate=2)["state"]}},
            ".rate",
            "moves with 'torque'.*constraints.input",
        ),
        ({"constraints": None, "rate": "torque - angle*rate"}, ".rate", "'angle' enters nonlin"),
        ({"rate": "torque - sin(angel)"}, ".rate", "undefined name 'angel'; did you mean 'angle'"),
        ({"rate": "torque - sign(rate)"}, ".rate", "unknown function 'sign'"),
        ({"rate": "torque - 20*cos(angle) - 9"}, "", "no equilibrium was found"),
        ({"rate": "torque - 1/(angle - 1.21)"}, "", "cannot be followed.*division by zero"),
        ({"rate": "torque + 100*rate^3"}, "", "cannot be followed for 0.02 s"),
        ({"model": {"A": 1}}, "model.A", "either this key or dynamics"),
        ({"model": {"dynamics": {"angle": "rate"}}}, "", "the key 'rate' is missing"),
        ({"model": {"where": {"mass": 1}}}, "model.where.mass", "used twice"),
        ({"operating_point": {"state": [0, 1]}}, "operating_point", "no equilibrium.*rate = 0"),
    ],
)
def test_what_cannot_be_enclosed_is_refused_by_name(keys, key, cause):
    with pytest.raises(ProblemError, match=cause) as caught:
        arm(**keys)
    assert caught.value.key == (key if key[:1].isalpha() else f"model.dynamics{key}")


def test_a_discrete_formula_with_a_pole_within_the_limits_is_refused():
    with pytest.raises(ProblemError, match=r"model.dynamics.x: division by zero"):
        first_order("", -1, 2, model={"dynamics": {"x": "u + 1/(x - 1.5)"}})
