import time

import numpy as np
import pytest

from rmpc_ros import sdp
from rmpc_ros.sdp import builtin, newton


def largest_eigenvalue_program(seed, n=6, blocks=3):
    """Minimise t with t I + F₀ + Σ yᵢ Fᵢ ≻ 0 in each block, over shared and own variables."""
    rng, lmis = np.random.default_rng(seed), []
    for _ in range(blocks):
        terms = sdp.TermList()
        terms.add(0, np.arange(n), np.arange(n), 0.5)
        terms.add(terms.new_own(2), n + np.arange(2), np.arange(2))
        terms.add(1 + np.arange(2), n + 2 + np.arange(2), n + 4, rng.normal(size=2))
        half = rng.normal(size=(n, n))
        lmis.append(sdp.LMI(half + half.T, rng.normal(size=(5, n)), terms.finish()))
    return sdp.Program(np.array([1.0, 0, 0]), lmis)


def value_of(lmi, shared, own):
    y, basis = (
        np.r_[own, shared[lmi.terms.shared]],
        np.vstack((np.eye(len(lmi.constant)), lmi.vectors)),
    )
    F = lmi.constant.copy()
    for (variable, a, b), weight in zip(lmi.terms.places, lmi.terms.weights):
        F += y[variable] * weight * (np.outer(basis[a], basis[b]) + np.outer(basis[b], basis[a]))
    return F


def assert_feasible(program, solution):
    for lmi, own in zip(program.lmis, solution.own, strict=True):
        assert np.linalg.eigvalsh(value_of(lmi, solution.shared, own))[0] > 0


@pytest.mark.parametrize("seed", range(6))
def test_builtin_agrees_with_clarabel(seed):
    program = largest_eigenvalue_program(seed, n=8 + seed)
    ours, theirs = (sdp.get_solver(name)(program) for name in ("builtin", "clarabel"))
    assert ours.status is theirs.status is sdp.Status.OPTIMAL
    assert ours.shared[0] == pytest.approx(theirs.shared[0], rel=2e-4)
    assert_feasible(program, ours)
    assert_feasible(program, theirs)


@pytest.mark.parametrize("n", [8, 50])  # on either side of the switch from loops to LAPACK
def test_compiled_and_numpy_iterations_agree(n, monkeypatch):
    pytest.importorskip("numba")
    program = largest_eigenvalue_program(1, n)
    assert builtin.warm_up() is not newton.advance
    compiled = builtin.BuiltinSolver()(program)
    monkeypatch.setattr(builtin, "warm_up", lambda: newton.advance)
    plain = builtin.BuiltinSolver()(program)
    assert plain.iterations == compiled.iterations
    np.testing.assert_allclose(plain.shared, compiled.shared, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("name", ["builtin", "clarabel"])
def test_infeasibility_is_a_status(name):
    terms = sdp.TermList()
    terms.add(0, np.arange(2), np.arange(2), np.array([0.5, -0.5]))  # y > 1 and y < 0.99
    lmi = sdp.LMI(np.diag([-1.0, 0.99]), np.zeros((0, 2)), terms.finish())
    solution = sdp.get_solver(name)(sdp.Program(np.ones(1), [lmi]))
    assert solution.status is sdp.Status.INFEASIBLE
    assert solution.shared is None


def test_a_deadline_returns_the_best_feasible_iterate(monkeypatch):
    program = largest_eigenvalue_program(2)
    full = builtin.BuiltinSolver()(program)
    ticks = iter(range(1000))
    monkeypatch.setattr(builtin.time, "monotonic", lambda: next(ticks))
    cut = builtin.BuiltinSolver()(program, until=2 * (full.iterations - 3))
    assert cut.status is sdp.Status.DEADLINE
    assert cut.iterations < full.iterations
    assert cut.shared[0] > full.shared[0]
    assert_feasible(program, cut)


@pytest.mark.parametrize("name", ["builtin", "clarabel"])
def test_a_deadline_in_the_past_solves_nothing(name):
    solution = sdp.get_solver(name)(largest_eigenvalue_program(0), until=time.monotonic())
    assert (solution.status, solution.shared, solution.iterations) == (sdp.Status.DEADLINE, None, 0)


def test_a_warm_start_saves_iterations_and_can_be_forgotten():
    solver, program = builtin.BuiltinSolver(), largest_eigenvalue_program(3)
    cold, warm = solver(program), solver(program)
    assert warm.iterations < cold.iterations
    assert warm.shared[0] == pytest.approx(cold.shared[0], rel=2e-4)
    solver.reset()
    np.testing.assert_array_equal(solver(program).shared, cold.shared)


def test_a_panic_in_clarabel_is_contained(monkeypatch):
    import cvxpy

    class Panic(BaseException):
        pass

    def panic(*_, **__):
        raise Panic

    monkeypatch.setattr(cvxpy.Problem, "solve", panic)
    solution = sdp.get_solver("clarabel")(largest_eigenvalue_program(0))
    assert (solution.status, solution.breakdown) == (sdp.Status.FAILED, sdp.Breakdown.SOLVER_ERROR)


def test_a_failure_says_how_the_solver_broke_down(monkeypatch):
    program = largest_eigenvalue_program(0)
    assert builtin.BuiltinSolver()(program).breakdown is None
    monkeypatch.setattr(builtin, "MAX_ITERATIONS", 2)
    assert builtin.BuiltinSolver()(program).breakdown is sdp.Breakdown.ITERATION_LIMIT
    monkeypatch.undo()
    program.lmis[0].constant[0, 0] = np.nan
    solution = builtin.BuiltinSolver()(program)
    assert (solution.status, solution.breakdown) == (sdp.Status.FAILED, sdp.Breakdown.NO_PROGRESS)


@pytest.mark.parametrize(
    ("F", "expected"),
    [
        ([[1, 0], [0, 1e-20]], True),
        ([[1, 1], [1, 1 + 1e-9]], True),
        ([[1, 1], [1, 1 + 4e-16]], False),  # plain Cholesky accepts this, on rounding alone
        ([[1, 2], [2, 1]], False),
        ([[1, np.nan], [np.nan, 1]], False),
        ([[np.inf, 0], [0, 1]], False),
    ],
)
def test_the_check_of_definiteness(F, expected):
    with np.errstate(invalid="ignore"):
        assert sdp.is_positive_definite(np.array(F, dtype=float)) is expected
