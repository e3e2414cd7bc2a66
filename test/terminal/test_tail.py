"""The tail, against worst cases that are worked out here from the plant and the law alone."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm, solve_discrete_are
from scipy.optimize import minimize

from oracles import assert_certificate_is_true, corners, random_problem, small_problem
from rmpc_ros import Controller, ProblemError, problem_from_dict
from rmpc_ros.control.ladder import Ladder
from rmpc_ros.prediction.channels import Channels, Groups, gains
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.terminal.impulse import impulse_of
from rmpc_ros.terminal.knots import knots_of
from rmpc_ros.terminal.steady import SteadyLimits
from rmpc_ros.terminal.tail import Tail, tail_of
from rmpc_ros.terminal.tail_search import find_tail


def two_masses(bound, sample_time=0.1, **changes):
    """Two damped masses in a row from a wall, each with a force, and a push on every state."""
    flow = np.zeros((6, 6))
    flow[:4] = [
        [0, 1, 0, 0, 0, 0],
        [-20, -4, 10, 2, 1, 0],
        [0, 0, 0, 1, 0, 0],
        [10, 2, -10, -2, 0, 1],
    ]
    step, top = expm(sample_time * flow)[:4], np.full(4, 4.0)
    content = {
        "sample_time": sample_time,
        "horizon": 3,
        "states": ["p1", "v1", "p2", "v2"],
        "inputs": ["f1", "f2"],
        "model": {
            "A": step[:, :4],
            "B": step[:, 4:],
            "disturbance": {"Bw": np.eye(4), "bound": np.full(4, bound)},
        },
        "constraints": {
            "state": {"min": -top, "max": top},
            "input": {"min": [-4, -4], "max": [4, 4]},
        },
        "cost": {"Q": [3, 3, 3, 3], "R": [1, 1]},
        "terminal": "invariant",
    }
    return problem_from_dict(content | changes)


def edge_of(tail, rng):
    """A θ, and a state just inside the edge of its set."""
    while True:
        theta = rng.normal(size=tail.Ex.shape[1]) * rng.uniform() ** 2
        if (tail.slack(tail.Ex @ theta, theta) > 0).all():
            break
    direction, inside, outside = rng.normal(size=len(tail.Ex)), 0.0, 1e3
    for _ in range(50):
        middle = (inside + outside) / 2
        if (tail.slack(tail.Ex @ theta + middle * direction, theta) >= 0).all():
            inside = middle
        else:
            outside = middle
    return theta, tail.Ex @ theta + inside * direction


@pytest.mark.parametrize(
    ("bound", "sample_time", "steps"), [(0.1, 0.1, 600), (1e-3, 0.002, 20_000)]
)
def test_with_disturbances_alone_the_set_is_safe_and_nearly_exact(bound, sample_time, steps):
    problem, rng = two_masses(bound, sample_time), np.random.default_rng(0)
    tail, model, limits = find_tail(problem), problem.model, problem.limits
    rows = [limits.C + limits.Du @ tail.K]
    for _ in range(steps):
        rows.append(rows[-1] @ (model.A + model.B @ tail.K))
    pushed = np.cumsum([0 * rows[0], *np.abs(rows[:-1])], axis=0) @ model.bound[0]
    for _ in range(30):
        theta, x = edge_of(tail, rng)
        steady = (limits.C @ tail.Ex + limits.Du @ tail.Eu) @ theta
        worst = (np.abs(steady + rows @ (x - tail.Ex @ theta)) + pushed).max()
        assert 4 * 0.96 < worst <= 4


def worst_vertex_run(problem, tail, theta, x, row, sign, steps):
    """Push one limit at one step as far as it goes, by improving a vertex sequence in sweeps."""
    model, limits, K = problem.model, problem.limits, tail.K
    offset = tail.Eu @ theta - K @ tail.Ex @ theta
    to_q, closed = model.Cq + model.Dqu @ K, model.A + model.B @ K

    def worst_delta(pull, q):
        Delta = np.zeros((len(pull), len(q)))
        for block, p, own in model.block_slices():
            if block.kind == "scalar":
                Delta[p, own] = np.eye(block.rows) * np.sign(pull[p] @ q[own])
            else:
                outer = np.outer(pull[p], q[own])
                Delta[p, own] = outer / (np.linalg.norm(outer) or 1)
        return Delta

    first = sign * (limits.C[row] + limits.Du[row] @ K)
    deltas, bound = [np.zeros((model.Bp.shape[1], len(model.Cq)))] * (steps + 1), model.bound.max(0)
    for _ in range(3):
        pulls = [first + sign * limits.Dp[row] @ deltas[steps] @ to_q]
        for Delta in reversed(deltas[1:steps]):
            pulls.insert(0, pulls[0] @ (closed + model.Bp @ Delta @ to_q))
        state = x
        for k, pull in enumerate(pulls[:steps]):
            q = to_q @ state + model.Dqu @ offset
            deltas[k] = worst_delta(pull @ model.Bp, q)
            state = closed @ state + model.B @ offset + model.Bp @ deltas[k] @ q
            state = state + model.Bw @ (bound * np.sign(pull @ model.Bw))
        q = to_q @ state + model.Dqu @ offset
        deltas[steps] = worst_delta(sign * limits.Dp[row], q)
    value = first @ state + sign * (limits.Du[row] @ offset + limits.Dp[row] @ deltas[steps] @ q)
    limit = limits.upper[:, row].min() if sign > 0 else -limits.lower[:, row].max()
    return value + np.abs(limits.Dw[row]) @ bound - limit


@pytest.mark.parametrize("seed", range(8))
def test_no_uncertainty_breaks_a_limit_from_the_edge_of_the_set(seed):
    problem, rng = random_problem(seed, "invariant")[0], np.random.default_rng(seed)
    tail, excesses = find_tail(problem), []
    for _ in range(6):
        theta, x = edge_of(tail, rng)
        for case in itertools.product(range(len(problem.limits.names)), (1, -1), (0, 1, 2, 4, 25)):
            excesses.append(worst_vertex_run(problem, tail, theta, x, *case))
    assert -0.2 < max(excesses) <= 0  # the limits are between 0.5 and 3


def test_the_edge_of_a_scalar_plants_set_is_the_known_one():
    # x⁺ = (0.6 ± 0.2) x + w with no feedback, so |x| ≤ 1 + 0.8 |x| settles at 5.
    def plant(limit):
        return small_problem(
            parameters={"a": [0.4, 0.8]},
            model={"A": "a", "B": 1, "disturbance": {"Bw": 1, "bound": 1}},
            constraints={"state": {"min": -limit, "max": limit}},
        )

    for limit, fits in ((4.999, False), (5.05, True)):
        tail = tail_of(plant(limit), np.zeros((1, 1)))
        assert (tail.slack(np.zeros(1), np.zeros(1)) > 0).all() == fits


@pytest.mark.parametrize("gain", [0.0, -0.15, -2.1])
def test_a_law_that_some_plant_defeats_has_no_tail(gain):
    assert tail_of(small_problem(), np.array([[gain]])) is None


@pytest.mark.parametrize("seed", range(4))
def test_the_series_bounds_all_that_follows_a_short_response(seed):
    problem = random_problem(seed, "invariant")[0]
    stage, K = Stage(problem), find_tail(problem).K
    arguments = stage, Channels(stage), SteadyLimits(problem, stage), K
    short, long = impulse_of(*arguments, 0.6), impulse_of(*arguments, 1e-14)
    steps = len(short.to_error)
    assert (short.row_gains[-1] < 0.999 * long.row_gains[-1]).any(), "something must be left out"
    assert (short.final_row_gains >= long.row_gains[-1] - 1e-12).all()
    assert (short.q_gains >= long.q_gains - 1e-12).all()
    assert (short.later >= np.abs(long.to_error[steps:]).max(axis=0) - 1e-12).all()
    assert (short.summed >= np.abs(long.to_error).sum(axis=0) - 1e-12).all()


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 10_000), tolerance=st.sampled_from([0.01, 0.3, 10]))
def test_the_knots_imply_every_row(seed, tolerance):
    rng, t = np.random.default_rng(seed), np.arange(300)[:, None]
    sequence = np.exp(-t * rng.uniform(0, 0.05, 3)) * np.cos(t * rng.uniform(0, 0.05, 3))
    knots, slop = knots_of(sequence, np.ones(3), tolerance)
    v = rng.normal(size=(3, 200))
    assert ((sequence @ v).max(0) <= (sequence[knots] @ v + slop @ np.abs(v)).max(0) + 1e-12).all()
    assert len(knots) < 100 and slop.sum(axis=1).max() <= 2 * tolerance


def test_the_gain_of_a_block_is_just_above_its_spectral_norm():
    blocks = (
        np.random.default_rng(0).normal(size=(50, 5, 6)) * np.logspace(-60, 60, 50)[:, None, None]
    )
    ratio = gains(blocks, Groups([6]), Groups([5]))[:, 0, 0] / np.linalg.norm(blocks, 2, (1, 2))
    assert (ratio >= 1 - 1e-12).all() and ratio.max() <= 5 ** (1 / 16)


def withstood_by_the_best_lqr(problem):
    """The factor on the disturbance at which the steady tube of the best LQR meets a limit."""
    model, limits = problem.model, problem.limits
    A, B, n = model.A, model.B, len(model.A)

    def fullness(exponents):
        Q, R = np.diag(np.exp(exponents[:n])), np.diag(np.exp(exponents[n:]))
        P = solve_discrete_are(A, B, Q, R)
        K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        pushes = model.Bw * model.bound[0]
        for doubling in range(8):
            pushes = np.hstack((pushes, np.linalg.matrix_power(A + B @ K, 2**doubling) @ pushes))
        return (np.abs((limits.C + limits.Du @ K) @ pushes).sum(axis=1) / limits.upper[0]).max()

    starts = 2 * np.random.default_rng(0).normal(size=(100, sum(B.shape)))
    box = [(-12, 12)] * starts.shape[1]
    return 1 / minimize(fullness, min(starts, key=fullness), method="Nelder-Mead", bounds=box).fun


def test_the_set_withstands_what_the_best_lqr_does():
    most = withstood_by_the_best_lqr(two_masses(1.0))
    problem = two_masses(0.95 * most)
    controller = Controller(problem)
    assert_certificate_is_true(problem, np.zeros(4), controller.step(np.zeros(4)))
    with pytest.raises(ProblemError, match="no invariant set"):
        Controller(two_masses(1.3 * most))


@pytest.mark.parametrize("grouping", ["tube", "adaptive", "single"])
def test_every_grouping_ends_in_the_tail_where_there_is_no_ellipsoid(grouping):
    problem, rng = two_masses(0.13), np.random.default_rng(0)
    controller, x, model = Controller(problem, grouping=grouping), np.full(4, -0.2), problem.model
    assert isinstance(controller.terminal, Tail)
    for k in range(150):
        step = controller.step(x, [3, 0, 3, 0], deadline=None if k < 3 else 0)
        assert step.certified and np.abs(x).max() <= 4
        pushes = corners(model.bound[0])
        w = pushes[rng.integers(16)] if k % 50 > 40 else 0.13 * np.sign(x)
        x = model.A @ x + model.B @ step.u + w
    assert step.source == "terminal"


def test_a_tail_from_elsewhere_is_worked_out_again():
    problem = small_problem(terminal="invariant")
    tail = find_tail(problem)
    roomy = replace(tail, polytope=replace(tail.polytope, reach=0 * tail.polytope.reach))
    assert Ladder(problem, terminal=roomy).terminal.conditions.reach.any()
    with pytest.raises(ProblemError, match="fails the check"):
        Ladder(problem, terminal=replace(tail, K=0 * tail.K))
