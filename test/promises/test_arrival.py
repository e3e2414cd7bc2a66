"""The plant goes to the weighted part of its reference, if a steady state is there."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from installed import ROOT
from oracles import assert_certificate_is_true
from promises.awkward import BOTH_FORMS, balancer, box, cart, drive, nominal, scalar
from rmpc_ros import Controller, build_table, load_problem, load_table, problem_from_dict
from rmpc_ros.control.ladder import Ladder
from rmpc_ros.control.planner import Planner
from rmpc_ros.lmi.optimiser import Optimiser
from rmpc_ros.problem import with_weights

PUBLIC = ROOT / "benchmarks" / "public"


def settled(problem, grouping, count):
    controller = Controller(problem, grouping=grouping)
    states, steps = drive(controller, nominal(problem), problem.simulation.initial_state, count)
    assert all(step.certified and step.reference_admissible for step in steps)
    return states, steps


@pytest.mark.parametrize("grouping", ["tube", "adaptive", "single"])
@pytest.mark.parametrize("terminal", ["invariant", "none"])
def test_a_number_for_no_limit_gives_the_loop_of_no_limit(grouping, terminal):
    free, _ = settled(cart(terminal=terminal), grouping, 150)
    assert free[-1, 0] == pytest.approx(0.9, abs=2e-3)
    for floor in (-1e3, -1e4, -1e9):
        states, _ = settled(cart(floor, terminal=terminal), grouping, 30)
        np.testing.assert_allclose(states, free[:31], atol=1e-4)


@BOTH_FORMS
@pytest.mark.parametrize("force", [1e4, 1e9, np.inf])
def test_an_input_with_no_real_limit_moves_the_plant(grouping, force):
    states, _ = settled(cart(force=force), grouping, 80)
    assert states[-1, 0] == pytest.approx(0.9, abs=2e-3)


@BOTH_FORMS
@pytest.mark.parametrize("least", [0, 1e-6, -1e-6])
def test_a_small_number_for_positive_does_not_stop_the_plant(grouping, least):
    keys = {"parameters": {"a": [0.88, 0.92]}, "horizon": 4, "reference": 50}
    keys["simulation"] = {"initial_state": 20}
    problem = scalar({"A": "a", "B": 1}, {"max": 100}, {"min": least}, **keys)
    assert settled(problem, grouping, 15)[0][-1] == pytest.approx(50, abs=0.01)


@BOTH_FORMS
def test_an_unweighted_state_takes_the_value_that_it_must(grouping):
    problem = cart(
        sample_time=0.05,
        horizon=5,
        model={"time": "continuous", "A": [[-1, 0], [1, -0.001]], "B": [1, 0]},
        constraints={"input": box(5)},
        cost={"Q": [1, 0], "R": 0.001},
        reference=[1, 0],
    )
    states, steps = settled(problem, grouping, 200)
    np.testing.assert_allclose(steps[0].equilibrium, [1, 1000], rtol=1e-6)
    assert states[-1, 0] == pytest.approx(1, abs=1e-3)
    cost = ((states[:-1, 0] - 1) ** 2).sum() + 0.001 * sum(step.u @ step.u for step in steps)
    assert cost == pytest.approx(2.25, abs=0.01)


def test_the_aircraft_heads_for_its_pitch():
    problem = load_problem(PUBLIC / "afti16.yaml")
    step = Controller(problem).step(problem.simulation.initial_state)
    assert step.reference_admissible and step.equilibrium[3] == pytest.approx(10)


@BOTH_FORMS
@pytest.mark.parametrize(
    "cost",
    [{"Q": [[1, 2], [2, 4]], "R": 0.1}, {"Q": [0, 0], "R": 0.1, "signal": {"state": [[1, 2]]}}],
    ids=["in Q", "in a signal"],
)
def test_a_weighted_combination_of_states_is_tracked(grouping, cost):
    model = {"A": [[0.8, 0], [0.2, 0.8]], "B": [0.2, 0]}
    problem = cart(model=model, cost=cost, horizon=4, reference=[0.9, 0])
    np.testing.assert_allclose(settled(problem, grouping, 60)[0][-1], [0.3, 0.3], atol=1e-3)


def test_an_unweighted_state_gives_way_to_its_limit_before_a_weighted_one():
    model = {"A": [[0.5, 0], [0, 0.5]], "B": [[1, 1], [0, 1]]}
    keys = {"inputs": ["a", "b"], "model": model}
    keys["constraints"] = {"state": box([5, 5]), "input": box([0.1, 1])}
    problem = cart(cost={"Q": [1, 0], "R": [1, 1]}, reference=[1, -500], **keys)
    step = Controller(problem, grouping="tube").step([0, 0])
    assert step.reference_admissible
    assert step.equilibrium[0] == pytest.approx(1, abs=1e-9) and 0.8 < step.equilibrium[1] < 0.81


@BOTH_FORMS
def test_a_speed_is_tracked_with_the_guarantee(grouping):
    problem = balancer()
    controller = Controller(problem, grouping=grouping)
    states, steps = drive(controller, nominal(problem), [3e4, 0, 0, 0], 400, 250, np.float32)
    assert all(step.certified and step.reference_admissible for step in steps)
    assert not any(step.model_violation for step in steps)
    assert steps[-1].source == "terminal" and np.isfinite(steps[-1].equilibrium).all()
    np.testing.assert_allclose(states[[250, -1], 1:], [[0, 0.3, 0]] * 2, atol=3e-3)


@BOTH_FORMS
@pytest.mark.parametrize("far", [1e4, 1e9])
def test_a_speed_is_tracked_between_distant_limits_too(grouping, far):
    problem = balancer(constraints={"state": box([far] * 4), "input": box(10)})
    controller = Controller(problem, grouping=grouping)
    states, steps = drive(controller, nominal(problem), [5e3, 0, 0, 0], 200)
    assert all(step.certified and step.reference_admissible and not step.detail for step in steps)
    free, _ = drive(Controller(balancer(), grouping=grouping), nominal(problem), states[0], 200)
    same_from = 0 if grouping == "tube" else 180  # the terminal cost of the LMIs follows the set
    np.testing.assert_allclose(states[same_from:, 1:], free[same_from:, 1:], atol=2e-3)


def rolling(**keys):
    """A cart with an uncertain drag and mass, whose position drifts."""
    model = {"A": [[1, 0.1], [0, "1 - drag"]], "B": [0, "0.1*g"]}
    model["disturbance"] = {"Bw": [0.01, 0.1], "bound": 0.05}
    plain = {"horizon": 3, "model": model, "parameters": {"drag": [0.05, 0.1], "g": [0.9, 1.1]}}
    plain["constraints"] = {"state": box([np.inf, 1]), "input": box(3)}
    return cart(**plain | {"cost": {"Q": [0, 1], "R": 0.01}, "reference": [0, 0.7]} | keys)


@BOTH_FORMS
def test_the_certificate_of_a_drifting_plant_is_true(grouping):
    controller, x = Controller(rolling(), grouping=grouping), np.array([50.0, 0.2])
    assert_certificate_is_true(rolling(), x, controller.step(x))
    assert settled(rolling(), grouping, 40)[0][-1, 1] == pytest.approx(0.7, abs=1e-3)


@BOTH_FORMS
def test_a_weight_that_is_given_later_stops_the_drift(grouping):
    problem, x = rolling(), np.zeros(2)
    planner = Planner(problem, grouping=grouping)
    ladder = Ladder(problem, terminal=planner.terminal)
    for part in (planner, ladder):
        part.set_cost(with_weights(problem, Q=[4, 1]).cost)
    for _ in range(80):
        *_, answer = planner.answers(ladder.observe(x, [1, 0]), "ce_rmpc", None)
        x = nominal(problem)(x, ladder.decide(answer).u)
    np.testing.assert_allclose(x, [1, 0], atol=2e-3)


def test_a_table_keeps_its_sizes_and_its_drift(tmp_path):
    table = {"region": {"min": [-1, -0.3], "max": [1, 0.3]}}
    build_table(rolling(table=table), budget=3, jobs=1).save(tmp_path / "table.npz")
    problem = rolling(table=table, reference=[40, -0.2], cost={"Q": [0, 7], "R": 2})
    controller = Controller(problem, load_table(tmp_path / "table.npz", problem))
    step = controller.step([0.5, 0.1], deadline=0)
    assert step.source == "table" and controller.terminal.drifting.tolist() == [True, False]
    assert_certificate_is_true(problem, np.array([0.5, 0.1]), step)


@pytest.mark.parametrize("grouping", ["adaptive", "single", "rows"])
def test_the_worst_case_does_not_hold_the_plant_back(grouping):
    model = {"A": "a", "B": "0.2*g", "disturbance": {"Bw": 1, "bound": 0.02}}
    keys = {"parameters": {"a": [0.8, 0.96], "g": [0.8, 1.2]}, "horizon": 3, "reference": 1.5}
    problem = scalar(model, box(4), box(4), **keys)
    states, steps = settled(problem, grouping, 40)
    assert states[-1] == pytest.approx(1.5, abs=1e-3)
    assert_certificate_is_true(problem, states[-2], steps[-1])


def test_the_ball_arrives_at_a_short_horizon(tmp_path):
    text = (PUBLIC / "gepoc_ball.yaml").read_text("utf-8").replace("horizon: 15", "horizon: 4")
    (tmp_path / "ball.yaml").write_text(text, "utf-8")
    states, steps = settled(load_problem(tmp_path / "ball.yaml"), "adaptive", 90)
    assert not any(step.failure for step in steps)
    np.testing.assert_allclose(states[-1, [0, 4]], [1.8, 1.4], atol=0.01)


def test_a_bad_start_is_given_up_within_the_step():
    problem = rolling()
    controller = Controller(problem, grouping="adaptive")
    x = nominal(problem)(np.zeros(2), controller.step([0, 0]).u)
    (form,) = controller._planner._forms.values()
    spoilt = replace(form._previous.plan, gain=np.full(form._previous.plan.gain.shape, 1e9))
    form._previous = replace(form._previous, plan=spoilt)
    assert controller.step(x).source == "ce_rmpc"


def test_a_solve_that_failed_is_not_repeated_unchanged(monkeypatch):
    starts, solve = [], Optimiser.solve_once

    def recording(self, origin, *rest):
        starts[-1].append(origin.gain.tobytes())
        return solve(self, origin, *rest)

    model = {"A": "a", "B": 1, "disturbance": {"Bw": 1, "bound": 0.3}}
    problem = scalar(model, box(5), box(0.5), parameters={"a": [1.1, 1.3]}, terminal="none")
    controller = Controller(problem, grouping="adaptive")
    monkeypatch.setattr(Optimiser, "solve_once", recording)
    for _ in range(8):
        starts.append([])
        controller.gap()
        assert controller.step([3.0]).infeasible
    first = [each[0] for each in starts]
    assert all(a != b for a, b in pairwise(first)) and len(set(first)) >= 5


@pytest.mark.parametrize("grouping", ["tube", "adaptive", "single"])
def test_a_chain_under_a_box_of_disturbances_is_certified(grouping):
    spring, damper = 10 * np.array([[-2, 1], [1, -1]]), 2 * np.array([[-2, 1], [1, -1]])
    flow = np.kron(spring, [[0, 0], [1, 0]]) + np.kron(damper, [[0, 0], [0, 1]])
    flow = flow + np.kron(np.eye(2), [[0, 1], [0, 0]])
    keys = {"sample_time": 0.1, "horizon": 3, "states": ["p1", "v1", "p2", "v2"]}
    keys |= {"inputs": ["f1", "f2"], "cost": {"Q": [3] * 4, "R": [1, 1]}}
    model = {"time": "continuous", "A": flow, "B": np.kron(np.eye(2), [[0], [1]])}
    sampled = problem_from_dict(keys | {"model": model}).model
    model = {"A": sampled.A, "B": sampled.B, "disturbance": {"Bw": np.eye(4), "bound": [0.1] * 4}}
    limits = {"state": box([4] * 4), "input": box([4, 4])}
    problem = problem_from_dict(
        keys | {"model": model, "constraints": limits, "terminal": "invariant"}
    )
    assert Controller(problem, grouping=grouping).step([0.27, -0.46, -0.92, -0.97]).certified
