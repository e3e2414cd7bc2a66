"""The model of `model.dynamics` holds every true transition from within the limits.

The true plant here is Python's own reading of the formulas, integrated by SciPy. Whether the model
holds a transition is decided by support functions.
"""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from rmpc_ros import ProblemError, problem_from_dict
from rmpc_ros.problem.formulas import FUNCTIONS
from rmpc_ros.problem.nonlinear.chords import chord_range

SMOOTH = ("sin", "cos", "tanh", "atan", "abs", "sinh", "cosh", "exp")


def random_formula(rng, names, depth):
    """A formula that has a value everywhere."""
    if depth == 0:
        return str(rng.choice([*names, *names, "k", f"{rng.uniform(-1, 1):.2f}"]))
    a, b = (f"({random_formula(rng, names, int(rng.integers(depth)))})" for _ in range(2))
    forms = [f"{a}*{b}", f"{a}*{b}", f"{a} + {b}", f"{a} - c*{b}", f"{a}^2", f"{a}^3"]
    forms += [f"{a}/(2 + sin{b})", f"{a}/(c + {b}^2)", f"sqrt(c + {a}^2)", f"log(2 + cos{a})"]
    forms += [f"(k + {a}^2)^0.7", f"tan(0.5*sin{a})", f"asin(0.8*tanh{a})", f"acos(0.5*cos{a})"]
    forms += [f"{rng.choice(SMOOTH)}{a}", f"{rng.choice(SMOOTH[:5])}(4*{a})"] * 2
    return str(rng.choice(forms))


def random_plant(seed):
    rng = np.random.default_rng(seed)
    n, continuous = int(rng.integers(1, 4)), seed % 3 != 0
    states, inputs = [f"x{i}" for i in range(n)], [f"u{i}" for i in range(n)]
    formulas = {}
    for state, u in zip(states, inputs):
        formula, decay = (
            random_formula(rng, states + inputs[:1], 3),
            rng.choice([0, 1, 30 * continuous]),
        )
        formulas[state] = f"0.3*({formula}) + 3*{u} - {decay}*{state}"
    centre, half = rng.uniform(-0.5, 0.5, n), rng.uniform(0.3, 0.8, n)
    model = {"time": "continuous" if continuous else "discrete", "dynamics": formulas}
    if seed % 2:
        model["disturbance"] = {"Bw": rng.normal(size=(n, 1)), "bound": 0.1}
    if continuous and seed % 4 == 1:
        model["varying"] = ["k"]
    return {
        "sample_time": 0.1,
        "horizon": 3,
        "states": states,
        "inputs": inputs,
        "parameters": {"k": [0.8, 1.2], "c": [1, 1.3] if seed % 5 else 1.1},
        "model": model,
        "constraints": {
            "state": {"min": centre - half, "max": centre + half},
            "input": {"min": -1.5, "max": 1},
        },
        "cost": {"Q": 1, "R": 1},
        "reference": centre + half * rng.uniform(-1, 1, n),
    }


def true_transition(mapping, rng):
    """Return (x, u, x⁺), with most values at an end of their range."""
    model, limits = mapping["model"], mapping["constraints"]

    def drawn(low, high, size=None):
        return low + np.subtract(high, low) * np.clip(rng.uniform(-0.7, 1.7, size), 0, 1)

    x = drawn(limits["state"]["min"], limits["state"]["max"], len(mapping["states"]))
    u = drawn(limits["input"]["min"], limits["input"]["max"], len(mapping["inputs"]))
    known = vars(math) | dict(zip(mapping["inputs"], u))
    known |= {k: drawn(*np.broadcast_to(v, 2)) for k, v in mapping["parameters"].items()}
    push = 0.0
    if disturbance := model.get("disturbance"):
        push = disturbance["Bw"][:, 0] * drawn(-disturbance["bound"], disturbance["bound"])
    codes = [compile(text.replace("^", "**"), "", "eval") for text in model["dynamics"].values()]

    def f(_, state):
        values = known | dict(zip(mapping["states"], state))
        return np.array([eval(code, values) for code in codes]) + push

    if model["time"] == "discrete":
        return x, u, f(0, x)
    following = x
    for _ in range(2):
        span = (0, mapping["sample_time"] / 2)
        following = solve_ivp(f, span, following, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
        known |= {name: drawn(*mapping["parameters"][name]) for name in model.get("varying", ())}
    return x, u, following


def excess(problem, x, u, following, rng):
    """How far a transition is outside the model's set, along the worst of many directions."""
    model, features = problem.model, problem.features
    if features is not None:
        x, u, following = x - features.state, u - features.input, following - features.state
    q, residual = model.Cq @ x + model.Dqu @ u, following - model.A @ x - model.B @ u
    sets = [model.Bw[:, [j]] * bound for j, bound in enumerate(model.bound[0])]
    for block, rows, columns in model.block_slices():
        Bp = model.Bp[:, rows]
        sets.append(
            Bp @ q[columns, None] if block.kind == "scalar" else Bp * math.hypot(*q[columns])
        )
    # A thin set needs its own thin directions, so some are drawn in its own measure.
    gram = sum((each @ each.T for each in sets), 1e-18 * np.eye(len(x)))
    own = np.linalg.pinv(gram, 1e-15) @ np.column_stack(
        (residual, gram @ rng.normal(size=gram.shape))
    )
    directions = np.vstack((np.eye(len(x)), own.T, rng.normal(size=(300, len(x)))))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True) + 1e-300
    support = sum((np.linalg.norm(directions @ each, axis=1) for each in sets), 0.0)
    return (np.abs(directions @ residual) - support).max()


def worst_excess(mapping, transitions, problem=None):
    problem, rng = problem or problem_from_dict(mapping), np.random.default_rng(1)
    return max(excess(problem, *true_transition(mapping, rng), rng) for _ in range(transitions))


def random_problems(seeds):
    """Yield the plants that have an equilibrium, and whose motion does not run away."""
    for seed in seeds:
        try:
            yield seed, random_plant(seed), problem_from_dict(random_plant(seed))
        except ProblemError as error:
            assert "no equilibrium" in error.cause or "cannot be" in error.cause, (seed, error)


@pytest.mark.parametrize("first", range(0, 36, 12))
def test_random_formulas_stay_within_their_enclosure(first):
    found = list(random_problems(range(first, first + 12)))
    assert len(found) >= 9
    for seed, mapping, problem in found:
        assert worst_excess(mapping, 30, problem) <= 1e-8, seed


def pendulum(angle=1.0, **keys):
    return {
        "sample_time": 0.1,
        "horizon": 3,
        "states": ["angle", "rate"],
        "inputs": ["torque"],
        "parameters": {},
        "model": {
            "time": "continuous",
            "dynamics": {"angle": "rate", "rate": "torque - sin(angle)"},
        },
        "constraints": {
            "state": {"min": np.array([-angle, -8]), "max": np.array([angle, 8])},
            "input": {"min": -1, "max": 1},
        },
        "cost": {"Q": 1, "R": 1},
    } | keys


def test_the_oracle_notices_a_model_that_was_made_for_narrower_limits():
    assert worst_excess(pendulum(2.0), 40) <= 1e-8
    assert worst_excess(pendulum(2.0), 40, problem_from_dict(pendulum(0.2))) > 1e-3


def test_the_motion_beyond_the_limits_within_a_sample_is_covered():
    fast = pendulum(0.1)  # it passes its limit by 0.8 rad
    assert worst_excess(fast, 60) <= 1e-8
    assert problem_from_dict(fast).truth.nonlinear.region["angle"][1] == pytest.approx(
        0.95, abs=0.05
    )


def test_a_disturbance_that_drives_the_plant_beyond_its_limits_is_covered():
    model = {"time": "continuous", "dynamics": {"x": "u + x^2"}}
    model["disturbance"] = {"Bw": np.ones((1, 1)), "bound": 10}
    sides = {"min": np.array([-0.2]), "max": np.array([0.2])}
    limits = {"state": sides, "input": {"min": -0.1, "max": 0.1}}
    mapping = pendulum(states=["x"], inputs=["u"], model=model, constraints=limits)
    assert worst_excess(mapping, 40) <= 1e-8


def test_one_plant_about_several_points_shares_no_range_between_them():
    for angle in (0.7, 0.0, -0.7):
        mapping = pendulum(operating_point={"state": {"angle": angle}})
        assert worst_excess(mapping, 30) <= 1e-8


@pytest.mark.parametrize("function", [*FUNCTIONS, 0.5, -1.5, 2.5])
def test_a_chord_lies_within_its_range_and_nearly_fills_it(function):
    rng, f = np.random.default_rng(0), FUNCTIONS.get(function, lambda x: x**function)
    positive = function in ("sqrt", "log") or not isinstance(function, str)
    for _ in range(30):
        ends = rng.uniform(0.05 if positive else -0.95, 0.95, 3)
        (low, high), rest = sorted(ends[:2]), ends[2]
        slopes = [(f(a) - f(rest)) / (a - rest) for a in np.linspace(low, high, 200)]
        least, most = chord_range(function, (low, high), (rest, rest))
        assert least - 1e-9 <= min(slopes) and max(slopes) <= most + 1e-9
        assert most - least <= 3 * np.ptp(slopes) + 0.05 * np.abs(slopes).max()
