"""A disturbance in a ball, against support functions: max over ‖w‖ ≤ r of g·w is r‖g‖."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import cont2discrete

from oracles import small_problem
from rmpc_ros import Controller, ProblemError, Source, build_table
from rmpc_ros.control.checks.monitor import Monitor
from rmpc_ros.offline.table import fingerprint
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem.enclosing.core import core_of
from rmpc_ros.simulation import Plant, verify
from rmpc_ros.simulation.attacks.adversaries import ADVERSARIES, make_adversary
from rmpc_ros.simulation.uncertainty import Realisation, is_admissible

A, B = np.array([[0.9, 0.3], [-0.2, 0.8]]), np.array([[0.2], [1.0]])
BW, RADIUS = np.array([[1, 0.5, -0.3], [0.2, -1, 0.6]]), 0.1


def problem_of(norm=2, model=(), **changes):
    push = {"Bw": BW, "bound": RADIUS, "norm": norm}
    content = {
        "states": ["x", "v"],
        "model": {"A": A, "B": B, "disturbance": push} | dict(model),
        "constraints": {"state": {"min": -1, "max": 1}, "input": {"min": -2, "max": 2}},
        "cost": {"Q": [10, 0.01], "R": 0.01},
        "reference": [3, 0],
    }
    return small_problem(**content | changes)


def largest_states(policy, x0, steps):
    """Return each state's exact greatest value at the steps 1 … N, under the plan's feedback."""
    history = [np.column_stack((x0, np.zeros((2, 3 * steps))))]  # on (1, w₀, w₁, …)
    for k in range(steps):
        gains = np.hstack((policy.K0[[k]], policy.K[[k], : 2 * k]))
        u = gains @ np.vstack(history) + policy.v[k] * np.eye(1, 1 + 3 * steps)
        history.append(A @ history[k] + B @ u + BW @ np.eye(3, 1 + 3 * steps, 1 + 3 * k))
    x = np.array(history[1:])
    return x[..., 0] + RADIUS * np.linalg.norm(x[..., 1:].reshape(steps, 2, steps, 3), axis=3).sum(
        2
    )


@pytest.mark.parametrize("grouping", ["tube", "adaptive", "rows"])
def test_a_plan_goes_right_up_to_the_limit_and_no_further(grouping):
    x0 = np.array([0.7, 0.2])
    step = Controller(problem_of(), grouping=grouping).step(x0)
    largest = largest_states(step.policy, x0, 3)
    assert step.certified and largest.max() <= 1
    assert largest[:, 0].max() > 0.995  # a box about the ball would stop at least 0.064 short
    assert (largest <= step.prediction.upper[1:] + 1e-9).all()


@pytest.mark.parametrize("grouping", ["tube", "adaptive"])
def test_either_terminal_set_holds_against_every_adversary(grouping):
    problem = problem_of(terminal="invariant", model={"disturbance": {"bound": 0.05, "norm": 2}})
    controller, rng = Controller(problem, grouping=grouping), np.random.default_rng(0)
    for kind in ADVERSARIES:
        adversary, x = make_adversary(problem, kind, rng), np.zeros(2)
        controller.reset()
        for k in range(25):
            step = controller.step(x, deadline=0 if k > 3 else None)
            w = adversary(k, x, step).w
            assert step.certified and not step.model_violation
            assert np.linalg.norm(w) == pytest.approx(0.05) or kind == "random"
            x = A @ x + B @ step.u + w
            assert np.abs(x).max() <= 1
        assert step.source == Source.TERMINAL


def test_the_monitor_tells_the_ball_from_the_box():
    monitor, rng = Monitor(Stage(problem_of())), np.random.default_rng(0)
    for g in rng.normal(size=(20, 2)):
        farthest = RADIUS * BW @ BW.T @ g / np.linalg.norm(g @ BW)
        assert monitor.explains(np.zeros(2), np.zeros(1), farthest)
        assert not monitor.explains(np.zeros(2), np.zeros(1), 1.01 * farthest)


@pytest.mark.parametrize("time", ["discrete", "continuous"])
@pytest.mark.parametrize("error", [0, 0.01])
def test_the_model_holds_the_ball_through_an_uncertain_plant_and_an_estimate(time, error):
    push = {"Bw": [["a", 0], [0.5, "a"]], "bound": RADIUS, "norm": 2}
    model = {"time": time, "A": [[0.9, "0.3*a"], [-0.2, 0.8]], "disturbance": push}
    core = core_of(problem_of(model=model, estimation_error=error)).model
    assert core.ball == 2
    for a, g in zip([0.8, 1.2] * 20, np.random.default_rng(0).normal(size=(40, 2))):
        true_A, Bw = np.array([[0.9, 0.3 * a], [-0.2, 0.8]]), np.array([[a, 0], [0.5, a]])
        if time == "continuous":
            true_A, Bw = cont2discrete((true_A, Bw, np.eye(2), 0 * Bw), 0.1)[:2]
        true = RADIUS * np.linalg.norm(g @ Bw) + error * (np.abs(g) + np.abs(g @ true_A)).sum()
        reach = np.abs(g @ core.Bw) * core.bound[0]
        assert true <= np.linalg.norm(reach[:2]) + reach[2:].sum() <= 2 * true


def test_it_holds_under_a_latency_with_a_limit_that_reads_it():
    push = {"bound": 0.05, "norm": 2}
    model = {"time": "continuous", "A": A - np.eye(2), "latency": [0, 0.03], "disturbance": push}
    row = {"state": [1, 0], "disturbance": [1, 1], "max": 1}
    limits = {"input": {"min": -2, "max": 2}, "linear": [row]}
    verdict = verify(problem_of(model=model, constraints=limits), episodes=2, steps=10, jobs=1)
    assert verdict.passed


def test_a_ball_may_act_on_the_samples_of_a_continuous_plant():
    push = {"Bw": BW, "bound": RADIUS, "norm": 2, "time": "discrete"}
    model = {"time": "continuous", "M": [[2, 0], [1, 1]], "disturbance": push}
    plant = Plant(problem_of(model=model), disturbance="vertex", initial_state=[0, 0])
    assert_allclose(plant.step([0]), BW @ plant.realisation.w)
    assert_allclose(plant.problem.model.Bw, BW)
    one_turn_a_sample = {"A": [[0, "20*pi"], ["-20*pi", 0]], "B": B}
    for change, message in (
        ({"A": [[0, 1], ["a", 0]], "B": B}, "a constant A"),
        ({"dynamics": {"x": "v", "v": "u"}}, "a constant A"),
        (one_turn_a_sample, "cannot move every state"),
    ):
        with pytest.raises(ProblemError, match=f"disturbance.time: .*{message}"):
            small_problem(
                states=["x", "v"], model=change | {"time": model["time"], "disturbance": push}
            )


def test_a_table_knows_a_ball_from_a_box():
    table = {"region": {"min": [-0.2, -0.2], "max": [0.2, 0.2]}}
    ball, box = problem_of(table=table), problem_of("inf", table=table)
    assert fingerprint(ball) != fingerprint(box)
    step = Controller(ball, build_table(ball, jobs=1)).step([0.1, 0.1], deadline=0)
    assert step.source == Source.TABLE and step.certified


def test_the_simulator_draws_on_and_in_the_ball():
    problem, lengths = problem_of(), {}
    for kind in ("vertex", "random"):
        plant = Plant(problem, disturbance=kind)
        lengths[kind] = [np.linalg.norm(plant.draw(np.zeros(1)).w) / RADIUS for _ in range(400)]
    assert_allclose(lengths["vertex"], 1)
    assert max(lengths["random"]) <= 1 and np.mean(lengths["random"]) == pytest.approx(0.75, 0.05)
    assert not is_admissible(problem.model, Realisation(np.zeros((0, 0)), np.full(3, 0.06)))


@pytest.mark.parametrize(
    ("push", "message"),
    [
        ({"bound": 1, "norm": 1}, "disturbance.norm: expected 2 for a ball, or inf"),
        ({"bound": [1, 2], "norm": 2}, "disturbance.bound: expected 1 value .the radius"),
        ({"bound": -1, "norm": 2}, "at least 0"),
        ({"bound": [1, 2, 3, 4]}, "expected 2 values .one for each state"),
    ],
)
def test_a_faulty_disturbance_is_refused(push, message):
    with pytest.raises(ProblemError, match=message):
        problem_of(model={"disturbance": push})
