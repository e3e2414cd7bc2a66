"""What identification finds, against plants whose truth is known."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import linprog

from recordings.logged_plants import MOTOR, MOTOR_MODEL, OVEN, discrete, motor, oven, sampled, save
from rmpc_ros import Controller
from rmpc_ros.recordings.identification import identify
from rmpc_ros.recordings.identification.cover import factors


@pytest.fixture
def csv(tmp_path):
    return tmp_path / "run.csv"


@pytest.fixture
def fit(tmp_path, csv):
    def fitted(text, **options):
        (tmp_path / "plant.yaml").write_text(text, encoding="utf-8")
        return identify(csv, tmp_path / "plant.yaml", **options)

    return fitted


def ranges(result):
    return {each.name: (each.low, each.high) for each in result.problem.parameters}


def disturbance(result):
    """Each column of the stated Bw, times its bound."""
    problem = result.problem
    model = problem.truth.stated if problem.truth else problem.model
    return model.Bw * model.bound[0]


SCALAR = "parameters: {a: [0.1, 1.2], b: [0.1, 2]}\nmodel: {A: a, B: b}\n"


@pytest.mark.parametrize("seed", range(10))
def test_the_ranges_hold_the_true_values_under_noise_that_biases_least_squares(csv, fit, seed):
    def step(x, u, rng):
        return 0.9 * x + 0.5 * u + rng.normal(0, 0.02)

    _, text = discrete(csv, step, 1, 1, seed, steps=500, noise=0.4)
    _, y, u = np.loadtxt(csv, delimiter=",", skiprows=1).T
    biased = np.linalg.lstsq(np.c_[y, u][:-1], y[1:], rcond=None)[0][0]
    result = fit(text + SCALAR)
    a, b = ranges(result).values()
    assert biased < a[0] < 0.9 < a[1] and 0.4 < b[0] < 0.5 < b[1] < 0.6
    assert 0.4 <= result.problem.features.error[0] < 0.65


def test_a_motor_with_noise_a_load_and_a_latency_in_closed_loop(csv, fit):
    motor(csv, steps=800, noise=(0.01, 0.1), load=2, latency=0.07)
    result = fit(MOTOR + MOTOR_MODEL)
    (drag, J), features = ranges(result).values(), result.problem.features
    assert 2.5 < drag[0] < 3 < drag[1] < 3.5 and 0.26 < J[0] < 0.3 < J[1] < 0.34
    assert 0.06 < features.timing.low <= 0.07 <= features.timing.high < 0.08
    assert features.error == pytest.approx([0.012, 0.12], rel=0.15)
    assert np.abs(disturbance(result)).sum(axis=1) == pytest.approx([0, 2], abs=0.6)
    assert result.explained == result.judged > 150


def test_a_varying_parameter_stays_a_range_and_the_load_a_disturbance(csv, fit):
    motor(csv, steps=600, J=lambda rng, _: rng.choice([0.2, 0.3, 0.5]), load=0.1)
    result = fit(MOTOR + MOTOR_MODEL, margin=0.05)
    assert ranges(result)["J"] == pytest.approx((0.2, 0.5), rel=0.05)
    assert ranges(result)["drag"] == pytest.approx((3, 3), rel=0.01)
    assert disturbance(result).ravel() == pytest.approx([0, 0.105], abs=0.01)


def test_a_varying_latency_is_a_range_and_no_noise(csv, fit):
    motor(csv, steps=600, latency=lambda rng: rng.uniform(0.01, 0.03), load=0.1)
    result = fit(MOTOR + MOTOR_MODEL)
    features, (low, high) = result.problem.features, ranges(result)["drag"]
    assert 0.005 < features.timing.low <= 0.01 and 0.03 <= features.timing.high < 0.035
    assert low < 3 < high and not features.error.any() and np.abs(disturbance(result)).max() < 0.2


def test_an_encoder_is_an_error_of_half_a_count_on_its_own_state(csv, fit):
    motor(csv, steps=600, encoder=0.006, load=0.1)
    result = fit(MOTOR + MOTOR_MODEL, margin=0)
    assert result.problem.features.error == pytest.approx([0.003, 0], abs=2e-4)
    assert disturbance(result).ravel() == pytest.approx([0, 0.1], abs=0.02)


def test_without_a_model_a_noisy_motor_with_a_delay_is_found_and_controlled(csv, fit):
    motor(csv, steps=1000, noise=(0.005, 0.05), load=0.3, latency=0.1)
    problem = fit(MOTOR).problem
    A, B = sampled([[0, 1], [0, -3]], [0, 1 / 0.3], 0.05)
    assert problem.features.delay == 2 and problem.model.A[:, 0].tolist() == [1, 0]
    assert np.c_[problem.model.A, problem.model.B] == pytest.approx(np.c_[A, B], abs=0.003)
    controller, rng = Controller(problem), np.random.default_rng(1)
    x, sent = np.zeros(2), [0.0, 0.0]
    for _ in range(60):
        step = controller.step(x + rng.uniform(-1, 1, 2) * [0.005, 0.05])
        sent.append(step.u[0])
        x = A @ x + B[:, 0] * sent.pop(0)
        assert step.certified and not step.model_violation
    assert x[0] == pytest.approx(1, abs=0.05)


def test_without_a_model_a_latency_between_samples_makes_it_continuous(csv, fit):
    motor(csv, steps=500, load=0.3, latency=0.07)
    problem = fit(MOTOR).problem
    timing = problem.features.timing
    assert 0.068 < timing.low <= 0.07 <= timing.high < 0.072
    assert pytest.approx(np.array([[0, 1], [0, -3]]), abs=0.05) == problem.truth.stated.A


@pytest.mark.parametrize("stated", ["", "operating_point: {state: {air: 353}}\n"])
def test_an_oven_is_fitted_about_one_of_its_equilibria(csv, fit, stated):
    _, A, B = oven(csv, noise=0.2)
    result = fit(OVEN + stated)
    model, point = result.problem.model, result.problem.features
    assert np.c_[model.A, model.B] == pytest.approx(np.c_[A, B], abs=0.002)
    assert point.state == pytest.approx(293 + point.input * [1.2, 0.8], abs=0.1)
    assert not stated or point.state[0] == pytest.approx(353, abs=0.001)
    assert point.error == pytest.approx([0.24, 0.24], rel=0.15)
    assert 0.02 < np.abs(disturbance(result)).max() < 0.08


def test_two_loads_on_a_plant_with_two_inputs_get_their_own_directions(csv, fit):
    A = np.array([[0.9, 0.2, 0], [0, 0.8, 0.1], [0.1, 0, 0.7]])
    B, loads = (
        np.array([[1, 0], [0, 0.5], [0.3, 1]]),
        np.array([[5, 0.4], [5, -0.6], [2.5, 2]]) / 100,
    )
    _, text = discrete(csv, lambda x, u, rng: A @ x + B @ u + loads @ rng.uniform(-1, 1, 2), 3, 2)
    result = fit(text, margin=0)
    assert np.c_[result.problem.model.A, result.problem.model.B] == pytest.approx(
        np.c_[A, B], abs=0.01
    )
    assert disturbance(result) == pytest.approx(loads, abs=0.01)
    assert result.problem.features is None and result.explained >= 0.97 * result.judged


def test_residuals_that_grow_with_the_input_become_uncertainty(csv, fit):
    def step(x, u, rng):
        return 0.8 * x + rng.uniform(0.7, 1.3) * u + rng.uniform(-0.01, 0.01)

    result = fit(discrete(csv, step, 1, 1)[1], margin=0)
    model = result.problem.model
    assert np.abs(model.Bp @ model.Dqu).sum() == pytest.approx(0.3, abs=0.04)
    assert np.abs(disturbance(result)).sum() < 0.03


def test_nonlinear_equations_get_their_parameters(csv, fit):
    rng, x, rows = np.random.default_rng(0), np.zeros(2), []

    def slope(_, x, push):
        return [x[1], (push - 0.1 * np.arctan(x[1])) / 0.3 - 19.62 * np.sin(x[0])]

    for k in range(400):
        u = np.clip(10 * (1.5 * np.sin(k / 20) - x[0]) - 2 * x[1] + rng.uniform(-2, 2), -10, 10)
        rows.append([0.02 * k, *x, u])
        x = solve_ivp(slope, (0, 0.02), x, args=(u + rng.uniform(-0.1, 0.1),), rtol=1e-9).y[:, -1]
    save(csv, ["angle", "rate", "torque"], np.array(rows))
    result = fit("""
        format: 1
        sample_time: 0.02
        horizon: 5
        states: [angle, rate]
        inputs: [torque]
        parameters: {mass: [0.5, 2], drag: [0, 0.5], J: mass/4}
        model:
          time: continuous
          dynamics: {angle: rate, rate: (torque - drag*atan(rate))/J - 19.62*sin(angle)}
        constraints: {state: {min: [-1.3, -5], max: [1.3, 5]}, input: {min: -10, max: 10}}
        cost: {Q: 1, R: 1}
    """)
    mass, drag = (ranges(result)[name] for name in ("mass", "drag"))
    assert 1.17 < mass[0] < 1.2 < mass[1] < 1.23 and 0.05 < drag[0] < 0.1 < drag[1] < 0.15
    assert disturbance(result).ravel() == pytest.approx([0, 0.4], abs=0.05)


@pytest.mark.parametrize(
    ("model", "bound"),
    [
        ("model: {vertices: [{A: 0.79, B: 0.5}, {A: 0.81, B: 0.5}]}", 0.1),
        ("parameters: {m: [1, 3]}\nmodel: {M: m, A: 1.6, B: 1}", 0.2),
        ("model: {transfer: {numerator: 0.5, denominator: [1, -0.8]}}", 0.1),
        ("model: {A: 0.8, B: 0.5, disturbance: {Bw: [1, 1], norm: 2, bound: 5}}", 0.1),
        ("model: {A: 0.8, B: 0.5, uncertainty: {blocks: [full: [1, 1]], Bp: 0.01, Cq: 1}}", 0.1),
    ],
)
def test_each_form_of_a_model_gets_a_disturbance(csv, fit, model, bound):
    def step(x, u, rng):
        return 0.8 * x + 0.5 * u + rng.uniform(-0.1, 0.1)

    result = fit(discrete(csv, step, 1, 1, steps=400)[1] + model, margin=0.05)
    stated = float(result.text.partition("bound: [")[2].partition("]")[0])
    assert stated == pytest.approx(bound, rel=0.1) and result.explained == result.judged > 70


def test_a_transfer_function_names_the_columns_of_its_recording(csv, fit):
    rng, level, rows = np.random.default_rng(0), 0.0, []
    for k, valve in enumerate(rng.uniform(-1, 1, 400)):
        rows.append([k, level, valve])
        level = 0.8 * level + 0.5 * valve + rng.uniform(-0.01, 0.01)
    save(csv, ["level", "valve"], np.array(rows))
    result = fit("""
        format: 1
        sample_time: 1
        horizon: 5
        parameters: {gain: [0.1, 2]}
        model: {transfer: {numerator: gain, denominator: z - 0.8, input: valve, output: level}}
        constraints: {state: {min: -2, max: 2}, input: {min: -1, max: 1}}
        cost: {Q: 1, R: 1}
    """)
    low, high = ranges(result)["gain"]
    assert 0.49 < low < 0.5 < high < 0.51 and result.problem.states == ("level",)


def test_the_factor_of_a_residual_is_that_of_a_linear_program():
    rng = np.random.default_rng(0)
    generators, residuals = rng.normal(size=(30, 3, 6)), rng.normal(size=(30, 3))
    found = factors(generators, residuals, np.ones((6, 2)), enough=0.0)
    sides = np.c_[np.vstack((np.eye(6), -np.eye(6))), -np.ones(12)]
    for G, r, factor in zip(generators, residuals, found):
        least = linprog(np.eye(7)[6], sides, np.zeros(12), np.c_[G, [0] * 3], r, (None, None)).fun
        assert least * (1 - 1e-6) <= factor < least * 1.03


def test_a_drift_that_no_input_stops_is_a_disturbance_and_no_distant_operating_point(csv, fit):
    def step(x, u, rng):
        return np.array([x[0] + 0.1, 0.5 * x[1] + u[0]]) + rng.uniform(-0.01, 0.01, 2)

    result = fit(discrete(csv, step, 2, 1, steps=300)[1], margin=0)
    point = result.problem.features
    assert point is None or np.abs(np.r_[point.state[1], point.input]).max() < 1
    assert np.abs(disturbance(result)[0]).sum() == pytest.approx(0.11, abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_a_load_that_changes_slowly_does_not_take_a_range_off_the_true_value(csv, fit, seed):
    load = [0.0]

    def step(x, u, rng):
        load[0] = 0.9 * load[0] + rng.uniform(-0.1, 0.1)
        return 0.6 * x + 0.5 * u + load[0]

    a, b = ranges(fit(discrete(csv, step, 1, 1, seed)[1] + SCALAR)).values()
    assert a[0] < 0.6 < a[1] < 0.95 and b[0] < 0.5 < b[1]
