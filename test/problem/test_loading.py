"""A problem holds what its file states."""

import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose, assert_array_equal

from rmpc_ros.problem import Block, ProblemError, load_problem, problem_from_dict, with_weights
from rmpc_ros.problem.analysis import unstabilisable_modes

ROOT = Path(__file__).parents[2]
SHIPPED = [
    path
    for folder in ("config", "benchmarks/coverage")
    for path in sorted((ROOT / folder).glob("*.yaml"))
    if "." not in path.stem
]
INF = np.inf


def cart(**changes):
    base = {
        "sample_time": 0.1,
        "horizon": 2,
        "states": ["x", "v"],
        "inputs": ["f"],
        "model": {"A": [[1, 0.1], [0, 1]], "B": [0, 0.1]},
        "cost": {"Q": [1, 2], "R": 3},
    }
    return problem_from_dict(base | changes)


def arrays(value):
    if isinstance(value, np.ndarray):
        return [value]
    if dataclasses.is_dataclass(value):
        value = tuple(vars(value).values())
    return [array for item in value for array in arrays(item)] if isinstance(value, tuple) else []


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.stem)
def test_a_shipped_file_equals_its_mapping_and_its_pickle_and_is_read_only(path):
    problem = load_problem(path)
    for other in (
        problem_from_dict(yaml.safe_load(path.read_text(encoding="utf-8"))),
        pickle.loads(pickle.dumps(problem, protocol=4)),
    ):
        for ours, theirs in zip(arrays(problem), arrays(other), strict=True):
            assert_array_equal(ours, theirs, strict=True)
            assert not ours.flags.writeable and not theirs.flags.writeable


def test_the_spring_is_one_scalar_block_on_its_stretch():
    model = load_problem(ROOT / "config/mass_spring.yaml").model
    assert model.blocks == (Block("scalar", 1, 1, "k"),)
    assert_array_equal(model.Cq, [[1, -1, 0, 0]])
    assert_allclose(model.Bp.T, [[0, 0, -0.475, 0.475]])
    assert not model.Cq_final.any()


def test_a_bare_problem_has_empty_matrices_and_defaults():
    problem = cart()
    assert problem.model.Bp.shape == problem.model.Bw.shape == (2, 0)
    assert problem.limits.lower.shape == (2, 0) and problem.final_limits.C.shape == (0, 2)
    assert (problem.terminal, problem.table) == ("none", None)
    assert (problem.input_min[0], problem.input_max[0]) == (-INF, INF)
    assert_array_equal(problem.cost.P, np.diag([1, 2]))
    assert_array_equal(problem.reference, [0, 0])


def test_numpy_arrays_are_copied():
    A = np.array([[1, 0.2], [0, 1]])
    problem = cart(model={"A": A, "B": np.array([0, 1])}, horizon=np.int64(3))
    A[0, 1] = 9
    assert (problem.model.A[0, 1], problem.horizon) == (0.2, 3)


def test_rows_are_states_then_inputs_then_linear_and_only_state_rows_reach_the_last_step():
    problem = cart(
        model={"A": np.eye(2), "B": [0, 1], "disturbance": {"Bw": [0, 1], "bound": 0.1}},
        constraints={
            "linear": [
                {"name": "power", "state": [0, 1], "input": 2, "max": 3},
                {"state": [1, 1], "min": -4},
                {"name": "noisy", "state": [1, 0], "disturbance": 5, "max": 6},
            ],
            "input": {"min": -1},
            "state": {"max": [INF, 2]},
        },
        terminal={"H": [[1, 0], [0, 1]], "h": [7, 8]},
    )
    assert problem.limits.names == ("v", "f", "power", "linear_2", "noisy")
    assert_array_equal(problem.limits.upper[1], [2, INF, 3, INF, 6])
    assert_array_equal(problem.limits.Du.T, [[0, 1, 2, 0, 0]])
    assert_array_equal(problem.limits.Dw.T, [[0, 0, 0, 0, 5]])
    assert problem.final_limits.names == ("v", "linear_2", "terminal_1", "terminal_2")
    assert_array_equal(problem.final_limits.upper, [[2, INF, 7, 8]])
    assert problem.terminal == "polytope"


def test_bounds_and_reference_vary_along_the_horizon():
    problem = cart(
        model={"A": np.eye(2), "B": [0, 1], "disturbance": {"Bw": [0, 1], "bound": [0.1, 0.2]}},
        constraints={
            "state": {"max": [[5, INF], [4, INF], [3, 1]]},
            "input": {"min": -1, "max": [[1], [2]]},
            "linear": [{"state": [1, 1], "min": [-9, -8, -7]}],
        },
        reference=[[0, 0], [1, 0], [2, 0]],
    )
    assert_array_equal(problem.limits.upper, [[5, INF, 1, INF], [4, INF, 2, INF]])
    assert_array_equal(problem.final_limits.upper, [[3, 1, INF]])
    assert_array_equal(problem.final_limits.lower, [[-INF, -INF, -7]])
    assert_array_equal(problem.model.bound, [[0.1], [0.2]])
    assert_array_equal(problem.reference[:, 0], [0, 1, 2])
    assert problem.input_max[0] == 1


def test_stated_blocks_come_first_and_feed_limits_cost_and_the_last_step():
    uncertainty = {
        "Bp": np.eye(2),
        "Cq": [[1, 0], [0, 1], [1, 1]],
        "Dqu": [0, 0, 1],
        "Cq_final": [[2, 0], [0, 2], [2, 2]],
        "blocks": [{"full": [1, 2], "name": "flex"}, {"scalar": 1}],
    }
    problem = cart(
        parameters={"a": [0, 2]},
        model={"A": [["a", 0], [0, 1]], "B": [0, 1], "uncertainty": uncertainty},
        constraints={"linear": [{"name": "via_input", "uncertainty": [0, 1], "max": 1}]},
        terminal={"H": [1, 0], "h": 1, "uncertainty": [3, 0]},
        cost={
            "Q": [1, 1],
            "R": 1,
            "signal": {"input": [1, 2], "uncertainty": np.eye(2)},
            "final_signal": {"state": [1, 1], "uncertainty": [4, 0]},
        },
    )
    assert [block.name for block in problem.model.blocks] == ["flex", "delta_2", "a"]
    assert_array_equal(problem.limits.Dp, [[0, 1, 0]])
    assert problem.final_limits.names == ("terminal_1",)
    assert_array_equal(problem.final_limits.Dp, [[3, 0, 0]])
    assert_array_equal(problem.model.Cq_final, [[2, 0], [0, 2], [0, 0], [0, 0]])
    assert_array_equal(problem.cost.signal.Dp, np.eye(2, 3))
    assert_array_equal(problem.cost.signal.C, np.zeros((2, 2)))
    assert_array_equal(problem.cost.final_signal.Dp, [[4, 0, 0]])


def test_a_table_has_a_region_or_edges_along_its_axes():
    region = cart(table={"region": {"min": [-1, -2], "max": [3, 4]}}).table
    assert region.subdivide and region.names == ("x", "v")
    assert_array_equal(region.edges, [[-1, 3], [-2, 4]])
    axes = {"sum": [1, 1], "gap": [1, -1]}
    cells = cart(table={"axes": axes, "edges": {"gap": [0, 1, 2], "sum": [5, 6]}}).table
    assert not cells.subdivide and cells.names == ("sum", "gap")
    assert_array_equal(cells.axes, [[1, 1], [1, -1]])
    assert [list(edges) for edges in cells.edges] == [[5, 6], [0, 1, 2]]


def test_P_follows_Q_until_it_is_stated():
    first = cart()
    second = with_weights(first, Q=[5, 6], R=np.array([[7]]))
    assert_array_equal(second.cost.P, np.diag([5, 6]))
    assert (second.cost.R[0, 0], first.cost.R[0, 0]) == (7, 3)
    third = with_weights(with_weights(second, P=[[2, 1], [1, 2]]), Q=[8, 8])
    assert_array_equal(third.cost.P, [[2, 1], [1, 2]])
    assert_array_equal(third.cost.Q, 8 * np.eye(2))


@pytest.mark.parametrize(
    ("Q", "cause"),
    [
        ([1, -1], "indefinite"),
        ([1e12, -1e-6], "indefinite"),
        ([[1, 2], [2, 1]], "indefinite"),
        ([[1, 1], [0, 1]], "symmetric"),
        ([1, 2, 3], "expected 2 values"),
        ([1, np.nan], "NaN"),
        ([1, 1j], "real number"),
        ([1, True], "real number"),
    ],
)
def test_a_bad_weight_is_refused(Q, cause):
    with pytest.raises(ProblemError, match=rf"^cost\.Q.*{cause}"):
        with_weights(cart(), Q=Q)


def test_an_error_crosses_a_process_boundary():
    error = pickle.loads(pickle.dumps(ProblemError("wrong", "a.yaml", 3, "cost.Q")))
    assert str(error) == "a.yaml:3: cost.Q: wrong"


@pytest.mark.parametrize(
    ("A", "B", "modes"),
    [
        ([[1, 1e-4], [0, 1]], [0, 1e-9], []),
        ([[1, 0.1], [0, 1]], [1, 0], [1]),
        ([[2, 0], [0, 2]], [1, 1], [2]),
        ([[2, 0], [0, 0.5]], [1, 0], []),
    ],
)
def test_unstabilisable_modes_are_found(A, B, modes):
    assert_allclose(unstabilisable_modes(cart(model={"A": A, "B": B}).model), modes)
