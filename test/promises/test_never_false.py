"""`certified` is never false, on any rung, and no admissible plant raises an alarm."""

import math

import numpy as np
import pytest
from scipy.stats import ortho_group

from benchmarks.plants import chain
from oracles import assert_certificate_is_true, example, mass_spring_step
from promises.awkward import BOTH_FORMS, EVERY_GROUPING, box, cart, drive, nominal, scalar
from rmpc_ros import Controller, problem_from_dict
from rmpc_ros.control.checks.monitor import Monitor
from rmpc_ros.prediction.stage import Stage


@EVERY_GROUPING
@pytest.mark.parametrize("terminal", ["invariant", "none"])
def test_nearly_equal_columns_do_not_magnify_rounding(grouping, terminal):
    A, B = np.array([[1, 0.09516258], [0, 0.90483742]]), np.array([0.004837418, 0.09516258])
    Bw = np.array([0.00483742, 0.0951626])
    problem = cart(
        horizon=6,
        parameters={"g": [0.8, 1.2]},
        model={"A": A, "B": [f"{b}*g" for b in B], "disturbance": {"Bw": Bw, "bound": 0.1}},
        constraints={"state": box([1, 0.5]), "input": box(2)},
        cost={"Q": [10, 1], "R": 0.1},
        terminal=terminal,
    )
    controller, count = Controller(problem, grouping=grouping), 6 if terminal == "none" else 12

    def move(x, u):
        return A @ x + 1.2 * B * u + 0.1 * Bw

    for p in np.linspace(-0.8, 0.2, 21 if grouping == "adaptive" else 3):
        states, steps = drive(controller, move, [p, 0.3], count, 1, np.float32)
        assert all(step.certified for step in steps)
        assert states[:, 1].max() <= 0.5


@BOTH_FORMS
def test_an_unstable_plant_with_no_uncertainty_does_not_magnify_rounding_either(grouping):
    problem = scalar({"A": 1.8, "B": 1}, box(1), box(2), horizon=24, reference=0.999)
    controller = Controller(problem, grouping=grouping)
    states, steps = drive(controller, nominal(problem), 0.3, 40, 1, np.float32)
    assert all(step.certified for step in steps)
    assert states.max() <= 1 and states[5:].min() > 0.98


@pytest.mark.parametrize("masses", [15, 16, 18, 20])
def test_states_that_the_inputs_barely_reach_bring_no_huge_feedback(masses):
    springs = np.eye(masses - 1, masses) - np.eye(masses - 1, masses, 1)
    stiffness = springs.T @ np.diag([2.0] + [1.0] * (masses - 2)) @ springs

    def move(x, u):
        position, velocity = np.split(x, 2)
        force = np.r_[u[0], np.zeros(masses - 2), u[1]] - stiffness @ position
        return x + 0.1 * np.r_[velocity, force]

    controller = Controller(chain(masses, 6, 1), grouping="adaptive")
    states, steps = drive(controller, move, np.zeros(2 * masses), 6, 1, np.float32)
    assert all(step.certified for step in steps)
    assert max(np.abs(step.u).max() for step in steps) <= 1 and states[-1, 0] > 0.05
    assert np.abs(steps[0].policy.K).max() < 1e3


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_growth_beyond_every_float_is_answered_and_not_certified():
    problem = scalar({"A": 1e20, "B": 1e20}, box(1), box(2), horizon=16, terminal="none")
    assert not Controller(problem, grouping="adaptive").step([0.1]).certified


@EVERY_GROUPING
@pytest.mark.parametrize("terminal", ["invariant", "none"])
@pytest.mark.parametrize(
    ("bound", "top"),
    [
        ([0.5, 0.01, 0.01], [1, 1, 1, 1]),
        ([0.5, 0.5, 0.01], [1, 1, 1, 1]),
        ([0.5, 0.5, 0.5], [1, 1, 3, 3]),
        ([0.5, 0.5, 0.5], [1, 1, 1, 3]),
        ([0.5, 0.5, 0.5], [1, 3, 3, 3]),
    ],
)
def test_a_plan_is_not_followed_into_a_milder_step(grouping, terminal, bound, top):
    model = {"A": 1, "B": 1, "disturbance": {"Bw": 1, "bound": np.c_[bound]}}
    keys = {"horizon": 3, "reference": 5, "terminal": terminal, "cost": {"Q": 1, "R": 1e-3}}
    problem = scalar(model, {"min": -1, "max": np.c_[top]}, box(2), **keys)
    states, steps = drive(Controller(problem, grouping=grouping), lambda x, u: x + u + 0.5, 0, 6, 1)
    certified = np.array([step.certified for step in steps])
    assert certified.sum() == min(steps[0].certified_steps, 6)
    assert certified[0] or grouping == "single"  # which is too cautious for some of these
    assert (states[1:][certified] <= 1).all()
    assert not any(step.model_violation for step in steps)


@BOTH_FORMS
@pytest.mark.parametrize("samples", [None, 1])
def test_a_lost_sample_can_be_reported(grouping, samples):
    keys = {"reference": 0.95, "cost": {"Q": 1, "R": 0.01}}
    problem = scalar({"A": 1, "B": 1, "delay": 2}, box(1), box(0.2), **keys)
    controller = Controller(problem, grouping=grouping)
    for lost in range(1, 8):
        controller.reset()
        x, sent, steps = 0.0, [0.0, 0.0], []
        for k in range(14):
            if k == lost:
                controller.gap(samples)
                sent.append(sent[-1])
            else:
                steps.append(controller.step([x]))
                sent.append(steps[-1].u[0])
                # All that is on its way will act, so a certified step vouches for it.
                assert not steps[-1].certified or x + sum(sent[-3:-1]) <= 1 + 1e-9
            x += sent[-3]
        assert steps[-1].certified and not any(step.model_violation for step in steps)
        if samples and lost == 1:  # the past is known, and nothing is amiss yet
            assert all(step.certified for step in steps)


@pytest.mark.parametrize("samples", [0, -1, 1.5, "two"])
def test_a_bad_number_of_lost_samples_is_refused(samples):
    with pytest.raises(ValueError, match="samples must be"):
        Controller(cart(), grouping="tube").gap(samples)


@EVERY_GROUPING
def test_a_step_says_what_it_covers_and_that_the_solve_failed(grouping):
    problem = scalar({"A": 1.2, "B": 1}, box(5), box(0.5), horizon=3, terminal="none")
    _, steps = drive(Controller(problem, grouping=grouping), nominal(problem), 3.5, 4)
    assert [step.certified_steps for step in steps] == [3, 3, 3, 2]
    _, steps = drive(Controller(problem, grouping=grouping), nominal(problem), 3.9, 4)
    assert [step.certified_steps for step in steps] == [3, 2, 1, 0]
    assert [step.certified for step in steps] == [True, True, True, False]
    for step in steps[1:]:
        assert step.infeasible and step.failure == "infeasible" and step.solve_time > 0
        assert step.detail.startswith("infeasible: ")


@BOTH_FORMS
def test_with_a_terminal_set_every_rung_covers_all_time(grouping):
    problem = cart()
    _, steps = drive(Controller(problem, grouping=grouping), nominal(problem), [0, 0], 10, 1)
    assert {step.source for step in steps[1:]} == {"previous_plan", "terminal"}
    assert all(step.certified_steps == math.inf for step in steps)


@EVERY_GROUPING
def test_the_cost_bound_holds_in_any_units(grouping):
    def first_step(units):
        problem = problem_from_dict(
            {
                "sample_time": 1,
                "horizon": 3,
                "states": ["a", "b", "c"],
                "inputs": ["u"],
                "model": {"A": 0.9 * np.eye(3), "B": [0.1, 0, 0.1] * units},
                "constraints": {"state": box(2 * units), "input": box(1)},
                "cost": {"Q": [[3, 0, -1], [0, 3, 0], [-1, 0, 3]] / np.outer(units, units), "R": 1},
            }
        )
        step = Controller(problem, grouping=grouping).step([0.2, 1, 0.2] * units)
        _, cost, _ = assert_certificate_is_true(problem, [0.2, 1, 0.2] * units, step)
        return step.u[0], step.cost_bound, cost

    plain = first_step(np.ones(3))
    assert plain[1:] == pytest.approx((9.43, 9.43), abs=0.01)
    assert first_step(np.array([1, 1e6, 1e-6])) == pytest.approx(plain, rel=1e-4)


@BOTH_FORMS
def test_a_gap_does_not_restore_a_withdrawn_certificate(grouping):
    controller, x = Controller(example("mass_spring"), grouping=grouping), np.zeros(4)
    controller.gap()
    assert controller.step(x, deadline=0).source == "terminal"
    x = np.array([0, 0, 0, 1e-3])  # a push, which no spring explains
    assert controller.step(x, deadline=0).model_violation
    controller.gap()
    step = controller.step(x, deadline=0)
    assert not step.certified and "until a solve succeeds" in step.detail
    assert controller.step(mass_spring_step(x, step.u, 1)).certified


@BOTH_FORMS
@pytest.mark.parametrize("floor", [-1e7, -1e9, -np.inf])
def test_a_distant_side_does_not_blur_the_near_one(grouping, floor):
    controller = Controller(cart(floor, terminal="none"), grouping=grouping)
    for position, certified in ((0, True), (1, True), (1.004, False), (1 + 1e-7, False)):
        controller.reset()
        assert controller.step([position, 0]).certified is certified


@BOTH_FORMS
def test_a_distant_limit_is_still_a_limit(grouping):
    problem = cart(-1e4)
    controller = Controller(problem, grouping=grouping)
    states, steps = drive(controller, nominal(problem), [-9998, -1], 60, reference=[-2e4, 0])
    assert all(step.certified for step in steps)
    assert -1e4 <= states[:, 0].min() < -9999.9
    controller.reset()
    assert not controller.step([-9999.99, -2]).certified


@BOTH_FORMS
def test_a_state_that_float32_rounds_over_its_limit_is_on_it(grouping):
    controller = Controller(scalar({"A": 0.9, "B": 1}, box(0.3), box(1)), grouping=grouping)
    assert float(np.float32(0.3)) > 0.3 + 1e-8
    assert controller.step(np.float32([0.3])).certified
    controller.reset()
    assert not controller.step([0.3 + 1e-8]).certified


@EVERY_GROUPING
@pytest.mark.parametrize("point", [0, 300, 5000])
def test_float32_about_a_large_operating_point_is_no_violation(grouping, point):
    problem = scalar(
        {"A": "a", "B": 1},
        {"min": point - 1, "max": point + 1},
        box(0.3),
        parameters={"a": [0.88, 0.92]},
        operating_point={"state": point, "input": 0},
    )

    def move(x, u):
        return point + 0.92 * (x - point) + u

    _, steps = drive(Controller(problem, grouping=grouping), move, point + 0.8, 40, 1, np.float32)
    assert all(step.certified and not step.model_violation for step in steps)


def test_a_huge_operating_point_does_not_blind_the_monitor():
    limits, point = {"min": 1e7 - 1, "max": 1e7 + 1}, {"state": 1e7, "input": 0}
    problem = scalar({"A": 0.9, "B": 1}, limits, box(0.3), operating_point=point)
    controller = Controller(problem, grouping="tube")
    u = controller.step([1e7 + 0.3]).u
    assert controller.step(1e7 + 0.27 + u + 0.01).model_violation


def test_the_monitor_decides_on_the_curved_boundary_of_a_large_block():
    rng, n = np.random.default_rng(0), 12
    Bw = 0.02 * rng.normal(size=(n, 2))
    uncertainty = {"blocks": [{"full": [n, n]}], "Bp": 0.05 * np.eye(n), "Cq": np.eye(n)}
    model = {"A": 0.5 * np.eye(n), "B": np.ones(n), "uncertainty": uncertainty}
    model["disturbance"] = {"Bw": Bw, "bound": [1, 1]}
    keys = {"states": [f"x{i}" for i in range(n)], "cost": {"Q": np.ones(n), "R": 1}}
    monitor = Monitor(Stage(scalar(model, box(np.full(n, 5)), box(1), horizon=2, **keys)))
    for _ in range(100):
        x, u, w = rng.normal(size=n), rng.uniform(-1, 1, 1), rng.choice([-1, 1], 2)
        turned = 0.05 * ortho_group.rvs(n, random_state=rng) @ x
        assert monitor.explains(x, u, 0.5 * x + u + turned + Bw @ w, 0)
        # The farthest state that can be reached in this direction, and a little more.
        farthest = turned + Bw @ np.sign(turned @ Bw)
        assert monitor.explains(x, u, 0.5 * x + u + farthest, 0)
        assert not monitor.explains(x, u, 0.5 * x + u + 1.001 * farthest, 0)
        assert monitor.explains(1e90 * x, u, 1e90 * (0.5 * x + turned), 0)
