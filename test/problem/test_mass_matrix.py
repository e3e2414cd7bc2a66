"""`model.M`, against NumPy's solve and SciPy's sampling at given values of the parameters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import cont2discrete

from oracles import small_problem
from rmpc_ros import ProblemError
from rmpc_ros.control.checks.monitor import Monitor
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem.enclosing.overstatement import overstatement
from rmpc_ros.simulation import Plant


def with_model(n, parameters, **model):
    states = [f"x{i}" for i in range(n)]
    return small_problem(states=states, parameters=parameters, model=model)


def pole_on_a_cart(time, parameters):
    M = [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, "cart + m", "m*l"], [0, 0, "m*l", "J + m*l^2"]]
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, -0.1, 0], [0, "9.81*m*l", 0, 0]]
    push = {"Bw": [0, 0, 0, 1], "bound": 0.01}
    return with_model(4, parameters, time=time, M=M, A=A, B=[0, 0, 1, 0], disturbance=push)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_the_simulator_runs_and_the_model_holds_the_solved_plant(time):
    ranges = {"cart": [0.9, 1.1], "m": [0.2, 0.3], "l": [0.45, 0.5], "J": [0.01, 0.012]}
    problem, rng = pole_on_a_cart(time, ranges), np.random.default_rng(0)
    monitor = Monitor(Stage(problem))
    for _ in range(15):
        shares = np.clip(rng.uniform(-1, 2, 4), 0, 1)
        values = {k: low + s * (high - low) for (k, (low, high)), s in zip(ranges.items(), shares)}
        cart, m, length, J = values.values()
        M = np.eye(4)
        M[2:, 2:] = [[cart + m, m * length], [m * length, J + m * length**2]]
        right = np.zeros((4, 6))
        right[[0, 1, 2, 3, 2, 3], [2, 3, 2, 1, 4, 5]] = 1, 1, -0.1, 9.81 * m * length, 1, 1
        A, B = np.split(np.linalg.solve(M, right), [4], axis=1)
        if time == "continuous":
            A, B = cont2discrete((A, B, np.eye(4), 0 * B), 0.1)[:2]
        x, u = rng.normal(size=4), rng.normal(size=1)
        plant = Plant(problem, parameters=values, initial_state=x, disturbance="vertex")
        assert_allclose(plant.step(u), A @ x + B @ np.r_[u, plant.realisation.w], atol=1e-10)
        assert monitor.explains(x, u, plant.state)


@pytest.mark.parametrize("name", ["cart", "J"])
def test_a_parameter_of_rank_one_becomes_one_block_of_rank_one(name):
    values = {"cart": 1, "m": 0.25, "l": 0.5, "J": 0.01}
    problem = pole_on_a_cart("discrete", values | {name: [values[name], 2 * values[name]]})
    assert [(block.kind, block.rows) for block in problem.model.blocks] == [("scalar", 1)]


def test_a_long_chain_may_have_one_uncertain_mass():
    M = (4 * np.eye(30) + np.eye(30, k=1) + np.eye(30, k=-1)).tolist()
    M[7][7] = "m"
    problem = with_model(30, {"m": [3, 5]}, M=M, A=np.eye(30), B=np.ones(30))
    assert [block.rows for block in problem.model.blocks] == [1]
    M[7][7] = 3.3
    plant = Plant(problem, parameters={"m": 3.3}, initial_state=np.arange(30))
    assert_allclose(plant.step([2]), np.linalg.solve(M, np.arange(30) + 2))


def test_a_constant_matrix_in_mixed_units_is_solved_for_every_part():
    rng, n = np.random.default_rng(0), 40
    M, (A, slope), (B, Bp, Bw) = (rng.normal(size=s) for s in ((n, n), (2, n, n), (3, n, 1)))
    units = 10.0 ** rng.integers(-6, 7, (n, 1))
    formulas = [[f"{a} + k*({s})" for a, s in zip(*rows)] for rows in zip(units * A, units * slope)]
    model = with_model(
        n,
        {"k": [-1, 1]},
        M=units * M,
        A=formulas,
        B=units * B,
        disturbance={"Bw": units * Bw, "bound": 1},
        uncertainty={"blocks": [{"scalar": 1}], "Bp": units * Bp, "Dqu": 1},
    ).model
    found = [model.A, model.B, model.Bw, model.Bp[:, :1], model.Bp[:, 1:] @ model.Cq[1:]]
    assert_allclose(M @ np.hstack(found), np.hstack([A, B, Bw, Bp, slope]), atol=1e-8)


@pytest.mark.parametrize(
    ("M", "message"),
    [
        ([[1, 2], [2, 4]], "model.M: the matrix is singular"),
        ([[0.1, 0.3], [0.7, 2.1]], "model.M: the matrix is singular"),
        ([[1, 0], [0, 0]], "model.M: the matrix is singular"),
        ([["m", "2*m"], [1, 2]], "model.M: the matrix is singular"),
        ([["m", 1], [1, 1]], "model.M: the matrix may be singular within the range of m"),
        ([[1, 0], [0, "c"]], "may be singular within the range of c"),  # though A cancels it
        ([[1, 0], [0, "n"]], r"model.M\[2\]\[2\]: .*undefined parameter 'n'"),
        ([1, 2, 3], "model.M: expected 2 × 2"),
    ],
)
def test_a_faulty_matrix_is_refused(M, message):
    with pytest.raises(ProblemError, match=message):
        with_model(2, {"m": [0.5, 2], "c": [-1, 1]}, M=M, A=[[1, 0], [0, "c"]], B=[1, 0])


def test_four_uncertain_parameters_are_enclosed_closely():
    ranges = {"cart": [0.9, 1.1], "m": [0.2, 0.3], "l": [0.45, 0.5], "J": [0.01, 0.012]}
    assert overstatement(pole_on_a_cart("discrete", ranges)) < 0.35
