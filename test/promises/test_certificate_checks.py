"""Each check of the certificates, the terminal sets and the tightening by itself."""

from dataclasses import replace

import numpy as np
import pytest

from oracles import assert_certificate_is_true, example, random_problem, worst_case
from promises.awkward import BOTH_FORMS, box, cart, drive, nominal, scalar
from rmpc_ros import Controller, build_table
from rmpc_ros.control.ladder import Ladder
from rmpc_ros.control.planner import Planner
from rmpc_ros.lmi import certificate
from rmpc_ros.offline import compute_terminal_set
from rmpc_ros.prediction.stage import Stage
from rmpc_ros.problem.enclosing.core import core_of
from rmpc_ros.terminal import ellipsoid as ellipsoid_module
from rmpc_ros.terminal import tail as tail_module
from rmpc_ros.terminal.tail_search import find_tail


def checked_plan(problem, x, grouping="rows"):
    """Return the formulation of a problem, and a plan that it has passed."""
    controller = Controller(problem, method="fixed_gain", grouping=grouping)
    assert controller.step(x).certified
    (form,) = controller._planner._forms.values()
    assert form._formulation.check(form._previous.plan).covered
    return form._formulation, form._previous.plan


@pytest.mark.parametrize("key", ["cost", "terminal"])
def test_a_plan_that_lacks_a_condition_is_refused(key):
    formulation, plan = checked_plan(example("mass_spring"), np.zeros(4), "adaptive")
    values = {name: value for name, value in plan.multipliers.items() if name != key}
    assert not formulation.check(replace(plan, multipliers=values)).covered


def test_a_gain_that_looks_ahead_is_refused():
    formulation, plan = checked_plan(example("unstable"), [1, 1])
    ahead = plan.gain + 1e-12 * ~formulation.stacked.causal
    assert not formulation.check(replace(plan, gain=ahead)).covered


@pytest.mark.parametrize("seed", [0, 1], ids=["diagonal", "full"])
def test_multipliers_that_are_not_positive_prove_nothing(seed, monkeypatch):
    problem, x = random_problem(seed, "none")
    formulation, plan = checked_plan(problem, x / 4)
    instance, KV = plan.objective.instance, plan.gain @ formulation.stacked.V
    # Let the large inequality pass, so that only the test of the multipliers is left.
    test, size = certificate.is_positive_definite, instance.condition.size
    monkeypatch.setattr(
        certificate, "is_positive_definite", lambda F, *m: len(F) == size or test(F)
    )
    assert certificate.holds(instance, plan.point, KV, plan.multipliers["cost"], plan.gamma_squared)
    assert not certificate.holds(
        instance, plan.point, KV, -plan.multipliers["cost"], plan.gamma_squared
    )


def test_a_gain_that_magnifies_rounding_is_refused():
    model = {"A": 0.5, "B": 1, "disturbance": {"Bw": 1, "bound": 2e-4}}
    problem = scalar(model, box(1), box(10), horizon=3, terminal="none", reference=5)
    formulation, plan = checked_plan(problem, [0.0], "adaptive")
    stacked, d = formulation.stacked, np.zeros(len(plan.d))
    wild = formulation.blank(plan.start, 0.02 * stacked.causal, d)
    # Bring the last state just inside its limit, in the worst case of exact measurements.
    last = [row.name == "x.max" and row.step == 3 for row in stacked.rows].index(True)
    per_input = stacked.slack[last, stacked.v_columns][-1]
    for room, covered in ((1e-2, True), (1e-7, False)):
        d[2] = (room - formulation.slack(wild)[last]) / per_input
        verdict = formulation.check(replace(wild, d=d.copy()))
        assert not verdict.open_rows.any() and verdict.covered is covered


@BOTH_FORMS
def test_a_plan_that_rides_a_limit_leaves_room_for_rounding(grouping):
    model = {"A": 1, "B": 1, "disturbance": {"Bw": 1, "bound": 0.1}}
    problem = scalar(model, box(1), box(1), terminal="none", reference=1e3, horizon=2)
    step = Controller(problem, grouping=grouping).step([0.5])
    assert 1 - 1e-3 < step.prediction.upper[1:].max() <= 1 - 3e-7


def test_the_tube_refuses_an_optimum_that_leaves_no_room_for_rounding():
    keys = {"terminal": "none", "horizon": 1, "cost": {"Q": 1, "R": 0}, "reference": 1 - 1e-8}
    step = Controller(scalar({"A": 1, "B": 1}, box(1), box(1), **keys), grouping="tube").step([0.5])
    assert 1 - 1e-5 < 0.5 + step.u[0] < 1 - 1.2e-7


@BOTH_FORMS
def test_a_plan_for_all_time_meets_the_largest_disturbance_so_far(grouping):
    model = {"A": 1, "B": 1, "disturbance": {"Bw": 1, "bound": np.c_[[0.3, 0.01, 0.01]]}}
    step = Controller(scalar(model, box(2), box(1), horizon=3), grouping=grouping).step([0])
    assert (step.prediction.upper - step.prediction.states)[1:].min() >= 0.3


@BOTH_FORMS
@pytest.mark.parametrize("sign", [1, -1])
def test_a_plan_for_all_time_meets_the_tightest_limit_so_far(grouping, sign):
    wider = np.c_[[0.1, 2, 2]]
    problem = scalar({"A": 1, "B": 1}, box(9), {"min": -wider, "max": wider}, horizon=3)
    step = Controller(problem, grouping=grouping).step([5 * sign])
    assert step.certified and np.abs(step.prediction.inputs).max() <= 0.1


@BOTH_FORMS
def test_a_later_and_wider_input_limit_shortens_the_certificate(grouping):
    limits = {"min": -np.c_[[1, 1, 2]], "max": 1}
    problem = scalar({"A": 1, "B": 1}, box(9), limits, horizon=3, terminal="none")
    assert Controller(problem, grouping=grouping).step([5]).certified_steps == 2


@pytest.mark.parametrize("find", [find_tail, compute_terminal_set])
@pytest.mark.parametrize("top", [[3, 1, 3, 3], [3, 3, 3, 1]])
def test_a_terminal_set_keeps_to_the_tightest_step(find, top):
    model = {"A": 0.5, "B": 1, "disturbance": {"Bw": 1, "bound": np.c_[[0.01, 0.2, 0.01]]}}
    terminal = find(scalar(model, {"min": -3, "max": np.c_[top]}, box(2), horizon=3))
    assert terminal.holding(np.array([0.2])) is not None
    assert terminal.holding(np.array([0.81])) is None


@pytest.mark.parametrize("find", [find_tail, compute_terminal_set])
def test_a_set_may_not_let_a_limited_state_drift(find):
    keys = {"cost": {"Q": [0, 1], "R": 1}, "constraints": {"input": box(1)}}
    terminal = find(cart(**keys))
    assert terminal.drifting.tolist() == [True, False] and terminal.checked_for(cart(**keys))
    assert terminal.checked_for(cart()) is None


@pytest.mark.parametrize(
    "change",
    [
        lambda e: {"contraction": 1.5},
        lambda e: {"contraction": e.contraction / 5},
        lambda e: {"Eu": e.Eu + 1e-6},
        lambda e: {"floor": e.floor * [1, 0]},
    ],
    ids=["no contraction", "too quick", "no equilibrium", "no floor"],
)
def test_an_ellipsoid_with_a_flaw_fails_its_check(change):
    model = {"A": "a", "B": 1, "disturbance": {"Bw": 1, "bound": 0.01}}
    problem = scalar(model, box(2), box(1), parameters={"a": [0.8, 1.0]})
    ellipsoid = compute_terminal_set(problem)
    assert ellipsoid.checked_for(problem) is not None
    with np.errstate(invalid="ignore"):
        assert replace(ellipsoid, **change(ellipsoid)).checked_for(problem) is None


def test_a_tail_leaves_room_for_rounding():
    tail = find_tail(scalar({"A": 1, "B": 1}, box(1), box(1)))
    assert tail.holding(np.array([1 - 1e-4])) is not None
    assert tail.holding(np.array([1 - 1e-7])) is None


@BOTH_FORMS
def test_a_plan_ends_in_its_terminal_set(grouping):
    problem = cart(horizon=2, reference=[5, 0])
    controller = Controller(problem, grouping=grouping)
    for solves in (3, 6, 9):
        states, steps = drive(controller, nominal(problem), [0, 0], 60, solves)
        assert all(step.certified for step in steps) and states[:, 0].max() <= 1


def test_an_estimation_error_tightens_every_step_and_adds_a_disturbance():
    uncertainty = {"blocks": [{"scalar": 1}, {"full": [1, 1]}], "Bp": [[0.1, 0.02]], "Cq": [1, 1]}
    keys = {"estimation_error": 0.1, "terminal": "none"}
    core = core_of(scalar({"A": 0.5, "B": 1, "uncertainty": uncertainty}, box(1), box(1), **keys))
    for limits in (core.limits, core.final_limits):
        np.testing.assert_allclose([limits.lower[:, 0], -limits.upper[:, 0]], -0.9)
    np.testing.assert_allclose(core.model.bound, 0.1 * (1 + 0.5 + 0.1 + 0.02))


def test_a_cell_that_reaches_beyond_a_limit_is_not_certified():
    table = {"edges": {"x": [0, 0.9, 1.1]}}
    problem = scalar({"A": 0.5, "B": 1}, box(1), box(1), terminal="none", table=table, horizon=2)
    assert [cell.certified for cell in build_table(problem, jobs=1).cells] == [True, False]


@BOTH_FORMS
def test_the_cost_bound_is_about_the_reference_as_it_was_stated(grouping):
    problem = scalar({"A": 0.9, "B": 1}, box(1), box(1), horizon=3, reference=50)
    step = Controller(problem, grouping=grouping).step([0.9])
    assert not step.reference_admissible
    assert_certificate_is_true(problem, np.array([0.9]), step)


def test_the_law_on_a_disturbance_too_small_to_see_is_part_of_the_certificate():
    model = {"A": 1.5, "B": 1, "disturbance": {"Bw": 1, "bound": 9e-5}}
    problem = scalar(model, box(1), box(0.3), horizon=3, terminal="none", cost={"Q": 1e3, "R": 0})
    step = Controller(problem, grouping="adaptive").step([0.55])
    assert step.policy.K.any() and step.prediction.inputs.max() < -0.299
    assert_certificate_is_true(problem, np.array([0.55]), step)


def test_feedback_does_not_tell_nearly_equal_columns_apart():
    def rank(second_column):
        disturbance = {"Bw": np.c_[[0.5, 1], second_column], "bound": [0.1, 0.1]}
        return len(Stage(cart(model={"A": np.eye(2), "B": [0.5, 1], "disturbance": disturbance})).V)

    assert [rank([0.6, 1]), rank([0.500001, 1]), rank([1e-6, 0])] == [2, 1, 1]


def test_an_ellipsoid_must_contract_even_with_nothing_to_excite_it():
    problem = scalar({"A": 0.9, "B": 1}, box(1), box(1))
    ellipsoid = compute_terminal_set(problem)
    assert replace(ellipsoid, K=np.array([[0.2]]), contraction=1.5).checked_for(problem) is None


def test_an_ellipsoid_needs_positive_multipliers(monkeypatch):
    problem = scalar({"A": "a", "B": 1}, box(1), box(1), parameters={"a": [0.8, 1.0]})
    ellipsoid, test = compute_terminal_set(problem), ellipsoid_module.is_positive_definite
    # Let the large inequality pass, so that only the test of the multipliers is left.
    monkeypatch.setattr(
        ellipsoid_module, "is_positive_definite", lambda F, *m: len(F) > 1 or test(F)
    )
    assert ellipsoid.checked_for(problem) is not None
    assert replace(ellipsoid, multipliers=-ellipsoid.multipliers).checked_for(problem) is None


def test_a_tail_must_rest_on_equilibria(monkeypatch):
    problem, K = scalar({"A": 0.9, "B": 1}, box(1), box(1)), np.array([[-0.4]])
    assert tail_module.tail_of(problem, K) is not None
    monkeypatch.setattr(tail_module, "equilibria", lambda *_: (np.eye(1), np.eye(1) * 0.1001))
    assert tail_module.tail_of(problem, K) is None


def test_fewer_knots_on_the_peaks_only_shrink_a_tail(monkeypatch):
    model = {"A": [[1, 0.1], [0, "a"]], "B": [0, 0.1]}
    problem, K = cart(-1, model=model, parameters={"a": [0.95, 1.05]}), np.array([[-2.0, -3.0]])
    tails = []
    for tolerance in (1e-6, 10.0):
        monkeypatch.setattr(tail_module, "_PEAK_TOLERANCE", tolerance)
        tails.append(tail_module.tail_of(problem, K))
    for x in np.random.default_rng(0).uniform(-1, 1, (50, 2)) * [1, 0.1]:
        fine, coarse = (tail.slack(x, np.zeros(1)) for tail in tails)
        assert (coarse <= fine + 1e-5).all()


def test_every_end_of_a_tube_lies_in_its_terminal_set():
    model = {"A": [[1, 0.1], [0, 1]], "B": [0, 0.1], "disturbance": {"Bw": [0, 0.1], "bound": 0.3}}
    problem = cart(-1, model=model, horizon=2, cost={"Q": [100, 0.1], "R": 0.01})
    planner = Planner(problem, grouping="tube", terminal=compute_terminal_set(problem))
    ladder, x, least = Ladder(problem, terminal=planner.terminal), np.array([-0.3, 0]), np.inf
    for _ in range(10):
        *_, answer = planner.answers(ladder.observe(x), "fixed_gain", None)
        ends = worst_case(problem, x, answer.step.policy)[2][-1]
        least = min(least, *(planner.terminal.slack(end, answer.plan.theta).min() for end in ends))
        x = nominal(problem)(x, ladder.decide(answer).u)
    assert 0 <= least < 0.1
