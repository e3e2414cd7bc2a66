"""Each feature in closed loop, against a lift whose motion is written out here."""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from rmpc_ros import Controller, build_table, load_problem, load_table
from rmpc_ros.control.ladder import Ladder
from rmpc_ros.control.planner import Planner
from rmpc_ros.offline.table_content import TableError
from rmpc_ros.problem import problem_from_dict, with_weights
from rmpc_ros.simulation import Plant, run_loop
from rmpc_ros.simulation.attacks.counterexample import Recording, load_recording
from rmpc_ros.simulation.attacks.episodes import Episode, run_episode
from rmpc_ros.simulation.settings import ControllerSettings

LIFT = load_problem(Path(__file__).parents[2] / "config" / "lift.yaml")
T, LOAD = 0.25, 0.03


def lift(model=(), constraints=(), cost=(), **keys):
    """The lift about the origin, with no feature but those given."""
    return problem_from_dict(
        {
            "sample_time": T,
            "horizon": 5,
            "states": ["height", "speed"],
            "inputs": ["force"],
            "parameters": {"damping": [0.9, 1.1]},
            "model": {
                "time": "continuous",
                "A": [[0, 1], [-0.5, "-damping"]],
                "B": [0, 1],
                "disturbance": {"Bw": [0, 1], "bound": LOAD},
                **dict(model),
            },
            "constraints": {
                "state": {"min": [-1, -0.3], "max": [1, 0.3]},
                "input": {"min": -1, "max": 1},
                **dict(constraints),
            },
            "cost": {"Q": [10, 1], "R": 0.1, **dict(cost)},
            "terminal": "invariant",
            **keys,
        }
    )


def move(x, force, damping, load, rest):
    """One sample of ḧ = −(h − h₀)/2 − damping · ḣ + force − f₀ + load, by Runge and Kutta."""

    def slope(y):
        return np.array([y[1], -(y[0] - rest[0]) / 2 - damping * y[1] + force - rest[1] + load])

    h = T / 20
    for _ in range(20):
        a = slope(x)
        b = slope(x + h / 2 * a)
        c = slope(x + h / 2 * b)
        x = x + h / 6 * (a + 2 * b + 2 * c + slope(x + h * c))
    return x


def drive(controller, heights, *, delay=0, error=0.0, rest=(0, 0), load=None, misses=0.3, seed=0):
    """Track `heights`. The load pushes along the motion, and the estimate hides or jumps."""
    rng, x = np.random.default_rng(seed), np.array([rest[0], 0.0])
    sent, states, steps = [rest[1]] * delay, [x], []
    controller.reset()
    for k, height in enumerate(heights):
        noise = -np.sign(x - [rest[0], 0]) if k % 7 else rng.choice([-1, 1], 2)
        missed = k > 0 and rng.uniform() < misses
        step = controller.step(x + error * noise, [height, 0], 0 if missed else None)
        assert step.certified and not step.model_violation, (k, step.detail)
        sent.append(step.u[0])
        push = LOAD * np.sign(x[1]) if load is None else load
        x = move(x, sent[k], rng.choice([0.9, 0.9, 1.1]), push, rest)
        if step.prediction is not None:
            tube = step.prediction.lower[1] - 1e-9, step.prediction.upper[1] + 1e-9
            assert (np.clip(x, *tube) == x).all(), "outside the predicted tube"
        states.append(x)
        steps.append(step)
    return np.array(states), np.array(sent[delay:]), steps


THERE_AND_BACK = [2.0] * 20 + [-2.0] * 25


@pytest.fixture(scope="module", params=["tube", "adaptive"])
def build(request):
    """`Controller`, under each formulation."""
    return partial(Controller, grouping=request.param)


def test_an_operating_point_only_moves_the_origin(build):
    limits = {"state": {"min": [9, -0.3], "max": [11, 0.3]}, "input": {"min": 2, "max": 4}}
    problem = lift(constraints=limits, operating_point={"state": [10, 0], "input": 3})
    assert problem.reference.tolist() == problem.simulation.initial_state.tolist() == [10, 0]
    x, u, steps = drive(build(problem), [10.5] * 15, rest=(10, 3), load=LOAD)
    plain_x, plain_u, _ = drive(build(lift()), [0.5] * 15, load=LOAD)
    np.testing.assert_allclose(x - [10, 0], plain_x, atol=1e-3)
    np.testing.assert_allclose(u - 3, plain_u, atol=1e-2)
    np.testing.assert_allclose(steps[0].equilibrium, [10.5, 0], atol=1e-6)


def test_the_rate_limit_is_reached_and_kept(build):
    problem = lift(constraints={"rate": {"min": -0.2, "max": 0.15}})
    x, u, _ = drive(build(problem), THERE_AND_BACK)
    changes = np.diff(u, prepend=0)
    assert 0.14 < changes.max() <= 0.15 + 1e-12 and -0.2 - 1e-12 <= changes.min() < -0.19
    assert (np.abs(x) <= [1, 0.3]).all()


def test_an_uncertified_step_keeps_the_rate_limit_too(build):
    controller = build(lift(constraints={"rate": {"min": -0.2, "max": 0.2}}))
    steps = [controller.step([3, 2]) for _ in range(4)]
    steps += [controller.step([3, 2], deadline=0) for _ in range(6)]
    u = np.array([step.u[0] for step in steps])
    assert not any(step.certified for step in steps)
    assert np.abs(u).max() > 0.3 and u[-1] == 0
    assert np.abs(np.diff(u, prepend=0)).max() <= 0.2 + 1e-12


def test_a_rate_cost_smooths_the_input(build):
    rough, smooth = (
        np.diff(drive(build(lift(cost=cost)), [0.3] * 12, misses=0, load=0)[1], prepend=0)
        for cost in ({}, {"rate": 30})
    )
    assert smooth @ smooth < rough @ rough / 3


def test_limits_hold_under_a_delay_that_breaks_the_prediction_when_it_is_not_stated(build):
    x, _, _ = drive(build(lift(model={"delay": 2})), THERE_AND_BACK, delay=2)
    assert (np.abs(x) <= [1, 0.3]).all() and np.abs(x[:, 1]).max() > 0.25
    with pytest.raises(AssertionError, match="outside the predicted tube"):
        drive(build(lift()), THERE_AND_BACK, delay=2)


def test_limits_hold_for_the_true_state_when_the_estimate_hides_it(build):
    problem = lift(estimation_error=[0.005, 0.005])
    x, _, _ = drive(build(problem), THERE_AND_BACK, error=0.005)
    assert (np.abs(x) <= [1, 0.3]).all() and np.abs(x[:, 1]).max() > 0.27
    assert not build(problem).step([0, 0.297]).certified


def test_a_soft_limit_gives_way_by_its_weight_and_is_reported_apart(build):
    fastest = []
    for weight in (1, 3000):
        problem = lift(constraints={"soft": {"speed": weight}})
        x, _, steps = drive(build(problem), [0.8] * 15)
        assert np.abs(x[:, 0]).max() <= 1
        assert not any(s.tightest and s.tightest.limit.startswith("speed") for s in steps)
        for speed, step in zip(x[:, 1], steps):
            if speed > 0.301:
                assert step.soft[0].limit == "speed.max" and "soft limit" in step.detail
                assert step.soft[0].margin <= 0.3 - speed + 1e-12
        fastest.append(x[:, 1].max())
    assert fastest[0] > 0.45 and 0.25 < fastest[1] < 0.33
    assert build(problem).step([0, 0.6]).certified


@pytest.mark.parametrize("terminal", ["invariant", "none"])
def test_offset_free_tracking_removes_the_offset_of_a_constant_load(terminal, build):
    plain, trimmed = (
        drive(build(problem, method="fixed_gain"), [0.4] * 80, load=LOAD, misses=0)[0][:, 0]
        for problem in (lift(terminal=terminal), lift(terminal=terminal, offset_free=2))
    )
    assert abs(plain[-1] - 0.4) > 3e-3
    assert abs(trimmed[-1] - 0.4) < abs(plain[-1] - 0.4) / 20


def test_the_trim_does_not_wind_up_on_a_reference_beyond_the_limits(build):
    controller = build(lift(offset_free=2), method="fixed_gain")
    x, _, steps = drive(controller, [3.0] * 40 + [0.5] * 14, load=0, misses=0)
    assert not steps[39].reference_admissible
    assert abs(x[-1, 0] - 0.5) < 0.02


@pytest.fixture(scope="module")
def controller(build):
    return build(LIFT)


def test_all_features_work_together(controller):
    heights = [13.0] * 20 + [7.0] * 25
    x, u, steps = drive(controller, heights, delay=1, error=0.002, rest=(10, 3))
    assert np.abs(x[:, 0] - 10).max() <= 1 and np.ptp(x[:, 0]) > 1.4
    assert np.abs(u - 3).max() <= 1 and np.abs(np.diff(u, prepend=3)).max() <= 0.3 + 1e-12
    assert any(step.soft for step in steps)
    x, _, steps = drive(controller, [10.5] * 90, delay=1, error=0.002, rest=(10, 3), load=LOAD)
    assert abs(x[-10:, 0].mean() - 10.5) < 0.004 and steps[-1].reference_admissible


def test_the_policy_gives_the_inputs_of_the_stored_plan_and_then_the_terminal_law_holds(build):
    controller = build(replace(LIFT, features=replace(LIFT.features, offset_time=None)))
    x, u, steps = drive(controller, [10.5] * 40, delay=1, rest=(10, 3), misses=1)
    policy, N = steps[0].policy, LIFT.horizon
    np.testing.assert_allclose(
        policy.K0 @ x[0] + policy.K @ x[1 : N + 1].ravel() + policy.v, u[:N], atol=1e-7
    )
    assert steps[-1].source == "terminal" and np.abs(x[:, 0] - 10).max() <= 1


def test_after_a_gap_a_step_is_certified_only_if_the_past_inputs_are_known():
    problem = lift(model={"delay": 2})
    planner = Planner(problem)
    ladder = Ladder(problem, terminal=planner.terminal)

    def certified(count):
        x, found = np.zeros(2), []
        for _ in range(count):
            *_, answer = planner.answers(ladder.observe(x, [0.1, 0]), "fixed_gain", None)
            found.append(ladder.decide(answer).certified)
        return found

    ladder.gap(held=False)
    assert certified(2) == [True, True]
    ladder.gap(held=False)
    assert certified(3) == [False, False, True]
    ladder.reset()
    assert certified(1) == [True]


def test_new_weights_are_given_in_the_users_sizes(controller, build):
    timid = with_weights(LIFT, R=1000)
    planner = Planner(LIFT, grouping=controller.grouping, terminal=controller.terminal)
    planner.set_cost(timid.cost)
    ladder = Ladder(LIFT, terminal=controller.terminal)
    *_, answer = planner.answers(ladder.observe([10, 0]), "ce_rmpc", None)
    np.testing.assert_allclose(ladder.decide(answer).u, build(timid).step([10, 0]).u, 1e-6)


def test_a_table_covers_the_past_input_and_belongs_to_its_features(tmp_path):
    keys = {
        "constraints": {"input": {"min": 2.8, "max": 3.2}, "state": {"max": [11, 0.3]}},
        "operating_point": {"state": [10, 0], "input": 3},
        "table": {"region": {"min": [9.9, -0.05], "max": [10.1, 0.05]}},
        "terminal": "none",
    }
    problem = lift(model={"delay": 1}, **keys)
    build_table(problem, budget=1, jobs=1).save(tmp_path / "table.npz")
    table = load_table(tmp_path / "table.npz", problem)
    assert table.axis_names == ("height - 10", "speed", "force[-1] - 3")
    step = Controller(problem, table).step([10.05, 0], deadline=0)
    assert step.source == "table" and step.certified and 2.8 <= step.u[0] <= 3.2
    for other in (lift(**keys), lift(model={"delay": 1}, estimation_error=[0.01, 0], **keys)):
        with pytest.raises(TableError, match="another plant"):
            load_table(tmp_path / "table.npz", other)


def test_the_simulated_plant_has_the_delay_the_operating_point_and_the_noise():
    plant = Plant(LIFT, parameters={"damping": 0.9}, disturbance="vertex")
    x, sent = np.array([10.0, 0]), [3.0, 3.5, 2.5, 3.2, 3.0]
    for acting, command in pairwise(sent):
        plant.step([command])
        x = move(x, acting, 0.9, plant.realisation.w[0], (10, 3))
        np.testing.assert_allclose(plant.true_state, x, atol=1e-9)
        np.testing.assert_allclose(np.abs(plant.state - x), 0.002, atol=1e-9)


def test_a_run_fails_on_a_rate_limit_and_not_on_a_soft_one(controller):
    run = run_loop(controller, Plant(LIFT), 8)
    assert not run.failed and min(margin.margin for margin in run.soft_margins()) < 0
    jerk = replace(run, steps=(replace(run.steps[0], u=np.array([3.4])), *run.steps[1:]))
    assert jerk.failed and jerk.violations()[0].limit == "force.rate.max"


def test_an_attack_with_estimation_errors_passes_and_replays(controller, tmp_path):
    run = run_episode(LIFT, controller, Episode(seed=0, index=2, steps=15))
    assert not run.failed and not any(step.model_violation for step in run.steps)
    Recording.of(run, ControllerSettings(grouping=controller.grouping)).save(tmp_path / "run.json")
    again = load_recording(tmp_path / "run.json").replay(LIFT)
    np.testing.assert_allclose(again.inputs, run.inputs, atol=1e-9)
    assert (np.abs(again.realisations[0].error) == 0.002).all()
