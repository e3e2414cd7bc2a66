"""`model.vertices`: the model holds every vertex, and a simulation runs nothing but members."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import logm
from scipy.optimize import linprog
from scipy.signal import cont2discrete

from oracles import small_problem
from rmpc_ros import ProblemError, Source, Step
from rmpc_ros.control.checks.monitor import Monitor
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem.enclosing.overstatement import overstatement
from rmpc_ros.simulation import VARIATIONS, ControllerSettings, Plant, verify
from rmpc_ros.simulation.attacks.adversaries import ADVERSARIES, make_adversary
from rmpc_ros.simulation.secants import with_secant_blocks
from rmpc_ros.simulation.uncertainty import Realisation, is_admissible


def problem_of(plants, changes=(), **model):
    n, m = len(plants[0]), len(plants[0][0]) - len(plants[0])
    vertices = [{"A": plant[:, :n], "B": plant[:, n:]} for plant in plants]
    names = {"states": [f"x{i}" for i in range(n)], "inputs": [f"u{i}" for i in range(m)]}
    model = {"vertices": vertices, **model}
    return small_problem(**names | {"parameters": {}, "model": model} | dict(changes))


def least_norm_of_delta(model, plant):
    """Return the largest |δ| that it takes to make `plant` of the model's blocks."""
    into_q = np.hstack((model.Cq, model.Dqu))
    slopes = np.array([(model.Bp[:, p] @ into_q[q]).ravel() for _, p, q in model.block_slices()])
    target, size = (plant - np.hstack((model.A, model.B))).ravel(), np.abs(plant).ravel() + 1e-9
    deltas = np.linalg.lstsq((slopes / size).T, target / size, rcond=None)[0]
    assert_allclose((deltas @ slopes - target) / size, 0, atol=1e-7)
    return np.abs(deltas).max()


def is_blend(points, point):
    A, b = np.vstack((np.transpose(points), np.ones(len(points)))), np.r_[point, 1]
    return linprog(np.zeros(len(points)), A_eq=A, b_eq=b).status == 0


@pytest.mark.parametrize("seed", range(25))
def test_every_vertex_of_a_random_polytope_is_in_the_model(seed):
    rng = np.random.default_rng(seed)
    n, m, count, dimension = rng.integers((1, 1, 2, 1), (5, 3, 12, 7))
    directions = rng.normal(size=(dimension, n, n + m)) * (rng.random((n, n + m)) < 0.8)
    directions[:, 0, 0] += 0.1
    plants = rng.normal(size=(n, n + m)) + np.tensordot(
        rng.normal(size=(count, dimension)), directions, 1
    ) * 10.0 ** rng.integers(-4, 0)
    units = 10.0 ** rng.integers(-3, 4, n + m)
    plants = plants * units / units[:n, None]
    model = problem_of(plants).model
    assert max(least_norm_of_delta(model, plant) for plant in plants) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_a_box_in_any_basis_is_found_with_its_ranks(seed):
    rng = np.random.default_rng(seed)
    ranks = rng.integers(1, 3, rng.integers(1, 5))
    edges = [
        10.0 ** rng.integers(-4, 0) * rng.normal(size=(3, r)) @ rng.normal(size=(r, 4))
        for r in ranks
    ]
    corners = np.array(list(itertools.product((-1, 1), repeat=len(ranks))))
    inside = rng.uniform(-1, 1, (seed % 3, len(ranks)))
    points = rng.permutation(np.vstack((corners, inside, corners[: seed % 2])))
    problem = problem_of(rng.normal(size=(3, 4)) + np.tensordot(points, edges, 1))
    assert sorted(block.rows for block in problem.model.blocks) == sorted(ranks)
    assert overstatement(problem) < 1e-6


def test_a_thin_slanted_polytope_is_not_boxed_along_the_entries():
    rng = np.random.default_rng(0)
    along, across = rng.normal(size=(2, 3, 4))
    points = rng.uniform(-1, 1, (9, 2)) * [0.1, 0.002]
    assert overstatement(problem_of(0.3 + np.tensordot(points, [along, across], 1))) < 0.05


# The middle of any box about these four lies outside their hull.
SIMPLEX = np.array([[0.9, 0.2, 0], [0, 0.8, 0.5]]) + 0.1 * np.array(
    [np.zeros((2, 3)), [[1, 0, 0], [0, 0, 0]], [[0, 0, 0], [1, 0, 0]], [[0, 0, 0], [0, 0, 1]]]
)


def plants_run(problem, realisations):
    """Return the [A B] that the simulator runs for each realisation, found by trying it."""
    return [
        np.transpose([Plant(problem, initial_state=z[:2]).step(z[2:], each) for z in np.eye(3)])
        for each in realisations
    ]


@pytest.mark.parametrize("time", ["discrete", "continuous"])
@pytest.mark.parametrize("kind", [*VARIATIONS, *(f"adversary {kind}" for kind in ADVERSARIES)])
def test_only_members_of_the_hull_are_run(kind, time):
    problem, rng = problem_of(SIMPLEX, time=time), np.random.default_rng(0)
    if kind in VARIATIONS:
        plant, drawn = Plant(problem, variation=kind, initial_state=[1, -1]), []
        for u in rng.normal(size=(20, 1)):
            plant.step(u)
            drawn.append(plant.realisation)
    else:
        adversary = make_adversary(problem, kind.split()[1], rng)
        steps = [Step(u, True, Source.TERMINAL) for u in rng.normal(size=(20, 1))]
        drawn = [adversary(k, rng.normal(size=2), step) for k, step in enumerate(steps)]
    run = plants_run(problem, drawn)
    if time == "continuous":
        run = [logm(np.vstack((each, [0, 0, 1])))[:2] / 0.1 for each in run]
    assert all(is_blend(SIMPLEX.reshape(4, -1), each.ravel()) for each in run)
    assert all(is_admissible(with_secant_blocks(problem).model, each) for each in drawn)
    if "jumping" in kind:
        assert all(any(np.allclose(each, vertex) for each in run) for vertex in SIMPLEX)


def test_the_middle_of_the_box_is_not_admissible():
    model = problem_of(SIMPLEX).model
    assert not is_admissible(model, Realisation(np.zeros((3, 3)), np.zeros(0)))
    assert 0.1 < overstatement(problem_of(SIMPLEX)) < 1


@pytest.mark.parametrize("time", ["discrete", "continuous"])
def test_a_vertex_can_be_chosen_and_the_model_explains_it(time):
    M, (x, u) = np.array([[2, 1], [0, 1]]), np.split(np.array([1, -2, 0.7]), [2])
    problem = problem_of(M @ SIMPLEX, {"simulation": {"parameters": {"vertex": 2}}}, time=time, M=M)
    for number, chosen in ((2, {}), (1, {"vertex": 1}), (3, {"vertex": 3}), (4, {"vertex": 4})):
        A, B = np.split(SIMPLEX[number - 1], [2], axis=1)
        if time == "continuous":
            A, B = cont2discrete((A, B, np.eye(2), 0 * B), 0.1)[:2]
        assert_allclose(Plant(problem, parameters=chosen, initial_state=x).step(u), A @ x + B @ u)
        assert Monitor(Stage(problem)).explains(x, u, A @ x + B @ u)


def test_the_closed_loop_keeps_its_limits_among_the_vertices_with_features():
    changes = {"terminal": "invariant", "estimation_error": 0.001, "horizon": 5}
    changes["simulation"] = {"initial_state": [2, -1]}
    problem = problem_of(SIMPLEX - np.eye(2, 3), changes, time="continuous", latency=[0, 0.02])
    verdict = verify(problem, ControllerSettings(grouping="tube"), episodes=3, steps=8, jobs=1)
    assert verdict.passed and not verdict.uncertified


def test_lists_for_each_matrix_combine_and_a_shared_matrix_may_be_uncertain():
    product = small_problem(model={"vertices": {"A": [0.8, 1.2], "B": [1, 2, 1.5]}}).model
    shared = small_problem(model={"A": "a", "vertices": [{"B": 1}, {"B": 2}]}).model
    for model in (product, shared):
        assert_allclose([model.A, model.B], [[[1]], [[1.5]]])
        assert_allclose(model.Bp.T * np.hstack((model.Cq, model.Dqu)), np.diag([0.2, 0.5]))


TWO = [{"A": 1, "B": 1}, {"A": 2, "B": 1}]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": {"vertices": []}}, "model.vertices: expected 1 to 1,024 vertices"),
        ({"model": {"vertices": TWO * 513}}, "model.vertices: expected at most 1024"),
        ({"model": {"vertices": 3}}, "model.vertices: expected a list"),
        ({"model": {"vertices": [*TWO, {"A": 1}]}}, r"vertices\[3\]: the key 'B' is missing"),
        ({"model": {"vertices": [{"A": [1, 2], "B": 1}]}}, r"vertices\[1\].A: expected 1 × 1"),
        ({"model": {"vertices": [{"A": "a", "B": 1}]}}, "a vertex to be constant"),
        ({"model": {"vertices": TWO, "B": 1}}, r"vertices\[1\].B: model.B already states"),
        ({"model": {"vertices": TWO, "A": 1, "B": 1}}, "not both"),
        ({"parameters": {"vertex": 1}}, "rename that parameter"),
        ({"simulation": {"parameters": {"vertex": 3}}}, "parameters.vertex: expected 1 to 2"),
    ],
)
def test_faulty_vertices_are_refused(changes, message):
    with pytest.raises(ProblemError, match=message):
        small_problem(**{"model": {"vertices": TWO}} | changes)


@pytest.mark.parametrize("values", [{"vertex": 0}, {"hull[1]": 1}])
def test_a_simulation_cannot_be_set_outside_the_hull(values):
    with pytest.raises(ValueError, match="vertex"):
        Plant(problem_of(SIMPLEX), parameters=values)
