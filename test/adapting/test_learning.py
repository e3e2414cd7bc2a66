"""A closed loop that learns a constant."""

import math
import os
import pickle
import signal
import time
from dataclasses import replace

import numpy as np
import psutil
import pytest

from adapting.carts import PUSH, assert_covers, cart, far_side, moved
from rmpc_ros import Controller, load_problem, problem_from_dict
from rmpc_ros.control import workshop
from rmpc_ros.control.regime import Recipe, prepare
from rmpc_ros.control.watchdog.supervisor import Supervisor
from rmpc_ros.control.watchdog.worker import Setup
from rmpc_ros.examples import example_path
from rmpc_ros.prediction.plan import Request

WHOLE = {"gain": (0.6, 2.0)}


@pytest.fixture(scope="module")
def learning():
    return Controller(cart({"constant": ["gain"]}), grouping="tube")


def run(controller, x, gain, count, seed=0, missed=0.0, reference=far_side):
    rng, steps = np.random.default_rng(seed), []
    for k in range(count):
        steps.append(controller.step(x, reference(k), 0 if k and rng.uniform() < missed else None))
        assert_covers(steps[-1], x, gain)
        x = moved(x, steps[-1].u, gain, PUSH * rng.choice([-1, 1]))
    return x, steps


def width(step):
    return np.ptp(step.ranges["gain"])


@pytest.mark.parametrize(("gain", "missed"), [(0.6, 0.0), (2.0, 0.5), (1.1, 0.8)])
def test_the_range_narrows_and_every_step_is_certified_for_all_time(learning, gain, missed):
    learning.reset()
    _, steps = run(learning, np.zeros(2), gain, 120, missed=missed)
    assert steps[0].ranges == WHOLE and width(steps[-1]) < 0.1
    assert all(step.certified_steps == math.inf for step in steps)


def test_a_run_does_not_depend_on_what_was_prepared_before(learning):
    def inputs(controller):
        controller.reset()
        return [step.u[0] for step in run(controller, np.zeros(2), 1.1, 30, missed=0.3)[1]]

    first = inputs(learning)
    assert first == inputs(learning) == inputs(Controller(learning.problem, grouping="tube"))


def test_the_mass_spring_is_far_quicker_once_it_knows_its_spring():
    controller, x = Controller(load_problem(example_path("mass_spring_constant"))), np.zeros(4)
    A = np.array([[1, 0, 0.1, 0], [0, 1, 0, 0.1], [-0.1, 0.1, 1, 0], [0.1, -0.1, 0, 1]])
    cost, reached = 0.0, []
    for _ in range(120):
        step = controller.step(x)
        cost += 25 * ((x - [1, 1, 0, 0]) ** 2).sum() + step.u[0] ** 2
        x = A @ x + np.array([0, 0, 0.1, 0]) * step.u
        reached.append(x[1] >= 0.95)
        assert step.certified and step.ranges["k"][0] <= 1 <= step.ranges["k"][1]
    assert cost < 1300 and any(reached[:65])


def test_an_unannounced_change_is_a_violation_and_is_learnt_afresh(learning):
    learning.reset()
    x, _ = run(learning, np.zeros(2), 0.7, 60, reference=lambda k: [0.3 * (-1) ** (k // 20), 0])
    x = moved(x, learning.step(x, [-0.3, 0]).u, 1.9)
    step = learning.step(x)
    assert step.model_violation and step.ranges == WHOLE and "learn again" in step.detail
    assert width(run(learning, moved(x, step.u, 1.9), 1.9, 50)[1][-1]) < 0.1


@pytest.mark.parametrize("when", [33, 45, 56])  # at full speed, braking, and at the wall
def test_an_announced_change_costs_no_certificate(learning, when):
    learning.reset()
    x, _ = run(learning, np.zeros(2), 2.0, when)
    learning.announce_change(1.0)
    for _ in range(40):
        x, (step,) = run(learning, x, 2.0, 1, reference=lambda _: [-2.0, 0.0])
        if not learning.awaits_wide_plan:
            break
        assert width(step) < 0.1 and "announced" in step.detail
    assert step.ranges == WHOLE
    x, before = run(learning, x, 2.0, 9, reference=lambda _: [2.0, 0.0])
    _, after = run(learning, x, 0.6, 60)
    assert all(step.ranges == WHOLE for step in before) and width(after[-1]) < 0.1


def test_a_change_may_not_begin_before_a_plan_on_the_file_s_range_is_certified(learning):
    learning.reset()
    x, _ = run(learning, np.zeros(2), 2.0, 33)
    learning.announce_change()
    for _ in range(3):
        step = learning.step(x, deadline=0)
        assert step.certified and width(step) < 0.1 and learning.awaits_wide_plan
        x = moved(x, step.u, 2.0)


def test_any_violation_forgets_what_was_learnt():
    model = {"A": [[1, 0.1], [0, "drag"]], "measured": {"drag": {"rate": 0.001, "bands": 1}}}
    ranges = {"gain": [0.6, 2], "drag": [0.999, 1]}
    controller = Controller(cart(model | {"constant": "gain"}, parameters=ranges), grouping="tube")
    x, steps = np.zeros(2), []
    for drag in (1.0, 1.0, 0.999):  # which is too fast, though the motion does not show it
        steps.append(controller.step(x, measured={"drag": drag}))
        x = moved(x, steps[-1].u, 1.1)
    assert [width(step) < 1 for step in steps] == [False, True, False]
    assert steps[-1].model_violation


def test_nothing_is_learnt_across_a_gap_or_from_a_doubted_transition(learning):
    learning.reset()
    first = learning.step([0, 0])
    learning.gap()
    assert learning.step(moved([0, 0], first.u, 2.0)).ranges == WHOLE

    learning.reset()
    first = learning.step([0, 0])
    assert width(learning.step(x := moved([0, 0], first.u, 2.0))) < 0.5
    learning._ladder.doubt("a command was late")
    assert learning.step(x).ranges == WHOLE


def test_the_stored_plan_stays_until_the_narrower_range_has_one(learning):
    learning.reset()
    _, steps = run(learning, np.zeros(2), 1.1, 12, missed=1.0)
    assert all(step.ranges == WHOLE for step in steps)
    assert {str(step.source) for step in steps[1:]} == {"previous_plan", "terminal"}


def test_under_a_deadline_another_process_prepares_the_narrower_range():
    controller, x = Controller(cart({"constant": ["gain"]}), grouping="adaptive"), np.zeros(2)
    children, give_up = set(psutil.Process().children()), time.monotonic() + 120
    for k in range(10**6):
        step = controller.step(x, [0.5 * (-1) ** (k // 25), 0], deadline=60)
        assert_covers(step, x, 1.1)
        x = moved(x, step.u, 1.1)
        if step.ranges != WHOLE or time.monotonic() > give_up or controller._workshop.fault:
            break
        time.sleep(0.1)
    assert step.ranges != WHOLE and k > 1
    (child,) = set(psutil.Process().children()) - children
    controller._workshop.close()
    assert not child.is_running()


def test_a_solver_process_that_is_replaced_keeps_the_narrower_planners(learning):
    narrowing = (("gain", 1.0, 1.25),)
    _, planner = prepare(Recipe(learning.problem, "tube"), narrowing)
    supervisor = Supervisor(Setup(learning.problem, None, "tube", "builtin", learning.terminal))
    try:
        supervisor.start()
        supervisor.add_planner(narrowing, pickle.dumps(planner))
        os.kill(supervisor.pid, signal.SIGKILL)
        give_up = time.monotonic() + 120
        while not (supervisor.failures and supervisor.ready) and time.monotonic() < give_up:
            supervisor.poll()
            time.sleep(0.02)
        request = Request(1, np.zeros(2), np.zeros((6, 2)), narrowing=narrowing)
        supervisor.submit(request, "fixed_gain", give_up)
        while not supervisor.poll():
            time.sleep(0.02)
        answer = supervisor.collect().answer
    finally:
        supervisor.close()
    assert answer.step.certified and answer.narrowing == narrowing


def test_only_a_few_narrower_controllers_are_kept(monkeypatch):
    monkeypatch.setattr(workshop, "_KEPT", 1)
    controller = Controller(cart({"constant": ["gain"]}), grouping="tube")
    for gain in np.linspace(0.7, 1.9, 5):
        controller.reset()
        assert width(run(controller, np.zeros(2), gain, 4)[1][-1]) < 0.7
    assert len(controller._planner._narrower) == len(controller._workshop._prepared) <= 4


def test_a_pendulum_learns_the_load_that_moves_its_equilibrium():
    problem = problem_from_dict(
        {
            "sample_time": 0.05,
            "horizon": 8,
            "states": ["angle", "rate"],
            "inputs": ["torque"],
            "parameters": {"load": [1.6, 2.4]},
            "model": {
                "constant": ["load"],
                "dynamics": {
                    "angle": "angle + 0.05*rate",
                    "rate": "rate + 0.05*(torque - load*cos(angle))",
                },
            },
            "constraints": {"state": {"min": -1, "max": 1}, "input": {"min": -6, "max": 6}},
            "cost": {"Q": [10, 1], "R": 0.1},
            "terminal": "invariant",
            "reference": [0.3, 0],
        }
    )

    def miss(problem):
        controller, x = Controller(problem, grouping="tube"), np.zeros(2)
        for _ in range(80):
            step = controller.step(x)
            assert step.certified and not step.model_violation
            x = x + 0.05 * np.array([x[1], step.u[0] - 2.35 * np.cos(x[0])])
        return abs(x[0] - 0.3)

    assert miss(problem) < miss(replace(problem, adaptation=None)) / 5
