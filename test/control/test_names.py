"""Outputs, and references by name, in the closed loop."""

import copy
import pickle
from dataclasses import replace

import cvxpy
import numpy as np
import pytest

from rmpc_ros import Controller, problem_from_dict
from rmpc_ros.control.ladder import Ladder
from rmpc_ros.problem import with_weights
from rmpc_ros.simulation import Plant, Tick, run_loop

# Two tanks with a pump each, about a point that is not zero. `draw` reads an input.
TANKS = {
    "sample_time": 1,
    "horizon": 5,
    "states": ["a", "b"],
    "inputs": ["p", "q"],
    "outputs": {"total": "a + 2*b - 3", "draw": "a + 2*p + 1"},
    "model": {"A": [[0.8, 0], [0.1, 0.7]], "B": [[0.5, 0], [0, 0.5]]},
    "operating_point": {"state": [1, 1], "input": [0.5, 0.5]},
    "constraints": {
        "state": {"min": -2, "max": {"a": 4, "b": 1.2}},
        "input": {"min": -2, "max": 3},
    },
    "cost": {"Q": 1, "R": 0.1},
    "terminal": "invariant",
}
# Two carts that share nothing.
CARTS = {
    "sample_time": 0.5,
    "horizon": 5,
    "states": ["x", "v", "y", "w"],
    "inputs": ["f", "g"],
    "model": {
        "time": "continuous",
        "A": {"x": {"v": 1}, "y": {"w": 1}},
        "B": {"v": {"f": 1}, "w": {"g": 1}},
    },
    "constraints": {"state": {"min": -3, "max": 3}, "input": {"min": -1, "max": 1}},
    "cost": {"Q": 1, "R": 0.1},
    "terminal": "invariant",
    "simulation": {"initial_state": {"y": 0.7}},
}
TERMINALS = ["invariant", "none", {"H": [{"a": 1}], "h": 3.9}]


def varied(base, **changes):
    """Return a problem in which each section is updated, and each other key replaced."""
    keys = copy.deepcopy(base)
    for key, value in changes.items():
        keys[key] = keys.get(key, {}) | value if key in ("model", "constraints", "cost") else value
    return problem_from_dict(keys)


def closed_loop(problem, reference=None, steps=40, grouping="tube", **plant):
    ticks = steps if reference is None else [Tick(reference)] * steps
    controller = Controller(problem, grouping=grouping, method="fixed_gain")
    run = run_loop(controller, Plant(problem, **plant), ticks)
    assert run.certified.all() and not run.violations()
    return run


@pytest.mark.parametrize("terminal", TERMINALS, ids=["invariant", "none", "polytope"])
@pytest.mark.parametrize("grouping", ["tube", "adaptive", "single", "rows"])
def test_an_output_is_met_by_an_admissible_one_of_its_equilibria(terminal, grouping):
    """The nearest equilibrium to the start has b = 1.8, which is beyond its limit."""
    problem = varied(TANKS, terminal=terminal, reference={"total": 2})
    run = closed_loop(problem, grouping=grouping, steps=25)
    a, b = run.states[-1]
    assert a + 2 * b - 3 == pytest.approx(2, abs=2e-3)
    assert run.steps[-1].reference_admissible and b < 1.2
    assert problem.reference @ [1, 2] - 3 == pytest.approx(2)


@pytest.mark.parametrize("terminal", ["invariant", "none"])
@pytest.mark.parametrize("delay", [0, 2])
def test_an_output_that_reads_an_input_is_tracked_weighted_and_limited(terminal, delay):
    problem = varied(
        TANKS,
        terminal=terminal,
        model={"delay": delay},
        constraints={"state": {"min": -2, "max": {"a": 4, "b": 4, "draw": 5.2}}},
        cost={"Q": {"draw": 1, "a": 5}},
    )
    run = closed_loop(problem, {"draw": 5})
    acting = np.r_[[0.5] * delay, run.inputs[:, 0]][: len(run.steps)]
    draw = run.states[:-1, 0] + 2 * acting + 1
    assert draw[-1] == pytest.approx(5, abs=1e-3)
    assert 5.15 < draw.max() <= 5.2 + 1e-9
    np.testing.assert_allclose(run.outputs[:, 1], draw)


def test_the_weights_on_outputs_give_the_input_of_an_independent_quadratic_program():
    weights = {"Q": {"total": 2, "draw": 3, "b": 0.5}, "P": {"total": 7}}
    problem = varied(TANKS, terminal="none", cost=weights, constraints={"state": None})
    step = Controller(problem, grouping="tube").step([0, 0], {"total": 0.5, "draw": 4})

    A, B = (np.array(TANKS["model"][key]) for key in "AB")
    rest = np.block([[A - np.eye(2), B], [np.array([[1, 2, 0, 0], [1, 0, 2, 0]])]])
    target = np.linalg.solve(rest, [0, 0, 0.5, 1]) + np.array([1, 1, 0.5, 0.5])
    x, u = cvxpy.Variable((6, 2)), cvxpy.Variable((5, 2))
    total, draw = x[:, 0] + 2 * x[:, 1] - 3, x[:5, 0] + 2 * u[:, 0] + 1
    cost = 2 * cvxpy.sum_squares(total[:5] - 0.5) + 3 * cvxpy.sum_squares(draw - 4)
    cost += 0.5 * cvxpy.sum_squares(x[:5, 1] - target[1]) + 7 * (total[5] - 0.5) ** 2
    cost += 0.1 * cvxpy.sum_squares(u - np.tile(target[2:], (5, 1)))
    rules = [x[0] == 0, x[1:] - 1 == (x[:5] - 1) @ A.T + (u - 0.5) @ B.T, u >= -2, u <= 3]
    least = cvxpy.Problem(cvxpy.Minimize(cost), rules).solve(cvxpy.CLARABEL)
    np.testing.assert_allclose(step.u, u.value[0], atol=1e-5)
    assert step.cost_bound == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("terminal", ["invariant", "none"])
def test_a_weighted_state_that_is_not_named_takes_its_own_steady_value(terminal):
    problem = varied(TANKS, terminal=terminal, inputs=["p"], model={"B": {"a": 0.5}},
                     operating_point=None, constraints={"state": {"max": 4}})  # fmt: skip
    run = closed_loop(problem, {"b": 1}, steps=60)
    np.testing.assert_allclose(run.states[-1], [3, 1], atol=1e-4)
    assert all(step.reference_admissible for step in run.steps)


@pytest.mark.parametrize("terminal", ["invariant", "none"])
@pytest.mark.parametrize("Q", [1, {"x": 1}])
def test_a_free_state_is_not_dragged_to_zero(terminal, Q):
    run = closed_loop(varied(CARTS, terminal=terminal, cost={"Q": Q}), {"x": 1})
    np.testing.assert_allclose(run.states[-1], [1, 0, 0.7, 0], atol=1e-3)


def test_a_free_state_that_nothing_weighs_gets_no_input():
    problem = varied(TANKS, cost={"Q": {"a": 1}}, simulation={"initial_state": {"b": -1}})
    run = closed_loop(problem, {"a": 0.5})
    assert run.states[-1, 0] == pytest.approx(0.5, abs=1e-4)
    assert abs(run.inputs[-1, 1] - 0.5) < 0.1


@pytest.mark.parametrize("terminal", ["invariant", "none"])
@pytest.mark.parametrize("limits", [{"min": -3, "max": 3}, None], ids=["limited", "drifting"])
@pytest.mark.parametrize("grouping", ["tube", "adaptive"])
def test_a_named_value_is_met_though_the_cost_does_not_weigh_it(terminal, limits, grouping):
    problem = varied(CARTS, terminal=terminal, cost={"Q": {"x": 1}}, constraints={"state": limits})
    run = closed_loop(problem, {"x": 1, "y": -1}, grouping=grouping)
    np.testing.assert_allclose(run.states[-1], [1, 0, -1, 0], atol=5e-3)


def test_a_reference_that_replaces_one_by_name_is_tracked():
    problem = replace(varied(CARTS, reference={"x": 1}), reference=np.array([-1.0, 0, 2, 0]))
    np.testing.assert_allclose(closed_loop(problem).states[-1], [-1, 0, 2, 0], atol=1e-3)


def test_that_added_weight_goes_when_the_name_does():
    problem = varied(CARTS, cost={"Q": {"x": 1}})
    used, fresh = (Controller(problem, grouping="tube") for _ in range(2))
    used.step([0, 0, 0.7, 0], {"y": -1})
    used.reset()
    x, reference = [0, 0, 0.7, 0], [1, 0, 0, 0]
    assert (used.step(x, reference).u == fresh.step(x, reference).u).all()


def test_a_speed_is_held_where_the_position_may_drift():
    problem = varied(CARTS, cost={"Q": {"v": 1}}, constraints={"state": None}, reference={"v": 0.5})
    run = closed_loop(problem)
    assert run.states[-1, 1] == pytest.approx(0.5, abs=1e-4) and run.states[-1, 0] > 8
    assert problem.reference.tolist() == [0, 0.5, 0.7, 0]


@pytest.mark.parametrize("terminal", ["invariant", "none"])
@pytest.mark.parametrize(
    ("reference", "admissible", "end"),
    [
        ({"x": 5, "y": 1}, False, [3, 0, 1, 0]),
        ({"x": 1e90}, False, [3, 0, 0.7, 0]),
        ({"x": 1, "v": 0.5}, False, [1, 0, 0.7, 0]),
        ({}, True, [0, 0, 0.7, 0]),
    ],
)
def test_only_the_named_part_is_judged(terminal, reference, admissible, end):
    problem = varied(CARTS, terminal=terminal)
    controller = Controller(problem, grouping="tube")
    step = controller.step(problem.simulation.initial_state, reference)
    assert step.certified and step.reference_admissible == admissible
    np.testing.assert_allclose(step.equilibrium, end, atol=0.02)
    missed = controller.step(step.prediction.states[1], deadline=0)
    assert missed.source == "previous_plan" and missed.reference_admissible == admissible


def test_a_weighted_name_wins_over_one_that_is_not():
    problem = varied(TANKS, inputs=["p"], model={"B": {"a": 0.5}}, operating_point=None,
                     cost={"Q": {"b": 1}})  # fmt: skip
    step = Controller(problem, grouping="tube").step([0, 0], {"a": 0, "b": 1})
    np.testing.assert_allclose(step.equilibrium, [3, 1])
    assert not step.reference_admissible


@pytest.mark.parametrize("terminal", ["invariant", "none"])
def test_naming_every_state_is_the_list(terminal):
    problem = varied(TANKS, terminal=terminal, offset_free=3)
    named, listed = (closed_loop(problem, r, steps=15) for r in ({"b": 0.5, "a": 2}, [2, 0.5]))
    assert (named.inputs == listed.inputs).all()


@pytest.mark.parametrize("name", ["total", "draw"])
def test_offset_free_tracking_removes_the_error_of_an_output(name):
    def error(**more):
        model = {"disturbance": {"Bw": {"a": 1}, "bound": 0.05}, "delay": 1}
        problem = varied(TANKS, model=model, **more)
        controller, x, acting = Controller(problem, grouping="tube"), np.ones(2), np.full(2, 0.5)
        wanted = {"total": -1, "draw": 2}[name]
        for _ in range(120):
            step = controller.step(x, {name: wanted})
            moved = problem.model.A @ (x - 1) + problem.model.B @ (acting - 0.5)
            x, acting = 1 + moved + [0.05, 0], step.u
        assert step.certified
        return {"total": x[0] + 2 * x[1] - 3, "draw": x[0] + 2 * acting[0] + 1}[name] - wanted

    assert abs(error()) > 0.01
    assert abs(error(offset_free=4)) < 1e-4


def test_values_along_the_horizon_are_previewed_as_a_list_is():
    problem, ramp = varied(CARTS), np.linspace(0, 1, 6)
    states = np.column_stack((ramp, np.zeros(6), np.full(6, 0.7), np.zeros(6)))
    references = [
        states,
        {"x": ramp},
        {"x": ramp[1:], "v": 0},
        [{"x": each} for each in ramp],
        {"x": 1},
    ]
    listed, *named, at_once = (
        Controller(problem, grouping="tube").step([0, 0, 0.7, 0], each).u for each in references
    )
    np.testing.assert_allclose(named, [listed] * 3, atol=1e-9)
    assert at_once[0] > listed[0] + 0.1


def test_an_uncertain_output_keeps_its_limit_at_every_vertex():
    problem = varied(
        TANKS,
        parameters={"k": [0.8, 1.2]},
        operating_point=None,
        outputs={"load": "k*a + b + 1"},
        constraints={"state": {"min": -2, "max": {"a": 4, "b": 4, "load": 3}}},
    )
    run = closed_loop(problem, {"a": 3, "b": 0}, parameters={"k": 1.2})
    worst = 1.2 * run.states[:, 0] + run.states[:, 1] + 1
    assert 2.9 < worst.max() <= 3
    np.testing.assert_allclose(run.outputs[:, 0], worst[:-1])


def test_a_soft_limit_on_an_output_gives_way_and_says_so():
    limits = {"state": {"min": -2, "max": {"a": 4, "b": 4, "total": 1}}, "soft": {"total": 100}}
    run = closed_loop(varied(TANKS, constraints=limits), {"a": 2}, initial_state={"b": 3.5})
    assert run.steps[0].soft[0].margin == pytest.approx(1 - (1 + 7 - 3))
    assert run.states[-1, 0] == pytest.approx(2, abs=1e-3) and run.outputs[-1, 0] < 1


@pytest.mark.parametrize("seed", range(6))
def test_any_reachable_outputs_are_met_in_any_units(seed):
    rng = np.random.default_rng(seed)
    A, B, G = rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.normal(size=(2, 5))
    A *= 0.8 / np.abs(np.linalg.eigvals(A)).max()
    u = rng.uniform(-0.5, 0.5, 2)
    G[0, 3:] = 0
    wanted = (G @ np.r_[np.linalg.solve(np.eye(3) - A, B @ u), u])[: 1 + seed % 2]
    units, names = 10.0 ** rng.integers(-3, 4, 5), ["a", "b", "c", "p", "q"]
    formulas = ["+".join(f"({g})*{name}" for g, name in zip(row / units, names)) for row in G]
    problem = problem_from_dict(
        {
            "sample_time": 1,
            "horizon": 6,
            "states": names[:3],
            "inputs": names[3:],
            "outputs": dict(zip("yz", formulas)),
            "model": {"A": units[:3, None] * A / units[:3], "B": units[:3, None] * B / units[3:]},
            "constraints": {"input": {"min": -units[3:], "max": units[3:]}},
            "cost": {"Q": units[:3] ** -2 * rng.integers(0, 2, 3), "R": units[3:] ** -2},
            "terminal": ["invariant", "none"][seed % 3 == 0],
        }
    )
    run = closed_loop(problem, dict(zip("yz", wanted)), steps=80)
    reached = G @ (np.r_[run.states[-1], run.inputs[-1]] / units)
    np.testing.assert_allclose(reached[: len(wanted)], wanted, atol=1e-4)
    assert run.steps[-1].reference_admissible


def test_weights_by_name_replace_those_before_them():
    stated = varied(TANKS, cost={"Q": {"draw": 4}, "signal": {"state": {"b": 1}}})
    changed = with_weights(stated, Q={"total": 1}, R={"q": 2})
    assert stated.cost.signal.Du.tolist() == [[0, 0], [4, 0]]
    assert changed.cost.signal.C.tolist() == [[0, 1]]
    assert changed.cost.Q.tolist() == changed.cost.P.tolist() == [[1, 2], [2, 4]]
    assert changed.cost.R.tolist() == [[0, 0], [0, 2]]
    assert with_weights(changed, Q=3).cost.Q.tolist() == [[3, 0], [0, 3]]


def test_states_and_inputs_are_taken_by_name():
    problem = varied(TANKS)
    named, listed = (Controller(problem, grouping="tube") for _ in range(2))
    assert (named.step({"b": 0, "a": 2}).u == listed.step([2, 0]).u).all()
    ladder = Ladder(problem, safe_input={"q": 2})
    assert ladder.safe_input.tolist() == [0.5, 2]
    assert pickle.loads(pickle.dumps(ladder.observe([1, 1], {"total": 1}))).reference.names == (
        "total",
    )
    plant = Plant(problem, initial_state={"b": 0})
    np.testing.assert_allclose(plant.step({"q": 0.5, "p": 2.5}), [2, 0.3])


@pytest.mark.parametrize(
    ("x", "reference", "message"),
    [
        ({"a": 1}, None, "the state needs a value for b too"),
        ({"a": 1, "B": 1}, None, "unknown name 'B'; did you mean 'b'"),
        ({"a": 1, "b": [1, 2]}, None, "b in the state must be one number"),
        ([1, 1], {"totl": 1}, "did you mean 'total'"),
        ([1, 1], {"p": 1}, "'p' is an input"),
        ([1, 1], {3: 1}, "'3' is no state or output"),
        ([1, 1], {"a": np.nan}, "must be finite"),
        ([1, 1], {"a": [1, 2]}, "needs one value, or 6 for steps 0 to 5"),
        ([1, 1], [{"a": 1}] * 5 + [{"b": 1}], "the same names at every step"),
        ([1, 1], [1, {"b": 1}], "the same names at every step"),
    ],
)
def test_a_bad_mapping_is_refused_and_changes_nothing(x, reference, message):
    controller = Controller(varied(TANKS, reference={"total": -1}), grouping="tube")
    with pytest.raises(ValueError, match=message):
        controller.step(x, reference)
    assert controller.step([1, 1]).equilibrium @ [1, 2] - 3 == pytest.approx(-1)
