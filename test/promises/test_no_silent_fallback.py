"""A lower rung says why it answers, and its flags are those of the present step."""

import time

import numpy as np
import pytest

from oracles import CONFIG, example, mass_spring_step
from promises.awkward import BOTH_FORMS, box, cart, drive, nominal
from rmpc_ros import Controller, load_table, qp, sdp
from rmpc_ros.control.ladder import Ladder
from rmpc_ros.control.planner import Planner
from rmpc_ros.lmi.formulation import Formulation
from rmpc_ros.problem import with_weights
from rmpc_ros.simulation import Plant


@BOTH_FORMS
def test_an_unreachable_reference_stays_so_on_every_rung(grouping):
    controller = Controller(example("mass_spring"), grouping=grouping)

    def move(x, u):
        return mass_spring_step(x, u, 1)

    states, steps = drive(controller, move, np.zeros(4), 10, 1, reference=[100, 100, 0, 0])
    assert steps[-1].source == "terminal"
    assert all(not s.reference_admissible and "no admissible" in s.detail for s in steps)
    assert all(s.failure == "out of time" and "out of time" in s.detail for s in steps[1:])
    assert not any(step.infeasible for step in steps)
    assert controller.step(states[-1], [0.5, 0.5, 0, 0], deadline=0).reference_admissible


def test_the_table_rung_judges_the_reference_too():
    controller = Controller(example("mass_spring"), load_table(CONFIG / "mass_spring.table.npz"))
    step = controller.step(np.zeros(4), [100, 100, 0, 0], deadline=0)
    assert step.source == "table" and not step.reference_admissible
    assert "out of time" in step.detail and np.abs(step.equilibrium).max() < 1.5


@BOTH_FORMS
@pytest.mark.parametrize("raises", [False, True])
def test_a_numerical_failure_is_named_and_timed(grouping, raises, monkeypatch):
    problem = cart(cost={"Q": [1e3, 1], "R": 0.1})
    controller = Controller(problem, grouping=grouping)
    x = nominal(problem)(np.zeros(2), controller.step([0, 0]).u)

    def failing(result):
        def solve(*_):
            clock.append(clock[-1] + 3.0)
            if raises:
                raise np.linalg.LinAlgError("Singular matrix")
            return result

        return solve

    clock = [100.0]  # which only the failing solves move
    monkeypatch.setattr(time, "monotonic", lambda: clock[-1])
    failed = qp.Solution(qp.Status.NUMERICAL_FAILURE, None, np.zeros(0))
    monkeypatch.setattr(qp, "least_norm", failing(failed))
    monkeypatch.setattr(Formulation, "solve", failing((sdp.Status.FAILED, None)))
    step = controller.step(x)
    assert (step.source, step.certified, step.infeasible) == ("previous_plan", True, False)
    assert step.detail.startswith("numerical failure") and step.solve_time == clock[-1] - 100 > 0
    monkeypatch.undo()
    assert controller.step(nominal(problem)(x, step.u)).failure is None


@BOTH_FORMS
def test_the_search_for_a_target_keeps_to_the_deadline(grouping):
    problem = cart()
    planner = Planner(problem, grouping=grouping)
    request = Ladder(problem, terminal=planner.terminal).observe([0, 0], [7, 0])
    (late,) = planner.answers(request, "ce_rmpc", time.monotonic())
    assert late.plan is None and late.step.failure == "out of time"
    *_, answer = planner.answers(request, "ce_rmpc", None)
    assert answer.step.equilibrium[0] == pytest.approx(1, abs=0.01)


def test_the_trim_does_not_wind_up_on_a_lower_rung():
    problem = example("lift")
    controller, plant, heights = Controller(problem), Plant(problem), []
    for k in range(160):
        step = controller.step(plant.state, [9.3, 0] if k else None, 0 if 0 < k <= 80 else None)
        heights.append(plant.step(step.u)[0])
        assert step.certified and 9 <= step.equilibrium[0] <= 11
    assert min(heights) > 9.25 and heights[-1] == pytest.approx(9.3, abs=0.005)


def test_new_weights_reach_the_trim():
    model = {"A": 0.5 * np.eye(2), "B": [1, 1], "disturbance": {"Bw": [0, 1], "bound": 0.1}}
    keys = {"constraints": {"state": box([3, 3]), "input": box(2)}, "offset_free": 0.5}
    problem, x = cart(model=model, cost={"Q": [1, 0], "R": 0.1}, **keys), np.zeros(2)
    planner = Planner(problem, grouping="tube")
    ladder = Ladder(problem, terminal=planner.terminal)
    for part in (planner, ladder):
        part.set_cost(with_weights(problem, Q=[0, 1]).cost)
    for _ in range(100):
        *_, answer = planner.answers(ladder.observe(x, [1, 1]), "ce_rmpc", None)
        x = 0.5 * x + ladder.decide(answer).u + [0, 0.1]
    np.testing.assert_allclose(x, [0.8, 1], atol=1e-3)


@pytest.mark.parametrize("argument", ["x", "reference"])
def test_a_whole_number_beyond_any_float_is_a_value_error(argument):
    controller = Controller(cart(), grouping="tube")
    with pytest.raises(ValueError, match="must be finite"):
        controller.step(**{"x": [0, 0], argument: [10**400, 0]})
    assert controller.step([0, 0], deadline=10**400).certified
    with pytest.raises(ValueError, match="finite"):
        Plant(cart()).step([10**400])
