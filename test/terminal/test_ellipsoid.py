"""The terminal set, against brute force over the uncertainty's vertices."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.plants import chain
from oracles import CONFIG, advance, corners, example, extreme_deltas, random_problem, small_problem
from rmpc_ros import Controller, ProblemError, TableError, load_table
from rmpc_ros.lmi.stage import Stage
from rmpc_ros.offline import compute_terminal_set
from rmpc_ros.offline.terminal_cost import compute_terminal_cost

HEATER = {
    "parameters": {"a": [0.88, 0.92]},
    "constraints": {"state": {"min": 2, "max": 5}, "input": {"min": 0, "max": 1}},
}
PLANTS = {
    "mass_spring": lambda: example("mass_spring"),
    "disturbed and unstable": lambda: example("unstable"),
    "no model uncertainty": lambda: example("double_integrator"),
    "no state limits": lambda: example("antenna"),
    "limits that exclude zero": lambda: small_problem(**HEATER),
    "12 states and 2 inputs": lambda: chain(stiffness=(0.8, 1.25)),
    **{f"random {seed}": lambda seed=seed: random_problem(seed, "none")[0] for seed in range(4)},
}


@pytest.mark.parametrize("name", PLANTS)
def test_the_set_is_invariant_and_within_the_limits(name):
    problem, rng = PLANTS[name](), np.random.default_rng(0)
    model, limits, terminal = problem.model, problem.limits, compute_terminal_set(problem)
    vertices = list(itertools.product(extreme_deltas(model, rng), corners(model.bound.max(axis=0))))
    tried = 0
    for _ in range(10_000):
        theta = rng.uniform(-3, 3, terminal.Ex.shape[1]) * rng.uniform() ** 2
        least = np.linalg.norm(terminal.floor @ np.r_[1, theta])
        most = (terminal.rows @ np.r_[1, theta] / terminal.reach).min()
        if not least < most or tried == 150:
            continue
        tried += 1
        alpha, direction = rng.choice([least or most, most]), rng.normal(size=len(model.A))
        centre = terminal.Ex @ theta
        x = centre + alpha * np.linalg.solve(terminal.L, direction / np.linalg.norm(direction))
        u = terminal.Eu @ theta + terminal.K @ (x - centre)
        for Delta, w in vertices:
            assert np.linalg.norm(terminal.L @ (advance(model, x, u, Delta, w) - centre)) <= alpha
            p = Delta @ (model.Cq @ x + model.Dqu @ u)
            value = limits.C @ x + limits.Du @ u + limits.Dp @ p + limits.Dw @ w
            assert (limits.lower - 1e-9 <= value).all() and (value <= limits.upper + 1e-9).all()
    assert tried == 150

    P = compute_terminal_cost(Stage(problem), terminal, problem.cost).P
    closed, K = model.A + model.B @ terminal.K, terminal.K
    assert (
        np.linalg.eigvalsh(P - closed.T @ P @ closed - problem.cost.Q - K.T @ problem.cost.R @ K)[0]
        > 0
    )


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"model": {"A": 1.1, "B": 0}, "parameters": {}}, "no input can reach"),
        ({"parameters": {"a": [-1.5, 1.5]}}, "uncertainty is likely too wide"),
        (
            {"model": {"A": "a", "B": 1, "disturbance": {"Bw": 1, "bound": 3}}},
            r"past the limit u\.m",
        ),
        (
            {"constraints": {"state": {"min": 2, "max": 5}, "input": {"min": 1, "max": 2}}},
            "no equilibrium lies strictly inside",
        ),
    ],
)
def test_a_missing_set_comes_with_its_likely_cause(changes, cause):
    with pytest.raises(ProblemError, match=f"terminal: no invariant set: .*{cause}"):
        Controller(small_problem(terminal="invariant", **changes))


@pytest.mark.parametrize("field", ["K", "Ex", "multipliers"])
def test_a_stored_set_is_checked_again(field):
    problem = example("mass_spring")
    table = load_table(CONFIG / "mass_spring.table.npz", problem)
    value = getattr(table.terminal, field).copy()
    value.flat[0] *= 1.5
    with pytest.raises(TableError, match="terminal set fails the check"):
        Controller(problem, replace(table, terminal=replace(table.terminal, **{field: value})))
