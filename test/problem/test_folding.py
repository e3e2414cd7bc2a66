"""Negligible terms of an enclosure are dropped or folded soundly, and that can be undone."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm
from scipy.optimize import linprog

from rmpc_ros import load_table
from rmpc_ros.offline.table import fingerprint
from rmpc_ros.problem import load_problem, problem_from_dict, with_weights
from rmpc_ros.problem.enclosing.core import core_of
from rmpc_ros.problem.enclosing.folding import fold, unfolded
from rmpc_ros.simulation.plant import Plant

DATA = Path(__file__).parents[1] / "data" / "format_1"
T = 0.05


def build(A, B, Bw, bound=0.2, k=(1, 2), model=(), cost=(), linear=(), **keys):
    n = len(A)
    disturbance = {"disturbance": {"Bw": Bw, "bound": bound}} if Bw else {}
    limits = {"input": {"min": -1, "max": 1}} | ({"linear": list(linear)} if linear else {})
    return problem_from_dict(
        {
            "sample_time": T,
            "horizon": 3,
            "states": [f"x{i}" for i in range(n)],
            "inputs": ["u"],
            "parameters": {"k": list(k)},
            "model": {"time": "continuous", "A": A, "B": B, **disturbance, **dict(model)},
            "constraints": limits,
            "cost": {"Q": [1] * n, "R": 1, **dict(cost)},
            **keys,
        }
    )


def damped(**keys):
    return build([[0, 1], [0, "-0.3*k"]], [0, 1], [0, 1], **keys)


def pushed(**keys):
    return build([[1, 0.1], [0, 1]], [0, 1], ["k/2", "k"], model={"time": "discrete"}, **keys)


SPRING = [[0, 0, 1, 0], [0, 0, 0, 1], ["-k", "k", 0, 0], ["k", "-k", 0, 0]]
TIP = {"name": "tip", "state": [1, 0], "disturbance": [1], "max": 1}
PLANTS = {
    "unexcited": lambda: build([[0, 1, 0], [0, 0, "k"], [0, 0, -30]], [0, 0, 4], [0, 7, 0]),
    "common push": lambda: build(SPRING, [0, 0, 1, 0], [0, 0, 1, 1]),
    "one of two": lambda: build([["-k", 0], [0, -1]], [1, "k"], [1, 0]),
    "varying gain": lambda: build([[0]], ["k/3"], None, model={"varying": ["k"]}),
    "damped": lambda: damped(bound=[0.1, 0, 0.3]),
    "almost known": lambda: damped(k=(1, 1 + 1e-12)),
    "estimated": lambda: damped(estimation_error=[1e-3, 1e-3], model={"delay": 1}),
    "estimated, large": lambda: build([[0, 1], [0, 0]], [0, 1], [0, "k"], estimation_error=[1, 1]),
    "parallel": pushed,
    "read by a limit": lambda: pushed(linear=[TIP]),
    "read by the cost": lambda: pushed(cost={"signal": {"disturbance": [[1]]}}),
    "large": lambda: build([[0, 1], [0, 0]], [0, 1], [0, "k"]),
}
# The core problem's disturbances before and after folding, and its fingerprint before. The
# fingerprints come from the release that had no folding, and are never to be computed again.
EXPECTED = {
    "unexcited": (3, 1, "57dedf99d25a349113cd363f902b4f0a"),
    "common push": (3, 1, "39734852741a3aa0f7b2d9a6ddc578d8"),
    "one of two": (3, 1, "37ca27feb0a24a6d2682256349e1fdd6"),
    "varying gain": (0, 0, "ca0dbbe9afc58a2c6b0cc1c138c6c06a"),
    "damped": (3, 2, "2068f5c773dfa058007dad4954454cee"),
    "almost known": (3, 1, "99754601393d9b6fb166ac9b96ad4bbe"),
    "estimated": (5, 3, "d3a8395d4f0cdb939b9a3c45b669570b"),
    "estimated, large": (5, 3, "9c8efc7d87f1f092f350f9dd6feea9ee"),
    "parallel": (2, 1, "bd952f39c19b57f55639b38d069d7b34"),
    "read by a limit": (2, 2, "142a1507ce870684d1dc9de2465ad717"),
    "read by the cost": (2, 2, "bd952f39c19b57f55639b38d069d7b34"),
    "large": (3, 3, "4b70707675a032100d159cb45960fda6"),
}


def least_factor(Bw, bound, push):
    """The least factor on the bounds with which Bw w is `push`."""
    G = Bw * bound
    size = np.abs(G).sum(axis=1)
    assert not push[size == 0].any()
    G, push, count = G[size > 0] / size[size > 0, None], push[size > 0] / size[size > 0], len(bound)
    sides = np.c_[np.vstack([np.eye(count), -np.eye(count)]), -np.ones(2 * count)]
    result = linprog(
        np.r_[np.zeros(count), 1],
        A_ub=sides,
        b_ub=np.zeros(2 * count),
        A_eq=np.c_[G, np.zeros(len(G))],
        b_eq=push,
        bounds=(None, None),
        options={"primal_feasibility_tolerance": 1e-10},
    )
    return result.fun if result.status == 0 else np.inf


def exact_step(matrices):
    """The step of ẋ = [A B] (x, held), where [A B] takes each value for an equal time."""
    n, width = matrices[0].shape
    Phi = np.eye(width)
    for M in matrices:
        Phi = expm(np.vstack([M, np.zeros((width - n, width))]) * T / len(matrices)) @ Phi
    return Phi[:n]


@pytest.mark.parametrize("name", PLANTS)
def test_the_disturbances_that_remain_and_the_fingerprint_without_folding(name):
    problem, (before, after, digest) = PLANTS[name](), EXPECTED[name]
    assert core_of(problem).model.Bw.shape[1] == after
    old = unfolded(problem)
    assert core_of(old).model.Bw.shape[1] == before
    assert fingerprint(old).startswith(digest)
    assert (old is problem) == fingerprint(problem).startswith(digest)
    assert unfolded(old) is old
    for each in (problem, old, core_of(problem), core_of(old)):
        for part in (each.limits, each.final_limits, each.cost.signal, each.cost.final_signal):
            assert part.Dw.shape[1] == each.model.Bw.shape[1]
            assert part.Dp.shape[1] == each.model.Bp.shape[1]


@pytest.mark.parametrize("name", ["unexcited", "common push"])
def test_a_push_that_excites_no_term_keeps_its_stated_bound(name):
    assert_array_equal(PLANTS[name]().model.bound, np.full((3, 1), 0.2))


def test_a_varying_gain_needs_a_remainder_only_if_its_path_matters():
    problem = PLANTS["varying gain"]()
    assert [block.name for block in problem.model.blocks] == ["k"]
    assert [block.name for block in unfolded(problem).model.blocks] == ["k", "(remainder)"]
    model, path = problem.model, [2, 1, 2, 2]
    delta = 2 * np.mean(path) - 3
    true = exact_step([np.array([[0, k / 3]]) for k in path])
    assert_allclose(model.B + delta * model.Bp @ model.Dqu, true[:, 1:], rtol=1e-13)
    lagging = build([[-1]], ["k/3"], None, model={"varying": ["k"]})
    assert lagging.model.blocks[-1].name == "(remainder)"


def test_a_parallel_disturbance_adds_its_bound_and_the_simulation_keeps_the_stated_one():
    problem = pushed(bound=[0.3, 0, 0.6])
    assert (problem.model.bound[:, 0] >= [0.4, 0, 0.8]).all()
    assert_allclose(problem.model.bound[:, 0], [0.4, 0, 0.8], rtol=1e-3)
    plant = Plant(problem, disturbance="vertex")
    plant.step([0])
    assert_array_equal(np.abs(plant.realisation.w), [0.3])


@pytest.mark.parametrize("name", ["read by a limit", "read by the cost"])
def test_a_disturbance_that_is_read_keeps_its_bound(name):
    assert_array_equal(PLANTS[name]().model.bound[:, 0], [0.2] * 3)


def test_the_estimation_error_takes_up_parallel_disturbances_without_loss():
    problem = PLANTS["estimated, large"]()
    old, new = core_of(unfolded(problem)).model, core_of(problem).model
    for direction in np.random.default_rng(0).normal(size=(20, 2)):
        before, after = (np.abs(direction @ m.Bw) @ m.bound[0] for m in (old, new))
        assert before <= after <= before * (1 + 1e-5)


@pytest.mark.parametrize("seed", range(30))
def test_the_folded_disturbances_hold_the_exactly_sampled_push(seed):
    rng = np.random.default_rng(seed)
    n, count, varying = rng.integers(2, 5), rng.integers(1, 4), seed % 3 == 0
    units = 10 ** rng.uniform(-1, 1, n + count)
    density = np.array([0.6, 0.25])[:, None, None]
    M = rng.normal(size=(2, n, n + count)) * (rng.uniform(size=(2, n, n + count)) < density)
    M *= units[:n, None] / units
    M[1] *= rng.choice([1e-3, 1e-2, 0.3])
    text = np.array([[f"{c} + {a}*k" for c, a in row] for row in M.transpose(1, 2, 0)])
    bound = rng.uniform(0.1, 1, (3, count)) * units[n:]
    keys = {"varying": ["k"]} if varying else {}
    problem = build(text[:, :n], [1] * n, text[:, n:].tolist(), bound, model=keys)
    model, old = problem.model, unfolded(problem).model
    assert (model.bound @ np.abs(model.Bw).T <= 1.051 * old.bound @ np.abs(old.Bw).T).all()
    for step, path in enumerate([[1], [2], [2, 1, 1] if varying else [1.3]]):
        effect = exact_step([M[0] + k * M[1] for k in path])[:, n:]
        effect[np.abs(effect) < 1e-15 * np.abs(effect).max()] = 0  # the rounding of expm
        for signs in rng.choice([-1, 1], (3, count)):
            push = effect @ (signs * bound[step])
            assert least_factor(model.Bw, model.bound[step], push) <= 1 + 1e-8


@pytest.mark.parametrize("units", [[1, 1, 1, 1, 1], [1e-9, 1e6, 1e5, 1e-7, 3]])
@pytest.mark.parametrize(
    ("columns", "size", "expected"),
    [
        ([[1, 1], [1, -1]], 0.004, [1.002, 1.002]),  # negligible, and in the span
        ([[1, 1], [1, -1]], 0.1, None),  # too large
        ([[1, 1], [1, 1.001]], 0.004, None),  # in the span only at a great price
        ([[1, 1], [2, 2]], 1e-9, None),  # outside the span
        ([[1, 1], [2, 2]], 1e-14, [1, 1]),  # outside the span, and below the rounding
        ([[0, 1], [0, 2]], 1e-30, None),  # alone in its state
        ([[1, 1], [-2, 0]], 6, [1, 4]),  # parallel
    ],
)
def test_what_is_folded_in_any_units(columns, size, expected, units):
    x, w = np.array(units[:2]), np.array(units[2:])
    Bw, bound = np.array([*columns, [1, 0]]).T * x[:, None] / w, np.array([[1, 1, size]]) * w
    kept, widened = fold(Bw, bound, range(2, 3), np.zeros(3, dtype=bool))
    assert kept.tolist() == [True, True, expected is None]
    if expected is None:
        assert_array_equal(widened, bound)
    else:
        assert_allclose(widened[0, :2] / w[:2], expected, rtol=2e-6)
        assert (widened[0, :2] >= expected * w[:2]).all() and (widened > bound).any()


@pytest.mark.parametrize("name", ["estimated", "varying gain"])
def test_unfolding_survives_other_weights_references_and_pickling(name):
    problem = PLANTS[name]()
    changed = replace(with_weights(problem, R=7), reference=problem.reference + 1)
    old = unfolded(pickle.loads(pickle.dumps(replace(changed, terminal="invariant"))))
    assert (old.terminal, old.cost.R[0, 0], old.reference[0]) == ("invariant", 7, 1)
    assert fingerprint(replace(old, terminal="none")).startswith(EXPECTED[name][2])


def test_unfolding_never_brings_back_a_model_that_was_replaced():
    problem = damped()
    rougher = replace(problem, model=replace(problem.model, bound=2 * problem.model.bound))
    assert unfolded(rougher) is rougher


def test_a_table_from_before_folding_is_about_the_unfolded_problem():
    problem = load_problem(DATA / "phantom.yaml")
    assert problem.model.Bw.shape[1] == 1
    table = load_table(DATA / "phantom.table.npz", unfolded(problem))
    assert table.fingerprint == fingerprint(unfolded(problem)) != fingerprint(problem)
