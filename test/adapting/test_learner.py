"""The learner never rules out the true value. The plants here are integrated apart from it."""

import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import linprog

from rmpc_ros import problem_from_dict
from rmpc_ros.adapting.evidence import Evidence
from rmpc_ros.adapting.learner import Learner
from rmpc_ros.adapting.narrowing import narrowed
from rmpc_ros.adapting.polytope import Polytope
from rmpc_ros.adapting.transition import Transition

PERIOD, NAMES = 0.1, ("k", "m")
RANGES = {"k": [2.0, 9.0], "m": [0.7, 2.0], "d": [0.2, 0.3]}
LINEAR = {"A": [[0, 1], ["-k/m", "-d"]], "B": [0, "1/m"]}
SAMPLED = {"A": [[1, 0.1], ["-0.1*k/m", "1 - 0.1*d"]], "B": [0, "0.1/m"]}
PENDULUM = {"dynamics": {"x": "v", "v": "(u - k*sin(x))/m - d*v"}}


def problem_of(model, push, error, **keys):
    time = "discrete" if model is SAMPLED else "continuous"
    pushes = {"disturbance": {"Bw": [0, 1], "bound": push}}
    return problem_from_dict(
        {
            "sample_time": PERIOD,
            "horizon": 4,
            "states": ["x", "v"],
            "inputs": ["u"],
            "parameters": RANGES,
            "model": model | pushes | keys | {"time": time, "constant": list(NAMES)},
            "estimation_error": [error, error],
            "constraints": {"state": {"min": -3, "max": 3}, "input": {"min": -2, "max": 2}},
            "cost": {"Q": 1, "R": 1},
        }
    )


def flow(model, x, u, w, values, seconds):
    k, m, d = values["k"], values["m"], values["d"]
    if model is SAMPLED:
        return np.array([x[0] + 0.1 * x[1], x[1] + 0.1 * ((u - k * x[0]) / m - d * x[1]) + w])
    if model is LINEAR:
        M = np.array([[0, 1, 0], [-k / m, -d, u / m + w], [0, 0, 0]])
        return (expm(M * seconds) @ [*x, 1])[:2]

    def rates(_, x):
        return x[1], (u - k * np.sin(x[0])) / m - d * x[1] + w

    return solve_ivp(rates, (0, seconds), x, rtol=1e-10, atol=1e-12).y[:, -1]


def transitions(model, truth, push, error, rng, latency=(0, 0), age=0.0):
    """Yield motions from random states, in which all that is uncertain is at an extreme."""
    while True:
        x, commands = rng.uniform(-1, 1, 2), rng.uniform(-2, 2, 6)
        commands[: rng.choice([0, 6])] = commands[0]
        start, end = -age * rng.choice([0, 0.5, 1]), PERIOD - age * rng.choice([0, 0.5, 1])
        effects = rng.choice(latency, 6) - PERIOD * np.arange(6)
        cuts = sorted({start, end, *(t for t in effects if start < t < end)})
        before, w = x + error * rng.choice([-1, 1], 2), push * rng.choice([-1, 1])
        values = truth | {"d": rng.choice(RANGES["d"])}
        for since, until in itertools.pairwise(cuts):
            x = flow(model, x, commands[np.argmax(effects <= since)], w, values, until - since)
        after = x + error * rng.choice([-1, 1], 2)
        yield Transition(
            before, after, start, end, commands[:, None], np.zeros(1), np.full(1, push)
        )


CASES = {
    "discrete": (SAMPLED, 0.01, 0.002, {}),
    "discrete and exact": (SAMPLED, 0.0, 0.0, {}),
    "continuous": (LINEAR, 0.1, 0.002, {}),
    "continuous and exact": (LINEAR, 0.0, 0.0, {}),
    "delayed": (LINEAR, 0.05, 0.0, {"latency": [0.2, 0.2]}),
    "a latency": (LINEAR, 0.0, 0.0, {"latency": [0.013, 0.037]}),
    "old states": (LINEAR, 0.05, 0.001, {"latency": [0.0, 0.02], "state_age": 0.04}),
    "nonlinear": (PENDULUM, 0.05, 0.001, {}),
    "nonlinear, with a latency": (PENDULUM, 0.0, 0.0, {"latency": [0.01, 0.03]}),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("truth", [{"k": 2.0, "m": 2.0}, {"k": 6.1, "m": 0.93}])
def test_the_true_value_stays_while_the_ranges_shrink(case, truth):
    model, push, error, timing = CASES[case]
    problem, rng = problem_of(model, push, error, **timing), np.random.default_rng(0)
    evidence = Evidence(problem)
    learner = Learner(NAMES, evidence)
    latency, age = timing.get("latency", (0, 0)), timing.get("state_age", 0.0)
    motions = transitions(model, truth, push, error, rng, latency, age)
    for _ in range(3):
        for transition in itertools.islice(motions, 25):
            assert learner.take(transition, evidence)
            assert all(low <= truth[k] <= high for k, (low, high) in learner.ranges.items())
        evidence = Evidence(narrowed(problem, tuple((k, *v) for k, v in learner.ranges.items())))
    share = 0.5 if model is PENDULUM else 0.25  # intervals bound its motion more loosely
    assert max(np.ptp(learner.ranges[name]) / np.ptp(RANGES[name]) for name in NAMES) < share


def test_another_plant_empties_the_set_and_the_file_s_ranges_return():
    evidence, rng = Evidence(problem_of(SAMPLED, 0.01, 0.0)), np.random.default_rng(1)
    learner = Learner(NAMES, evidence)
    light, heavy = (transitions(SAMPLED, {"k": 5, "m": m}, 0.01, 0, rng) for m in (0.8, 1.8))
    assert all(learner.take(each, evidence) for each in itertools.islice(light, 20))
    assert learner.ranges["m"][1] < 1
    assert not all(learner.take(each, evidence) for each in itertools.islice(heavy, 3))
    assert learner.ranges == {name: tuple(RANGES[name]) for name in NAMES}


@pytest.mark.parametrize("seed", range(5))
def test_the_box_about_a_polytope_is_that_of_linear_programming(seed):
    rng = np.random.default_rng(seed)
    rows, inside = rng.normal(size=(30, 4)), rng.uniform(-0.5, 0.5, 4)
    bounds, none = rows @ inside + rng.uniform(0, 0.3, 30), np.zeros((0, 4))
    whole = Polytope(-np.ones(4), np.ones(4), none, np.zeros(0), none)
    found = whole.cut(rows, bounds)
    for sign, ends in ((1, found.low), (-1, found.high)):
        exact = [linprog(sign * axis, rows, bounds, bounds=(-1, 1)).fun for axis in np.eye(4)]
        assert (sign * ends <= np.add(exact, 1e-9)).all()
        assert sign * ends == pytest.approx(exact, abs=5e-3)
    empty = found.cut(-rows[:1], -bounds[:1] - 1e-3)
    assert (empty.low > empty.high).any()
