"""Each check of the ladder and the monitor by itself, with the ones before it got past."""

from dataclasses import replace

import numpy as np
import pytest

from oracles import CONFIG, example
from promises.awkward import box, scalar
from rmpc_ros import Controller, load_table
from rmpc_ros.control.checks.monitor import Monitor
from rmpc_ros.control.ladder import Ladder
from rmpc_ros.control.planner import Planner
from rmpc_ros.offline.table_rung import TableRung
from rmpc_ros.prediction.plan import Request
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.terminal.tail import Tail

PLAIN = scalar({"A": 0.9, "B": 1}, box(1), box(0.2))


def solved(problem, x):
    """Return a ladder that has observed x, and a true answer for it."""
    planner = Planner(problem, grouping="tube")
    ladder = Ladder(problem, terminal=planner.terminal)
    *_, answer = planner.answers(ladder.observe([x]), "fixed_gain", None)
    assert answer.step.certified
    return ladder, answer


@pytest.mark.parametrize("u", [0.21, np.nan])
def test_an_answer_with_a_bad_input_is_not_certified(u):
    ladder, answer = solved(PLAIN, 0.5)
    step = ladder.decide(replace(answer, step=answer.step.but(u=np.array([u]))))
    assert not step.certified and "its input is" in step.detail and abs(step.u[0]) <= 0.2


def test_an_answer_for_a_state_beyond_its_limit_is_not_certified():
    ladder, answer = solved(PLAIN, 0.5)
    request = ladder.observe([1.00001])
    step = ladder.decide(replace(answer, number=request.number))
    assert not step.certified and "x.max is exceeded by 1e-05" in step.detail


def test_an_answer_that_jumps_past_a_rate_limit_is_not_certified():
    problem = scalar({"A": 0.9, "B": 1}, constraints={"input": box(1), "rate": box(0.1)})
    ladder, answer = solved(problem, 0.5)
    step = ladder.decide(replace(answer, step=answer.step.but(u=np.array([0.5]))))
    assert not step.certified and step.u[0] == 0.1
    # The monitor must know the input that was sent, and not the one that was asked for.
    ladder.observe([0.45 + 0.1])
    assert not ladder.decide().model_violation


def test_a_stored_plan_with_a_bad_input_is_not_certified():
    ladder, answer = solved(PLAIN, 0.5)
    plan = replace(answer.plan, inputs=answer.plan.inputs + np.eye(5, 1, -1))
    u = ladder.decide(replace(answer, plan=plan)).u
    ladder.observe(0.45 + u)
    step = ladder.decide()
    assert not step.certified and "previous_plan is not certified" in step.detail


def test_a_cell_with_a_bad_input_is_not_certified(monkeypatch):
    def wrong(self, request, answer=TableRung.answer):
        cell = answer(self, request)
        return replace(cell, step=cell.step.but(u=np.array([99.0])))

    monkeypatch.setattr(TableRung, "answer", wrong)
    controller = Controller(example("unstable"), load_table(CONFIG / "unstable.table.npz"))
    assert not controller.step([6, -3], deadline=0).certified


def test_a_terminal_law_with_a_bad_input_is_not_certified(monkeypatch):
    controller = Controller(PLAIN, grouping="tube")
    monkeypatch.setattr(Tail, "law", lambda *_: np.array([0.3]))
    assert not controller.step([0.0], deadline=0).certified


def test_the_terminal_rung_needs_a_state_in_its_set():
    controller = Controller(scalar({"A": 1.2, "B": 1}, box(5), box(0.5)), grouping="tube")
    assert controller.step([2.0], deadline=0).source == "terminal"
    # From here no input holds the plant. The law's own input is at its limit, so the guard passes.
    controller.reset()
    terminal = controller.terminal
    beyond = 0.5 / abs(terminal.law(np.ones(1), terminal.nearest(np.ones(1)))[0])
    assert not controller.step([beyond], deadline=0).certified


def test_a_sample_that_got_no_input_is_a_gap():
    ladder, answer = solved(PLAIN, 0.5)
    u = ladder.decide(answer).u
    ladder.observe(0.45 + u)
    ladder.observe([0.9])
    step = ladder.decide()
    assert not step.model_violation and step.source != "previous_plan"


def test_the_monitor_holds_a_stored_plan_to_the_bound_that_it_was_made_for():
    model = {"A": 1, "B": 1, "disturbance": {"Bw": 1, "bound": np.c_[[0.01, 0.3, 0.01]]}}
    problem = scalar(model, box(2), box(1), horizon=3, terminal="none")
    monitor, zero = Monitor(Stage(problem)), np.zeros(1)
    assert [monitor.explains(zero, zero, zero + 0.3, k) for k in range(3)] == [False, True, True]
    controller = Controller(problem, grouping="tube")
    assert controller.step(controller.step([0]).u + 0.3).model_violation


def test_the_monitor_does_not_take_a_box_for_a_ball():
    uncertainty = {"blocks": [{"full": [2, 1]}], "Bp": np.eye(2), "Cq": [[1, 0]]}
    model = {"A": np.zeros((2, 2)), "B": [0, 1], "uncertainty": uncertainty}
    keys = {"states": ["a", "b"], "cost": {"Q": [1, 1], "R": 1}}
    monitor, x = Monitor(Stage(scalar(model, box([2, 2]), box(1), **keys))), np.array([1.0, 0])
    assert monitor.explains(x, np.zeros(1), np.array([0.7, 0.7]))
    assert not monitor.explains(x, np.zeros(1), np.array([0.72, 0.72]))


def test_coarse_float32_is_no_excuse_for_passing_a_limit():
    limits, point = {"min": 1e6 - 1, "max": 1e6 + 1}, {"state": 1e6, "input": 0}
    problem = scalar({"A": 0.9, "B": 1}, limits, box(1), operating_point=point)
    assert not Controller(problem, grouping="tube").step([1e6 + 1.0625]).certified


def test_a_table_cell_does_not_answer_for_a_state_beyond_a_limit():
    problem, table = example("unstable"), load_table(CONFIG / "unstable.table.npz")
    rung = Controller(problem, table)._ladder._whole.table_rung
    cell = max(table.cells, key=lambda cell: cell.upper[0] - abs(cell.upper[1] + cell.lower[1]))
    x = np.array([cell.upper[0], (cell.lower[1] + cell.upper[1]) / 2])
    assert x[0] == problem.limits.upper[0, 0]
    assert rung.answer(Request(1, x, np.zeros(0))) is not None
    shift = np.array([0.001, 0])
    wider = replace(cell, lower=cell.lower + shift, upper=cell.upper + shift)
    rung._table = replace(table, cells=(wider,))
    assert rung.answer(Request(1, x + shift, np.zeros(0))) is None
