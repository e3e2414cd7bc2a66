"""Brute force over the uncertainty, on a `Problem` and a `Policy` alone."""

import itertools
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag

from rmpc_ros import load_problem, problem_from_dict

CONFIG = Path(__file__).parents[1] / "config"


def example(name):
    return load_problem(CONFIG / f"{name}.yaml")


def extreme_deltas(model, rng, per_full_block=4):
    """Every sign of each scalar block, with a sample of each full block's extreme points."""
    choices = []
    for block in model.blocks:
        if block.kind == "scalar":
            choices.append([np.eye(block.rows), -np.eye(block.rows)])
        else:
            draws = rng.normal(size=(per_full_block, block.rows, block.columns))
            U, _, Vt = np.linalg.svd(draws, full_matrices=False)
            choices.append(list(U @ Vt))
    if not choices:
        return [np.zeros((0, 0))]
    return [block_diag(*blocks) for blocks in itertools.product(*choices)]


def corners(bound):
    return [bound * np.array(signs) for signs in itertools.product((-1, 1), repeat=len(bound))]


def advance(model, x, u, Delta, w):
    return (
        model.A @ x + model.B @ u + model.Bp @ Delta @ (model.Cq @ x + model.Dqu @ u) + model.Bw @ w
    )


def worst_case(problem, x0, policy, reference=None):
    """Run the policy on every vertex sequence.

    Return the largest excess over any limit, the largest cost, and the states at each step.
    """
    model, cost, N = problem.model, problem.cost, problem.horizon
    n, m = model.B.shape
    reference = np.broadcast_to(problem.reference if reference is None else reference, (N + 1, n))
    deltas = extreme_deltas(model, np.random.default_rng(0))
    history, total = np.array([x0], dtype=float), np.zeros(1)
    excess, states = -np.inf, [history]

    def beyond(limits, k, value):
        return np.maximum(value - limits.upper[k], limits.lower[k] - value).max(initial=-np.inf)

    def quadratic(v, W):
        return np.einsum("si,ij,sj->s", v, W, v)

    for k in range(N):
        rows = slice(k * m, (k + 1) * m)
        assert not policy.K[rows, k * n :].any(), "the policy looks into the future"
        u = history @ np.hstack((policy.K0[rows], policy.K[rows, : k * n])).T + policy.v[rows]
        x, e = history[:, -n:], history[:, -n:] - reference[k]
        histories, totals = [], []
        for Delta, w in itertools.product(deltas, corners(model.bound[k])):
            p, lim, sig = (x @ model.Cq.T + u @ model.Dqu.T) @ Delta.T, problem.limits, cost.signal
            value = x @ lim.C.T + u @ lim.Du.T + p @ lim.Dp.T + lim.Dw @ w
            excess = max(excess, beyond(lim, k, value))
            z = e @ sig.C.T + u @ sig.Du.T + p @ sig.Dp.T + sig.Dw @ w
            totals.append(total + quadratic(e, cost.Q) + quadratic(u, cost.R) + (z**2).sum(1))
            following = x @ model.A.T + u @ model.B.T + p @ model.Bp.T + model.Bw @ w
            histories.append(np.hstack((history, following)))
        history, total = np.vstack(histories), np.concatenate(totals)
        states.append(history[:, -n:])

    x, e, largest = history[:, -n:], history[:, -n:] - reference[N], 0.0
    for Delta in deltas:
        p, lim, sig = x @ model.Cq_final.T @ Delta.T, problem.final_limits, cost.final_signal
        excess = max(excess, beyond(lim, 0, x @ lim.C.T + p @ lim.Dp.T))
        z = e @ sig.C.T + p @ sig.Dp.T
        largest = max(largest, (total + quadratic(e, cost.P) + (z**2).sum(1)).max())
    return excess, largest, states


def assert_certificate_is_true(problem, x0, step, reference=None):
    assert step.certified
    excess, cost, states = worst_case(problem, x0, step.policy, reference)
    assert excess <= 1e-8
    if step.cost_bound is not None:
        assert cost <= step.cost_bound * (1 + 1e-9) + 1e-12
    m = len(step.u)
    np.testing.assert_allclose(step.policy.K0[:m] @ x0 + step.policy.v[:m], step.u, atol=1e-8)
    for reached, lower, upper in zip(states, step.prediction.lower, step.prediction.upper):
        assert (reached >= lower - 1e-8).all() and (reached <= upper + 1e-8).all()
    return excess, cost, states


def random_problem(seed, terminal="polytope"):
    """Return a small plant that uses all of equation (3), and a start near its limits."""
    rng = np.random.default_rng(seed)
    n, m, N = int(rng.integers(2, 4)), int(rng.integers(1, 3)), 3
    blocks, p, q = [
        ([{"scalar": 1}], 1, 1),
        ([{"scalar": 2}], 2, 2),
        ([{"full": [2, 1]}], 2, 1),
        ([{"scalar": 1}, {"full": [1, 2]}], 2, 3),
    ][seed % 4]

    def draw(*shape, size=1.0):
        return size * rng.uniform(-1, 1, shape)

    A = draw(n, n)
    A *= rng.uniform(0.7, 1.15) / np.abs(np.linalg.eigvals(A)).max()
    top = rng.uniform(1.5, 3, (N + 1, n))
    content = {
        "format": 1,
        "sample_time": 0.1,
        "horizon": N,
        "states": [f"x{i}" for i in range(n)],
        "inputs": [f"u{i}" for i in range(m)],
        "model": {
            "A": A,
            "B": draw(n, m),
            "uncertainty": {
                "blocks": blocks,
                "Bp": draw(n, p, size=0.15),
                "Cq": draw(q, n),
                "Dqu": draw(q, m),
                "Cq_final": draw(q, n),
            },
            "disturbance": {"Bw": draw(n, 1), "bound": rng.uniform(0.01, 0.06, (N, 1))},
        },
        "constraints": {
            "state": {"min": -rng.uniform(1.5, 3, n), "max": top},
            "input": {"min": -rng.uniform(0.5, 1.5, m), "max": rng.uniform(0.5, 1.5, m)},
            "linear": [
                {
                    "state": draw(n),
                    "input": draw(m),
                    "uncertainty": draw(p, size=0.1),
                    "disturbance": draw(1),
                    "min": -1.5,
                    "max": 1.2,
                }
            ],
        },
        "cost": {
            "Q": rng.uniform(0.1, 10, n),
            "R": rng.uniform(0.01, 1, m),
            "P": rng.uniform(1, 10, n),
            "signal": {
                "state": draw(1, n),
                "input": draw(1, m),
                "uncertainty": draw(1, p),
                "disturbance": draw(1, 1),
            },
            "final_signal": {"state": draw(1, n), "uncertainty": draw(1, p)},
        },
        "terminal": terminal,
        "reference": draw(N + 1, n, size=3),
    }
    if terminal == "polytope":
        content["terminal"] = {"H": draw(2, n), "h": [1, 1], "uncertainty": draw(2, p, size=0.1)}
    return problem_from_dict(content), draw(n, size=0.8)


def small_problem(**changes):
    """x⁺ = a x + u with a in [0.8, 1.2], unless `changes` says otherwise."""
    content = {
        "format": 1,
        "sample_time": 0.1,
        "horizon": 3,
        "states": ["x"],
        "inputs": ["u"],
        "parameters": {"a": [0.8, 1.2]},
        "model": {"A": "a", "B": 1},
        "constraints": {"state": {"min": -5, "max": 5}, "input": {"min": -2, "max": 2}},
        "cost": {"Q": 1, "R": 0.1},
    }
    return problem_from_dict(content | changes)


def mass_spring_step(x, u, k):
    pull = k * (x[0] - x[1])
    return x + 0.1 * np.array([x[2], x[3], u[0] - pull, pull])
