"""The least-norm program, on DAQP and on its stand-in, against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest

from oracles import assert_certificate_is_true, example
from rmpc_ros import Controller, qp


@pytest.fixture(params=["daqp", "without daqp"], autouse=True)
def back_end(request, monkeypatch):
    assert qp.daqp is not None
    if request.param != "daqp":
        monkeypatch.setattr(qp, "daqp", None)


def test_solutions_and_infeasibility_agree_with_clarabel():
    statuses = set()
    for seed in range(25):
        rng = np.random.default_rng(seed)
        A, b = rng.normal(size=(12, 5)) * 10 ** rng.uniform(-2, 2, (12, 1)), rng.normal(size=12)
        b = (b + 0.4) * np.linalg.norm(A, axis=1)
        x = cp.Variable(5)
        cp.Problem(cp.Minimize(cp.sum_squares(x)), [A @ x <= b]).solve(cp.CLARABEL)
        solution = qp.least_norm(A, b, rng.uniform(-1, 1, 12).clip(0))
        statuses.add(solution.status)
        assert (solution.x is None) == (x.value is None)
        if x.value is not None:
            np.testing.assert_allclose(solution.x, x.value, atol=1e-4)
            np.testing.assert_allclose(solution.x, -solution.duals @ A, atol=1e-7)
    assert statuses == {qp.Status.SOLVED, qp.Status.INFEASIBLE}


def test_a_row_that_is_not_finite_is_a_numerical_failure():
    assert qp.least_norm(np.array([[np.nan]]), -np.ones(1)).status is qp.Status.NUMERICAL_FAILURE


def test_the_tube_form_runs_on_it():
    problem = example("unstable")
    assert_certificate_is_true(
        problem, [7.0, 7.0], Controller(problem, grouping="tube").step([7, 7])
    )
