"""The tube form against its program as the manual states it, written here in cvxpy for Clarabel.

This uses only a `Problem` and the gains of a `Policy`. It has a variable for every magnitude and
exact norms, where the product has cuts.
"""

import cvxpy as cp
import numpy as np
import pytest

from benchmarks import domain
from oracles import random_problem
from rmpc_ros import Controller


def channels(model):
    """The entries of p and of q in each channel."""
    for block, p, q in model.block_slices():
        p, q = list(range(p.start, p.stop)), list(range(q.start, q.stop))
        yield from [(p, q)] if block.kind == "full" else (([i], [j]) for i, j in zip(p, q))


def program(problem, x0, policy):
    """Return the inputs, the objective and the constraints."""
    model, cost, N = problem.model, problem.cost, problem.horizon
    (n, m), parts = model.B.shape, list(channels(model))
    K = [np.zeros((m, n))] + [policy.K[k * m :][:m, (k - 1) * n : k * n] for k in range(1, N)]
    reference = np.broadcast_to(problem.reference, (N + 1, n))
    u, s = cp.Variable((N, m)), cp.Variable((N + 1, len(parts)))
    x, transitions, constraints, objective = cp.Constant(x0), [], [], 0

    def spread(rows):
        """Of the norm of rows · (x − x̄), from all earlier steps."""
        total = 0
        for j, transition in enumerate(transitions):
            to_p, to_w = rows @ transition @ model.Bp, rows @ transition @ model.Bw
            total += np.linalg.norm(to_w, axis=0) @ model.bound[j]
            total += s[j] @ [np.linalg.norm(to_p[:, p], 2) for p, _ in parts]
        return total

    def keep(limits, index, k, nominal, closed):
        for i in range(len(limits.names)):
            width = spread(closed[i : i + 1]) + np.abs(limits.Dw[i]) @ model.bound[index]
            width += s[k] @ [np.linalg.norm(limits.Dp[i, p]) for p, _ in parts]
            if np.isfinite(limits.upper[index, i]):
                constraints.append(nominal[i] + width <= limits.upper[index, i])
            if np.isfinite(limits.lower[index, i]):
                constraints.append(nominal[i] - width >= limits.lower[index, i])

    final_weight = cost.P + cost.final_signal.C.T @ cost.final_signal.C
    per_entry = np.diag(model.Bp.T @ final_weight @ model.Bp)
    for k in range(N):
        q, closed = model.Cq @ x + model.Dqu @ u[k], model.Cq + model.Dqu @ K[k]
        limits, e = problem.limits, x - reference[k]
        for c, (p, own) in enumerate(parts):
            constraints.append(cp.norm(q[own]) + spread(closed[own]) <= s[k, c])
            objective += per_entry[p].mean() * cp.sum_squares((q - model.Cq @ reference[k])[own])
        keep(limits, k, k, limits.C @ x + limits.Du @ u[k], limits.C + limits.Du @ K[k])
        objective += cp.quad_form(e, cost.Q) + cp.quad_form(u[k], cost.R)
        if len(cost.signal.C):
            objective += cp.sum_squares(cost.signal.C @ e + cost.signal.Du @ u[k])
        transitions = [(model.A + model.B @ K[k]) @ each for each in transitions] + [np.eye(n)]
        x = model.A @ x + model.B @ u[k]
    for c, (_, own) in enumerate(parts):
        constraints.append(
            cp.norm(model.Cq_final[own] @ x) + spread(model.Cq_final[own]) <= s[N, c]
        )
    keep(problem.final_limits, 0, N, problem.final_limits.C @ x, problem.final_limits.C)
    return u, objective + cp.quad_form(x - reference[N], final_weight), constraints


def solved(objective, constraints):
    task = cp.Problem(cp.Minimize(objective), constraints)
    task.solve(cp.CLARABEL)
    return task


def compare(problem, x, step):
    u, objective, constraints = program(problem, x, step.policy)
    best = solved(objective, constraints).value
    ours = solved(objective, [*constraints, u == step.prediction.inputs])
    assert ours.status == "optimal", "the plan breaks the stated program"
    assert best * (1 - 1e-6) <= ours.value <= best * 1.005
    return best / solved(objective, []).value


def test_plans_are_optimal_on_random_plants():
    bound_by_limits = 0
    for seed in range(16):
        problem, x = random_problem(seed)
        if (step := Controller(problem, grouping="tube").step(x)).certified:
            bound_by_limits += compare(problem, x, step) > 1.01
    assert bound_by_limits >= 8


@pytest.mark.parametrize("method", ["fixed_gain", "ce_rmpc"])
def test_plans_are_optimal_near_the_edge_of_the_domain(method):
    problem, points = domain.case(0.4)
    controller, compared = Controller(problem, method=method, grouping="tube"), 0
    for x in points[:24:2]:
        controller.reset()
        if (step := controller.step(x)).certified:
            compared += compare(problem, x, step) >= 1 - 1e-6
    assert compared >= 5


def test_a_held_gain_is_infeasible_exactly_where_clarabel_says_so():
    problem, points = domain.case(0.4)
    controller = Controller(problem, method="fixed_gain", grouping="tube")
    policy, verdicts = controller.step([0, 0]).policy, []
    for x in points[:29]:
        controller.reset()
        feasible = solved(0, program(problem, x, policy)[2]).status == "optimal"
        verdicts.append(feasible)
        assert controller.step(x).certified == feasible
    assert 5 < sum(verdicts) < len(verdicts)
