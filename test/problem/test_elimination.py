"""M⁻¹·right on formulas, against NumPy at sampled values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rmpc_ros.problem.formulas import ExpressionError, value_of
from rmpc_ros.problem.reading.elimination import solution, solved
from rmpc_ros.problem.reading.parser import parse

ENTRIES = ["0"] * 7 + ["1", "-2.5", "0.3", "7", "a", "a + b", "a*b^2", "cos(c)", "1/(a + 2)", "b/c"]


def trees(rows):
    return [[parse(str(text)) for text in row] for row in rows]


def values(rows, at):
    return np.array([[value_of(tree, at) for tree in row] for row in rows])


def test_random_matrices_are_solved_or_are_singular():
    rng, solvable = np.random.default_rng(0), 0
    for _ in range(100):
        n = rng.integers(1, 5)
        M = trees(rng.choice(ENTRIES, (n, n)))
        right = trees(rng.choice([*ENTRIES, "k*(x - a)", "sin(x) - k"], (n, 2)))
        at = dict(zip("abckx", rng.uniform(0.5, 1.5, 5)))
        if np.linalg.matrix_rank(values(M, at)) < n:
            with pytest.raises(ExpressionError, match="singular"):
                solved(M, right)
            continue
        solvable += 1
        expected = np.linalg.solve(values(M, at), values(right, at))
        for X in (solved(M, right), solution(M, right, never_zero={"a", "b"}).X):
            assert_allclose(values(X, at), expected, rtol=1e-8, atol=1e-9)
    assert 40 < solvable < 100


def test_zeros_and_numbers_fold_and_common_factors_cancel():
    X = solved(trees([[2, 0], [0, "m*l^2"]]), trees([[1, 0, "v"], [0, "m*g*l", "m*l^2"]]))
    assert trees([[0.5, 0, "0.5*v"], [0, "g/l", 1]]) == X


def test_a_determinant_that_cancels_is_still_reported():
    assert solution(trees([["m"]]), trees([["2*m"]])) == ([[2.0]], ["m"])


def test_too_many_coupled_rows_are_refused():
    M = [[f"m{i}" if i == j else 1 for j in range(7)] for i in range(7)]
    with pytest.raises(ExpressionError, match="at most 6 coupled rows"):
        solved(trees(M), trees([[1]] * 7))
