import numpy as np
import pytest

from benchmarks.plants import chain
from oracles import CONFIG, advance, corners, example, extreme_deltas, random_problem, small_problem
from rmpc_ros import Controller, ProblemError, load_table
from rmpc_ros.control.checks.monitor import Monitor
from rmpc_ros.control.ladder import Ladder
from rmpc_ros.control.planner import Planner
from rmpc_ros.lmi.stage import Stage


def test_previous_plan_is_the_stored_policy_on_the_measured_states():
    problem, x0 = example("unstable"), np.array([7.0, 7.0])
    controller, states = Controller(problem), []
    first = step = controller.step(x0)
    for k in range(1, 5):
        x = states[-1] if states else x0
        states.append(advance(problem.model, x, step.u, (-1) ** k * np.eye(2), np.ones(1)))
        step = controller.step(states[-1], deadline=0)
        assert (step.source, step.certified) == ("previous_plan", True)
        policy = first.policy
        expected = policy.K0[k] @ x0 + policy.K[k, : 2 * k] @ np.ravel(states) + policy.v[k]
        assert step.u[0] == pytest.approx(expected)
    last = controller.step(
        advance(problem.model, states[-1], step.u, np.eye(2), np.ones(1)), deadline=0
    )
    assert (last.source, last.certified, last.u[0]) == ("best_effort", False, 0)


def test_the_table_answers_when_there_is_no_plan():
    problem = example("unstable")
    controller = Controller(problem, load_table(CONFIG / "unstable.table.npz"))
    step = controller.step([6, -3], deadline=0)
    assert (step.source, step.certified) == ("table", True)
    controller.reset()
    assert not controller.step([7.5, 0], deadline=0).certified


def test_a_state_beyond_a_limit_is_named_and_steered_back():
    step = Controller(small_problem()).step([5.5])
    assert (step.certified, step.infeasible, step.source) == (False, True, "best_effort")
    assert (step.tightest.limit, step.tightest.step) == ("x.max", 0)
    assert step.tightest.margin == pytest.approx(-0.5)
    assert "x.max at step 0" in step.detail
    assert step.u[0] == pytest.approx(-2, abs=1e-3)


@pytest.mark.parametrize("size", [1e3, 1e12, 1e99])
def test_an_absurd_state_still_gets_an_input_within_the_limits(size):
    for name in ("mass_spring", "mass_spring_published"):
        step = Controller(example(name)).step([size, -size, 0, 0])
        assert not step.certified and step.infeasible
        assert abs(step.u[0]) <= 1


def test_a_late_answer_is_not_applied_to_a_later_state():
    problem = small_problem()
    ladder, planner = Ladder(problem), Planner(problem)
    *_, late = planner.answers(ladder.observe([1.0]), "ce_rmpc", None)
    assert late.step.certified
    ladder.decide(None)
    ladder.observe([1.0])
    assert ladder.decide(late).source == "best_effort"


def test_reset_makes_the_next_step_repeatable():
    controller = Controller(example("unstable"))
    first = controller.step([7, 7])
    controller.step([-3, 5])
    controller.reset()
    again = controller.step([7, 7])
    assert (again.u, again.cost_bound, again.model_violation) == (first.u, first.cost_bound, False)


def test_the_reference_is_kept_until_another_is_given():
    controller = Controller(small_problem())
    assert controller.step([0], reference=[1]).u[0] > 0.5
    assert controller.step([0]).u[0] > 0.5
    assert abs(controller.step([0], reference=[[0], [0], [0], [2]]).u[0]) < 0.1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": [np.nan]}, "the state must be finite"),
        ({"x": [1, 2]}, r"the state needs 1 entries \(x\)"),
        ({"x": "fast"}, "real numbers"),
        ({"x": [1j]}, "real numbers"),
        ({"x": [0], "reference": [1, 2]}, "reference needs 1 entries"),
        ({"x": [0], "reference": [np.inf]}, "reference must be finite"),
        ({"x": [0], "deadline": -1}, "deadline must be"),
        ({"x": [0], "deadline": np.nan}, "deadline must be"),
    ],
)
def test_a_bad_argument_is_refused_and_changes_nothing(arguments, message):
    controller = Controller(small_problem())
    u = controller.step([1]).u
    with pytest.raises(ValueError, match=message):
        controller.step(**arguments)
    assert controller.step(1 + u, deadline=0).source == "previous_plan"


@pytest.mark.parametrize("option", ["method", "grouping", "solver"])
def test_an_unknown_choice_is_refused(option):
    with pytest.raises(ValueError, match=f"{option} must be .*'best'"):
        Controller(small_problem(), **{option: "best"})


@pytest.mark.parametrize(("horizon", "grouping"), [(100, "adaptive"), (400, "tube"), (400, None)])
def test_a_problem_past_the_size_limit_is_refused(horizon, grouping):
    with pytest.raises(ProblemError, match=r"too large to solve .* and the limit is"):
        Controller(chain(horizon=horizon), grouping=grouping)


@pytest.mark.parametrize("seed", range(8))
def test_the_monitor_separates_the_boundary_from_just_beyond(seed):
    (problem, x), rng = random_problem(seed), np.random.default_rng(seed)
    model, monitor = problem.model, Monitor(Stage(problem))
    u = rng.uniform(-0.5, 0.5, model.B.shape[1])
    reachable = [
        advance(model, x, u, Delta, w)
        for Delta in extreme_deltas(model, rng, 6)
        for w in corners(model.bound[0])
    ]
    for following in reachable:
        assert monitor.explains(x, u, following.astype(np.float32).astype(float), 0)

    # The support point of the reachable set in a random direction, pushed out by 1%.
    c, q, nominal = rng.normal(size=len(x)), model.Cq @ x + model.Dqu @ u, model.A @ x + model.B @ u
    farthest = model.Bw @ (np.sign(c @ model.Bw) * model.bound[0])
    for block, rows, columns in model.block_slices():
        Bp = model.Bp[:, rows]
        if block.kind == "scalar":
            farthest += np.sign(c @ Bp @ q[columns]) * Bp @ q[columns]
        else:
            farthest += Bp @ (c @ Bp) * np.linalg.norm(q[columns]) / np.linalg.norm(c @ Bp)
    assert monitor.explains(x, u, nominal + farthest, 0)
    assert not monitor.explains(x, u, nominal + 1.01 * farthest, 0)
    if model.bound[0] == model.bound.max():
        assert monitor.growth(x, u, nominal + 3 * farthest) == pytest.approx(3, rel=1e-3)
