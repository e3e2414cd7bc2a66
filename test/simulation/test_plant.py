"""The true plant follows its equations, and every way of moving Δ stays admissible."""

import itertools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from rmpc_ros.control.step import Source, Step
from rmpc_ros.problem import load_problem, problem_from_dict
from rmpc_ros.simulation import DISTURBANCES, VARIATIONS, Plant, Realisation
from rmpc_ros.simulation.attacks.adversaries import ADVERSARIES, make_adversary
from rmpc_ros.simulation.uncertainty import is_admissible, vertex_delta, worst_delta, worst_effect

ROOT = Path(__file__).parents[2]
SPRING = load_problem(ROOT / "config/mass_spring_published.yaml")
seeded = settings(derandomize=True, deadline=None, max_examples=15, database=None)
seeds = st.integers(0, 2**32)


def general_problem(rng):
    """Two inputs, full and repeated blocks, a parameter, disturbances and a mixed limit."""
    return problem_from_dict(
        {
            "sample_time": 1,
            "horizon": 3,
            "states": ["x", "y"],
            "inputs": ["u", "v"],
            "parameters": {"a": [0, 0.5]},
            "model": {
                "A": [["a", 0.3], [0.1, 0.5]],
                "B": rng.normal(size=(2, 2)),
                "uncertainty": {
                    "Bp": 0.1 * rng.normal(size=(2, 4)),
                    "Cq": rng.normal(size=(5, 2)),
                    "Dqu": rng.normal(size=(5, 2)),
                    "blocks": [{"full": [2, 3]}, {"scalar": 2}],
                },
                "disturbance": {"Bw": np.eye(2), "bound": [0.1, 0.2]},
            },
            "constraints": {
                "linear": [{"state": ["a", 1], "input": [2, 0], "disturbance": [0, 3], "max": 9}]
            },
            "cost": {"Q": [1, 1], "R": [1, 1]},
        }
    )


def spring_step(x, force, k):
    pull = k * (x[0] - x[1])
    return x + 0.1 * np.array([x[2], x[3], force - pull, pull])


@pytest.mark.parametrize(("given_k", "k"), [({}, 1), ({"k": 10}, 10), ({"k": 25, "m1": 1}, 25)])
def test_the_spring_obeys_newton(given_k, k):
    x = np.array([0.3, -0.2, 0.1, 0.5])
    plant = Plant(SPRING, parameters=given_k, initial_state=x)
    assert_allclose(plant.step([0.7]), spring_step(x, 0.7, k))
    assert is_admissible(SPRING.model, plant.realisation) == (k <= 10)


def test_pumping_stiffens_the_spring_while_it_relaxes():
    x = np.array([0.1, 0, 0, 0])
    plant = Plant(SPRING, variation="pumping", initial_state=x)
    for _ in range(60):
        ahead = spring_step(x, 0, 5.25)
        x = spring_step(x, 0, 10 if (x[0] - x[1]) * (ahead[2] - ahead[3]) < 0 else 0.5)
        assert_allclose(plant.step([0]), x, atol=1e-9)
    assert np.abs(x).max() > 10


def test_a_limit_row_has_its_true_value_and_a_named_parameter_is_held():
    problem = general_problem(np.random.default_rng(0))
    plant = Plant(problem, parameters={"a": 0.4}, variation="jumping", disturbance="vertex")
    for _ in range(5):
        x = plant.state
        plant.step([1, -1])
        assert_allclose(plant.limit_values, [0.4 * x[0] + x[1] + 2 + 3 * plant.realisation.w[1]])


@pytest.mark.parametrize(
    ("variation", "disturbance"), list(zip(VARIATIONS, itertools.cycle(DISTURBANCES)))
)
@seeded
@given(seeds)
def test_every_variation_is_admissible_and_repeats_with_its_seed(variation, disturbance, seed):
    problem = general_problem(np.random.default_rng(seed))
    a, b = (Plant(problem, variation=variation, disturbance=disturbance, seed=seed) for _ in "ab")
    for _ in range(8):
        assert_array_equal(a.step([1, 0]), b.step([1, 0]))
        assert is_admissible(problem.model, a.realisation)


@pytest.mark.parametrize("variation", VARIATIONS[1:])
def test_a_moving_parameter_comes_close_to_both_ends_of_its_range(variation):
    plant, deltas = Plant(SPRING, variation=variation), []
    for _ in range(200):
        plant.step([0.1])
        deltas.append(plant.realisation.Delta[0, 0])
    assert min(deltas) < -0.9 and max(deltas) > 0.9


@pytest.mark.parametrize("kind", ADVERSARIES)
@seeded
@given(seeds)
def test_every_adversary_is_admissible(kind, seed):
    rng = np.random.default_rng(seed)
    problem = general_problem(rng)
    adversary = make_adversary(problem, kind, rng)
    for k in range(4):
        step = Step(k * rng.normal(size=2), False, Source.BEST_EFFORT)
        assert is_admissible(problem.model, adversary(k, k * rng.normal(size=2), step))


@seeded
@given(seeds)
def test_no_vertex_beats_the_worst_delta(seed):
    rng = np.random.default_rng(seed)
    model = general_problem(rng).model
    gradient, q = rng.normal(size=model.Bp.shape[1]), rng.normal(size=len(model.Cq))
    worst = gradient @ worst_delta(model, gradient, q) @ q
    assert worst == pytest.approx(worst_effect(model, gradient, q))
    assert all(gradient @ vertex_delta(model, rng) @ q <= worst + 1e-12 for _ in range(50))


@pytest.mark.parametrize("side", [-1, 1])
def test_looking_ahead_pushes_through_the_velocity_towards_the_nearer_wall(side):
    problem = problem_from_dict(
        {
            "sample_time": 1,
            "horizon": 3,
            "states": ["x", "v"],
            "inputs": ["u"],
            "model": {"A": "[1 1; 0 1]", "B": [0, 1], "disturbance": {"Bw": [0, 1], "bound": 0.1}},
            "constraints": {"state": {"min": "[-5 -inf]", "max": "[5 inf]"}},
            "cost": {"Q": [1, 1], "R": 1},
        }
    )
    adversary = make_adversary(problem, "look_ahead", np.random.default_rng(0))
    step = Step(np.zeros(1), False, Source.BEST_EFFORT)
    assert adversary(0, side * np.array([3.0, -0.1]), step).w == pytest.approx(0.1 * side)


def test_a_delta_without_the_structure_is_not_admissible():
    model = load_problem(ROOT / "config/unstable.yaml").model
    assert not is_admissible(model, Realisation(np.diag([1.0, -1.0]), np.zeros(1)))
    assert not is_admissible(model, Realisation(np.eye(2), np.array([1.1])))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameters": {"K": 1}}, "did you mean 'k'"),
        ({"parameters": {"m1": 2}}, "m1 is the constant 1"),
        ({"parameters": {"k": np.nan}}, "finite"),
        ({"variation": "pump"}, "did you mean 'pumping'"),
        ({"disturbance": "loud"}, "none, random, vertex"),
        ({"seed": -1}, "seed"),
        ({"initial_state": [0, 0]}, "expected 4 finite numbers"),
    ],
)
def test_a_bad_argument_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        Plant(SPRING, **arguments)


def test_a_bad_input_leaves_the_state_as_it_was():
    plant = Plant(SPRING, initial_state=[1, 0, 0, 0])
    with pytest.raises(ValueError, match="input"):
        plant.step([np.inf])
    assert_array_equal(plant.state, [1, 0, 0, 0])


def test_the_plant_needs_no_plotting_library():
    code = "import sys, rmpc_ros.simulation; print('matplotlib' in sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True)
    assert output.strip() == "False"
